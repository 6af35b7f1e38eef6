-- A tour of Warden. Run it after schema.sql. \; sends statements together, and psql shows the last result.
\set ON_ERROR_STOP off
\set SHOW_ALL_RESULTS off
\set ECHO queries

\echo '== Warden: uptime monitoring for one team, with status pages for outsiders'
\echo 'ada is the admin, eddie an editor, vera a viewer. sam is a status viewer, who was given the page acme.'
\echo 'A superuser skips row-level security, so the tour runs as an ordinary role.\n'
SET ROLE app;

\echo '\n== 1. A viewer sees every status page. A status viewer sees the assigned ones, and no monitors\n'
BEGIN\; SELECT rbac.act_as('vera')\;
SELECT slug, title FROM status_pages ORDER BY slug;
COMMIT;
\echo
BEGIN\; SELECT rbac.act_as('sam')\;
SELECT slug, title FROM status_pages ORDER BY slug;
SELECT count(*) AS monitors FROM monitors;
COMMIT;

\echo '\n== 2. An editor adds a monitor, and a viewer cannot\n'
BEGIN\; SELECT rbac.act_as('eddie')\;
INSERT INTO monitors (name, url) VALUES ('Docs', 'https://docs.warden.example') RETURNING id, name;
COMMIT;
\echo
BEGIN\; SELECT rbac.act_as('vera')\;
INSERT INTO monitors (name, url) VALUES ('Blog', 'https://blog.warden.example');
ROLLBACK;

\echo '\n== 3. The admin assigns a second page. A promotion then clears both assignments\n'
BEGIN\; SELECT rbac.act_as('ada')\;
SELECT assign_page('sam', 'globex')\;
SELECT role, scope FROM rbac.bindings WHERE user_id = 'sam' ORDER BY scope;
SELECT rbac.set_role('sam', 'viewer', 'global');
SELECT role, scope FROM rbac.bindings WHERE user_id = 'sam' ORDER BY scope;
COMMIT;

\echo '\n== 4. An admin cannot change their own role, and the last admin cannot be deleted\n'
BEGIN\; SELECT rbac.act_as('ada')\;
SELECT rbac.set_role('ada', 'editor', 'global');
ROLLBACK;
\echo
BEGIN\; SELECT rbac.act_as('ada')\;
DELETE FROM users WHERE id = 'ada';
ROLLBACK;

\echo '\n== 5. With a second admin she can go. Deleting her row takes her role with it\n'
BEGIN\; SELECT rbac.act_as('ada')\;
SELECT rbac.set_role('eddie', 'admin', 'global')\;
COMMIT;
\echo
BEGIN\; SELECT rbac.act_as('eddie')\;
DELETE FROM users WHERE id = 'ada'\;
SELECT user_id, role FROM rbac.bindings ORDER BY user_id;
COMMIT;

\set ECHO none
RESET ROLE;
\echo '\nTo try it yourself, run "make psql EXAMPLE=warden" and start with SET ROLE app;'

-- A tour of Tracevium. Run it after schema.sql. \; sends statements together, and psql shows the last result.
\set ON_ERROR_STOP off
\set SHOW_ALL_RESULTS off
\set ECHO queries

\echo '== Tracevium: uptime monitoring for 200 organisations in one database'
\echo 'Acme (org 1): olivia is the owner, adam and amara admins, dana a developer, victor a viewer.'
\echo 'Globex (org 2): grace is the owner, dana a viewer.'
\echo 'A superuser skips row-level security, so the tour runs as an ordinary role.\n'
SET ROLE app;

\echo '\n== 1. One query with no WHERE, and each user gets their own rows\n'
BEGIN\; SELECT rbac.act_as('victor')\;
SELECT org_id, title FROM incidents ORDER BY id;
COMMIT;
\echo
BEGIN\; SELECT rbac.act_as('grace')\;
SELECT org_id, title FROM incidents ORDER BY id;
COMMIT;
\echo
BEGIN\; SELECT rbac.act_as('dana')\;
SELECT org_id, title FROM incidents ORDER BY id;
COMMIT;
\echo '\nAn identity ends with its transaction. Without one there are no rows.\n'
SELECT org_id, title FROM incidents ORDER BY id;

\echo '== 2. The policy uses the index on org_id: it reads 100 of 10,050 check results\n'
BEGIN\; SELECT rbac.act_as('victor')\;
EXPLAIN (ANALYZE, COSTS OFF, TIMING OFF, SUMMARY OFF, BUFFERS OFF) SELECT * FROM check_results;
COMMIT;

\echo '\n== 3. A viewer''s write is refused, and rbac.explain says why\n'
BEGIN\; SELECT rbac.act_as('victor')\;
INSERT INTO endpoints (org_id, project_id, url) VALUES (1, 1, 'https://blog.acme.example');
ROLLBACK;
\echo
BEGIN\; SELECT rbac.act_as('victor')\;
SELECT rbac.explain('endpoint.create', 'org/1');
COMMIT;

\echo '\n== 4. A developer may acknowledge an incident, and change no other column\n'
BEGIN\; SELECT rbac.act_as('dana')\;
UPDATE incidents SET acknowledged = true WHERE id = 1 RETURNING title, acknowledged;
UPDATE incidents SET title = 'All is well' WHERE id = 1;
ROLLBACK;

\echo '\n== 5. Roles live in the app''s own members table. An admin cannot use it to make an owner\n'
BEGIN\; SELECT rbac.act_as('adam')\;
UPDATE members SET role = 'owner' WHERE org_id = 1 AND user_id = 'dana';
ROLLBACK;
\echo '\nThe owner can pass the role on, and the table follows.\n'
BEGIN\; SELECT rbac.act_as('olivia')\;
SELECT rbac.transfer_role('owner', 'adam', 'org/1', keep_role => 'admin')\;
SELECT user_id, role FROM members ORDER BY role DESC, user_id;
COMMIT;

\echo '\n== 6. A removal takes effect at once, and the audit log keeps the history\n'
BEGIN\; SELECT rbac.act_as('amara')\;
DELETE FROM members WHERE org_id = 1 AND user_id = 'dana'\;
SELECT actor, action, target FROM rbac.audit_log WHERE tenant = 'org/1' ORDER BY at DESC LIMIT 3;
COMMIT;
\echo
BEGIN\; SELECT rbac.act_as('dana')\;
SELECT org_id, title FROM incidents ORDER BY id;
COMMIT;

\set ECHO none
RESET ROLE;
\echo '\nTo try it yourself, run "make psql" and start with SET ROLE app;'

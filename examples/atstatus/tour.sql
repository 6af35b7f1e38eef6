-- A tour of ATStatus. Run it after schema.sql. \; sends statements together, and psql shows the last result.
\set ON_ERROR_STOP off
\set SHOW_ALL_RESULTS off
\set ECHO queries

\echo '== ATStatus: status pages, with API keys and an audit log'
\echo 'Its matrix is model-inferred from its descriptions of the roles, as the published table has no ticks.'
\echo 'oona is the OWNER, arjun an ADMIN, mia a MEMBER, rob READ_ONLY.'
\echo 'A superuser skips row-level security, so the tour runs as an ordinary role.\n'
SET ROLE app;

\echo '\n== 1. Ask about one permission, several, or a role. rbac.require raises an error instead\n'
BEGIN\; SELECT rbac.act_as('mia')\;
SELECT rbac.can('incident.create'),
       rbac.can_all('{component.create, component.edit}'),
       rbac.role_can('ADMIN', 'component.edit');
SELECT rbac.require('statuspage.delete');
ROLLBACK;

\echo '\n== 2. A member sees how many subscribers there are, and not who they are\n'
BEGIN\; SELECT rbac.act_as('mia')\;
SELECT subscriber_count(1), (SELECT count(*) FROM subscribers) AS readable;
COMMIT;

\echo '\n== 3. An API key has its creator''s permissions, cut to its own list and its expiry\n'
BEGIN\; SELECT rbac.act_as('arjun')\;
SELECT rbac.create_key('wallboard', 'global', '{incident.read, component.read}', now() + '30 days') AS token \gset
COMMIT;
\echo
BEGIN\; SELECT rbac.act_as_key(:'token')\;
SELECT name, status FROM components ORDER BY name;
INSERT INTO incidents (page_id, title) VALUES (1, 'Sent by the wallboard');
ROLLBACK;

\echo '\n== 4. The app logs a sign-in, and the owner reads all of it\n'
BEGIN\; SELECT rbac.act_as('mia')\;
SELECT rbac.log_event('sign_in', 'global', '{"method": "password", "ipAddress": "192.0.2.7"}')\;
COMMIT;
\echo
BEGIN\; SELECT rbac.act_as('oona')\;
SELECT actor, details FROM rbac.audit_log WHERE action = 'sign_in';
COMMIT;

\echo '\n== 5. She makes a custom role that reads the log. It lacks audit.viewSensitive\n'
BEGIN\; SELECT rbac.act_as('oona')\;
SELECT rbac.create_role('AUDITOR', 'global', '["audit.view"]')\;
SELECT rbac.grant_role('rob', 'AUDITOR', 'global')\;
COMMIT;
\echo
BEGIN\; SELECT rbac.act_as('rob')\;
SELECT actor, details FROM rbac.audit_log WHERE action = 'sign_in';
COMMIT;

\set ECHO none
RESET ROLE;
\echo '\nTo try it yourself, run "make psql EXAMPLE=atstatus" and start with SET ROLE app;'

-- A tour of Wardengate. Run it after schema.sql. \; sends statements together, and psql shows the last result.
\set ON_ERROR_STOP off
\set SHOW_ALL_RESULTS off
\set ECHO queries

\echo '== Wardengate: a gateway to servers, with groups, selectors and manifests'
\echo 'In the org acme, alice is an OrgAdmin. jane is in the group sre, bill in billing-team, dora in dba.'
\echo 'root is the first SystemAdmin, and made sasha the second.'
\echo 'A superuser skips row-level security, so the tour runs as an ordinary role.\n'
SET ROLE app;

\echo '\n== 1. alice has applied manifests.yaml, which made these bindings\n'
BEGIN\; SELECT rbac.act_as('alice')\;
SELECT manifest, group_name, role, resource, selector FROM rbac.bindings WHERE manifest IS NOT NULL ORDER BY 1, 2;
COMMIT;

\echo '\n== 2. bill is an Operator for the billing targets only. Everyone has the sandbox, through the role User\n'
BEGIN\; SELECT rbac.act_as('bill')\;
SELECT name, tags->>'team' AS team FROM targets ORDER BY name;
SELECT open_session('acme', 'web-01.prod');
ROLLBACK;

\echo '\n== 3. The custom role lets dora connect to production databases, and replay her own sessions\n'
BEGIN\; SELECT rbac.act_as('alice')\;
SELECT rbac.grant_group_role('dba', 'db-readonly-operator', 'org/acme', reason => 'query tuning')\;
COMMIT;
\echo
BEGIN\; SELECT rbac.act_as('dora')\;
SELECT open_session('acme', 'ledger.prod')\;
SELECT target, initiator FROM recordings;
COMMIT;

\echo '\n== 4. Why may jane connect, and why may dora not?\n'
BEGIN\; SELECT rbac.act_as('alice')\;
SELECT rbac.explain('Target.connect', 'org/acme', tags, 'jane') FROM targets WHERE name = 'ledger.staging';
SELECT rbac.explain('Target.connect', 'org/acme', tags, 'dora') FROM targets WHERE name = 'ledger.staging';
COMMIT;

\echo '\n== 5. An OrgAdmin mints no role beyond her own, and nobody from an org becomes a SystemAdmin\n'
BEGIN\; SELECT rbac.act_as('alice')\;
SELECT rbac.create_role('licensing', 'org/acme', '["License.update"]');
ROLLBACK;
\echo
BEGIN\; SELECT rbac.act_as('root')\;
SELECT rbac.grant_role('alice', 'SystemAdmin', 'global');
ROLLBACK;

\echo '\n== 6. An impersonation has a reason and an end, and is on record before it can be used\n'
BEGIN\; SELECT rbac.act_as('root')\;
SELECT rbac.start_impersonation('bill', 'ticket 4711', '15 minutes', 'org/acme') AS id \gset
COMMIT;
\echo
BEGIN\; SELECT rbac.act_as('root')\;
SELECT actor, action, target, reason FROM rbac.audit_log WHERE tenant = 'org/acme' ORDER BY at DESC LIMIT 1;
SELECT rbac.impersonate(:'id')\;
SELECT rbac.current_user_id(), count(*) AS targets FROM targets;
COMMIT;
\echo '\nThat right was not passed on to sasha with the role.\n'
BEGIN\; SELECT rbac.act_as('sasha')\;
SELECT rbac.start_impersonation('bill', 'ticket 4712', '15 minutes', 'org/acme');
ROLLBACK;

\set ECHO none
RESET ROLE;
\echo '\nTo try it yourself, run "make psql EXAMPLE=wardengate" and start with SET ROLE app;'

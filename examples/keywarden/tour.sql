-- A tour of Keywarden. Run it after schema.sql. \; sends statements together, and psql shows the last result.
\set ON_ERROR_STOP off
\set SHOW_ALL_RESULTS off
\set ECHO queries

\echo '== Keywarden: SSH keys, where most people see only their own rows'
\echo 'olga is the first owner, otto a second, amir an admin. uma and ugo have the default role, user.'
\echo 'A superuser skips row-level security, so the tour runs as an ordinary role.\n'
SET ROLE app;

\echo '\n== 1. A user has their own keys, and cannot add one for somebody else\n'
BEGIN\; SELECT rbac.act_as('uma')\;
SELECT owner, name FROM ssh_keys;
INSERT INTO ssh_keys VALUES ('ugo', 'spare', 'ssh-ed25519 example-uma');
ROLLBACK;

\echo '\n== 2. An admin sees every key, and only his own private one\n'
BEGIN\; SELECT rbac.act_as('amir')\;
SELECT owner, name, ciphertext FROM ssh_keys LEFT JOIN private_keys USING (owner, name) ORDER BY owner;
COMMIT;

\echo '\n== 3. He manages servers, but only an owner deploys the master key to one\n'
BEGIN\; SELECT rbac.act_as('amir')\;
INSERT INTO servers (host) VALUES ('db-01') RETURNING host;
UPDATE servers SET master_key_at = now() WHERE host = 'db-01';
ROLLBACK;

\echo '\n== 4. Three people sign in. A user sees her own entries, an admin all but the owners'', an owner all\n'
BEGIN\;
SELECT rbac.act_as('uma')\;  SELECT rbac.log_event('sign_in', 'global')\;
SELECT rbac.act_as('amir')\; SELECT rbac.log_event('sign_in', 'global')\;
SELECT rbac.act_as('olga')\; SELECT rbac.log_event('sign_in', 'global')\;
COMMIT;
\echo
BEGIN\; SELECT rbac.act_as('uma')\;
SELECT actor, actor_role FROM rbac.audit_log WHERE action = 'sign_in';
SELECT rbac.act_as('amir')\;
SELECT actor, actor_role FROM rbac.audit_log WHERE action = 'sign_in';
SELECT rbac.act_as('otto')\;
SELECT actor, actor_role FROM rbac.audit_log WHERE action = 'sign_in';
COMMIT;

\echo '\n== 5. Not even another owner can demote or delete the first one\n'
BEGIN\; SELECT rbac.act_as('otto')\;
SELECT rbac.set_role('olga', 'admin', 'global');
ROLLBACK;
\echo
BEGIN\; SELECT rbac.act_as('otto')\;
DELETE FROM users WHERE id = 'olga';
ROLLBACK;

\set ECHO none
RESET ROLE;
\echo '\nTo try it yourself, run "make psql EXAMPLE=keywarden" and start with SET ROLE app;'

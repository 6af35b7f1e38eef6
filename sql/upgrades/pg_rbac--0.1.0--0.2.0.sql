\echo Use "ALTER EXTENSION pg_rbac UPDATE" to run this file. \quit

CREATE INDEX bindings_by_role ON rbac_internal.bindings (role_owner, role);
CREATE INDEX group_names ON rbac_internal.groups (name);
CREATE INDEX tenant_role_names ON rbac_internal.tenant_roles (folded_name);
CREATE INDEX invitations_by_role ON rbac_internal.invitations (role_owner, role);

CREATE FUNCTION rbac.act_as_system(despite_seal boolean)
    RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_act_as_system_under_seal';
COMMENT ON FUNCTION rbac.act_as_system(boolean) IS
    'With true, it also works under a sealed identity, but only inside a SECURITY DEFINER function of a role that is '
    'trusted as admin.';

-- These gain arguments with defaults. No DDL can add one, and dropping a function would lose its grants and fail on
-- whatever uses it. So each takes over the arguments of a stand-in. PostgreSQL fills in defaults when it plans a call.
CREATE FUNCTION rbac_internal.revoke_role(
    user_id text, role text, scope text, reason text DEFAULT NULL, resource text DEFAULT NULL, selector text DEFAULT NULL)
    RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_revoke_role';
CREATE FUNCTION rbac_internal.revoke_group_role(
    group_name text, role text, scope text, reason text DEFAULT NULL, resource text DEFAULT NULL,
    selector text DEFAULT NULL)
    RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_revoke_group_role';
CREATE FUNCTION rbac_internal.act_as(user_id text, seal boolean DEFAULT false, scope text DEFAULT NULL)
    RETURNS text LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_act_as';
CREATE FUNCTION rbac_internal.protect(
    relation regclass, resource text, scope_type text DEFAULT NULL, scope_column name DEFAULT NULL,
    label_columns name[] DEFAULT NULL, labels_column name DEFAULT NULL, actions jsonb DEFAULT NULL,
    via name DEFAULT NULL, fallback_type text DEFAULT NULL, fallback_column name DEFAULT NULL, null_scope text DEFAULT NULL,
    fallback_via name[] DEFAULT NULL, referenced_by text[] DEFAULT NULL)
    RETURNS SETOF text LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_protect';
CREATE FUNCTION rbac_internal.track_members(
    relation regclass, user_column name, role_column name, scope_type text, scope_column name DEFAULT NULL,
    status_column name DEFAULT NULL, write_through boolean DEFAULT true)
    RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_track_members';
CREATE FUNCTION rbac_internal.export(tables boolean DEFAULT false)
    RETURNS jsonb LANGUAGE c STABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'rbac_export';
CREATE FUNCTION rbac_internal.doctor(show_accepted boolean DEFAULT false)
    RETURNS TABLE (severity text, object text, problem text, fix text) LANGUAGE c
    AS 'MODULE_PATHNAME', 'rbac_doctor';
CREATE FUNCTION rbac_internal.sync_user(
    user_id text, home text, groups text[] DEFAULT NULL, provider text DEFAULT NULL, evict boolean DEFAULT false)
    RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_sync_user';
DO $$
DECLARE
    stand_in regprocedure;
BEGIN
    FOR stand_in IN
        UPDATE pg_proc kept
        SET (pronargs, pronargdefaults, proargtypes, proallargtypes, proargmodes, proargnames, proargdefaults)
            = (wider.pronargs, wider.pronargdefaults, wider.proargtypes, wider.proallargtypes, wider.proargmodes,
               wider.proargnames, wider.proargdefaults)
        FROM pg_proc wider
        WHERE kept.oid = ANY (ARRAY['rbac.doctor()',
                                    'rbac.export()',
                                    'rbac.track_members(regclass, name, name, text, name)',
                                    'rbac.protect(regclass, text, text, name, name[], name, jsonb)',
                                    'rbac.act_as(text, boolean)',
                                    'rbac.revoke_role(text, text, text, text)',
                                    'rbac.revoke_group_role(text, text, text, text)',
                                    'rbac.sync_user(text, text, text[], text)']::regprocedure[])
          AND (wider.pronamespace, wider.proname) = ('rbac_internal'::regnamespace, kept.proname)
        RETURNING wider.oid
    LOOP
        EXECUTE format('DROP FUNCTION %s', stand_in);
    END LOOP;
END
$$;
COMMENT ON FUNCTION rbac.revoke_role(text, text, text, text, text, text) IS
    'Takes a role at a scope from a user. With a resource or a selector it takes that one variant, and without them every variant.';
COMMENT ON FUNCTION rbac.revoke_group_role(text, text, text, text, text, text) IS
    'Takes a role at a scope from a group. With a resource or a selector it takes that one variant, and without them every variant.';
COMMENT ON FUNCTION rbac.act_as(text, boolean, text) IS
    'Sets the identity for this transaction, and returns it. NULL or empty is anonymous. A sealed identity cannot'
    ' change. With a scope, it has no rights outside that.';
COMMENT ON FUNCTION rbac.protect(regclass, text, text, name, name[], name, jsonb, name, text, name, text, name[], text[]) IS
    'Enables and forces row-level security on a table and its partitions, with one policy for each command. '
    'Returns the DDL.';
COMMENT ON FUNCTION rbac.track_members(regclass, name, name, text, name, name, boolean) IS
    'Makes each row of a membership table or view a binding, and writes other changes through to a table.';
COMMENT ON FUNCTION rbac.export(boolean) IS
    'The model as a document, and with tables what is protected and tracked. Applying it changes nothing.';
COMMENT ON FUNCTION rbac.doctor(boolean) IS
    'Finds what lets rows past the roles or makes them slow, each with the SQL that fixes it. System only.';
COMMENT ON FUNCTION rbac.sync_user(text, text, text[], text, boolean) IS
    'At sign-in, stores a user''s home scope and replaces their memberships of external groups. NULL is no '
    'groups. With evict, it removes what they hold outside that home.';

CREATE FUNCTION rbac_internal.outranks_caller(user_id text, scope text)
    RETURNS boolean LANGUAGE c STABLE PARALLEL SAFE COST 100 AS 'MODULE_PATHNAME', 'rbac_outranks_caller';
CREATE OR REPLACE VIEW rbac.api_keys WITH (security_barrier) AS
SELECT id, name, user_id, scope, permissions, nullif(expires_at, 'infinity') AS expires_at, created_at
FROM (SELECT * FROM rbac_internal.keys WHERE (SELECT rbac_internal.sees_everywhere('{keys}'))
      UNION ALL
      SELECT * FROM rbac_internal.keys WHERE NOT (SELECT rbac_internal.sees_everywhere('{keys}'))
        AND (scope = ANY ((SELECT rbac_internal.visible_scopes('{keys}'))::text[])
             OR user_id = (SELECT rbac_internal.own_id()))) k
WHERE user_id = (SELECT rbac_internal.own_id()) OR NOT rbac_internal.outranks_caller(user_id, scope);
COMMENT ON VIEW rbac.api_keys IS
    'The caller''s own keys, and where they may manage keys, those of users who do not outrank them. No token and no hash.';

CREATE FUNCTION rbac_internal.scope_id(permission text, scope_type text, with_selectors boolean, anyelement)
    RETURNS anyelement LANGUAGE c STABLE PARALLEL SAFE COST 0.1 AS 'MODULE_PATHNAME', 'rbac_scope_id';
CREATE FUNCTION rbac_internal.label_value(permission text, scope_type text, key text, anyelement)
    RETURNS anyelement LANGUAGE c STABLE PARALLEL SAFE COST 0.1 AS 'MODULE_PATHNAME', 'rbac_label_value';
CREATE FUNCTION rbac_internal.plan_sees_all(internal)
    RETURNS internal LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'rbac_plan_sees_all';
CREATE FUNCTION rbac_internal.sees_all(permission text, scope_type text, "any")
    RETURNS boolean LANGUAGE c STABLE PARALLEL SAFE COST 0.0001 SUPPORT rbac_internal.plan_sees_all
    AS 'MODULE_PATHNAME', 'rbac_sees_all';

-- Protected tables get the triggers that guard a row's move to another scope.
CREATE FUNCTION rbac_internal.complete_tables()
    RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_complete_tables';
SELECT rbac_internal.complete_tables();
DROP FUNCTION rbac_internal.complete_tables();

-- An event trigger's tags cannot be altered.
DROP EVENT TRIGGER pg_rbac_before_ddl;
DROP EVENT TRIGGER pg_rbac_after_ddl;
DROP EVENT TRIGGER pg_rbac_after_drop;
CREATE EVENT TRIGGER pg_rbac_before_ddl ON ddl_command_start
    WHEN TAG IN ('ALTER TABLE', 'ALTER FOREIGN TABLE', 'ALTER TYPE', 'DROP TABLE', 'REFRESH MATERIALIZED VIEW',
                 'CREATE TRIGGER', 'CREATE POLICY')
    EXECUTE FUNCTION rbac_internal.before_ddl();
-- PostgreSQL also lets ALTER VIEW and its kin rename a table's column.
CREATE EVENT TRIGGER pg_rbac_after_ddl ON ddl_command_end
    WHEN TAG IN ('ALTER TABLE', 'ALTER FOREIGN TABLE', 'REFRESH MATERIALIZED VIEW', 'CREATE TABLE', 'CREATE FOREIGN TABLE',
                 'CREATE SCHEMA', 'ALTER POLICY', 'CREATE TRIGGER', 'ALTER TRIGGER', 'ALTER TYPE', 'ALTER VIEW',
                 'ALTER MATERIALIZED VIEW', 'CREATE POLICY', 'CREATE VIEW')
    EXECUTE FUNCTION rbac_internal.after_ddl();
CREATE EVENT TRIGGER pg_rbac_after_drop ON sql_drop EXECUTE FUNCTION rbac_internal.after_drop();
-- Migration and data-load tools set session_replication_role.
ALTER EVENT TRIGGER pg_rbac_before_ddl ENABLE ALWAYS;
ALTER EVENT TRIGGER pg_rbac_after_ddl ENABLE ALWAYS;
ALTER EVENT TRIGGER pg_rbac_after_drop ENABLE ALWAYS;
COMMENT ON EVENT TRIGGER pg_rbac_before_ddl IS 'Prepares for a change to a protected or tracked table, and for a refresh.';
COMMENT ON EVENT TRIGGER pg_rbac_after_ddl IS 'Keeps protection and tracking in step with a changed table.';
COMMENT ON EVENT TRIGGER pg_rbac_after_drop IS 'Follows dropped tables, columns, policies, triggers and role types.';

CREATE FUNCTION rbac.invitation(token text)
    RETURNS TABLE (scope text, role text, inviter text, expires_at timestamptz) LANGUAGE c STABLE PARALLEL SAFE ROWS 1
    AS 'MODULE_PATHNAME', 'rbac_invitation';
COMMENT ON FUNCTION rbac.invitation(text) IS
    'What an invitation''s token is for. Anyone who has the token may ask.';

CREATE FUNCTION rbac.grant_audience_role(
    audience text, role text, scope text, resource text DEFAULT NULL, selector text DEFAULT NULL,
    expires_at timestamptz DEFAULT NULL, reason text DEFAULT NULL)
    RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_grant_audience_role';
COMMENT ON FUNCTION rbac.grant_audience_role(text, text, text, text, text, timestamptz, text) IS
    'Publishes a role at a scope to anyone, to all users, or to the tenant''s members.';

CREATE FUNCTION rbac.revoke_audience_role(
    audience text, role text, scope text, reason text DEFAULT NULL, resource text DEFAULT NULL, selector text DEFAULT NULL)
    RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_revoke_audience_role';
COMMENT ON FUNCTION rbac.revoke_audience_role(text, text, text, text, text, text) IS
    'Takes a role at a scope from an audience.';

CREATE FUNCTION rbac.act_as(user_id uuid, seal boolean DEFAULT false, scope text DEFAULT NULL)
    RETURNS text RETURN rbac.act_as(user_id::text, seal, scope);
COMMENT ON FUNCTION rbac.act_as(uuid, boolean, text) IS
    'The same, for an id of this type.';

CREATE FUNCTION rbac.act_as(user_id bigint, seal boolean DEFAULT false, scope text DEFAULT NULL)
    RETURNS text RETURN rbac.act_as(user_id::text, seal, scope);
COMMENT ON FUNCTION rbac.act_as(bigint, boolean, text) IS
    'The same, for an id of this type.';

CREATE OR REPLACE VIEW rbac.bindings WITH (security_barrier) AS
SELECT *
FROM (SELECT holder AS user_id, NULL AS group_name, NULL AS group_scope, role, scope, resource, selector,
             expiry AS expires_at, manifest, by_system, is_bootstrap, reason, created_at, NULL AS audience
      FROM rbac_internal.visible_bindings WHERE NOT is_group
      UNION ALL
      SELECT NULL, g.name, g.scope, role, b.scope, resource, selector,
             expiry, manifest, by_system, is_bootstrap, reason, created_at, substring(holder FROM '^@([a-z]+)') COLLATE "default"
      FROM rbac_internal.visible_bindings b LEFT JOIN rbac_internal.groups g ON g.id = holder WHERE is_group) b;

CREATE FUNCTION rbac.sees_every_row()
    RETURNS boolean LANGUAGE c STABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'rbac_sees_every_row';
COMMENT ON FUNCTION rbac.sees_every_row() IS
    'Whether every check passes, as it does after act_as_system. rbac.protect writes the call.';

CREATE FUNCTION rbac.is_in_hand(relation oid, address tid)
    RETURNS boolean LANGUAGE c STABLE STRICT PARALLEL RESTRICTED AS 'MODULE_PATHNAME', 'rbac_is_in_hand';
COMMENT ON FUNCTION rbac.is_in_hand(oid, tid) IS
    'Whether the caller has inserted this row in this transaction, or has stopped pointing at it, in a table with '
    'referenced_by. rbac.protect writes the call.';

CREATE FUNCTION rbac_internal.follow_view()
    RETURNS trigger LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_follow_view';

CREATE FUNCTION rbac.suggest(tenant_table regclass)
    RETURNS SETOF text LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_suggest';
COMMENT ON FUNCTION rbac.suggest(regclass) IS
    'Guesses a model and its tables from the foreign keys, as lines of YAML. It changes nothing. System only.';

CREATE FUNCTION rbac.accept_finding(object text, reason text, problem text DEFAULT NULL)
    RETURNS integer LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_accept_finding';
COMMENT ON FUNCTION rbac.accept_finding(text, text, text) IS
    'Keeps an object''s findings out of rbac.doctor until it changes, and returns how many. A NULL reason takes that back.';

-- New functions get the grants of a fresh install, whatever the default privileges are. Older ones keep theirs.
DO $$
DECLARE
    added regprocedure;
    grantee text;
BEGIN
    FOREACH added IN ARRAY ARRAY[
        'rbac.accept_finding(text, text, text)',
        'rbac.suggest(regclass)',
        'rbac_internal.follow_view()',
        'rbac.is_in_hand(oid, tid)',
        'rbac.sees_every_row()',
        'rbac.act_as(bigint, boolean, text)',
        'rbac.act_as(uuid, boolean, text)',
        'rbac.revoke_audience_role(text, text, text, text, text, text)',
        'rbac.grant_audience_role(text, text, text, text, text, timestamptz, text)',
        'rbac.invitation(text)',
        'rbac.act_as_system(boolean)', 'rbac_internal.outranks_caller(text, text)',
        'rbac_internal.scope_id(text, text, boolean, anyelement)', 'rbac_internal.label_value(text, text, text, anyelement)',
        'rbac_internal.plan_sees_all(internal)', 'rbac_internal.sees_all(text, text, "any")']::regprocedure[]
    LOOP
        FOR grantee IN
            SELECT DISTINCT a.grantee::regrole::text FROM pg_proc p, aclexplode(p.proacl) a
            WHERE p.oid = added AND a.grantee NOT IN (0, p.proowner)
        LOOP
            EXECUTE format('REVOKE ALL ON FUNCTION %s FROM %s CASCADE', added, grantee);
        END LOOP;
        EXECUTE format('GRANT EXECUTE ON FUNCTION %s TO PUBLIC', added);
    END LOOP;
END
$$;

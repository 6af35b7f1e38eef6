\echo Use "ALTER EXTENSION pg_rbac UPDATE" to run this file. \quit

-- The library of 0.1.0 would pass over what these take away, so it is told that it cannot read them.
ALTER TABLE rbac_internal.scopes ADD private text[], ADD suspended text[];
ALTER TABLE rbac_internal.tenant_roles ADD excepted text[];
ALTER TABLE rbac_internal.bindings ADD starts_at timestamptz, DROP CONSTRAINT bindings_pkey,
    ADD PRIMARY KEY (holder, is_group, scope, role, variant) INCLUDE (role_owner, expires_at, by_system, starts_at);
COMMENT ON TABLE rbac_internal.model IS 'pg_rbac storage format 2';

CREATE TABLE rbac_internal.restrictions (
    kind text COLLATE "C",  -- private or suspended
    user_id text COLLATE "C",  -- empty for the whole scope
    scope text COLLATE "C",
    reason text,
    created_at timestamptz NOT NULL,
    PRIMARY KEY (kind, user_id, scope)
) USING heap;
CREATE INDEX restrictions_by_scope ON rbac_internal.restrictions (scope);
COMMENT ON TABLE rbac_internal.restrictions IS 'Private scopes, and suspended scopes and members.';

CREATE TABLE rbac_internal.issuers (
    issuer text COLLATE "C" PRIMARY KEY,
    audience text NOT NULL,
    keys text NOT NULL  -- JSON: the public keys
) USING heap;
COMMENT ON TABLE rbac_internal.issuers IS 'Whose tokens act_as_jwt accepts.';

SELECT pg_extension_config_dump('rbac_internal.restrictions', '');
SELECT pg_extension_config_dump('rbac_internal.issuers', '');
CREATE TRIGGER guard_state BEFORE INSERT OR UPDATE OR DELETE OR TRUNCATE ON rbac_internal.restrictions
    FOR EACH STATEMENT EXECUTE FUNCTION rbac_internal.guard_state();
CREATE TRIGGER guard_state BEFORE INSERT OR UPDATE OR DELETE OR TRUNCATE ON rbac_internal.issuers
    FOR EACH STATEMENT EXECUTE FUNCTION rbac_internal.guard_state();
CREATE TRIGGER note_change AFTER INSERT OR UPDATE OR DELETE ON rbac_internal.restrictions
    FOR EACH ROW EXECUTE FUNCTION rbac_internal.note_change();
ALTER TABLE rbac_internal.restrictions ENABLE ALWAYS TRIGGER note_change;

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
CREATE FUNCTION rbac_internal.grant_role(
    user_id text, role text, scope text, resource text DEFAULT NULL, selector text DEFAULT NULL,
    expires_at timestamptz DEFAULT NULL, reason text DEFAULT NULL, starts_at timestamptz DEFAULT NULL)
    RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_grant_role';
CREATE FUNCTION rbac_internal.grant_group_role(
    group_name text, role text, scope text, resource text DEFAULT NULL, selector text DEFAULT NULL,
    expires_at timestamptz DEFAULT NULL, reason text DEFAULT NULL, starts_at timestamptz DEFAULT NULL)
    RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_grant_group_role';
CREATE FUNCTION rbac_internal.create_role(
    role text, scope text, permissions jsonb, inherits text[] DEFAULT NULL, "except" text[] DEFAULT NULL)
    RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_create_role';
CREATE FUNCTION rbac_internal.alter_role(
    role text, scope text, permissions jsonb, inherits text[] DEFAULT NULL, "except" text[] DEFAULT NULL)
    RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_alter_role';
CREATE FUNCTION rbac_internal.track_scopes(
    relation regclass, scope_type text, id_column name DEFAULT 'id', parent_column name DEFAULT NULL,
    fallback_column name DEFAULT NULL, private_column name DEFAULT NULL)
    RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_track_scopes';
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
        WHERE kept.oid = ANY (ARRAY['rbac.track_scopes(regclass, text, name, name, name)',
                                    'rbac.alter_role(text, text, jsonb, text[])',
                                    'rbac.create_role(text, text, jsonb, text[])',
                                    'rbac.grant_group_role(text, text, text, text, text, timestamptz, text)',
                                    'rbac.grant_role(text, text, text, text, text, timestamptz, text)',
                                    'rbac.doctor()',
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
COMMENT ON FUNCTION rbac.grant_role(text, text, text, text, text, timestamptz, text, timestamptz) IS
    'Gives a user a role at a scope, optionally narrowed or for a time. Granting it again replaces the start and the expiry.';
COMMENT ON FUNCTION rbac.grant_group_role(text, text, text, text, text, timestamptz, text, timestamptz) IS
    'Gives a role at a scope to the nearest group of that name, at or above the scope.';
COMMENT ON FUNCTION rbac.create_role(text, text, jsonb, text[], text[]) IS
    'Creates a tenant''s own role, which is visible only inside its scope.';
COMMENT ON FUNCTION rbac.alter_role(text, text, jsonb, text[], text[]) IS
    'Replaces the whole definition of a tenant''s role.';
COMMENT ON FUNCTION rbac.track_scopes(regclass, text, name, name, name, name) IS
    'Makes each row of a table a scope, now and from now on. fallback_column names the parent where parent_column'
    ' is NULL.';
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
    expires_at timestamptz DEFAULT NULL, reason text DEFAULT NULL, starts_at timestamptz DEFAULT NULL)
    RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_grant_audience_role';
COMMENT ON FUNCTION rbac.grant_audience_role(text, text, text, text, text, timestamptz, text, timestamptz) IS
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

CREATE OR REPLACE VIEW rbac.roles WITH (security_barrier) AS
SELECT r.*
FROM rbac_internal.visible_roles() j,
     jsonb_to_record(j) r(role text, scope text, level integer, at text[], inherits text[], permissions jsonb, description text,
                          "except" text[]);
CREATE OR REPLACE VIEW rbac.scopes WITH (security_barrier) AS
SELECT scope, split_part(scope, '/', 1) AS scope_type, substr(scope, strpos(scope, '/') + 1) AS scope_id, parent,
       cardinality(above) + 1 AS depth, coalesce(scope = ANY (private), false) AS is_private,
       coalesce(scope = ANY (suspended), false) AS is_suspended
FROM (SELECT * FROM rbac_internal.scopes WHERE (SELECT rbac_internal.sees_everywhere('{member,inspect}'))
      UNION ALL
      SELECT * FROM rbac_internal.scopes WHERE NOT (SELECT rbac_internal.sees_everywhere('{member,inspect}'))
        AND (scope = ANY ((SELECT rbac_internal.visible_scopes('{member,inspect}'))::text[]))) s;
CREATE OR REPLACE VIEW rbac_internal.visible_bindings AS
SELECT holder, is_group, scope, role, variant, role_owner, resource, selector, manifest, expires_at, by_system, is_bootstrap,
       created_at, reason, nullif(expires_at, 'infinity') AS expiry, starts_at
FROM (SELECT * FROM rbac_internal.bindings WHERE (SELECT rbac_internal.sees_everywhere('{inspect}'))
      UNION ALL
      SELECT * FROM rbac_internal.bindings WHERE NOT (SELECT rbac_internal.sees_everywhere('{inspect}'))
        AND (scope = ANY ((SELECT rbac_internal.visible_scopes('{inspect}'))::text[])
             OR (holder = (SELECT rbac_internal.own_id()) AND NOT is_group))) b;
CREATE OR REPLACE VIEW rbac.bindings WITH (security_barrier) AS
SELECT *
FROM (SELECT holder AS user_id, NULL AS group_name, NULL AS group_scope, role, scope, resource, selector,
             expiry AS expires_at, manifest, by_system, is_bootstrap, reason, created_at, NULL AS audience, starts_at
      FROM rbac_internal.visible_bindings WHERE NOT is_group
      UNION ALL
      SELECT NULL, g.name, g.scope, role, b.scope, resource, selector,
             expiry, manifest, by_system, is_bootstrap, reason, created_at, substring(holder FROM '^@([a-z]+)') COLLATE "default",
             starts_at
      FROM rbac_internal.visible_bindings b LEFT JOIN rbac_internal.groups g ON g.id = holder WHERE is_group) b;

CREATE OR REPLACE VIEW rbac.invitations WITH (security_barrier) AS
SELECT id, email, role, scope, inviter AS invited_by, expires_at, created_at
FROM (SELECT * FROM rbac_internal.invitations WHERE (SELECT rbac_internal.sees_everywhere('{invite}'))
      UNION ALL
      SELECT * FROM rbac_internal.invitations WHERE NOT (SELECT rbac_internal.sees_everywhere('{invite}'))
        AND (scope = ANY ((SELECT rbac_internal.visible_scopes('{invite}'))::text[]))) i
WHERE hash NOT LIKE '% away';

CREATE VIEW rbac.suspensions WITH (security_barrier) AS
SELECT scope, nullif(user_id, '') AS user_id, reason, created_at
FROM (SELECT * FROM rbac_internal.restrictions WHERE (SELECT rbac_internal.sees_everywhere('{inspect,suspend}'))
      UNION ALL
      SELECT * FROM rbac_internal.restrictions WHERE NOT (SELECT rbac_internal.sees_everywhere('{inspect,suspend}'))
        AND scope = ANY ((SELECT rbac_internal.visible_scopes('{inspect,suspend}'))::text[])) r
WHERE kind = 'suspended';
COMMENT ON VIEW rbac.suspensions IS 'The suspensions in the scopes where the caller may inspect or suspend. A scope''s own has no user_id.';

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

CREATE FUNCTION rbac.set_private(scope text, private boolean)
    RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_set_private';
COMMENT ON FUNCTION rbac.set_private(text, boolean) IS
    'Keeps the bindings above a scope out of it, but for roles with reaches_private, or lets them in again.';

CREATE FUNCTION rbac.suspend(scope text, user_id text DEFAULT NULL, reason text DEFAULT NULL)
    RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_suspend';
COMMENT ON FUNCTION rbac.suspend(text, text, text) IS
    'Holds back a user''s bindings at and below a scope. With no user it holds back everyone''s, but for while_suspended.';

CREATE FUNCTION rbac.resume(scope text, user_id text DEFAULT NULL)
    RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_resume';
COMMENT ON FUNCTION rbac.resume(text, text) IS
    'Ends the suspension of a user at a scope, or with no user that of the scope.';

CREATE FUNCTION rbac.act_as_jwt(token text, seal boolean DEFAULT false)
    RETURNS text LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_act_as_jwt';
COMMENT ON FUNCTION rbac.act_as_jwt(text, boolean) IS
    'Verifies a trusted issuer''s token, and acts as its subject for this transaction. Any database role may call it.';

CREATE FUNCTION rbac.trust_issuer(issuer text, audience text, jwks jsonb)
    RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_trust_issuer';
COMMENT ON FUNCTION rbac.trust_issuer(text, text, jsonb) IS
    'Lets act_as_jwt accept an issuer''s tokens for one audience. Calling it again replaces the keys. System only.';

CREATE FUNCTION rbac.distrust_issuer(issuer text)
    RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_distrust_issuer';
COMMENT ON FUNCTION rbac.distrust_issuer(text) IS
    'Has act_as_jwt refuse an issuer''s tokens. System only.';

CREATE FUNCTION rbac.impact(model text)
    RETURNS TABLE (user_id text, scope text, permission text, change text) LANGUAGE c STABLE AS 'MODULE_PATHNAME', 'rbac_impact';
COMMENT ON FUNCTION rbac.impact(text) IS
    'Who would gain or lose what if this model were applied, at the highest scope where that holds. System only.';

CREATE FUNCTION rbac.impact(model jsonb)
    RETURNS TABLE (user_id text, scope text, permission text, change text) LANGUAGE c STABLE AS 'MODULE_PATHNAME', 'rbac_impact_jsonb';
COMMENT ON FUNCTION rbac.impact(jsonb) IS
    'The same, for a model given as jsonb.';

CREATE FUNCTION rbac.as_label(value anyelement)
    RETURNS jsonb LANGUAGE sql STABLE STRICT PARALLEL SAFE
    SET search_path = pg_catalog, pg_temp SET timezone = 'UTC' SET datestyle = 'ISO, MDY' SET intervalstyle = 'postgres'
    SET extra_float_digits = 1 SET bytea_output = 'hex' SET lc_monetary = 'C'
    AS 'SELECT to_jsonb(value)';
COMMENT ON FUNCTION rbac.as_label(anyelement) IS
    'A value as JSON, the same under any session''s settings. rbac.protect writes the call.';

CREATE FUNCTION rbac.render(format text)
    RETURNS text LANGUAGE c STABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'rbac_render';
COMMENT ON FUNCTION rbac.render(text) IS
    'The model as a markdown matrix, a mermaid diagram, or typescript or python types of its names.';

CREATE FUNCTION rbac.guard_shard()
    RETURNS trigger LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_guard_shard';
COMMENT ON FUNCTION rbac.guard_shard() IS
    'For the triggers that protect writes on a table of Citus: refuses a move, or a change to a protected column.';

-- New functions get the grants of a fresh install, whatever the default privileges are. Older ones keep theirs.
DO $$
DECLARE
    added regprocedure;
    grantee text;
BEGIN
    FOREACH added IN ARRAY ARRAY[
        'rbac.guard_shard()',
        'rbac.render(text)',
        'rbac.as_label(anyelement)',
        'rbac.impact(jsonb)',
        'rbac.impact(text)',
        'rbac.distrust_issuer(text)',
        'rbac.trust_issuer(text, text, jsonb)',
        'rbac.act_as_jwt(text, boolean)',
        'rbac.resume(text, text)',
        'rbac.suspend(text, text, text)',
        'rbac.set_private(text, boolean)',
        'rbac.accept_finding(text, text, text)',
        'rbac.suggest(regclass)',
        'rbac_internal.follow_view()',
        'rbac.is_in_hand(oid, tid)',
        'rbac.sees_every_row()',
        'rbac.act_as(bigint, boolean, text)',
        'rbac.act_as(uuid, boolean, text)',
        'rbac.revoke_audience_role(text, text, text, text, text, text)',
        'rbac.grant_audience_role(text, text, text, text, text, timestamptz, text, timestamptz)',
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

DO $$
DECLARE
    granted record;
BEGIN
    FOR granted IN
        SELECT DISTINCT c.oid::regclass AS name, CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END AS grantee
        FROM pg_class c, aclexplode(relacl)
        WHERE c.oid = ANY ('{rbac_internal.restrictions, rbac_internal.issuers, rbac.suspensions}'::regclass[]) AND grantee <> relowner
    LOOP
        EXECUTE format('REVOKE ALL ON %s FROM %s CASCADE', granted.name, granted.grantee);
    END LOOP;
END
$$;
GRANT SELECT ON rbac.suspensions TO PUBLIC;

-- Written by make baseline. Once this version is released, the file never changes.
DO $$
BEGIN
    IF current_setting('server_encoding') NOT IN ('UTF8', 'SQL_ASCII') THEN
        RAISE EXCEPTION 'pg_rbac needs a UTF8 database, and this one is %', current_setting('server_encoding')
            USING ERRCODE = 'feature_not_supported', HINT = 'Create the database with ENCODING ''UTF8''.';
    END IF;
    -- Whoever owns the schema, or has put something in it, could stand in for our functions.
    IF EXISTS (SELECT FROM pg_namespace n JOIN pg_roles r ON r.oid = n.nspowner
               WHERE n.nspname = 'rbac' AND NOT r.rolsuper)
        OR EXISTS (SELECT FROM pg_proc p JOIN pg_roles r ON r.oid = p.proowner
                   WHERE p.pronamespace = 'rbac'::regnamespace AND NOT r.rolsuper) THEN
        RAISE EXCEPTION 'schema rbac, or a function in it, belongs to a role that is not a superuser'
            USING ERRCODE = 'insufficient_privilege', HINT = 'Rename that schema, or drop it.';
    END IF;
END
$$;
CREATE SCHEMA rbac_internal;
COMMENT ON SCHEMA rbac_internal IS 'pg_rbac''s own tables and functions. No role needs access, and any release may change them.';
CREATE DOMAIN rbac_internal.trusted_as_app AS boolean;
CREATE DOMAIN rbac_internal.trusted_as_admin AS boolean;
COMMENT ON DOMAIN rbac_internal.trusted_as_app IS 'USAGE on this lets a role assert identities. See rbac.trust.';
COMMENT ON DOMAIN rbac_internal.trusted_as_admin IS 'USAGE on this lets a role migrate, and act as the system. See rbac.trust.';
CREATE TABLE rbac_internal.model (
    version bigint PRIMARY KEY,  -- random, and new for each document
    document text NOT NULL
) USING heap;
COMMENT ON TABLE rbac_internal.model IS 'pg_rbac storage format 2';
CREATE TABLE rbac_internal.scopes (
    scope text COLLATE "C" PRIMARY KEY,
    parent text COLLATE "C" NOT NULL,
    above text[] NOT NULL,  -- from the parent up, without global
    incarnation bigint NOT NULL,  -- random: tells this scope from an earlier one of the same name
    private text[],  -- which of it and those above it are so, as restrictions says; null for none
    suspended text[]  -- likewise
) USING heap;
CREATE INDEX scopes_by_parent ON rbac_internal.scopes (parent, scope);
COMMENT ON TABLE rbac_internal.scopes IS 'The scope tree. The global scope has no row.';
CREATE TABLE rbac_internal.bindings (
    holder text COLLATE "C",  -- a user id, or a group's id
    is_group boolean,
    scope text COLLATE "C",
    role text COLLATE "C",
    variant text COLLATE "C",  -- a hash of resource, selector and manifest; empty when all three are null
    role_owner text COLLATE "C",  -- the scope of a tenant's role; null for a model role
    resource text COLLATE "C",
    selector text COLLATE "C",
    manifest text COLLATE "C",
    expires_at timestamptz NOT NULL,  -- infinity for never
    by_system boolean NOT NULL,
    is_bootstrap boolean NOT NULL,
    created_at timestamptz NOT NULL,
    reason text,
    starts_at timestamptz,
    PRIMARY KEY (holder, is_group, scope, role, variant) INCLUDE (role_owner, expires_at, by_system, starts_at)
) USING heap;
CREATE INDEX bindings_by_scope ON rbac_internal.bindings (scope, role);
CREATE INDEX bindings_by_role ON rbac_internal.bindings (role_owner, role);
COMMENT ON TABLE rbac_internal.bindings IS 'Who holds which role where.';
CREATE TABLE rbac_internal.users (
    user_id text COLLATE "C" PRIMARY KEY,
    home text COLLATE "C" NOT NULL,
    is_removed boolean NOT NULL,  -- removed from their home, and so without its implicit roles
    provider text,
    idp_groups text[] NOT NULL
) USING heap;
CREATE INDEX users_by_home ON rbac_internal.users (home);
COMMENT ON TABLE rbac_internal.users IS 'What sync_user was last told about a user.';
CREATE TABLE rbac_internal.groups (
    id text COLLATE "C" PRIMARY KEY,
    scope text COLLATE "C" NOT NULL,
    name text COLLATE "C" NOT NULL,
    is_external boolean NOT NULL
) USING heap;
CREATE UNIQUE INDEX groups_by_name ON rbac_internal.groups (scope, name);
CREATE INDEX group_names ON rbac_internal.groups (name);
COMMENT ON TABLE rbac_internal.groups IS 'Groups, each of one scope.';
CREATE TABLE rbac_internal.memberships (
    member text COLLATE "C",  -- a user id, or a nested group's id
    is_group boolean,
    group_id text COLLATE "C",
    PRIMARY KEY (member, is_group, group_id)
) USING heap;
CREATE INDEX memberships_by_group ON rbac_internal.memberships (group_id, is_group);
COMMENT ON TABLE rbac_internal.memberships IS 'The direct members of each group.';
CREATE TABLE rbac_internal.tenant_roles (
    scope text COLLATE "C",
    folded_name text COLLATE "C",
    name text NOT NULL,
    permissions text NOT NULL,  -- JSON, as in the model
    inherits text[] NOT NULL,
    inherits_owners text[] NOT NULL,  -- for each of those, the scope of a tenant's role, or empty
    excepted text[],  -- the role's except; null for none
    PRIMARY KEY (scope, folded_name)
) USING heap;
CREATE INDEX tenant_role_names ON rbac_internal.tenant_roles (folded_name);
COMMENT ON TABLE rbac_internal.tenant_roles IS 'Roles that tenants made.';
CREATE TABLE rbac_internal.keys (
    id uuid PRIMARY KEY,
    hash text COLLATE "C" NOT NULL,
    user_id text COLLATE "C" NOT NULL,
    name text NOT NULL,
    scope text COLLATE "C" NOT NULL,
    permissions text[],
    expires_at timestamptz NOT NULL,
    created_at timestamptz NOT NULL
) USING heap;
CREATE UNIQUE INDEX keys_by_hash ON rbac_internal.keys (hash);
CREATE INDEX keys_by_user ON rbac_internal.keys (user_id);
CREATE INDEX keys_by_scope ON rbac_internal.keys (scope);
COMMENT ON TABLE rbac_internal.keys IS 'API keys, with the SHA-256 of each token.';
CREATE TABLE rbac_internal.invitations (
    id uuid PRIMARY KEY,
    hash text COLLATE "C" NOT NULL,
    email text NOT NULL,
    role text COLLATE "C" NOT NULL,
    role_owner text COLLATE "C",
    scope text COLLATE "C" NOT NULL,
    inviter text COLLATE "C",  -- null for the system
    inviter_key uuid,
    expires_at timestamptz NOT NULL,
    created_at timestamptz NOT NULL
) USING heap;
CREATE UNIQUE INDEX invitations_by_hash ON rbac_internal.invitations (hash);
CREATE INDEX invitations_by_scope ON rbac_internal.invitations (scope);
CREATE INDEX invitations_by_role ON rbac_internal.invitations (role_owner, role);
COMMENT ON TABLE rbac_internal.invitations IS 'Invitations that are not yet accepted, with the SHA-256 of each token.';
CREATE TABLE rbac_internal.impersonations (
    id uuid PRIMARY KEY,
    starter text COLLATE "C" NOT NULL,
    user_id text COLLATE "C" NOT NULL,
    scope text COLLATE "C" NOT NULL,
    expires_at timestamptz NOT NULL
) USING heap;
CREATE INDEX impersonations_by_scope ON rbac_internal.impersonations (scope);
COMMENT ON TABLE rbac_internal.impersonations IS 'Impersonations that are not yet ended.';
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
CREATE TABLE rbac_internal.audit (
    id uuid PRIMARY KEY,  -- starts with the time, so ids sort as entries do
    at timestamptz NOT NULL,
    tenant text COLLATE "C" NOT NULL,
    scope text COLLATE "C" NOT NULL,
    incarnations bigint[] NOT NULL,  -- of the scope and all above it, at that time
    actor text COLLATE "C",
    actor_role text COLLATE "C",
    impersonator text COLLATE "C",
    key_id uuid,
    db_role text NOT NULL,
    action text COLLATE "C" NOT NULL,
    target text COLLATE "C",
    before jsonb,
    after jsonb,
    reason text,
    details jsonb
) USING heap;
CREATE INDEX audit_by_tenant ON rbac_internal.audit (tenant, at);
CREATE INDEX audit_by_scope ON rbac_internal.audit (scope, at);
CREATE INDEX audit_by_time ON rbac_internal.audit (at);
COMMENT ON TABLE rbac_internal.audit IS 'Every change to access. Append-only.';
CREATE TABLE rbac_internal.attachments (
    kind text COLLATE "C",
    relation regclass,
    settings text NOT NULL,  -- JSON
    PRIMARY KEY (kind, relation)
) USING heap;
COMMENT ON TABLE rbac_internal.attachments IS 'The arguments of protect and of the track functions, for each host table.';
CREATE TABLE rbac_internal.role_types (
    role_type regtype PRIMARY KEY
) USING heap;
COMMENT ON TABLE rbac_internal.role_types IS 'The enums made by create_role_type.';
CREATE TABLE rbac_internal.changes (
    transaction_id bigint,
    nonce bigint,
    subject text NOT NULL,
    PRIMARY KEY (transaction_id, nonce)
) USING heap;
COMMENT ON TABLE rbac_internal.changes IS 'What recent transactions changed, for the caches of other backends. Not dumped.';
CREATE TABLE rbac_internal.locks (
    tenant text COLLATE "C" PRIMARY KEY
) USING heap WITH (fillfactor = 50);
COMMENT ON TABLE rbac_internal.locks IS 'A row for each tenant, which its writers update in turn. Not dumped.';
SELECT pg_extension_config_dump('rbac_internal.model', '');
SELECT pg_extension_config_dump('rbac_internal.scopes', '');
SELECT pg_extension_config_dump('rbac_internal.bindings', '');
SELECT pg_extension_config_dump('rbac_internal.users', '');
SELECT pg_extension_config_dump('rbac_internal.groups', '');
SELECT pg_extension_config_dump('rbac_internal.memberships', '');
SELECT pg_extension_config_dump('rbac_internal.tenant_roles', '');
SELECT pg_extension_config_dump('rbac_internal.keys', '');
SELECT pg_extension_config_dump('rbac_internal.invitations', '');
SELECT pg_extension_config_dump('rbac_internal.impersonations', '');
SELECT pg_extension_config_dump('rbac_internal.restrictions', '');
SELECT pg_extension_config_dump('rbac_internal.issuers', '');
SELECT pg_extension_config_dump('rbac_internal.audit', '');
SELECT pg_extension_config_dump('rbac_internal.attachments', 'WHERE relation::pg_catalog.oid IN (SELECT oid FROM pg_catalog.pg_class)');
SELECT pg_extension_config_dump('rbac_internal.role_types', 'WHERE role_type::pg_catalog.oid IN (SELECT oid FROM pg_catalog.pg_type)');
CREATE FUNCTION rbac_internal.note_change() RETURNS trigger LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_note_change';
CREATE FUNCTION rbac_internal.guard_state() RETURNS trigger LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_guard_state';
DO $$
DECLARE
    state regclass;
    cached boolean;
BEGIN
    FOR state, cached IN
        SELECT oid, relname NOT IN ('invitations', 'issuers', 'audit', 'attachments', 'role_types', 'changes', 'locks')
        FROM pg_class WHERE relnamespace = 'rbac_internal'::regnamespace AND relkind = 'r'
    LOOP
        EXECUTE format('CREATE TRIGGER guard_state BEFORE INSERT OR UPDATE OR DELETE OR TRUNCATE ON %s
                        FOR EACH STATEMENT EXECUTE FUNCTION rbac_internal.guard_state()', state);
        IF cached THEN
            EXECUTE format('CREATE TRIGGER note_change AFTER INSERT OR UPDATE OR DELETE ON %s
                            FOR EACH ROW EXECUTE FUNCTION rbac_internal.note_change()', state);
            EXECUTE format('ALTER TABLE %s ENABLE ALWAYS TRIGGER note_change', state);
        END IF;
    END LOOP;
END
$$;
CREATE FUNCTION rbac.apply(model text, dry_run boolean DEFAULT false)
    RETURNS SETOF text LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_apply';
COMMENT ON FUNCTION rbac.apply(text, boolean) IS
    'Makes the database match a JSON or YAML model, atomically. Returns one line for each change.';
CREATE FUNCTION rbac.apply(model jsonb, dry_run boolean DEFAULT false)
    RETURNS SETOF text LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_apply_jsonb';
COMMENT ON FUNCTION rbac.apply(jsonb, boolean) IS
    'Makes the database match a model given as jsonb. Returns one line for each change.';
CREATE FUNCTION rbac.render(format text)
    RETURNS text LANGUAGE c STABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'rbac_render';
COMMENT ON FUNCTION rbac.render(text) IS
    'The model as a markdown matrix, a mermaid diagram, or typescript or python types of its names.';
CREATE FUNCTION rbac.impact(model text)
    RETURNS TABLE (user_id text, scope text, permission text, change text) LANGUAGE c STABLE AS 'MODULE_PATHNAME', 'rbac_impact';
COMMENT ON FUNCTION rbac.impact(text) IS
    'Who would gain or lose what if this model were applied, at the highest scope where that holds. System only.';
CREATE FUNCTION rbac.impact(model jsonb)
    RETURNS TABLE (user_id text, scope text, permission text, change text) LANGUAGE c STABLE AS 'MODULE_PATHNAME', 'rbac_impact_jsonb';
COMMENT ON FUNCTION rbac.impact(jsonb) IS
    'The same, for a model given as jsonb.';
CREATE FUNCTION rbac.export(tables boolean DEFAULT false)
    RETURNS jsonb LANGUAGE c STABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'rbac_export';
COMMENT ON FUNCTION rbac.export(boolean) IS
    'The model as a document, and with tables what is protected and tracked. Applying it changes nothing.';
CREATE FUNCTION rbac.suggest(tenant_table regclass)
    RETURNS SETOF text LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_suggest';
COMMENT ON FUNCTION rbac.suggest(regclass) IS
    'Guesses a model and its tables from the foreign keys, as lines of YAML. It changes nothing. System only.';
CREATE FUNCTION rbac.rename_role(old_name text, new_name text)
    RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_rename_role';
COMMENT ON FUNCTION rbac.rename_role(text, text) IS
    'Renames a role of the model, and keeps its bindings.';
CREATE FUNCTION rbac.matrix()
    RETURNS TABLE (permission text, role text, allowed boolean, selector text) LANGUAGE c STABLE PARALLEL SAFE
    AS 'MODULE_PATHNAME', 'rbac_matrix';
COMMENT ON FUNCTION rbac.matrix() IS
    'One row for each permission and model role. A selector means that it is allowed only on matching rows.';
CREATE FUNCTION rbac.role_can(role text, permission text)
    RETURNS boolean LANGUAGE c STABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'rbac_role_can';
COMMENT ON FUNCTION rbac.role_can(text, text) IS
    'Whether a model role has a permission on every row.';
CREATE FUNCTION rbac.role_at_least(role text, minimum text)
    RETURNS boolean LANGUAGE c STABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'rbac_role_at_least';
COMMENT ON FUNCTION rbac.role_at_least(text, text) IS
    'Whether a model role''s level is at least that of another.';
CREATE FUNCTION rbac.create_role_type(type_name text)
    RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_create_role_type';
COMMENT ON FUNCTION rbac.create_role_type(text) IS
    'Creates an enum of the ranked roles, lowest first, which rbac.apply then keeps in step.';
CREATE FUNCTION rbac_internal.check_role(value text)
    RETURNS boolean LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'rbac_check_role';
CREATE DOMAIN rbac.role AS text CHECK (rbac_internal.check_role(VALUE));
COMMENT ON DOMAIN rbac.role IS 'A role name. Only its syntax is checked.';
CREATE FUNCTION rbac_internal.check_permission(value text)
    RETURNS boolean LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'rbac_check_permission';
CREATE DOMAIN rbac.permission AS text CHECK (rbac_internal.check_permission(VALUE));
COMMENT ON DOMAIN rbac.permission IS 'resource.action, or a wildcard. Only its syntax is checked.';
CREATE FUNCTION rbac_internal.check_scope(value text)
    RETURNS boolean LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'rbac_check_scope';
CREATE DOMAIN rbac.scope AS text CHECK (rbac_internal.check_scope(VALUE));
COMMENT ON DOMAIN rbac.scope IS 'global, or type/id. Only its syntax is checked.';
CREATE FUNCTION rbac_internal.check_selector(value text)
    RETURNS boolean LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'rbac_check_selector';
CREATE DOMAIN rbac.selector AS text CHECK (rbac_internal.check_selector(VALUE));
COMMENT ON DOMAIN rbac.selector IS 'A label selector. Only its syntax is checked.';
CREATE FUNCTION rbac.trust(db_role regrole, trust_level text)
    RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_trust';
COMMENT ON FUNCTION rbac.trust(regrole, text) IS
    'Lets a database role assert identities (app), or also migrate and act as the system (admin).';
CREATE FUNCTION rbac.distrust(db_role regrole)
    RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_distrust';
COMMENT ON FUNCTION rbac.distrust(regrole) IS
    'Takes away the trust that was given to a database role.';
CREATE FUNCTION rbac.act_as(user_id text, seal boolean DEFAULT false, scope text DEFAULT NULL)
    RETURNS text LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_act_as';
COMMENT ON FUNCTION rbac.act_as(text, boolean, text) IS
    'Sets the identity for this transaction, and returns it. NULL or empty is anonymous. A sealed identity cannot'
    ' change. With a scope, it has no rights outside that.';
CREATE FUNCTION rbac.act_as(user_id uuid, seal boolean DEFAULT false, scope text DEFAULT NULL)
    RETURNS text RETURN rbac.act_as(user_id::text, seal, scope);
COMMENT ON FUNCTION rbac.act_as(uuid, boolean, text) IS
    'The same, for an id of this type.';
CREATE FUNCTION rbac.act_as(user_id bigint, seal boolean DEFAULT false, scope text DEFAULT NULL)
    RETURNS text RETURN rbac.act_as(user_id::text, seal, scope);
COMMENT ON FUNCTION rbac.act_as(bigint, boolean, text) IS
    'The same, for an id of this type.';
CREATE FUNCTION rbac.act_as_key(token text, seal boolean DEFAULT false)
    RETURNS text LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_act_as_key';
COMMENT ON FUNCTION rbac.act_as_key(text, boolean) IS
    'Takes an API key''s identity for this transaction, and returns its creator''s id. Any database role may call'
    ' it.';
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
CREATE FUNCTION rbac.act_as_system()
    RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_act_as_system';
COMMENT ON FUNCTION rbac.act_as_system() IS
    'Makes every check pass while the current role is trusted as admin, until the transaction or the calling '
    'SECURITY DEFINER function ends.';
CREATE FUNCTION rbac.act_as_system(despite_seal boolean)
    RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_act_as_system_under_seal';
COMMENT ON FUNCTION rbac.act_as_system(boolean) IS
    'With true, it also works under a sealed identity, but only inside a SECURITY DEFINER function of a role that is '
    'trusted as admin.';
CREATE FUNCTION rbac.current_user_id()
    RETURNS text LANGUAGE c STABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'rbac_current_user_id';
COMMENT ON FUNCTION rbac.current_user_id() IS
    'The acting user''s id, or NULL.';
CREATE FUNCTION rbac.whoami()
    RETURNS jsonb LANGUAGE c STABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'rbac_whoami';
COMMENT ON FUNCTION rbac.whoami() IS
    'The identity, the database role and its trust.';
CREATE FUNCTION rbac.sync_user(
    user_id text, home text, groups text[] DEFAULT NULL, provider text DEFAULT NULL, evict boolean DEFAULT false)
    RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_sync_user';
COMMENT ON FUNCTION rbac.sync_user(text, text, text[], text, boolean) IS
    'At sign-in, stores a user''s home scope and replaces their memberships of external groups. NULL is no '
    'groups. With evict, it removes what they hold outside that home.';
CREATE FUNCTION rbac.can(permission text, scope text DEFAULT 'global', labels jsonb DEFAULT NULL)
    RETURNS boolean LANGUAGE c STABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'rbac_can';
COMMENT ON FUNCTION rbac.can(text, text, jsonb) IS
    'Whether the caller has a permission at a scope, on a row with these labels. Never NULL.';
CREATE FUNCTION rbac.can_all(permissions text[], scope text DEFAULT 'global', labels jsonb DEFAULT NULL)
    RETURNS boolean LANGUAGE c STABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'rbac_can_all';
COMMENT ON FUNCTION rbac.can_all(text[], text, jsonb) IS
    'Whether the caller has every one of these permissions.';
CREATE FUNCTION rbac.can_any(permissions text[], scope text DEFAULT 'global', labels jsonb DEFAULT NULL)
    RETURNS boolean LANGUAGE c STABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'rbac_can_any';
COMMENT ON FUNCTION rbac.can_any(text[], text, jsonb) IS
    'Whether the caller has at least one of these permissions.';
CREATE FUNCTION rbac.require(permission text, scope text DEFAULT 'global', labels jsonb DEFAULT NULL)
    RETURNS boolean LANGUAGE c STABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'rbac_require';
COMMENT ON FUNCTION rbac.require(text, text, jsonb) IS
    'True if the caller has the permission. Otherwise it raises 42501.';
CREATE FUNCTION rbac.has_role(role text, scope text DEFAULT 'global')
    RETURNS boolean LANGUAGE c STABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'rbac_has_role';
COMMENT ON FUNCTION rbac.has_role(text, text) IS
    'Whether the caller holds a role there, or one that inherits it, unnarrowed.';
CREATE FUNCTION rbac.my_permissions(scope text DEFAULT 'global')
    RETURNS SETOF text LANGUAGE c STABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'rbac_my_permissions';
COMMENT ON FUNCTION rbac.my_permissions(text) IS
    'The permissions that the caller has on every row of a scope.';
CREATE FUNCTION rbac.my_scopes(permission text, scope_type text)
    RETURNS SETOF text LANGUAGE c STABLE PARALLEL SAFE ROWS 10 AS 'MODULE_PATHNAME', 'rbac_my_scopes';
COMMENT ON FUNCTION rbac.my_scopes(text, text) IS
    'The scopes of one type in which the caller has a permission on every row.';
CREATE FUNCTION rbac.user_can(
    user_id text, permission text, scope text DEFAULT 'global', labels jsonb DEFAULT NULL)
    RETURNS boolean LANGUAGE c STABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'rbac_user_can';
COMMENT ON FUNCTION rbac.user_can(text, text, text, jsonb) IS
    'Whether a user has a permission. It needs inspect there, or a trusted role with no identity.';
CREATE FUNCTION rbac.who_can(permission text, scope text DEFAULT 'global', labels jsonb DEFAULT NULL)
    RETURNS SETOF text LANGUAGE c STABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'rbac_who_can';
COMMENT ON FUNCTION rbac.who_can(text, text, jsonb) IS
    'Every user who has a permission. It needs inspect there, or a trusted role with no identity.';
CREATE FUNCTION rbac.explain(
    permission text, scope text DEFAULT 'global', labels jsonb DEFAULT NULL, user_id text DEFAULT NULL)
    RETURNS SETOF text LANGUAGE c STABLE PARALLEL SAFE ROWS 20 AS 'MODULE_PATHNAME', 'rbac_explain';
COMMENT ON FUNCTION rbac.explain(text, text, jsonb, text) IS
    'Why a check passes or fails, as lines of text.';
CREATE FUNCTION rbac.explain_json(
    permission text, scope text DEFAULT 'global', labels jsonb DEFAULT NULL, user_id text DEFAULT NULL)
    RETURNS jsonb LANGUAGE c STABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'rbac_explain_json';
COMMENT ON FUNCTION rbac.explain_json(text, text, jsonb, text) IS
    'Why a check passes or fails, as JSON whose decision is allow or deny.';
CREATE FUNCTION rbac.mask(value text, permission text, scope text DEFAULT 'global')
    RETURNS text LANGUAGE c STABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'rbac_mask';
COMMENT ON FUNCTION rbac.mask(text, text, text) IS
    'The value if the caller has the permission, and otherwise [FILTERED]. For display only.';
CREATE FUNCTION rbac.redact(document jsonb, permission text, scope text DEFAULT 'global')
    RETURNS jsonb LANGUAGE c STABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'rbac_redact';
COMMENT ON FUNCTION rbac.redact(jsonb, text, text) IS
    'The document, with its sensitive keys as [FILTERED] unless the caller has the permission. For display only.';
CREATE FUNCTION rbac.cache_stats()
    RETURNS TABLE (hits bigint, misses bigint, evictions bigint, entries bigint, size_bytes bigint, limit_bytes bigint) LANGUAGE c PARALLEL RESTRICTED ROWS 1
    AS 'MODULE_PATHNAME', 'rbac_cache_stats';
COMMENT ON FUNCTION rbac.cache_stats() IS
    'The counters and the size of this backend''s cache.';
CREATE FUNCTION rbac_internal.plan_can_in(internal)
    RETURNS internal LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'rbac_plan_can_in';
CREATE FUNCTION rbac_internal.plan_can_in_tracked(internal)
    RETURNS internal LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'rbac_plan_can_in_tracked';
CREATE FUNCTION rbac_internal.plan_can_globally(internal)
    RETURNS internal LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'rbac_plan_can_globally';
CREATE FUNCTION rbac_internal.plan_can_in_columns(internal)
    RETURNS internal LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'rbac_plan_can_in_columns';
CREATE FUNCTION rbac.can_in(permission text, scope_type text, scope_id bigint, labels jsonb DEFAULT NULL)
    RETURNS boolean LANGUAGE c STABLE PARALLEL SAFE COST 2 SUPPORT rbac_internal.plan_can_in
    AS 'MODULE_PATHNAME', 'rbac_can_in';
COMMENT ON FUNCTION rbac.can_in(text, text, bigint, jsonb) IS
    'rbac.can for a row, in a policy or a WHERE clause. It uses an index on the id column.';
CREATE FUNCTION rbac.can_in(permission text, scope_type text, scope_id integer, labels jsonb DEFAULT NULL)
    RETURNS boolean LANGUAGE c STABLE PARALLEL SAFE COST 2 SUPPORT rbac_internal.plan_can_in
    AS 'MODULE_PATHNAME', 'rbac_can_in';
COMMENT ON FUNCTION rbac.can_in(text, text, integer, jsonb) IS
    'rbac.can for a row, in a policy or a WHERE clause. It uses an index on the id column.';
CREATE FUNCTION rbac.can_in(permission text, scope_type text, scope_id smallint, labels jsonb DEFAULT NULL)
    RETURNS boolean LANGUAGE c STABLE PARALLEL SAFE COST 2 SUPPORT rbac_internal.plan_can_in
    AS 'MODULE_PATHNAME', 'rbac_can_in';
COMMENT ON FUNCTION rbac.can_in(text, text, smallint, jsonb) IS
    'rbac.can for a row, in a policy or a WHERE clause. It uses an index on the id column.';
CREATE FUNCTION rbac.can_in(permission text, scope_type text, scope_id uuid, labels jsonb DEFAULT NULL)
    RETURNS boolean LANGUAGE c STABLE PARALLEL SAFE COST 2 SUPPORT rbac_internal.plan_can_in
    AS 'MODULE_PATHNAME', 'rbac_can_in';
COMMENT ON FUNCTION rbac.can_in(text, text, uuid, jsonb) IS
    'rbac.can for a row, in a policy or a WHERE clause. It uses an index on the id column.';
CREATE FUNCTION rbac.can_in(permission text, scope_type text, scope_id text, labels jsonb DEFAULT NULL)
    RETURNS boolean LANGUAGE c STABLE PARALLEL SAFE COST 2 SUPPORT rbac_internal.plan_can_in
    AS 'MODULE_PATHNAME', 'rbac_can_in';
COMMENT ON FUNCTION rbac.can_in(text, text, text, jsonb) IS
    'rbac.can for a row, in a policy or a WHERE clause. It uses an index on the id column.';
CREATE FUNCTION rbac.can_globally(permission text, labels jsonb)
    RETURNS boolean LANGUAGE c STABLE PARALLEL SAFE COST 2 SUPPORT rbac_internal.plan_can_globally
    AS 'MODULE_PATHNAME', 'rbac_can_globally';
COMMENT ON FUNCTION rbac.can_globally(text, jsonb) IS
    'rbac.can for a labelled row that belongs to the global scope. It can use an index on a label''s column.';
CREATE FUNCTION rbac.can_in_tracked(
    permission text, scope_type text, scope_id anyelement, labels jsonb, parent text, address tid)
    RETURNS boolean LANGUAGE c STABLE PARALLEL SAFE COST 2 SUPPORT rbac_internal.plan_can_in_tracked
    AS 'MODULE_PATHNAME', 'rbac_can_in_tracked';
COMMENT ON FUNCTION rbac.can_in_tracked(text, text, anyelement, jsonb, text, tid) IS
    'rbac.can_in for a table whose rows are scopes. A row that is being inserted is judged by its parent and '
    'creator_role. rbac.protect writes the call.';
CREATE FUNCTION rbac.as_label(value anyelement)
    RETURNS jsonb LANGUAGE sql STABLE STRICT PARALLEL SAFE
    SET search_path = pg_catalog, pg_temp SET timezone = 'UTC' SET datestyle = 'ISO, MDY' SET intervalstyle = 'postgres'
    SET extra_float_digits = 1 SET bytea_output = 'hex' SET lc_monetary = 'C'
    AS 'SELECT to_jsonb(value)';
COMMENT ON FUNCTION rbac.as_label(anyelement) IS
    'A value as JSON, the same under any session''s settings. rbac.protect writes the call.';
CREATE FUNCTION rbac.sees_every_row()
    RETURNS boolean LANGUAGE c STABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'rbac_sees_every_row';
COMMENT ON FUNCTION rbac.sees_every_row() IS
    'Whether every check passes, as it does after act_as_system. rbac.protect writes the call.';
CREATE FUNCTION rbac.is_in_hand(relation oid, address tid)
    RETURNS boolean LANGUAGE c STABLE STRICT PARALLEL RESTRICTED AS 'MODULE_PATHNAME', 'rbac_is_in_hand';
COMMENT ON FUNCTION rbac.is_in_hand(oid, tid) IS
    'Whether the caller has inserted this row in this transaction, or has stopped pointing at it, in a table with '
    'referenced_by. rbac.protect writes the call.';
CREATE FUNCTION rbac.can_create(scope_type text, parent text DEFAULT 'global')
    RETURNS boolean LANGUAGE c STABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'rbac_can_create';
COMMENT ON FUNCTION rbac.can_create(text, text) IS
    'Whether the model lets the caller create a scope of this type under that parent.';
CREATE FUNCTION rbac_internal.can_in_columns(
    permission text, scope_type text, scope_id "any", labels jsonb, VARIADIC "any")
    RETURNS boolean LANGUAGE c STABLE PARALLEL SAFE COST 2 SUPPORT rbac_internal.plan_can_in_columns
    AS 'MODULE_PATHNAME', 'rbac_can_in_columns';
CREATE FUNCTION rbac_internal.scope_ids(permission text, scope_type text, with_selectors boolean, anyelement)
    RETURNS anyarray LANGUAGE c STABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'rbac_scope_ids';
CREATE FUNCTION rbac_internal.label_values(permission text, scope_type text, key text, anyelement)
    RETURNS anyarray LANGUAGE c STABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'rbac_label_values';
CREATE FUNCTION rbac_internal.scope_id_at(permission text, scope_type text, place integer, places integer, anyelement)
    RETURNS anyelement LANGUAGE c STABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'rbac_scope_id_at';
CREATE FUNCTION rbac_internal.scope_id(permission text, scope_type text, with_selectors boolean, anyelement)
    RETURNS anyelement LANGUAGE c STABLE PARALLEL SAFE COST 0.1 AS 'MODULE_PATHNAME', 'rbac_scope_id';
CREATE FUNCTION rbac_internal.label_value(permission text, scope_type text, key text, anyelement)
    RETURNS anyelement LANGUAGE c STABLE PARALLEL SAFE COST 0.1 AS 'MODULE_PATHNAME', 'rbac_label_value';
CREATE FUNCTION rbac_internal.plan_sees_all(internal)
    RETURNS internal LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'rbac_plan_sees_all';
CREATE FUNCTION rbac_internal.sees_all(permission text, scope_type text, "any")
    RETURNS boolean LANGUAGE c STABLE PARALLEL SAFE COST 0.0001 SUPPORT rbac_internal.plan_sees_all
    AS 'MODULE_PATHNAME', 'rbac_sees_all';
CREATE FUNCTION rbac.create_scope(scope text, parent text DEFAULT 'global')
    RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_create_scope';
COMMENT ON FUNCTION rbac.create_scope(text, text) IS
    'Creates a scope. A user who does so gets its creator_role.';
CREATE FUNCTION rbac.move_scope(scope text, parent text)
    RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_move_scope';
COMMENT ON FUNCTION rbac.move_scope(text, text) IS
    'Moves a scope, and all below it, to another parent.';
CREATE FUNCTION rbac.drop_scope(scope text)
    RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_drop_scope';
COMMENT ON FUNCTION rbac.drop_scope(text) IS
    'Drops a scope and all below it, with their bindings, roles, groups, keys and invitations.';
CREATE FUNCTION rbac.grant_role(
    user_id text, role text, scope text, resource text DEFAULT NULL, selector text DEFAULT NULL,
    expires_at timestamptz DEFAULT NULL, reason text DEFAULT NULL, starts_at timestamptz DEFAULT NULL)
    RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_grant_role';
COMMENT ON FUNCTION rbac.grant_role(text, text, text, text, text, timestamptz, text, timestamptz) IS
    'Gives a user a role at a scope, optionally narrowed or for a time. Granting it again replaces the start and the expiry.';
CREATE FUNCTION rbac.revoke_role(
    user_id text, role text, scope text, reason text DEFAULT NULL, resource text DEFAULT NULL, selector text DEFAULT NULL)
    RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_revoke_role';
COMMENT ON FUNCTION rbac.revoke_role(text, text, text, text, text, text) IS
    'Takes a role at a scope from a user. With a resource or a selector it takes that one variant, and without them every variant.';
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
CREATE FUNCTION rbac.set_role(user_id text, role text, scope text, reason text DEFAULT NULL)
    RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_set_role';
COMMENT ON FUNCTION rbac.set_role(text, text, text, text) IS
    'Makes a role the user''s only one at a scope, atomically.';
CREATE FUNCTION rbac.remove_member(user_id text, scope text, reason text DEFAULT NULL)
    RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_remove_member';
COMMENT ON FUNCTION rbac.remove_member(text, text, text) IS
    'Removes a user''s bindings, group memberships and keys at and below a scope. Anyone may remove themselves.';
CREATE FUNCTION rbac.transfer_role(role text, to_user text, scope text, keep_role text DEFAULT NULL)
    RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_transfer_role';
COMMENT ON FUNCTION rbac.transfer_role(text, text, text, text) IS
    'Passes a role that the caller holds to another user, and leaves the caller with keep_role.';
CREATE FUNCTION rbac.bootstrap(user_id text, role text, scope text)
    RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_bootstrap';
COMMENT ON FUNCTION rbac.bootstrap(text, text, text) IS
    'Makes a binding that can never be changed or removed. With a NULL user it takes the oldest holder, or '
    'promotes one. System only.';
CREATE FUNCTION rbac.create_group(group_name text, scope text, external boolean DEFAULT false)
    RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_create_group';
COMMENT ON FUNCTION rbac.create_group(text, text, boolean) IS
    'Creates a group in a scope. An external group''s members come from rbac.sync_user.';
CREATE FUNCTION rbac.drop_group(group_name text, scope text)
    RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_drop_group';
COMMENT ON FUNCTION rbac.drop_group(text, text) IS
    'Drops a group, with its memberships and bindings.';
CREATE FUNCTION rbac.add_to_group(user_id text, group_name text, scope text)
    RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_add_to_group';
COMMENT ON FUNCTION rbac.add_to_group(text, text, text) IS
    'Adds a user to a group of that scope.';
CREATE FUNCTION rbac.remove_from_group(user_id text, group_name text, scope text)
    RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_remove_from_group';
COMMENT ON FUNCTION rbac.remove_from_group(text, text, text) IS
    'Removes a user from a group of that scope.';
CREATE FUNCTION rbac.nest_group(group_name text, parent_group text, scope text)
    RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_nest_group';
COMMENT ON FUNCTION rbac.nest_group(text, text, text) IS
    'Makes a group a member of another group of the same scope.';
CREATE FUNCTION rbac.unnest_group(group_name text, parent_group text, scope text)
    RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_unnest_group';
COMMENT ON FUNCTION rbac.unnest_group(text, text, text) IS
    'Takes a group out of another.';
CREATE FUNCTION rbac.grant_group_role(
    group_name text, role text, scope text, resource text DEFAULT NULL, selector text DEFAULT NULL,
    expires_at timestamptz DEFAULT NULL, reason text DEFAULT NULL, starts_at timestamptz DEFAULT NULL)
    RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_grant_group_role';
COMMENT ON FUNCTION rbac.grant_group_role(text, text, text, text, text, timestamptz, text, timestamptz) IS
    'Gives a role at a scope to the nearest group of that name, at or above the scope.';
CREATE FUNCTION rbac.revoke_group_role(
    group_name text, role text, scope text, reason text DEFAULT NULL, resource text DEFAULT NULL,
    selector text DEFAULT NULL)
    RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_revoke_group_role';
COMMENT ON FUNCTION rbac.revoke_group_role(text, text, text, text, text, text) IS
    'Takes a role at a scope from a group. With a resource or a selector it takes that one variant, and without them every variant.';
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
CREATE FUNCTION rbac.create_role(
    role text, scope text, permissions jsonb, inherits text[] DEFAULT NULL, "except" text[] DEFAULT NULL)
    RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_create_role';
COMMENT ON FUNCTION rbac.create_role(text, text, jsonb, text[], text[]) IS
    'Creates a tenant''s own role, which is visible only inside its scope.';
CREATE FUNCTION rbac.alter_role(
    role text, scope text, permissions jsonb, inherits text[] DEFAULT NULL, "except" text[] DEFAULT NULL)
    RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_alter_role';
COMMENT ON FUNCTION rbac.alter_role(text, text, jsonb, text[], text[]) IS
    'Replaces the whole definition of a tenant''s role.';
CREATE FUNCTION rbac.drop_role(role text, scope text)
    RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_drop_role';
COMMENT ON FUNCTION rbac.drop_role(text, text) IS
    'Drops a tenant''s role that nothing uses.';
CREATE FUNCTION rbac.apply_manifest(manifest text, dry_run boolean DEFAULT false)
    RETURNS SETOF text LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_apply_manifest';
COMMENT ON FUNCTION rbac.apply_manifest(text, boolean) IS
    'Applies YAML or JSON documents of kind Role and RoleBinding. Returns one line for each change.';
CREATE FUNCTION rbac.invite(email text, role text, scope text)
    RETURNS text LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_invite';
COMMENT ON FUNCTION rbac.invite(text, text, text) IS
    'Creates an invitation, and returns its token once. The app sends the mail.';
CREATE FUNCTION rbac.resend_invitation(id uuid)
    RETURNS text LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_resend_invitation';
COMMENT ON FUNCTION rbac.resend_invitation(uuid) IS
    'Gives an invitation a new token and a new expiry, and voids the old token.';
CREATE FUNCTION rbac.revoke_invitation(id uuid)
    RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_revoke_invitation';
COMMENT ON FUNCTION rbac.revoke_invitation(uuid) IS
    'Withdraws an invitation.';
CREATE FUNCTION rbac.invitation(token text)
    RETURNS TABLE (scope text, role text, inviter text, expires_at timestamptz) LANGUAGE c STABLE PARALLEL SAFE ROWS 1
    AS 'MODULE_PATHNAME', 'rbac_invitation';
COMMENT ON FUNCTION rbac.invitation(text) IS
    'What an invitation''s token is for. Anyone who has the token may ask.';
CREATE FUNCTION rbac.accept_invitation(token text)
    RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_accept_invitation';
COMMENT ON FUNCTION rbac.accept_invitation(text) IS
    'Gives the acting user an invitation''s role, if its inviter still may. The token works once.';
CREATE FUNCTION rbac.create_key(
    name text, scope text, permissions text[] DEFAULT NULL, expires_at timestamptz DEFAULT NULL)
    RETURNS text LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_create_key';
COMMENT ON FUNCTION rbac.create_key(text, text, text[], timestamptz) IS
    'Creates an API key with the acting user''s current rights, cut to these limits. Returns its token once.';
CREATE FUNCTION rbac.revoke_key(id uuid)
    RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_revoke_key';
COMMENT ON FUNCTION rbac.revoke_key(uuid) IS
    'Revokes an API key.';
CREATE FUNCTION rbac.start_impersonation(user_id text, reason text, duration interval, scope text)
    RETURNS uuid LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_start_impersonation';
COMMENT ON FUNCTION rbac.start_impersonation(text, text, interval, text) IS
    'Records an impersonation, and returns its id. It can be used once this has committed.';
CREATE FUNCTION rbac.impersonate(id uuid, seal boolean DEFAULT false)
    RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_impersonate';
COMMENT ON FUNCTION rbac.impersonate(uuid, boolean) IS
    'Acts as the target of an impersonation that the acting user started, for this transaction.';
CREATE FUNCTION rbac.end_impersonation(id uuid)
    RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_end_impersonation';
COMMENT ON FUNCTION rbac.end_impersonation(uuid) IS
    'Ends an impersonation.';
CREATE FUNCTION rbac.log_event(action text, scope text, details jsonb DEFAULT NULL)
    RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_log_event';
COMMENT ON FUNCTION rbac.log_event(text, text, jsonb) IS
    'Adds an event of the app''s own to the audit log. It needs a trusted login role.';
CREATE FUNCTION rbac.prune_audit(before timestamptz)
    RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_prune_audit';
COMMENT ON FUNCTION rbac.prune_audit(timestamptz) IS
    'Deletes the audit entries from before a time, and logs that. System only.';
CREATE FUNCTION rbac.protect(
    relation regclass, resource text, scope_type text DEFAULT NULL, scope_column name DEFAULT NULL,
    label_columns name[] DEFAULT NULL, labels_column name DEFAULT NULL, actions jsonb DEFAULT NULL,
    via name DEFAULT NULL, fallback_type text DEFAULT NULL, fallback_column name DEFAULT NULL, null_scope text DEFAULT NULL,
    fallback_via name[] DEFAULT NULL, referenced_by text[] DEFAULT NULL)
    RETURNS SETOF text LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_protect';
COMMENT ON FUNCTION rbac.protect(regclass, text, text, name, name[], name, jsonb, name, text, name, text, name[], text[]) IS
    'Enables and forces row-level security on a table and its partitions, with one policy for each command. '
    'Returns the DDL.';
CREATE FUNCTION rbac.unprotect(relation regclass)
    RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_unprotect';
COMMENT ON FUNCTION rbac.unprotect(regclass) IS
    'Drops a table''s policies and leaves row-level security on, so the table is closed.';
CREATE FUNCTION rbac.protect_column(relation regclass, column_name name, permission text)
    RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_protect_column';
COMMENT ON FUNCTION rbac.protect_column(regclass, name, text) IS
    'Makes changing a column need a permission, which allows changing nothing else.';
CREATE FUNCTION rbac.unprotect_column(relation regclass, column_name name)
    RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_unprotect_column';
COMMENT ON FUNCTION rbac.unprotect_column(regclass, name) IS
    'Makes a column need the table''s update permission again.';
CREATE FUNCTION rbac.track_scopes(
    relation regclass, scope_type text, id_column name DEFAULT 'id', parent_column name DEFAULT NULL,
    fallback_column name DEFAULT NULL, private_column name DEFAULT NULL)
    RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_track_scopes';
COMMENT ON FUNCTION rbac.track_scopes(regclass, text, name, name, name, name) IS
    'Makes each row of a table a scope, now and from now on. fallback_column names the parent where parent_column'
    ' is NULL.';
CREATE FUNCTION rbac.track_members(
    relation regclass, user_column name, role_column name, scope_type text, scope_column name DEFAULT NULL,
    status_column name DEFAULT NULL, write_through boolean DEFAULT true)
    RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_track_members';
COMMENT ON FUNCTION rbac.track_members(regclass, name, name, text, name, name, boolean) IS
    'Makes each row of a membership table or view a binding, and writes other changes through to a table.';
CREATE FUNCTION rbac.track_users(relation regclass, id_column name DEFAULT 'id')
    RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_track_users';
COMMENT ON FUNCTION rbac.track_users(regclass, name) IS
    'Makes deleting a user''s row remove them everywhere.';
CREATE FUNCTION rbac.untrack(relation regclass)
    RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_untrack';
COMMENT ON FUNCTION rbac.untrack(regclass) IS
    'Stops tracking a table. Its scopes and bindings stay.';
CREATE FUNCTION rbac.doctor(show_accepted boolean DEFAULT false)
    RETURNS TABLE (severity text, object text, problem text, fix text) LANGUAGE c
    AS 'MODULE_PATHNAME', 'rbac_doctor';
COMMENT ON FUNCTION rbac.doctor(boolean) IS
    'Finds what lets rows past the roles or makes them slow, each with the SQL that fixes it. System only.';
CREATE FUNCTION rbac.accept_finding(object text, reason text, problem text DEFAULT NULL)
    RETURNS integer LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_accept_finding';
COMMENT ON FUNCTION rbac.accept_finding(text, text, text) IS
    'Keeps an object''s findings out of rbac.doctor until it changes, and returns how many. A NULL reason takes that back.';
CREATE FUNCTION rbac.guard_shard()
    RETURNS trigger LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_guard_shard';
COMMENT ON FUNCTION rbac.guard_shard() IS
    'For the triggers that protect writes on a table of Citus: refuses a move, or a change to a protected column.';
CREATE FUNCTION rbac_internal.follow_scopes()
    RETURNS trigger LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_follow_scopes';
CREATE FUNCTION rbac_internal.follow_members()
    RETURNS trigger LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_follow_members';
CREATE FUNCTION rbac_internal.follow_users()
    RETURNS trigger LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_follow_users';
CREATE FUNCTION rbac_internal.follow_view()
    RETURNS trigger LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_follow_view';
CREATE FUNCTION rbac_internal.guard_columns()
    RETURNS trigger LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_guard_columns';
CREATE FUNCTION rbac_internal.begin_statement()
    RETURNS trigger LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_begin_statement';
CREATE FUNCTION rbac_internal.mark_new_row()
    RETURNS trigger LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_mark_new_row';
CREATE FUNCTION rbac_internal.before_ddl()
    RETURNS event_trigger LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_before_ddl';
CREATE FUNCTION rbac_internal.after_ddl()
    RETURNS event_trigger LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_after_ddl';
CREATE FUNCTION rbac_internal.after_drop()
    RETURNS event_trigger LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_after_drop';
CREATE EVENT TRIGGER pg_rbac_before_ddl ON ddl_command_start
    WHEN TAG IN ('ALTER TABLE', 'ALTER FOREIGN TABLE', 'ALTER TYPE', 'DROP TABLE', 'REFRESH MATERIALIZED VIEW',
                 'CREATE TRIGGER', 'CREATE POLICY')
    EXECUTE FUNCTION rbac_internal.before_ddl();
CREATE EVENT TRIGGER pg_rbac_after_ddl ON ddl_command_end
    WHEN TAG IN ('ALTER TABLE', 'ALTER FOREIGN TABLE', 'REFRESH MATERIALIZED VIEW', 'CREATE TABLE', 'CREATE FOREIGN TABLE',
                 'CREATE SCHEMA', 'ALTER POLICY', 'CREATE TRIGGER', 'ALTER TRIGGER', 'ALTER TYPE', 'ALTER VIEW',
                 'ALTER MATERIALIZED VIEW', 'CREATE POLICY', 'CREATE VIEW')
    EXECUTE FUNCTION rbac_internal.after_ddl();
CREATE EVENT TRIGGER pg_rbac_after_drop ON sql_drop EXECUTE FUNCTION rbac_internal.after_drop();
ALTER EVENT TRIGGER pg_rbac_before_ddl ENABLE ALWAYS;
ALTER EVENT TRIGGER pg_rbac_after_ddl ENABLE ALWAYS;
ALTER EVENT TRIGGER pg_rbac_after_drop ENABLE ALWAYS;
COMMENT ON EVENT TRIGGER pg_rbac_before_ddl IS 'Prepares for a change to a protected or tracked table, and for a refresh.';
COMMENT ON EVENT TRIGGER pg_rbac_after_ddl IS 'Keeps protection and tracking in step with a changed table.';
COMMENT ON EVENT TRIGGER pg_rbac_after_drop IS 'Follows dropped tables, columns, policies, triggers and role types.';
CREATE FUNCTION rbac_internal.sees_everywhere(purposes text[])
    RETURNS boolean LANGUAGE c STABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'rbac_sees_everywhere';
CREATE FUNCTION rbac_internal.visible_scopes(purposes text[])
    RETURNS text[] LANGUAGE c STABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'rbac_visible_scopes';
CREATE FUNCTION rbac_internal.own_id()
    RETURNS text LANGUAGE c STABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'rbac_own_id';
CREATE FUNCTION rbac_internal.outranks_caller(user_id text, scope text)
    RETURNS boolean LANGUAGE c STABLE PARALLEL SAFE COST 100 AS 'MODULE_PATHNAME', 'rbac_outranks_caller';
CREATE FUNCTION rbac_internal.visible_roles()
    RETURNS SETOF jsonb LANGUAGE c STABLE PARALLEL SAFE ROWS 20 AS 'MODULE_PATHNAME', 'rbac_visible_roles';
CREATE FUNCTION rbac_internal.plan_audit_visible(internal)
    RETURNS internal LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'rbac_plan_audit_visible';
CREATE FUNCTION rbac_internal.audit_visible(
    tenant text, incarnations bigint[], actor text, actor_role text, action text)
    RETURNS boolean LANGUAGE c STABLE PARALLEL SAFE COST 10 SUPPORT rbac_internal.plan_audit_visible
    AS 'MODULE_PATHNAME', 'rbac_audit_visible';
CREATE FUNCTION rbac_internal.audit_unfiltered(
    tenant text, incarnations bigint[], actor text, actor_role text, action text)
    RETURNS boolean LANGUAGE c STABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'rbac_audit_unfiltered';
CREATE FUNCTION rbac_internal.audit_tenants()
    RETURNS text[] LANGUAGE c STABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'rbac_audit_tenants';
CREATE FUNCTION rbac_internal.redacted(document jsonb)
    RETURNS jsonb LANGUAGE c STABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'rbac_redacted';
CREATE VIEW rbac.roles WITH (security_barrier) AS
SELECT r.*
FROM rbac_internal.visible_roles() j,
     jsonb_to_record(j) r(role text, scope text, level integer, at text[], inherits text[], permissions jsonb, description text,
                          "except" text[]);
COMMENT ON VIEW rbac.roles IS 'The model''s roles, whose scope is NULL, and the tenant roles where the caller is a member.';
CREATE VIEW rbac.scopes WITH (security_barrier) AS
SELECT scope, split_part(scope, '/', 1) AS scope_type, substr(scope, strpos(scope, '/') + 1) AS scope_id, parent,
       cardinality(above) + 1 AS depth, coalesce(scope = ANY (private), false) AS is_private,
       coalesce(scope = ANY (suspended), false) AS is_suspended
FROM (SELECT * FROM rbac_internal.scopes WHERE (SELECT rbac_internal.sees_everywhere('{member,inspect}'))
      UNION ALL
      SELECT * FROM rbac_internal.scopes WHERE NOT (SELECT rbac_internal.sees_everywhere('{member,inspect}'))
        AND (scope = ANY ((SELECT rbac_internal.visible_scopes('{member,inspect}'))::text[]))) s;
COMMENT ON VIEW rbac.scopes IS 'The scopes where the caller holds a role or may inspect, and all below them.';
CREATE VIEW rbac_internal.visible_bindings AS
SELECT holder, is_group, scope, role, variant, role_owner, resource, selector, manifest, expires_at, by_system, is_bootstrap,
       created_at, reason, nullif(expires_at, 'infinity') AS expiry, starts_at
FROM (SELECT * FROM rbac_internal.bindings WHERE (SELECT rbac_internal.sees_everywhere('{inspect}'))
      UNION ALL
      SELECT * FROM rbac_internal.bindings WHERE NOT (SELECT rbac_internal.sees_everywhere('{inspect}'))
        AND (scope = ANY ((SELECT rbac_internal.visible_scopes('{inspect}'))::text[])
             OR (holder = (SELECT rbac_internal.own_id()) AND NOT is_group))) b;
CREATE VIEW rbac.bindings WITH (security_barrier) AS
SELECT *
FROM (SELECT holder AS user_id, NULL AS group_name, NULL AS group_scope, role, scope, resource, selector,
             expiry AS expires_at, manifest, by_system, is_bootstrap, reason, created_at, NULL AS audience, starts_at
      FROM rbac_internal.visible_bindings WHERE NOT is_group
      UNION ALL
      SELECT NULL, g.name, g.scope, role, b.scope, resource, selector,
             expiry, manifest, by_system, is_bootstrap, reason, created_at, substring(holder FROM '^@([a-z]+)') COLLATE "default",
             starts_at
      FROM rbac_internal.visible_bindings b LEFT JOIN rbac_internal.groups g ON g.id = holder WHERE is_group) b;
COMMENT ON VIEW rbac.bindings IS 'The caller''s own bindings, and all in the scopes that they may inspect. Expired ones too.';
CREATE VIEW rbac.suspensions WITH (security_barrier) AS
SELECT scope, nullif(user_id, '') AS user_id, reason, created_at
FROM (SELECT * FROM rbac_internal.restrictions WHERE (SELECT rbac_internal.sees_everywhere('{inspect,suspend}'))
      UNION ALL
      SELECT * FROM rbac_internal.restrictions WHERE NOT (SELECT rbac_internal.sees_everywhere('{inspect,suspend}'))
        AND scope = ANY ((SELECT rbac_internal.visible_scopes('{inspect,suspend}'))::text[])) r
WHERE kind = 'suspended';
COMMENT ON VIEW rbac.suspensions IS 'The suspensions in the scopes where the caller may inspect or suspend. A scope''s own has no user_id.';
CREATE VIEW rbac.groups WITH (security_barrier) AS
SELECT name AS group_name, scope, is_external AS external
FROM (SELECT * FROM rbac_internal.groups WHERE (SELECT rbac_internal.sees_everywhere('{inspect,groups}'))
      UNION ALL
      SELECT * FROM rbac_internal.groups WHERE NOT (SELECT rbac_internal.sees_everywhere('{inspect,groups}'))
        AND (scope = ANY ((SELECT rbac_internal.visible_scopes('{inspect,groups}'))::text[])
             OR id = ANY (ARRAY(SELECT group_id FROM rbac_internal.memberships
                               WHERE member = (SELECT rbac_internal.own_id()) AND NOT is_group)))) g;
COMMENT ON VIEW rbac.groups IS 'The caller''s own groups, and all in the scopes where they may inspect or manage groups.';
CREATE VIEW rbac.group_members WITH (security_barrier) AS
SELECT g.group_name, g.scope, CASE WHEN NOT m.is_group THEN m.member END AS user_id, nested.name AS member_group
FROM rbac.groups g
JOIN rbac_internal.groups stored ON (stored.scope, stored.name) = (g.scope, g.group_name)
JOIN rbac_internal.memberships m ON m.group_id = stored.id
LEFT JOIN rbac_internal.groups nested ON m.is_group AND nested.id = m.member
WHERE (SELECT rbac_internal.sees_everywhere('{inspect,groups}'))
   OR g.scope = ANY ((SELECT rbac_internal.visible_scopes('{inspect,groups}'))::text[])
   OR (m.member = (SELECT rbac_internal.own_id()) AND NOT m.is_group);
COMMENT ON VIEW rbac.group_members IS 'The caller''s own memberships, and all where they may inspect or manage groups.';
CREATE VIEW rbac.invitations WITH (security_barrier) AS
SELECT id, email, role, scope, inviter AS invited_by, expires_at, created_at
FROM (SELECT * FROM rbac_internal.invitations WHERE (SELECT rbac_internal.sees_everywhere('{invite}'))
      UNION ALL
      SELECT * FROM rbac_internal.invitations WHERE NOT (SELECT rbac_internal.sees_everywhere('{invite}'))
        AND (scope = ANY ((SELECT rbac_internal.visible_scopes('{invite}'))::text[]))) i
WHERE hash NOT LIKE '% away';
COMMENT ON VIEW rbac.invitations IS 'The open invitations in the scopes where the caller may invite. Expired ones too.';
CREATE VIEW rbac.api_keys WITH (security_barrier) AS
SELECT id, name, user_id, scope, permissions, nullif(expires_at, 'infinity') AS expires_at, created_at
FROM (SELECT * FROM rbac_internal.keys WHERE (SELECT rbac_internal.sees_everywhere('{keys}'))
      UNION ALL
      SELECT * FROM rbac_internal.keys WHERE NOT (SELECT rbac_internal.sees_everywhere('{keys}'))
        AND (scope = ANY ((SELECT rbac_internal.visible_scopes('{keys}'))::text[])
             OR user_id = (SELECT rbac_internal.own_id()))) k
WHERE user_id = (SELECT rbac_internal.own_id()) OR NOT rbac_internal.outranks_caller(user_id, scope);
COMMENT ON VIEW rbac.api_keys IS
    'The caller''s own keys, and where they may manage keys, those of users who do not outrank them. No token and no hash.';
CREATE VIEW rbac.audit_log WITH (security_barrier) AS
SELECT id, at, tenant, scope, actor, actor_role, impersonator, key_id, db_role, action, target,
       CASE WHEN rbac_internal.audit_unfiltered(tenant, incarnations, actor, actor_role, action)
            THEN before ELSE rbac_internal.redacted(before) END AS before,
       CASE WHEN rbac_internal.audit_unfiltered(tenant, incarnations, actor, actor_role, action)
            THEN after ELSE rbac_internal.redacted(after) END AS after,
       CASE WHEN rbac_internal.audit_unfiltered(tenant, incarnations, actor, actor_role, action)
            THEN details ELSE rbac_internal.redacted(details) END AS details,
       reason
FROM rbac_internal.audit
WHERE rbac_internal.audit_visible(tenant, incarnations, actor, actor_role, action)
ORDER BY at DESC;
COMMENT ON VIEW rbac.audit_log IS 'The entries that the caller''s audit permission shows, newest first, with sensitive keys filtered.';
DO $$
DECLARE
    granted record;
BEGIN
    FOR granted IN
        SELECT DISTINCT kind, name, CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END AS grantee
        FROM (SELECT 'SCHEMA', quote_ident(nspname), nspacl, nspowner, oid FROM pg_namespace
              UNION ALL SELECT 'TABLE', oid::regclass::text, relacl, relowner, relnamespace FROM pg_class
              UNION ALL SELECT 'FUNCTION', oid::regprocedure::text, proacl, proowner, pronamespace FROM pg_proc
              UNION ALL SELECT 'TYPE', oid::regtype::text, typacl, typowner, typnamespace FROM pg_type
             ) objects(kind, name, acl, owner, schema), aclexplode(acl)
        WHERE schema IN ('rbac'::regnamespace, 'rbac_internal'::regnamespace) AND grantee <> owner
    LOOP
        EXECUTE format('REVOKE ALL ON %s %s FROM %s CASCADE', granted.kind, granted.name, granted.grantee);
    END LOOP;
END
$$;
REVOKE ALL ON TYPE rbac_internal.trusted_as_app, rbac_internal.trusted_as_admin FROM PUBLIC;
GRANT USAGE ON SCHEMA rbac TO PUBLIC;
GRANT EXECUTE ON ALL FUNCTIONS IN SCHEMA rbac TO PUBLIC;
GRANT USAGE ON TYPE rbac.role, rbac.permission, rbac.scope, rbac.selector TO PUBLIC;
GRANT SELECT ON rbac.roles, rbac.scopes, rbac.bindings, rbac.groups, rbac.group_members, rbac.invitations,
    rbac.api_keys, rbac.audit_log, rbac.suspensions TO PUBLIC;
GRANT EXECUTE ON ALL FUNCTIONS IN SCHEMA rbac_internal TO PUBLIC;

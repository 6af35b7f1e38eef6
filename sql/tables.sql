-- All stored state. The library reads and writes these tables directly, by column position: see
-- src/store/records.rs. So they have only plain btree indexes, and no defaults. They have no foreign keys, no
-- sequences and no seeded rows, so they restore in any order and replicate as they are.

CREATE TABLE rbac_internal.model (
    version bigint PRIMARY KEY,  -- random, and new for each document
    document text NOT NULL
) USING heap;
-- The library reads this comment first, and refuses a format that it does not know.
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

-- The library's own writes fire no trigger. These are for SQL: a restore, logical replication, or a mistake.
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

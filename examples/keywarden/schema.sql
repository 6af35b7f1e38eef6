-- Keywarden: SSH keys for one company. Every role is global, and a row's owner column says whose it is.

BEGIN;

\set model `cat model.json`
SELECT rbac.apply(:'model');

-- What admins manage about a user.
CREATE TABLE users (
    id                   text PRIMARY KEY,
    email                text NOT NULL UNIQUE,
    locked               boolean NOT NULL DEFAULT false,
    must_change_password boolean NOT NULL DEFAULT false
);

-- What users manage about themselves.
CREATE TABLE accounts (
    owner         text PRIMARY KEY REFERENCES users ON DELETE CASCADE,
    password_hash text,
    theme         text NOT NULL DEFAULT 'light',
    mfa_enabled   boolean NOT NULL DEFAULT false,
    avatar        bytea,
    notifications boolean NOT NULL DEFAULT true
);

CREATE TABLE ssh_keys (
    owner      text NOT NULL DEFAULT rbac.current_user_id() REFERENCES users ON DELETE CASCADE,
    name       text NOT NULL,
    public_key text NOT NULL,
    PRIMARY KEY (owner, name)
);

-- Admins see everyone's keys, so the private halves have a table of their own.
CREATE TABLE private_keys (
    owner      text NOT NULL DEFAULT rbac.current_user_id(),
    name       text NOT NULL,
    ciphertext text NOT NULL,
    PRIMARY KEY (owner, name),
    FOREIGN KEY (owner, name) REFERENCES ssh_keys ON DELETE CASCADE
);

CREATE TABLE server_groups (name text PRIMARY KEY);

CREATE TABLE servers (
    host          text PRIMARY KEY,
    server_group  text REFERENCES server_groups ON DELETE SET NULL,
    tested_at     timestamptz,
    master_key_at timestamptz
);

CREATE TABLE deployments (
    id          bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    public_key  text NOT NULL,
    host        text NOT NULL REFERENCES servers ON DELETE CASCADE,
    deployed_at timestamptz NOT NULL DEFAULT now()
);
CREATE INDEX ON deployments (host);

CREATE TABLE group_deployments (
    id           bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    public_key   text NOT NULL,
    server_group text NOT NULL REFERENCES server_groups ON DELETE CASCADE,
    deployed_at  timestamptz NOT NULL DEFAULT now()
);
CREATE INDEX ON group_deployments (server_group);

CREATE TABLE assignments (
    owner     text NOT NULL REFERENCES users ON DELETE CASCADE,
    host      text NOT NULL REFERENCES servers ON DELETE CASCADE,
    login     text NOT NULL,
    synced_at timestamptz,
    PRIMARY KEY (owner, host)
);

CREATE TABLE cron_jobs (
    name     text PRIMARY KEY,
    schedule text NOT NULL,
    paused   boolean NOT NULL DEFAULT false
);

CREATE TABLE settings (name text PRIMARY KEY, value text NOT NULL);
CREATE TABLE security_settings (name text PRIMARY KEY, value text NOT NULL);
CREATE TABLE master_key (public_key text PRIMARY KEY, ciphertext text NOT NULL);

-- Deleting a user's row takes their roles with it, unless the rules for owners forbid that.
SELECT rbac.track_users('users');

-- The columns that selectors see, and the permission for each command. A NULL closes the command.
SELECT rbac.protect(relation::regclass, resource, label_columns => labels::name[], actions => jsonb_build_object(
    'select', on_select, 'insert', on_insert, 'update', on_update, 'delete', on_delete))
FROM (VALUES
    ('users',             'user',              NULL,      'view',     'create',   'edit',       'delete'),
    ('accounts',          'account',           '{owner}', 'view',     NULL,       NULL,         NULL),
    ('ssh_keys',          'key',               '{owner}', 'view',     'import',   NULL,         'delete'),
    ('private_keys',      'key',               '{owner}', 'download', 'generate', NULL,         NULL),
    ('server_groups',     'server_group',      NULL,      'view',     'create',   'edit',       'delete'),
    ('servers',           'server',            NULL,      'view',     'create',   'edit',       'delete'),
    ('deployments',       'deployment',        NULL,      'view',     'manual',   NULL,         NULL),
    ('group_deployments', 'deployment',        NULL,      'view',     'group',    NULL,         NULL),
    ('assignments',       'assignment',        '{owner}', 'view',     'create',   'edit',       'delete'),
    ('cron_jobs',         'cron',              NULL,      'view',     'create',   'edit',       'delete'),
    ('settings',          'settings',          NULL,      'view',     NULL,       'edit',       NULL),
    ('security_settings', 'security_settings', NULL,      'view',     NULL,       'edit',       NULL),
    ('master_key',        'master_key',        NULL,      'view',     NULL,       'regenerate', NULL)
) t(relation, resource, labels, on_select, on_insert, on_update, on_delete);

SELECT rbac.protect_column(relation::regclass, column_name, permission)
FROM (VALUES
    ('users',       'locked',               'user.unlock'),
    ('users',       'must_change_password', 'user.force_password_change'),
    ('accounts',    'password_hash',        'account.change_password'),
    ('accounts',    'theme',                'account.change_theme'),
    ('accounts',    'mfa_enabled',          'account.set_mfa'),
    ('accounts',    'avatar',               'account.upload_avatar'),
    ('accounts',    'notifications',        'account.set_notifications'),
    ('servers',     'tested_at',            'server.test'),
    ('servers',     'master_key_at',        'deployment.master_key'),
    ('assignments', 'synced_at',            'assignment.sync'),
    ('cron_jobs',   'paused',               'cron.pause')
) t(relation, column_name, permission);

-- Whoever can lock an account, or change its email, can take it over. So only an owner changes an owner's.
CREATE FUNCTION may_write_user(id text) RETURNS boolean STABLE
RETURN CASE WHEN rbac.can('security_settings.edit') THEN true
            WHEN rbac.can('user.view') THEN NOT rbac.user_can(id, 'security_settings.edit')
            ELSE false END;
CREATE POLICY spare_owners ON users AS RESTRICTIVE FOR UPDATE USING (may_write_user(id));
CREATE POLICY spare_new_owners ON users AS RESTRICTIVE FOR INSERT WITH CHECK (may_write_user(id));

-- An admin deploys any key but the master key, which they cannot read. A key's text is its type, its body and a comment.
CREATE FUNCTION guard_master_key() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER
SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM rbac.act_as_system(despite_seal => true);
    IF EXISTS (SELECT FROM public.master_key WHERE strpos(NEW.public_key, split_part(public_key, ' ', 2)) > 0) THEN
        RAISE insufficient_privilege USING MESSAGE = 'only an owner deploys the master key';
    END IF;
    RETURN NEW;
END
$$;
REVOKE EXECUTE ON FUNCTION guard_master_key FROM PUBLIC;
CREATE TRIGGER guard_master_key BEFORE INSERT ON deployments FOR EACH ROW
WHEN (NOT rbac.can('deployment.master_key')) EXECUTE FUNCTION guard_master_key();
CREATE TRIGGER guard_master_key BEFORE INSERT ON group_deployments FOR EACH ROW
WHEN (NOT rbac.can('deployment.master_key')) EXECUTE FUNCTION guard_master_key();

-- The admin who creates a user may not write that user's account, so a trigger does.
CREATE FUNCTION open_account() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER
SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM rbac.act_as_system(despite_seal => true);
    INSERT INTO public.accounts (owner) VALUES (NEW.id);
    RETURN NULL;
END
$$;
REVOKE EXECUTE ON FUNCTION open_account FROM PUBLIC;
CREATE TRIGGER open_account AFTER INSERT ON users FOR EACH ROW EXECUTE FUNCTION open_account();

-- The database role that the app connects as. It may say which user is acting.
SELECT 'CREATE ROLE app LOGIN' WHERE to_regrole('app') IS NULL \gexec
SELECT rbac.trust('app', 'app');
GRANT SELECT, INSERT, UPDATE, DELETE ON users, server_groups, assignments, cron_jobs TO app;
-- rbac.protect_column guards updates. Leaving master_key_at out here guards inserts.
GRANT SELECT, INSERT (host, server_group), UPDATE, DELETE ON servers TO app;
GRANT SELECT, INSERT, DELETE ON ssh_keys TO app;
GRANT SELECT, INSERT ON private_keys, deployments, group_deployments TO app;
GRANT SELECT, UPDATE ON accounts, settings, security_settings, master_key TO app;

INSERT INTO users SELECT id, id || '@keywarden.example' FROM unnest('{olga, otto, amir, uma, ugo}'::text[]) id;
INSERT INTO ssh_keys SELECT id, 'laptop', 'ssh-ed25519 example-' || id FROM users;
INSERT INTO private_keys SELECT owner, name, 'example-ciphertext' FROM ssh_keys;
INSERT INTO server_groups VALUES ('web');
INSERT INTO servers VALUES ('web-01', 'web'), ('web-02', 'web');
INSERT INTO deployments (public_key, host) VALUES ('ssh-ed25519 example-uma', 'web-01');
INSERT INTO assignments SELECT id, 'web-01', 'deploy' FROM users;
INSERT INTO cron_jobs VALUES ('weekend access', '0 18 * * 5');
INSERT INTO settings VALUES ('session_timeout_minutes', '60');
INSERT INTO security_settings VALUES ('enforce_mfa', 'on');
INSERT INTO master_key VALUES ('ssh-ed25519 example-master', 'example-ciphertext');

-- The first account is an owner for good. An upgrade from a version that had no such account passes NULL for the
-- user, which picks the oldest owner, or else promotes the oldest admin.
SELECT rbac.bootstrap('olga', 'owner', 'global');

-- uma and ugo need no binding: everyone is a user.
SELECT rbac.act_as('olga');
SELECT rbac.set_role('otto', 'owner', 'global');
SELECT rbac.set_role('amir', 'admin', 'global');

COMMIT;

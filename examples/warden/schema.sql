-- Warden: uptime monitoring for one team. Roles are global, and each status page is a scope that can be shared.

BEGIN;

\set model `cat model.json`
SELECT rbac.apply(:'model');

CREATE TABLE users (
    id    text PRIMARY KEY,
    email text NOT NULL UNIQUE
);

CREATE TABLE profiles (
    owner        text PRIMARY KEY REFERENCES users ON DELETE CASCADE,
    display_name text NOT NULL
);

CREATE TABLE monitors (
    id     bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    name   text NOT NULL,
    url    text NOT NULL,
    paused boolean NOT NULL DEFAULT false
);

CREATE TABLE incidents (
    id        bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    title     text NOT NULL,
    is_public boolean NOT NULL DEFAULT false
);

CREATE TABLE incident_updates (
    id          bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    incident_id bigint NOT NULL REFERENCES incidents ON DELETE CASCADE,
    body        text NOT NULL
);
CREATE INDEX ON incident_updates (incident_id);

-- Setting incident_id promotes an outage to an incident.
CREATE TABLE outages (
    id          bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    monitor_id  bigint NOT NULL REFERENCES monitors ON DELETE CASCADE,
    started_at  timestamptz NOT NULL DEFAULT now(),
    incident_id bigint REFERENCES incidents ON DELETE SET NULL
);
CREATE INDEX ON outages (monitor_id, started_at);

CREATE TABLE maintenance_windows (
    id     bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    during tstzrange NOT NULL
);

CREATE TABLE channels (
    id        bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    name      text NOT NULL,
    tested_at timestamptz
);

CREATE TABLE status_pages (
    slug      text PRIMARY KEY,
    title     text NOT NULL,
    is_public boolean NOT NULL DEFAULT false
);

CREATE TABLE page_services (
    page   text NOT NULL REFERENCES status_pages ON DELETE CASCADE,
    name   text NOT NULL,
    status text NOT NULL,
    PRIMARY KEY (page, name)
);

CREATE TABLE settings (name text PRIMARY KEY, value text NOT NULL);
CREATE TABLE notification_settings (name text PRIMARY KEY, value text NOT NULL);
CREATE TABLE sso_providers (name text PRIMARY KEY, issuer text NOT NULL);

-- Deleting a user's row takes their roles with it, unless they are the last admin.
SELECT rbac.track_users('users');
SELECT rbac.track_scopes('status_pages', 'page', 'slug');

-- actions names the permission for each command. A null closes the command.
SELECT rbac.protect('status_pages', 'status_page', 'page', 'slug',
    actions => '{"select": "view", "update": "configure", "delete": "configure"}');
SELECT rbac.protect('page_services', 'status_page', 'page', 'page',
    actions => '{"select": "view", "insert": "configure", "update": "configure", "delete": "configure"}');
SELECT rbac.protect('profiles', 'profile', label_columns => '{owner}',
    actions => '{"select": "view", "insert": "edit", "update": "edit", "delete": null}');

SELECT rbac.protect(relation::regclass, resource, actions => jsonb_build_object(
    'select', on_select, 'insert', on_insert, 'update', on_update, 'delete', on_delete))
FROM (VALUES
    ('users',                 'user',                  'view',      'create',      NULL,        'delete'),
    ('monitors',              'monitor',               'view',      'create',      'edit',      'delete'),
    ('incidents',             'incident',              'view',      'create',      'update',    'delete'),
    ('incident_updates',      'incident',              'view',      'post_update', NULL,        NULL),
    ('outages',               'outage',                'view',      NULL,          NULL,        NULL),
    ('maintenance_windows',   'maintenance',           'view',      'create',      'edit',      'delete'),
    ('channels',              'channel',               'view',      'create',      'edit',      'delete'),
    ('settings',              'settings',              'view',      NULL,          'edit',      NULL),
    ('notification_settings', 'notification_settings', 'view',      NULL,          'edit',      NULL),
    ('sso_providers',         'sso',                   'configure', 'configure',   'configure', 'configure')
) t(relation, resource, on_select, on_insert, on_update, on_delete);

SELECT rbac.protect_column('monitors', 'paused', 'monitor.pause');
SELECT rbac.protect_column('incidents', 'is_public', 'incident.set_visibility');
SELECT rbac.protect_column('outages', 'incident_id', 'outage.promote');
SELECT rbac.protect_column('channels', 'tested_at', 'channel.test');
SELECT rbac.protect_column('status_pages', 'is_public', 'status_page.set_visibility');

CREATE FUNCTION assign_page(user_id text, slug text) RETURNS boolean LANGUAGE sql
BEGIN ATOMIC
    SELECT rbac.require('status_page.assign');
    SELECT rbac.grant_role(user_id, 'page_guest', 'page/' || slug);
END;

-- The database role that the app connects as. It may say which user is acting.
SELECT 'CREATE ROLE app LOGIN' WHERE to_regrole('app') IS NULL \gexec
SELECT rbac.trust('app', 'app');
GRANT SELECT, INSERT, UPDATE, DELETE ON monitors, incidents, maintenance_windows, channels, status_pages,
    page_services, sso_providers TO app;
GRANT SELECT, INSERT, DELETE ON users TO app;
GRANT SELECT, INSERT, UPDATE ON profiles TO app;
GRANT SELECT, INSERT ON incident_updates TO app;
GRANT SELECT, UPDATE ON outages, settings, notification_settings TO app;

INSERT INTO users SELECT id, id || '@warden.example' FROM unnest('{ada, eddie, vera, sam}'::text[]) id;
INSERT INTO profiles SELECT id, initcap(id) FROM users;
INSERT INTO monitors (name, url) VALUES ('Website', 'https://warden.example'), ('API', 'https://api.warden.example');
INSERT INTO incidents (title) VALUES ('API is slow');
INSERT INTO incident_updates (incident_id, body) VALUES (1, 'We are looking into it.');
INSERT INTO outages (monitor_id) VALUES (2);
INSERT INTO maintenance_windows (during) VALUES (tstzrange(now() + interval '24 hours', now() + interval '25 hours'));
INSERT INTO channels (name) VALUES ('On call');
INSERT INTO status_pages VALUES ('acme', 'Services for Acme'), ('globex', 'Services for Globex'), ('staff', 'Internal');
INSERT INTO page_services VALUES ('acme', 'API', 'degraded'), ('globex', 'Website', 'up'), ('staff', 'Backups', 'up');
INSERT INTO settings VALUES ('retention_days', '90');
INSERT INTO notification_settings VALUES ('cooldown_minutes', '30');
INSERT INTO sso_providers VALUES ('company', 'https://login.warden.example');

SELECT rbac.grant_role(user_id, role, 'global')
FROM (VALUES ('ada', 'admin'), ('eddie', 'editor'), ('vera', 'viewer'), ('sam', 'status_viewer')) t(user_id, role);
SELECT rbac.grant_role('sam', 'page_guest', 'page/acme');

COMMIT;

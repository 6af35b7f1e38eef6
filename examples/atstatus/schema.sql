-- ATStatus: status pages for one team, with API keys and an audit log. Every role is global.
-- The matrix is model-inferred: the product's published table has lost its ticks, so model.json follows its
-- descriptions of the roles, and takes least privilege where they are silent.

BEGIN;

\set model `cat model.json`
SELECT rbac.apply(:'model');

CREATE TABLE users (
    id    text PRIMARY KEY,
    email text NOT NULL UNIQUE
);

CREATE TABLE status_pages (
    id    bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    title text NOT NULL
);

CREATE TABLE component_groups (
    id      bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    page_id bigint NOT NULL REFERENCES status_pages ON DELETE CASCADE,
    name    text NOT NULL
);
CREATE INDEX ON component_groups (page_id);

CREATE TABLE components (
    id       bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    page_id  bigint NOT NULL REFERENCES status_pages ON DELETE CASCADE,
    name     text NOT NULL,
    status   text NOT NULL DEFAULT 'operational',
    group_id bigint REFERENCES component_groups ON DELETE SET NULL
);
CREATE INDEX ON components (page_id);
CREATE INDEX ON components (group_id);

CREATE TABLE incidents (
    id          bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    page_id     bigint NOT NULL REFERENCES status_pages ON DELETE CASCADE,
    title       text NOT NULL,
    resolved_at timestamptz
);
CREATE INDEX ON incidents (page_id);

CREATE TABLE incident_updates (
    id          bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    incident_id bigint NOT NULL REFERENCES incidents ON DELETE CASCADE,
    body        text NOT NULL
);
CREATE INDEX ON incident_updates (incident_id);

CREATE TABLE maintenance_windows (
    id      bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    page_id bigint NOT NULL REFERENCES status_pages ON DELETE CASCADE,
    during  tstzrange NOT NULL
);
CREATE INDEX ON maintenance_windows (page_id);

CREATE TABLE subscribers (
    page_id bigint NOT NULL REFERENCES status_pages ON DELETE CASCADE,
    email   text NOT NULL,
    PRIMARY KEY (page_id, email)
);

CREATE TABLE settings (name text PRIMARY KEY, value text NOT NULL);

SELECT rbac.track_users('users');

-- The permission for each command. A NULL closes the command.
SELECT rbac.protect(relation::regclass, resource, actions => jsonb_build_object(
    'select', on_select, 'insert', on_insert, 'update', on_update, 'delete', on_delete))
FROM (VALUES
    ('users',               'user',        'manage', 'manage',     'manage', 'manage'),
    ('status_pages',        'statuspage',  'read',   'create',     'edit',   'delete'),
    ('component_groups',    'component',   'read',   'create',     'edit',   'delete'),
    ('components',          'component',   'read',   'create',     'edit',   'delete'),
    ('incidents',           'incident',    'read',   'create',     'edit',   'delete'),
    ('incident_updates',    'incident',    'read',   'add_update', NULL,     NULL),
    ('maintenance_windows', 'maintenance', 'read',   'create',     'edit',   'delete'),
    ('subscribers',         'subscriber',  'read',   'manage',     'manage', 'manage'),
    ('settings',            'settings',    'read',   NULL,         'edit',   NULL)
) t(relation, resource, on_select, on_insert, on_update, on_delete);

SELECT rbac.protect_column('incidents', 'resolved_at', 'incident.resolve');

-- A member may count the rows that they cannot read. The system's rights end when the function returns.
CREATE FUNCTION subscriber_count(page bigint) RETURNS bigint LANGUAGE plpgsql SECURITY DEFINER
SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM rbac.require('subscriber.count');
    PERFORM rbac.act_as_system(despite_seal => true);
    RETURN (SELECT count(*) FROM public.subscribers WHERE page_id = page);
END
$$;
REVOKE EXECUTE ON FUNCTION subscriber_count FROM PUBLIC;

-- The database role that the app connects as. It may say which user is acting.
SELECT 'CREATE ROLE app LOGIN' WHERE to_regrole('app') IS NULL \gexec
SELECT rbac.trust('app', 'app');
GRANT SELECT, INSERT, UPDATE, DELETE ON users, status_pages, component_groups, components, maintenance_windows,
    subscribers TO app;
-- rbac.protect_column guards updates. Leaving resolved_at out here keeps a new incident open.
GRANT SELECT, INSERT (page_id, title), UPDATE, DELETE ON incidents TO app;
GRANT SELECT, INSERT ON incident_updates TO app;
GRANT SELECT, UPDATE ON settings TO app;
GRANT EXECUTE ON FUNCTION subscriber_count TO app;

INSERT INTO users SELECT id, id || '@atstatus.example' FROM unnest('{oona, arjun, mia, rob}'::text[]) id;
INSERT INTO status_pages (title) VALUES ('Acme Cloud');
INSERT INTO component_groups (page_id, name) VALUES (1, 'Platform');
INSERT INTO components (page_id, name, status, group_id)
VALUES (1, 'API', 'degraded', 1), (1, 'Website', 'operational', NULL);
INSERT INTO incidents (page_id, title) VALUES (1, 'API is slow');
INSERT INTO incident_updates (incident_id, body) VALUES (1, 'We are looking into it.');
INSERT INTO maintenance_windows (page_id, during)
VALUES (1, tstzrange(now() + interval '24 hours', now() + interval '25 hours'));
INSERT INTO subscribers SELECT 1, format('customer%s@mail.example', n) FROM generate_series(1, 42) n;
INSERT INTO settings VALUES ('sender', 'status@atstatus.example');

SELECT rbac.grant_role(user_id, role, 'global')
FROM (VALUES ('oona', 'OWNER'), ('arjun', 'ADMIN'), ('mia', 'MEMBER'), ('rob', 'READ_ONLY')) t(user_id, role);

COMMIT;

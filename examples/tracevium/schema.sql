-- Tracevium: uptime and webhook monitoring for many organisations. A member has one role in each.

BEGIN;

\set model `cat model.json`
SELECT rbac.apply(:'model');
SELECT rbac.create_role_type('member_role');

-- Every table carries org_id, and every foreign key includes it, so no row points into another organisation.

CREATE TABLE orgs (
    id   bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    name text NOT NULL
);

-- The sign-in service adds a row at a user's first sign-in. An admin may add a member before that, so members has no
-- foreign key to this.
CREATE TABLE users (id text PRIMARY KEY);

CREATE TABLE members (
    org_id  bigint NOT NULL REFERENCES orgs ON DELETE CASCADE,
    user_id text NOT NULL,
    role    member_role NOT NULL,
    PRIMARY KEY (org_id, user_id)
);

CREATE TABLE subscriptions (
    org_id bigint PRIMARY KEY REFERENCES orgs ON DELETE CASCADE,
    plan   text NOT NULL
);

CREATE TABLE projects (
    org_id bigint NOT NULL REFERENCES orgs ON DELETE CASCADE,
    id     bigint GENERATED ALWAYS AS IDENTITY,
    name   text NOT NULL,
    PRIMARY KEY (org_id, id)
);

-- Everyone reads projects, so the secret has a table of its own.
CREATE TABLE signing_secrets (
    org_id     bigint NOT NULL,
    project_id bigint NOT NULL,
    secret     text NOT NULL,
    PRIMARY KEY (org_id, project_id),
    FOREIGN KEY (org_id, project_id) REFERENCES projects ON DELETE CASCADE
);

CREATE TABLE endpoints (
    org_id     bigint NOT NULL,
    id         bigint GENERATED ALWAYS AS IDENTITY,
    project_id bigint NOT NULL,
    url        text NOT NULL,
    PRIMARY KEY (org_id, id),
    FOREIGN KEY (org_id, project_id) REFERENCES projects ON DELETE CASCADE
);

CREATE TABLE check_results (
    org_id      bigint NOT NULL,
    endpoint_id bigint NOT NULL,
    checked_at  timestamptz NOT NULL,
    status_code integer NOT NULL,
    latency_ms  integer NOT NULL,
    PRIMARY KEY (org_id, endpoint_id, checked_at),
    FOREIGN KEY (org_id, endpoint_id) REFERENCES endpoints ON DELETE CASCADE
);

CREATE TABLE daily_uptime (
    org_id      bigint NOT NULL,
    endpoint_id bigint NOT NULL,
    day         date NOT NULL,
    percent     numeric(5, 2) NOT NULL,
    PRIMARY KEY (org_id, endpoint_id, day),
    FOREIGN KEY (org_id, endpoint_id) REFERENCES endpoints ON DELETE CASCADE
);

CREATE TABLE webhooks (
    org_id     bigint NOT NULL,
    id         bigint GENERATED ALWAYS AS IDENTITY,
    project_id bigint NOT NULL,
    forward_to text NOT NULL,
    PRIMARY KEY (org_id, id),
    FOREIGN KEY (org_id, project_id) REFERENCES projects ON DELETE CASCADE
);

CREATE TABLE webhook_events (
    org_id      bigint NOT NULL,
    id          bigint GENERATED ALWAYS AS IDENTITY,
    webhook_id  bigint NOT NULL,
    payload     jsonb NOT NULL,
    replayed_at timestamptz,
    PRIMARY KEY (org_id, id),
    FOREIGN KEY (org_id, webhook_id) REFERENCES webhooks ON DELETE CASCADE
);

CREATE TABLE incidents (
    org_id       bigint NOT NULL REFERENCES orgs ON DELETE CASCADE,
    id           bigint GENERATED ALWAYS AS IDENTITY,
    title        text NOT NULL,
    acknowledged boolean NOT NULL DEFAULT false,
    PRIMARY KEY (org_id, id)
);

-- The author is no foreign key to members: a note outlives its author's membership.
CREATE TABLE incident_notes (
    org_id      bigint NOT NULL,
    id          bigint GENERATED ALWAYS AS IDENTITY,
    incident_id bigint NOT NULL,
    author      text NOT NULL DEFAULT rbac.current_user_id(),
    body        text NOT NULL,
    PRIMARY KEY (org_id, id),
    FOREIGN KEY (org_id, incident_id) REFERENCES incidents ON DELETE CASCADE
);

CREATE TABLE channels (
    org_id    bigint NOT NULL REFERENCES orgs ON DELETE CASCADE,
    id        bigint GENERATED ALWAYS AS IDENTITY,
    name      text NOT NULL,
    tested_at timestamptz,
    PRIMARY KEY (org_id, id)
);

CREATE TABLE project_channels (
    org_id     bigint NOT NULL,
    project_id bigint NOT NULL,
    channel_id bigint NOT NULL,
    PRIMARY KEY (org_id, project_id, channel_id),
    FOREIGN KEY (org_id, project_id) REFERENCES projects ON DELETE CASCADE,
    FOREIGN KEY (org_id, channel_id) REFERENCES channels ON DELETE CASCADE
);

CREATE TABLE maintenance_windows (
    org_id bigint NOT NULL REFERENCES orgs ON DELETE CASCADE,
    id     bigint GENERATED ALWAYS AS IDENTITY,
    during tstzrange NOT NULL,
    PRIMARY KEY (org_id, id)
);

-- Each row of orgs is a scope, and each row of members is a binding.
SELECT rbac.track_scopes('orgs', 'org');
SELECT rbac.track_members('members', 'user_id', 'role', 'org', 'org_id');
-- An id with no row in users is never handed an organisation.
SELECT rbac.track_users('users');

-- Nor is someone who is not a member yet: the only owner whom a user adds is themselves, in a new organisation.
CREATE FUNCTION refuse_outsider() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    RAISE check_violation USING MESSAGE = format('%s has to be a member before becoming the owner', NEW.user_id);
END
$$;
CREATE TRIGGER refuse_outsider AFTER INSERT ON members FOR EACH ROW
WHEN (NEW.role = 'owner' AND NEW.user_id <> rbac.current_user_id()) EXECUTE FUNCTION refuse_outsider();
CREATE TRIGGER refuse_new_name AFTER UPDATE ON members FOR EACH ROW
WHEN (NEW.role = 'owner' AND NEW.user_id <> rbac.current_user_id() AND (NEW.org_id, NEW.user_id) <> (OLD.org_id, OLD.user_id))
EXECUTE FUNCTION refuse_outsider();

-- actions names the permission for each command. A null closes the command.
SELECT rbac.protect('orgs', 'org', 'org', 'id', actions => '{"select": "view", "update": "edit"}');
SELECT rbac.protect('users', 'member', actions => '{"select": "system", "insert": "system", "update": null, "delete": "system"}');

SELECT rbac.protect(relation::regclass, resource, 'org', 'org_id', actions => jsonb_build_object(
    'select', on_select, 'insert', on_insert, 'update', on_update, 'delete', on_delete))
FROM (VALUES
    ('members',             'member',         'view',   'invite',   'change_role', 'remove'),
    ('subscriptions',       'billing',        'manage', 'manage',   'manage',      NULL),
    ('projects',            'project',        'view',   'create',   'edit',        'delete'),
    ('signing_secrets',     'signing_secret', 'view',   'rotate',   'rotate',      NULL),
    ('endpoints',           'endpoint',       'view',   'create',   'edit',        'delete'),
    ('check_results',       'endpoint',       'view',   NULL,       NULL,          NULL),
    ('daily_uptime',        'uptime',         'view',   NULL,       NULL,          NULL),
    ('webhooks',            'webhook',        'view',   'create',   'edit',        'delete'),
    ('webhook_events',      'webhook_event',  'view',   NULL,       NULL,          NULL),
    ('incidents',           'incident',       'view',   NULL,       NULL,          NULL),
    ('incident_notes',      'incident',       'view',   'add_note', NULL,          NULL),
    ('channels',            'channel',        'view',   'create',   'edit',        'delete'),
    ('project_channels',    'channel',        'view',   'assign',   NULL,          'assign'),
    ('maintenance_windows', 'maintenance',    'view',   'create',   'edit',        'delete')
) t(relation, resource, on_select, on_insert, on_update, on_delete);

SELECT rbac.protect_column('incidents', 'acknowledged', 'incident.acknowledge');
SELECT rbac.protect_column('webhook_events', 'replayed_at', 'webhook_event.replay');
SELECT rbac.protect_column('channels', 'tested_at', 'channel.test');

-- The database role that the app connects as. It may say which user is acting.
SELECT 'CREATE ROLE app LOGIN' WHERE to_regrole('app') IS NULL \gexec
SELECT rbac.trust('app', 'app');
GRANT SELECT, INSERT, UPDATE, DELETE ON orgs, members, projects, endpoints, webhooks, channels,
    maintenance_windows TO app;
GRANT SELECT, INSERT, UPDATE ON subscriptions, signing_secrets TO app;
GRANT SELECT, INSERT, DELETE ON project_channels TO app;
GRANT SELECT, UPDATE ON incidents, webhook_events TO app;
GRANT SELECT ON check_results, daily_uptime TO app;
GRANT SELECT, INSERT (org_id, incident_id, body) ON incident_notes TO app; -- so the author is always the default

-- Two organisations to look at.
INSERT INTO orgs (name) VALUES ('Acme'), ('Globex');
INSERT INTO users SELECT unnest('{olivia, adam, amara, dana, victor, grace}'::text[]);
INSERT INTO members VALUES
    (1, 'olivia', 'owner'), (1, 'adam', 'admin'), (1, 'amara', 'admin'), (1, 'dana', 'developer'),
    (1, 'victor', 'viewer'), (2, 'grace', 'owner'), (2, 'dana', 'viewer');
INSERT INTO subscriptions VALUES (1, 'team'), (2, 'free');
INSERT INTO projects (org_id, name) VALUES (1, 'Storefront'), (2, 'Logistics');
INSERT INTO signing_secrets VALUES (1, 1, 'example-secret-acme'), (2, 2, 'example-secret-globex');
INSERT INTO endpoints (org_id, project_id, url) VALUES
    (1, 1, 'https://shop.acme.example'), (1, 1, 'https://api.acme.example'), (2, 2, 'https://globex.example');
INSERT INTO webhooks (org_id, project_id, forward_to) VALUES
    (1, 1, 'https://api.acme.example/payments'), (2, 2, 'https://globex.example/parcels');
INSERT INTO webhook_events (org_id, webhook_id, payload) VALUES
    (1, 1, '{"type": "payment.failed"}'), (2, 2, '{"type": "parcel.lost"}');
INSERT INTO incidents (org_id, title) VALUES
    (1, 'Checkout returns 502'), (1, 'API is slow'), (2, 'Certificate has expired');
INSERT INTO incident_notes (org_id, incident_id, author, body) VALUES (1, 2, 'dana', 'An index was missing.');
INSERT INTO channels (org_id, name) VALUES (1, 'On call'), (1, 'Team chat'), (2, 'Operations');
INSERT INTO project_channels VALUES (1, 1, 1), (2, 2, 3);
INSERT INTO maintenance_windows (org_id, during)
SELECT id, tstzrange(now() + interval '24 hours', now() + interval '25 hours') FROM orgs;

-- And 198 more, so that the planner has a reason to use an index.
INSERT INTO orgs (name) SELECT 'Customer ' || n FROM generate_series(3, 200) n;
INSERT INTO users SELECT 'owner' || id FROM orgs WHERE id > 2;
INSERT INTO members SELECT id, 'owner' || id, 'owner' FROM orgs WHERE id > 2;
INSERT INTO projects (org_id, name) SELECT id, 'Website' FROM orgs WHERE id > 2;
INSERT INTO endpoints (org_id, project_id, url)
SELECT org_id, id, format('https://customer%s.example', org_id) FROM projects WHERE org_id > 2;
INSERT INTO check_results
SELECT org_id, id, now() - n * interval '1 minute', CASE WHEN n % 25 = 0 THEN 502 ELSE 200 END, 40 + n
FROM endpoints, generate_series(1, 50) n ORDER BY org_id, id;
INSERT INTO daily_uptime
SELECT org_id, endpoint_id, current_date, 100 * avg((status_code = 200)::integer) FROM check_results GROUP BY 1, 2;

COMMIT;
ANALYZE check_results;

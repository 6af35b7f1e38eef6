-- An app that uses every feature that stores something, with names that need quoting. The role migrator runs it.
SELECT rbac.apply($$
scopes:
  org: {id: bigint, one_role_per_member: true, creator_role: owner, create: true, delete: org.delete}
  project: {id: uuid, parent: org, create: project.create, delete: project.delete}
  folder: {parent: [org, folder]}
permissions:
  org: [read, update, delete, manage]
  project: [read, create, update, delete]
  note: [read, create, update, delete, pin]
  event: [read, create, update, delete]
  user: [impersonate]
roles:
  viewer: {level: 10, description: "Liest alles, ändert nichts", permissions: ["*.read"]}
  author:
    level: 20
    inherits: [viewer]
    permissions: [note.create, {permission: note.update, selector: author=self}]
  admin: {level: 30, inherits: [author], permissions: ["note.*", "event.*", "project.*", org.manage]}
  owner: {level: 40, at: [org], inherits: [admin], permissions: ["org.*"], min_holders: 1, max_holders: 1}
  support: {level: 35, at: [global], inherits: [admin], permissions: [user.impersonate]}
administration:
  {inspect: org.manage, invite: org.manage, grant: org.manage, remove: org.manage, transfer: org.delete,
   roles: org.manage, groups: org.manage, keys: org.manage, audit: org.manage, impersonate: user.impersonate}
rules: {non_delegable: [user.impersonate]}
$$);

CREATE SCHEMA "The App";
SELECT rbac.create_role_type('"The App"."Rank"');

CREATE TABLE "The App"."user" ("Login" text PRIMARY KEY);
CREATE TABLE "The App"."Org's" ("Org Id" bigint PRIMARY KEY, name text);
CREATE TABLE "The App"."équipes" (id uuid PRIMARY KEY, "order" bigint NOT NULL REFERENCES "The App"."Org's");
CREATE TABLE members (
    login text, org_id bigint REFERENCES "The App"."Org's" ON DELETE CASCADE, rank "The App"."Rank" NOT NULL,
    PRIMARY KEY (org_id, login));
CREATE TABLE notes (
    id int PRIMARY KEY, "a.b ""c""" uuid, author text, tags jsonb, "Is Pinned" boolean DEFAULT false, body text);
CREATE TABLE events (id int, org_id bigint, year int) PARTITION BY LIST (year);
CREATE TABLE "events 2024" PARTITION OF events FOR VALUES IN (2024);
CREATE TABLE "The App"."Events.2025" PARTITION OF events FOR VALUES IN (2025) PARTITION BY HASH (id);
CREATE TABLE events_2025_all PARTITION OF "The App"."Events.2025" FOR VALUES WITH (MODULUS 1, REMAINDER 0);
CREATE TABLE presets (
    role rbac.role PRIMARY KEY, permission rbac.permission, scope rbac.scope, selector rbac.selector);
CREATE INDEX ON "The App"."équipes" ("order");
CREATE INDEX ON notes ("a.b ""c""");
CREATE INDEX ON events (org_id);

INSERT INTO "The App"."user" VALUES ('alice'), ('bob'), ('carol'), ('dave'), ('Zoë O''Neil');
INSERT INTO "The App"."Org's" VALUES (1, 'Acme'), (2, 'Globex');
INSERT INTO "The App"."équipes" VALUES
    ('aaaaaaaa-0000-0000-0000-000000000001', 1), ('aaaaaaaa-0000-0000-0000-000000000002', 2);
INSERT INTO members VALUES ('alice', 1, 'owner'), ('bob', 1, 'author'), ('carol', 2, 'owner'), ('dave', 2, 'viewer');
INSERT INTO notes VALUES
    (1, 'aaaaaaaa-0000-0000-0000-000000000001', 'bob', '{"env": "prod"}', false, 'one'),
    (2, 'aaaaaaaa-0000-0000-0000-000000000001', 'alice', '{"env": "test"}', false, 'two'),
    (3, 'aaaaaaaa-0000-0000-0000-000000000002', 'carol', NULL, true, 'three'),
    (4, NULL, 'bob', '{"env": "prod"}', false, 'in no scope');
INSERT INTO events VALUES (1, 1, 2024), (2, 1, 2025), (3, 2, 2024), (4, 2, 2025);
INSERT INTO presets VALUES ('viewer', 'note.*', 'org/1', 'env in (prod, "a b")');

SELECT rbac.track_users('"The App"."user"', 'Login');
SELECT rbac.track_scopes('"The App"."Org''s"', 'org', 'Org Id');
SELECT rbac.track_scopes('"The App"."équipes"', 'project', 'id', 'order');
SELECT rbac.track_members('members', 'login', 'rank', 'org', 'org_id');
SELECT rbac.protect('"The App"."Org''s"', 'org', 'org', 'Org Id');
SELECT rbac.protect('"The App"."équipes"', 'project', 'project', 'id');
SELECT rbac.protect('notes', 'note', 'project', 'a.b "c"', label_columns => '{author}', labels_column => 'tags');
SELECT rbac.protect_column('notes', 'Is Pinned', 'note.pin');
SELECT rbac.protect('events', 'event', 'org', 'org_id');

SELECT rbac.create_scope('folder/a/b c', 'org/1'), rbac.create_scope('folder/inner', 'folder/a/b c');
SELECT rbac.bootstrap('sam', 'support', 'global');
SELECT rbac.grant_role('Zoë O''Neil', 'viewer', 'project/aaaaaaaa-0000-0000-0000-000000000001', 'note', 'env=prod',
                       '2999-01-01', E'a tab\t, a line\n and a \\ backslash');
SELECT rbac.grant_role('lapsed', 'viewer', 'folder/inner', expires_at => '2001-01-01');

SELECT rbac.create_role('Pinner', 'org/1', '["note.pin"]', '{viewer}');
SELECT rbac.create_group('staff', 'org/1'), rbac.create_group('on call', 'org/1');
SELECT rbac.nest_group('on call', 'staff', 'org/1'), rbac.add_to_group('gina', 'on call', 'org/1');
SELECT rbac.grant_group_role('staff', 'Pinner', 'org/1');
SELECT rbac.create_group('sre', 'org/2', external => true), rbac.grant_group_role('sre', 'viewer', 'org/2');
SELECT rbac.sync_user('ivan', 'org/2', '{sre,unmatched}', 'okta');
SELECT rbac.apply_manifest('
kind: RoleBinding
metadata: {name: filing, scope: folder/inner}
spec: {role: author, subjects: [{kind: User, name: mona}]}');
SELECT rbac.log_event('sign_in', 'org/1', '{"ip_address": "192.0.2.1", "agent": "curl"}');

-- This view lacks security_invoker, so that doctor has something to say.
CREATE VIEW all_notes AS SELECT id FROM notes;

GRANT USAGE ON SCHEMA "The App" TO app, stranger;
GRANT SELECT, INSERT, UPDATE, DELETE ON ALL TABLES IN SCHEMA public, "The App" TO app, stranger;

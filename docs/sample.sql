-- The app that the examples in these pages run on. Run it as a superuser, in an empty database.
CREATE EXTENSION IF NOT EXISTS pg_rbac;
SELECT 'CREATE ROLE app LOGIN' WHERE to_regrole('app') IS NULL \gexec
SELECT count(*) FROM rbac.apply('
scopes:
  org: {id: bigint, create: true, creator_role: owner, delete: org.delete}
  project: {id: bigint, parent: org, create: project.create, delete: project.delete}
permissions:
  org: [read, update, delete, transfer]
  project: [read, create, update, delete]
  note: [read, create, update, delete, pin]
  member: [read, manage]
  audit: [read, read_sensitive]
  user: [impersonate]
roles:
  author: {level: 1, permissions: [{permission: note.*, selector: author=self}]}
  viewer: {level: 1, permissions: [org.read, project.read, note.read]}
  editor: {level: 2, inherits: [viewer], permissions: [note.create, note.update, note.delete]}
  admin: {level: 3, inherits: [editor], permissions: [note.*, project.*, member.*, audit.read]}
  support: {inherits: [admin], permissions: [user.impersonate]}
  owner: {level: 4, at: [org], permissions: ["*"], min_holders: 1, max_holders: 1}
administration:
  {inspect: member.read, invite: member.manage, grant: member.manage, remove: member.manage, roles: member.manage,
   groups: member.manage, keys: note.create, transfer: org.transfer, audit: audit.read,
   audit_sensitive: audit.read_sensitive, impersonate: user.impersonate, suspend: member.manage}
rules: {non_delegable: [user.impersonate], while_suspended: [org.read]}');

CREATE TABLE orgs (id bigint PRIMARY KEY, name text);
CREATE TABLE notes (id bigint PRIMARY KEY, org_id bigint REFERENCES orgs, author text, env text, body text, pinned boolean);
CREATE INDEX ON notes (org_id);
INSERT INTO orgs VALUES (1, 'Acme'), (2, 'Globex');
INSERT INTO notes VALUES (1, 1, 'ed', 'prod'), (2, 1, 'amy', 'dev'), (3, 2, 'zoe', 'prod');

SELECT rbac.track_scopes('orgs', 'org');
SELECT count(*) FROM rbac.protect('notes', 'note', 'org', 'org_id');
SELECT rbac.grant_role('olga', 'owner', 'org/1'), rbac.grant_role('adam', 'admin', 'org/1'),
       rbac.grant_role('ed', 'editor', 'org/1'), rbac.grant_role('zoe', 'owner', 'org/2');
SELECT rbac.trust('app', 'app');
GRANT SELECT, INSERT, UPDATE, DELETE ON notes TO app;

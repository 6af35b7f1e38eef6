//! One small app that most tests start from.
//!
//! Org 1 has projects 11 and 12, and org 2 has project 21. In org 1, olga is the owner, adam and ada are admins,
//! ed is an editor and vic a viewer. Zoe owns org 2. Notes 1 to 3 are in org 1, and note 4 is in org 2.

use postgres::error::DbError;

pub use crate::support::says;
use crate::support::{Conn, Db, literal};

pub const MODEL: &str = "
scopes:
  org: {id: bigint, creator_role: owner, create: true, delete: org.delete}
  project: {id: bigint, parent: org, create: project.create, delete: project.delete}
permissions:
  org: [read, update, delete, transfer]
  project: [read, create, update, delete]
  note: [read, create, update, delete, pin]
  member: [read, manage]
  audit: [read, secrets]
  user: [impersonate]
roles:
  viewer: {level: 1, permissions: [org.read, project.read, note.read]}
  author: {level: 1, permissions: [{permission: 'note.*', selector: owner=self}]}
  pinner: {inherits: [viewer], permissions: [note.pin]}
  editor: {level: 2, inherits: [viewer], permissions: [note.create, note.update, note.delete]}
  admin: {level: 3, inherits: [editor], permissions: ['note.*', 'project.*', 'member.*', audit.read]}
  support: {inherits: [admin], permissions: [user.impersonate]}
  owner: {level: 4, at: [org], permissions: ['*'], min_holders: 1, max_holders: 1}
administration:
  inspect: member.read
  invite: member.manage
  grant: member.manage
  remove: member.manage
  roles: member.manage
  groups: member.manage
  keys: note.create
  transfer: org.transfer
  audit: audit.read
  audit_sensitive: audit.secrets
  impersonate: user.impersonate
rules:
  non_delegable: [user.impersonate]
";

const SCHEMA: &str = "
    CREATE TABLE orgs (id bigint PRIMARY KEY, name text);
    CREATE TABLE projects (id bigint PRIMARY KEY, org_id bigint NOT NULL REFERENCES orgs ON DELETE CASCADE);
    CREATE TABLE notes (id bigint PRIMARY KEY, org_id bigint, owner text, env text, tags jsonb, body text, pinned bool);
    CREATE INDEX ON notes (org_id, id);
    INSERT INTO orgs VALUES (1, 'one'), (2, 'two');
    INSERT INTO projects VALUES (11, 1), (12, 1), (21, 2);
    INSERT INTO notes (id, org_id, owner, env) VALUES (1, 1, 'ed', 'prod'), (2, 1, 'amy', 'dev'), (3, 1, NULL, NULL), (4, 2, 'amy', 'prod');
    SELECT rbac.track_scopes('orgs', 'org'), rbac.track_scopes('projects', 'project', 'id', 'org_id');
    SELECT rbac.protect('orgs', 'org', 'org', 'id');
    SELECT rbac.protect('projects', 'project', 'project', 'id');
    SELECT rbac.protect('notes', 'note', 'org', 'org_id');
    SELECT rbac.grant_role(who, role, scope) FROM (VALUES
        ('olga', 'owner', 'org/1'), ('adam', 'admin', 'org/1'), ('ada', 'admin', 'org/1'), ('ed', 'editor', 'org/1'),
        ('vic', 'viewer', 'org/1'), ('zoe', 'owner', 'org/2')) v(who, role, scope);
    SELECT rbac.trust('app', 'app');
    GRANT SELECT, INSERT, UPDATE, DELETE ON orgs, projects, notes TO app;";

pub struct App {
    /// A superuser, and so the system.
    pub root: Conn,
    /// The ordinary role `app`, which is trusted to assert identities.
    pub app: Conn,
    pub db: Db,
}

impl App {
    pub fn new() -> Self {
        Self::with_model(MODEL)
    }

    pub fn with_model(model: &str) -> Self {
        let db = Db::new();
        let mut root = db.root();
        root.run(&apply(model));
        root.run(SCHEMA);
        root.notices();
        Self { app: db.connect("app"), root, db }
    }

    #[track_caller]
    pub fn run(&mut self, user: &str, sql: &str) {
        self.rows(user, sql);
    }

    #[track_caller]
    pub fn rows(&mut self, user: &str, sql: &str) -> Vec<String> {
        self.app.run(&format!("BEGIN; SELECT rbac.act_as({})", literal(user)));
        let rows = self.app.rows(sql);
        self.app.run("COMMIT");
        rows
    }

    /// All rows on one line.
    #[track_caller]
    pub fn value(&mut self, user: &str, sql: &str) -> String {
        self.rows(user, sql).join(" ")
    }

    #[track_caller]
    pub fn fails(&mut self, user: &str, sql: &str, sqlstate: &str) -> DbError {
        self.app.run(&format!("BEGIN; SELECT rbac.act_as({})", literal(user)));
        let error = self.app.fails(sql, sqlstate);
        self.app.run("ROLLBACK");
        error
    }

    #[track_caller]
    pub fn can(&mut self, user: &str, permission: &str, scope: &str) -> bool {
        self.value(user, &format!("SELECT rbac.can('{permission}', '{scope}')")) == "t"
    }

    /// The ids of the notes that a user sees.
    #[track_caller]
    pub fn notes(&mut self, user: &str) -> String {
        self.value(user, NOTES)
    }

    /// Why the system says that a user may or may not.
    #[track_caller]
    pub fn why(&mut self, user: &str, permission: &str, scope: &str) -> String {
        self.root
            .rows(&format!("SELECT rbac.explain('{permission}', '{scope}', user_id => '{user}')"))
            .join("\n")
    }

    /// Every binding at a scope, as `user:role`.
    #[track_caller]
    pub fn roles_at(&mut self, scope: &str) -> String {
        let query = "SELECT coalesce(user_id, group_name) || ':' || role FROM rbac.bindings WHERE scope";
        self.root.rows(&format!("{query} = '{scope}' ORDER BY 1")).join(" ")
    }
}

pub const NOTES: &str = "SELECT id FROM notes ORDER BY id";

pub fn apply(model: &str) -> String {
    format!("SELECT rbac.apply({})", literal(model))
}

/// The fixture's model with one piece of text replaced.
#[track_caller]
pub fn model_with(from: &str, to: &str) -> String {
    assert!(MODEL.contains(from), "{from}");
    MODEL.replace(from, to)
}

/// The fixture's model with more roles, one on each line.
pub fn with_roles(roles: &str) -> String {
    let lines: String = roles.lines().map(|line| format!("  {}\n", line.trim())).collect();
    model_with("administration:", &format!("{lines}administration:"))
}

//! An app whose tables belong to `migrator`, which is trusted as admin and is no superuser.
//!
//! Ann is the admin of org 1 and bob a viewer there. Zoe is the admin of org 2. Note 10 is in org 1, and 20 in org 2.

use crate::support::{Conn, Db, DbError, literal};

pub const MODEL: &str = "
scopes:
  org: {id: bigint, create: true, creator_role: admin, delete: org.delete}
  folder: {id: bigint, parent: [org, folder], create: note.create, delete: note.delete}
permissions: {org: [delete], note: [read, create, update, delete], member: [manage]}
roles:
  viewer: {level: 1, permissions: [note.read]}
  editor: {level: 2, permissions: [note.*]}
  admin: {level: 3, permissions: ['*'], min_holders: 1}
administration: {grant: member.manage, remove: member.manage, invite: member.manage}";

pub const ORGS: &str = "CREATE TABLE orgs (id bigint PRIMARY KEY)";
pub const MEMBERS: &str = "
    CREATE TABLE members (org_id bigint REFERENCES orgs ON DELETE CASCADE, user_id text, role text, PRIMARY KEY (org_id, user_id))";
pub const TRACK_ORGS: &str = "SELECT rbac.track_scopes('orgs', 'org')";
pub const TRACK_MEMBERS: &str = "SELECT rbac.track_members('members', 'user_id', 'role', 'org', 'org_id')";
pub const NOTES: &str = "SELECT id FROM notes ORDER BY id";

pub const IS_WAITED_FOR: &str = "SELECT EXISTS (SELECT FROM pg_locks WHERE NOT granted AND pg_backend_pid() = ANY (pg_blocking_pids(pid)))";

pub struct App {
    pub root: Conn,
    pub owner: Conn,
    pub app: Conn,
    pub db: Db,
}

impl App {
    pub fn new() -> Self {
        Self::with_tables(ORGS, MEMBERS)
    }

    /// Each argument creates that table, with the usual columns first.
    pub fn with_tables(orgs: &str, members: &str) -> Self {
        let mut t = Self::without_tables();
        t.db.root().run(&format!(
            "SET ROLE migrator; {orgs}; {members};
             CREATE TABLE notes (id bigint PRIMARY KEY, org_id bigint, likes int DEFAULT 0); CREATE INDEX ON notes (org_id);
             INSERT INTO orgs VALUES (1), (2); INSERT INTO notes VALUES (10, 1), (20, 2);
             INSERT INTO members VALUES (1, 'ann', 'admin'), (1, 'bob', 'viewer'), (2, 'zoe', 'admin');
             {TRACK_ORGS}; {TRACK_MEMBERS}; SELECT rbac.protect('notes', 'note', 'org', 'org_id')"
        ));
        t.root.notices();
        t
    }

    pub fn without_tables() -> Self {
        let db = Db::new();
        db.root().run(&format!(
            "SELECT rbac.apply({}), rbac.trust('app', 'app'), rbac.trust('migrator', 'admin');
             GRANT CREATE ON SCHEMA public TO migrator, stranger; GRANT CREATE ON DATABASE {} TO migrator;
             ALTER DEFAULT PRIVILEGES FOR ROLE migrator GRANT SELECT, INSERT, UPDATE, DELETE ON TABLES TO app",
            literal(MODEL),
            db.name()
        ));
        Self { root: db.root(), owner: db.connect("migrator"), app: db.connect("app"), db }
    }

    /// Runs a migration, as the system.
    #[track_caller]
    pub fn migrate(&mut self, sql: &str) {
        self.owner.run(&format!("SELECT rbac.act_as_system(); {sql}"));
    }

    /// Applies [`MODEL`] with these lines in place of its `roles:`.
    #[track_caller]
    pub fn remodel(&mut self, lines: &str) {
        self.root.run(&format!("SELECT rbac.apply({})", literal(&MODEL.replace("roles:", lines))));
    }

    #[track_caller]
    pub fn run(&mut self, user: &str, sql: &str) {
        self.app.as_user(user, |app| app.run(sql));
    }

    /// A whole transaction that is refused, perhaps only at its commit.
    #[track_caller]
    pub fn cannot_commit(&mut self, user: &str, sql: &str, sqlstate: &str) -> DbError {
        self.app.fails(&format!("SELECT rbac.act_as('{user}'); {sql}"), sqlstate)
    }

    /// All rows on one line.
    #[track_caller]
    pub fn value(&mut self, user: &str, sql: &str) -> String {
        self.app.as_user(user, |app| app.rows(sql)).join(" ")
    }

    #[track_caller]
    pub fn fails(&mut self, user: &str, sql: &str, sqlstate: &str) -> DbError {
        self.app.as_user(user, |app| app.fails(sql, sqlstate))
    }

    /// The ids of the notes that a user sees.
    #[track_caller]
    pub fn notes(&mut self, user: &str) -> String {
        self.value(user, NOTES)
    }

    /// Asserts that the membership table and the bindings at orgs both say this, as `org:user:role`.
    #[track_caller]
    pub fn both_say(&mut self, expected: &str) {
        let rows = self.root.rows(
            "SELECT concat_ws(':', org_id, user_id, role) FROM members WHERE role IS NOT NULL ORDER BY 1",
        );
        assert_eq!([rows.join(" "), self.bindings()], [expected; 2]);
    }

    #[track_caller]
    pub fn bindings(&mut self) -> String {
        let query = "SELECT concat_ws(':', substr(scope, 5), user_id, role) FROM rbac.bindings WHERE scope LIKE 'org/%' ORDER BY 1";
        self.root.rows(query).join(" ")
    }

    /// What `doctor` finds, but for the tables that these apps leave open.
    #[track_caller]
    pub fn problems(&mut self) -> String {
        self.root
            .rows("SELECT problem FROM rbac.doctor() WHERE problem NOT LIKE 'it is not protected%'")
            .join("\n")
    }

    /// Asserts that the owner's connection has been warned of this since the last call.
    #[track_caller]
    pub fn was_warned(&mut self, expected: &str) {
        let notices = self.owner.notices();
        assert!(
            notices.iter().any(|notice| notice.starts_with("WARNING") && notice.contains(expected)),
            "{notices:?}"
        );
    }
}

pub const EVERYONE: &str = "1:ann:admin 1:bob:viewer 2:zoe:admin";

/// A trigger and its function, which has the trigger's name.
pub fn trigger(name: &str, when: &str, body: &str) -> String {
    format!(
        "CREATE FUNCTION {name}() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN {body}; RETURN coalesce(NEW, OLD); END $$;
         CREATE TRIGGER {name} {when} FOR EACH ROW EXECUTE FUNCTION {name}()"
    )
}

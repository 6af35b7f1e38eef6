//! An example loaded into a database of its own, and requests to it as the ordinary role `app`.

use crate::support::{Conn, Db, DbError, literal};

pub const DENIED: &str = "42501";
pub const INVARIANT: &str = "23514";
pub const INVALID: &str = "22023";
pub const UNKNOWN: &str = "42704";
pub const BAD_TOKEN: &str = "28000";

pub struct Example {
    pub app: Conn,
    pub db: Db,
    /// What psql printed while it loaded the schema.
    pub loading: String,
    directory: String,
}

impl Example {
    #[track_caller]
    pub fn load(name: &str) -> Self {
        Self::from_script(name, "\\o /dev/null\n\\i schema.sql")
    }

    /// The example's model, with no tables and no bindings.
    #[track_caller]
    pub fn model_only(name: &str) -> Self {
        Self::from_script(
            name,
            "\\set model `cat model.json`\nSELECT rbac.apply(:'model'), rbac.trust('app', 'app');",
        )
    }

    #[track_caller]
    fn from_script(name: &str, script: &str) -> Self {
        let (db, directory) = (Db::new(), format!("examples/{name}"));
        let loading = db.psql(&directory, script);
        Self { app: db.connect("app"), db, loading, directory }
    }

    #[track_caller]
    pub fn tour(&self) -> String {
        self.db.psql(&self.directory, "\\i tour.sql")
    }

    /// An ordinary role that is trusted as admin, and so is the system.
    #[track_caller]
    pub fn system(&self) -> Conn {
        self.db.root().run("SELECT rbac.trust('migrator', 'admin')");
        self.db.connect("migrator")
    }

    /// Runs and commits a user's request, and returns its rows.
    #[track_caller]
    pub fn rows(&mut self, user: &str, sql: &str) -> Vec<String> {
        self.begin(user);
        let rows = self.app.rows(sql);
        self.app.run("COMMIT");
        rows
    }

    /// The one row of a user's request.
    #[track_caller]
    pub fn value(&mut self, user: &str, sql: &str) -> String {
        let mut rows = self.rows(user, sql);
        assert_eq!(rows.len(), 1, "{user}: {sql}");
        rows.remove(0)
    }

    /// Calls a function that has to report a change, and commits.
    #[track_caller]
    pub fn changes(&mut self, user: &str, call: &str) {
        assert_eq!(self.value(user, &format!("SELECT {call}")), "t", "{user}: {call}");
    }

    #[track_caller]
    pub fn can(&mut self, user: &str, permission: &str, scope: &str) -> bool {
        self.value(user, &format!("SELECT rbac.can({}, {})", literal(permission), literal(scope))) == "t"
    }

    /// Asserts that a user's request fails with this SQLSTATE.
    #[track_caller]
    pub fn fails(&mut self, user: &str, sql: &str, sqlstate: &str) -> DbError {
        self.begin(user);
        let error = self.app.fails(sql, sqlstate);
        self.app.run("ROLLBACK");
        error
    }

    /// Whether a user's statement reaches a row, as against reaching none or being denied. It is rolled back.
    #[track_caller]
    pub fn reaches(&mut self, user: &str, sql: &str) -> bool {
        self.begin(user);
        let result = self.app.client.execute(sql, &[]);
        self.app.run("ROLLBACK");
        match result {
            Ok(count) => count > 0,
            Err(error) if error.code().is_some_and(|code| code.code() == DENIED) => false,
            Err(error) => panic!("{user}: {sql}\n{error:?}"),
        }
    }

    /// Those of `users` whose statement reaches a row.
    #[track_caller]
    pub fn who_reaches<'a>(&mut self, users: &[&'a str], sql: &str) -> Vec<&'a str> {
        users.iter().copied().filter(|user| self.reaches(user, sql)).collect()
    }

    #[track_caller]
    fn begin(&mut self, user: &str) {
        self.app.run(&format!("BEGIN; SELECT rbac.act_as({})", literal(user)));
    }
}

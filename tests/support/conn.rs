//! A client connection whose methods panic with the SQL and the server's message.

use std::path::Path;
use std::sync::mpsc::{self, Receiver};

use postgres::error::{DbError, SqlState};
use postgres::{Client, NoTls, SimpleQueryMessage, SimpleQueryRow};

use super::literal;

pub struct Conn {
    /// The driver's own client, for parameters, prepared statements and COPY.
    pub client: Client,
    notices: Receiver<DbError>,
}

impl Conn {
    #[track_caller]
    pub(super) fn open(socket_dir: &Path, database: &str, role: &str) -> Self {
        Self::try_open(socket_dir, database, role)
            .unwrap_or_else(|error| panic!("cannot connect to {database} as {role}: {error:?}"))
    }

    pub(super) fn try_open(socket_dir: &Path, database: &str, role: &str) -> Result<Self, postgres::Error> {
        let (sender, notices) = mpsc::channel();
        // The superuser only sets tests up, which would take too long under a setting such as debug_discard_caches.
        let options = std::env::var("PG_RBAC_OPTIONS").ok().filter(|_| role != "postgres");
        let mut config = postgres::Config::new();
        if let Some(options) = options {
            config.options(&options);
        }
        let client = config
            .host_path(socket_dir)
            .dbname(database)
            .user(role)
            .notice_callback(move |notice| drop(sender.send(notice)))
            .connect(NoTls)?;
        Ok(Self { client, notices })
    }

    /// Runs one or more statements.
    #[track_caller]
    pub fn run(&mut self, sql: &str) {
        self.query(sql);
    }

    /// Like [`run`](Self::run), but returns the server's error, which aborts an open transaction.
    #[track_caller]
    #[allow(clippy::result_large_err, reason = "tests read the error's fields directly")]
    pub fn try_run(&mut self, sql: &str) -> Result<(), DbError> {
        match self.client.batch_execute(sql) {
            Ok(()) => Ok(()),
            Err(error) => Err(server_error(sql, &error)),
        }
    }

    /// Asserts that the SQL fails with this SQLSTATE. An open transaction stays usable.
    #[track_caller]
    pub fn fails(&mut self, sql: &str, sqlstate: &str) -> DbError {
        // The driver does not tell whether a transaction is open, but SAVEPOINT fails outside one.
        let in_transaction = self.try_run("SAVEPOINT expected_failure").is_ok();
        let Err(error) = self.try_run(sql) else {
            panic!("expected SQLSTATE {sqlstate}, but this succeeded:\n{sql}");
        };
        assert!(error.code().code() == sqlstate, "expected SQLSTATE {sqlstate}, got {}", report(sql, &error));
        if in_transaction
            && let Err(error) = self.try_run("ROLLBACK TO expected_failure; RELEASE expected_failure")
        {
            // A COMMIT that fails ends the transaction itself.
            assert_eq!(error.code(), &SqlState::NO_ACTIVE_SQL_TRANSACTION, "{error}");
        }
        error
    }

    /// The first column of the first row, as text. NULL is `"NULL"`.
    #[track_caller]
    pub fn value(&mut self, sql: &str) -> String {
        match self.query(sql).first() {
            Some(row) => cell(row, 0).to_owned(),
            None => panic!("expected a row from:\n{sql}"),
        }
    }

    /// Every row, with its columns joined by `|`.
    #[track_caller]
    pub fn rows(&mut self, sql: &str) -> Vec<String> {
        or_panic(sql, self.try_rows(sql))
    }

    #[track_caller]
    #[allow(clippy::result_large_err, reason = "tests read the error's fields directly")]
    pub fn try_rows(&mut self, sql: &str) -> Result<Vec<String>, DbError> {
        let join = |row: &SimpleQueryRow| (0..row.len()).map(|i| cell(row, i)).collect::<Vec<_>>().join("|");
        Ok(self.try_query(sql)?.iter().map(join).collect())
    }

    /// The boolean that a query returns. NULL is a failure, not false.
    #[track_caller]
    pub fn is(&mut self, sql: &str) -> bool {
        match self.value(sql).as_str() {
            "t" => true,
            "f" => false,
            other => panic!("expected a boolean, got {other} from:\n{sql}"),
        }
    }

    /// The statement's plan, without costs.
    #[track_caller]
    pub fn plan(&mut self, sql: &str) -> String {
        self.rows(&format!("EXPLAIN (COSTS OFF) {sql}")).join("\n")
    }

    /// Runs `body` in a transaction as this user. It commits, unless an error has aborted it.
    #[track_caller]
    pub fn as_user<T>(&mut self, user_id: &str, body: impl FnOnce(&mut Self) -> T) -> T {
        self.run("BEGIN");
        self.run(&format!("SELECT rbac.act_as({})", literal(user_id)));
        let result = body(self);
        self.run("COMMIT"); // the server turns this into ROLLBACK in an aborted transaction
        result
    }

    /// The notices and warnings since the last call, as psql prints them: `WARNING: …`, then any
    /// `DETAIL: …` and `HINT: …` lines.
    pub fn notices(&mut self) -> Vec<String> {
        self.notices.try_iter().map(|notice| notice.to_string()).collect()
    }

    #[track_caller]
    fn query(&mut self, sql: &str) -> Vec<SimpleQueryRow> {
        or_panic(sql, self.try_query(sql))
    }

    /// Uses the simple protocol, so every value arrives as text.
    #[track_caller]
    #[allow(clippy::result_large_err, reason = "tests read the error's fields directly")]
    fn try_query(&mut self, sql: &str) -> Result<Vec<SimpleQueryRow>, DbError> {
        let row = |message| if let SimpleQueryMessage::Row(row) = message { Some(row) } else { None };
        match self.client.simple_query(sql) {
            Ok(messages) => Ok(messages.into_iter().filter_map(row).collect()),
            Err(error) => Err(server_error(sql, &error)),
        }
    }
}

#[track_caller]
fn or_panic<T>(sql: &str, result: Result<T, DbError>) -> T {
    match result {
        Ok(value) => value,
        Err(error) => panic!("{}", report(sql, &error)),
    }
}

fn cell(row: &SimpleQueryRow, column: usize) -> &str {
    row.get(column).unwrap_or("NULL")
}

#[track_caller]
fn server_error(sql: &str, error: &postgres::Error) -> DbError {
    match error.as_db_error() {
        Some(error) => error.clone(),
        None => panic!("the connection failed: {error:?}\nSQL: {sql}"),
    }
}

fn report(sql: &str, error: &DbError) -> String {
    let context = error.where_().map(|context| format!("\nCONTEXT: {context}")).unwrap_or_default();
    format!("[{}] {error}{context}\nSQL: {sql}", error.code().code())
}

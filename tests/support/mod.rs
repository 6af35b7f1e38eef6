//! The harness for tests that talk to a real server.
//!
//! A test binary is `tests/<area>/main.rs`, and starts with `#[path = "../support/mod.rs"] mod support;`.
//! Most tests need only [`Db::new`]. One that restarts, crashes or replicates a server makes a [`Cluster`].

#![allow(dead_code, unused_imports, reason = "each test binary uses a part of the harness")]

mod citus;
mod cluster;
mod conn;
mod db;

use std::process::Command;
use std::time::{Duration, Instant};

pub use citus::{Citus, SECRET, STATE_FOR_WORKERS};
pub use cluster::{Cluster, scratch_dir, script, shared_dir};
pub use conn::Conn;
pub use db::Db;
pub use postgres::error::DbError;

/// Quotes text as an SQL string literal.
pub fn literal(text: &str) -> String {
    format!("'{}'", text.replace('\'', "''"))
}

/// Asserts that the message, the detail or the hint says something.
#[track_caller]
pub fn says(error: DbError, expected: &str) {
    assert!(error.to_string().contains(expected), "expected {expected:?} in:\n{error}");
}

/// Runs a program that has to succeed, and returns its standard output without the final newline.
#[track_caller]
pub fn output(command: &mut Command) -> String {
    let result = command.output().unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
    let stdout = String::from_utf8_lossy(&result.stdout);
    let stderr = String::from_utf8_lossy(&result.stderr);
    assert!(result.status.success(), "{command:?} failed ({})\n{stdout}{stderr}", result.status);
    stdout.trim_end_matches('\n').to_owned()
}

/// Polls until the condition holds, for at most 30 seconds.
#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(30);
    while !condition() {
        assert!(Instant::now() < deadline, "timed out waiting until {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

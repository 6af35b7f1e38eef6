//! Has a recipe serve requests, in its own language.
//!
//! A request is `{"user": id or null, "org": id}`, with a `"title"` to report an incident in that org. Its answer
//! is the SQLSTATE of an error, or else `{"may_report": bool, "incidents": [title]}`. The request `{}` counts the
//! incidents with no identity at all. Each list of requests is served in order, and all lists at the same time.

use std::path::PathBuf;
use std::process::Command;

use postgres::Client;
use serde_json::{Value, json};

use crate::recipe;
use crate::support::{Db, output, scratch_dir, script};

#[derive(Clone, Copy, Debug)]
pub enum Driver {
    SqlAlchemy,
    NodePostgres,
    Rust,
}

/// Defines a test for each driver, in a module named after the function that they call.
macro_rules! for_each_driver {
    ($test:ident) => {
        mod $test {
            use crate::drivers::Driver;

            #[test]
            fn sqlalchemy() {
                super::$test(Driver::SqlAlchemy);
            }

            #[test]
            fn node_postgres() {
                super::$test(Driver::NodePostgres);
            }

            #[test]
            fn rust() {
                super::$test(Driver::Rust);
            }
        }
    };
}
pub(crate) use for_each_driver;

pub fn installed(client: &str) -> PathBuf {
    output(script("setup-client").arg(client)).into()
}

/// A copy of a recipe, with a script of the tests and its packages. Node resolves imports from a file's own directory.
pub fn node_project(recipe: &str, script: &str) -> PathBuf {
    let dir = scratch_dir();
    let sources = [format!("recipes/{recipe}/."), format!("tests/clients/{script}")];
    output(Command::new("cp").arg("-r").args(sources).arg(&dir));
    std::os::unix::fs::symlink(installed(recipe).join("node_modules"), dir.join("node_modules")).unwrap();
    dir
}

pub fn python(db: &Db) -> Command {
    let mut command = db.command(installed("python").join("bin/python").to_str().unwrap());
    command.arg("-B").env("PYTHONPATH", "recipes/python");
    command
}

/// Runs a command of drive.py or drive.js as the role `app`.
pub fn drive(driver: Driver, db: &Db, name: &str, input: &Value) -> Value {
    let mut command = match driver {
        Driver::SqlAlchemy => {
            let mut python = python(db);
            python.arg("tests/clients/drive.py");
            python
        }
        Driver::NodePostgres => {
            let mut node = db.command("node");
            node.arg(node_project("node", "drive.js").join("drive.js"));
            node
        }
        Driver::Rust => unreachable!("the Rust recipe runs in this process"),
    };
    serde_json::from_str(&output(command.env("PGUSER", "app").arg(name).arg(input.to_string()))).unwrap()
}

pub fn serve(driver: Driver, db: &Db, lists: &[Vec<Value>]) -> Vec<Vec<Value>> {
    if !matches!(driver, Driver::Rust) {
        return serde_json::from_value(drive(driver, db, "serve", &json!(lists))).unwrap();
    }
    let serve_list = |requests: &[Value]| {
        let mut conn = db.connect("app");
        let code = |error: postgres::Error| json!(error.code().expect("an error of the server's").code());
        requests.iter().map(|request| answer(&mut conn.client, request).unwrap_or_else(code)).collect()
    };
    std::thread::scope(|scope| {
        let threads: Vec<_> = lists.iter().map(|requests| scope.spawn(|| serve_list(requests))).collect();
        threads.into_iter().map(|thread| thread.join().unwrap()).collect()
    })
}

fn answer(client: &mut Client, request: &Value) -> Result<Value, postgres::Error> {
    let Some(org) = request["org"].as_i64() else {
        return Ok(json!(client.query_typed("SELECT count(*) FROM incidents", &[])?[0].get::<_, i64>(0)));
    };
    let mut transaction = recipe::begin_as(client, request["user"].as_str())?;
    if let Some(title) = request["title"].as_str() {
        recipe::report_incident(&mut transaction, org, title)?;
    }
    let may_report = recipe::may_report(&mut transaction, org)?;
    let incidents = recipe::list_incidents(&mut transaction)?;
    transaction.commit()?;
    Ok(json!({"may_report": may_report, "incidents": incidents}))
}

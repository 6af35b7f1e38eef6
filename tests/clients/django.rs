//! The Django recipe, with the roles that docs/frameworks.md gives it.

use std::process::Command;

use serde_json::{Value, json};

use crate::drivers::installed;
use crate::migrator_db;
use crate::support::{Db, output};

fn prepared_db() -> Db {
    let db = migrator_db();
    db.root().run(&format!(
        "SELECT rbac.trust('app', 'app'); ALTER DATABASE {0} SET rbac.no_identity = error;
         ALTER ROLE migrator IN DATABASE {0} SET rbac.no_identity = system",
        db.name()
    ));
    db
}

fn python(db: &Db, role: &str) -> Command {
    let mut command = db.command(installed("django").join("bin/python").to_str().unwrap());
    let settings = [("DJANGO_SETTINGS_MODULE", "incidents.settings"), ("SECRET_KEY", "for tests")];
    command.arg("-B").envs(settings).env("PYTHONPATH", "recipes/django").env("PGUSER", role);
    command
}

fn manage(db: &Db, role: &str, arguments: &str) -> Command {
    let mut command = python(db, role);
    command.args(["-m", "django"]).args(arguments.split(' '));
    command
}

#[test]
fn requests_and_management_commands_see_what_they_should() {
    let db = prepared_db();
    for arguments in ["migrate", "makemigrations --check", "loaddata two_orgs"] {
        output(&mut manage(&db, "migrator", arguments));
    }
    assert_eq!(db.root().rows("SELECT problem FROM rbac.doctor() WHERE severity = 'error'"), [""; 0]);
    let dumped: Vec<Value> =
        serde_json::from_str(&output(&mut manage(&db, "migrator", "dumpdata incidents"))).unwrap();
    assert_eq!(dumped.len(), 7);
    let refused = manage(&db, "app", "dumpdata incidents").output().unwrap();
    assert!(
        !refused.status.success() && String::from_utf8_lossy(&refused.stderr).contains("No identity is set")
    );

    let (requests, expected): (Vec<_>, Vec<_>) = [
        (json!(["vic", "/incidents"]), json!("disk full;")),
        (json!(["zoe", "/incidents.txt"]), json!("slow login;")),
        (json!([null, "/incidents"]), json!("")),
        (json!(["vic", "/orgs/1/incidents", "x"]), json!(403)),
        (json!(["olga", "/orgs/1/incidents", "new"]), json!(201)),
        (json!(["vic", "/incidents/1", "x"]), json!(403)),
        (json!(["zoe", "/incidents/1", "x"]), json!(404)),
        (json!(["olga", "/incidents/1", "disk fine"]), json!(204)),
        (json!(["vic", "/orgs/1/close", ""]), json!(403)),
        (json!(["vic", "/incidents"]), json!("disk fine;new;")),
        (json!(["olga", "/orgs/1/close", ""]), json!(204)),
    ]
    .into_iter()
    .unzip();
    let answers =
        output(python(&db, "app").arg("tests/clients/drive_django.py").arg(json!(requests).to_string()));
    assert_eq!(answers.parse::<Value>().unwrap(), json!(expected));
    assert_eq!(db.root().rows("SELECT user_id, scope FROM rbac.bindings"), ["3|org/2"]);
}

#[test]
fn an_apps_own_tests_get_a_database_fixtures_and_a_flush() {
    let (template, db) = (Db::new(), Db::empty(""));
    template.root().run(&format!(
        "CREATE ROLE tester LOGIN CREATEDB; ALTER ROLE tester SET rbac.no_identity = system;
         SELECT rbac.trust('tester', 'admin'), rbac.trust('app', 'app'); ALTER DATABASE {} OWNER TO tester",
        template.name()
    ));
    let result =
        manage(&db, "tester", "test incidents").env("TEST_TEMPLATE", template.name()).output().unwrap();
    let printed = String::from_utf8_lossy(&result.stderr);
    assert!(result.status.success() && printed.contains("Ran 8 tests"), "{printed}");
}

//! Databases and clients that do not use UTF-8.

use crate::fixture::{Fixture, NOTES};
use crate::support::Db;

#[test]
fn a_latin1_database_is_refused_with_the_reason() {
    let db = Db::empty("ENCODING 'LATIN1' LOCALE 'C'");
    let error = db.root().fails("CREATE EXTENSION pg_rbac", "0A000");
    assert_eq!(error.message(), "pg_rbac needs a UTF8 database, and this one is LATIN1");
    assert!(error.hint().unwrap().contains("ENCODING 'UTF8'"));
    assert_eq!(db.root().value("SELECT count(*) FROM pg_namespace WHERE nspname LIKE 'rbac%'"), "0");
}

fn sql_ascii() -> (Db, Fixture) {
    let db = Db::empty("ENCODING 'SQL_ASCII' LOCALE 'C'");
    db.root().run("CREATE EXTENSION pg_rbac");
    let fixture = Fixture::load(&db);
    (db, fixture)
}

#[test]
fn a_sql_ascii_database_works_and_restores_into_utf8() {
    let ((db, fixture), utf8) = (sql_ascii(), Db::empty(""));
    assert_eq!(db.connect("app").as_user("Zoë O'Neil", |c| c.rows(NOTES)), ["1"]);
    let before = fixture.everything(&db);
    crate::backup::copy(&db, &[], &utf8, None);
    fixture.assert_survived(&before, &db);
    fixture.assert_survived(&before, &utf8);
}

#[test]
fn bytes_that_are_not_utf8_are_refused_in_a_sql_ascii_database() {
    let (db, _) = sql_ascii();
    let mut root = db.root();
    for call in [
        r"act_as(E'Zo\xeb')",
        r"grant_role(E'Zo\xeb', 'viewer', 'org/1')",
        r"create_scope(E'folder/\xeb', 'org/1')",
    ] {
        let error = root.try_run(&format!("SELECT rbac.{call}")).expect_err(call);
        assert!(
            error.code().code().starts_with("22") && error.message().contains("UTF"),
            "{call}: {error:?}"
        );
    }
}

#[test]
fn a_latin1_client_names_the_same_user_as_a_utf8_one() {
    let db = Db::new();
    Fixture::load(&db);
    let script = crate::support::scratch_dir().join("latin1.sql");
    std::fs::write(&script, b"BEGIN; SELECT rbac.act_as('Zo\xeb O''Neil') IS NULL; SELECT id FROM notes")
        .unwrap();
    let mut psql = db.command("psql");
    psql.env("PGCLIENTENCODING", "LATIN1").args(["-XqAt", "-U", "app", "-f"]).arg(script);
    assert_eq!(crate::support::output(&mut psql), "f\n1");
}

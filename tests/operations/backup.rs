//! pg_dump, and the ways to restore what it writes.

use crate::fixture::{Fixture, NOTES};
use crate::support::{Db, output, scratch_dir};

pub const OPEN_DEFAULTS: &str = "
    ALTER DEFAULT PRIVILEGES GRANT ALL ON SCHEMAS TO PUBLIC, stranger;
    ALTER DEFAULT PRIVILEGES GRANT ALL ON TYPES TO PUBLIC, stranger;
    ALTER DEFAULT PRIVILEGES GRANT ALL ON FUNCTIONS TO PUBLIC, stranger;
    ALTER DEFAULT PRIVILEGES GRANT SELECT, INSERT, UPDATE, DELETE ON TABLES TO PUBLIC, stranger";

/// Restores a dump as a script, or with `restore_options` through pg_restore.
pub fn copy(source: &Db, dump_options: &[&str], target: &Db, restore_options: Option<&[&str]>) {
    let file = scratch_dir().join("dump");
    output(source.command("pg_dump").args(dump_options).arg("--no-sync").arg("--file").arg(&file));
    match restore_options {
        None => output(target.command("psql").args(["-Xq", "-v", "ON_ERROR_STOP=1", "-f"]).arg(&file)),
        Some(options) => output(
            target
                .command("pg_restore")
                .args(["--exit-on-error", "-d", target.name()])
                .args(options)
                .arg(&file),
        ),
    };
}

fn assert_round_trip(dump_options: &[&str], target: &Db, restore_options: Option<&[&str]>) {
    let source = Db::new();
    let fixture = Fixture::load(&source);
    copy(&source, dump_options, target, restore_options);
    fixture.assert_survived(&fixture.everything(&source), target);
}

#[test]
fn a_plain_dump_restores_everything() {
    assert_round_trip(&[], &Db::empty(""), None);
}

#[test]
fn a_custom_dump_restores_everything_in_one_transaction() {
    assert_round_trip(&["-Fc"], &Db::empty(""), Some(&["--single-transaction"]));
}

#[test]
fn a_parallel_dump_restores_everything_in_parallel() {
    assert_round_trip(&["-Fd", "-j4"], &Db::empty(""), Some(&["-j4"]));
}

#[test]
fn a_restore_with_clean_replaces_a_database_that_is_in_use() {
    let target = Db::new();
    Fixture::load(&target);
    assert_round_trip(&["-Fc"], &target, Some(&["--clean", "--if-exists"]));
}

#[test]
fn a_backup_role_that_is_no_superuser_dumps_everything() {
    let target = Db::empty("");
    target.root().run("CREATE ROLE backup LOGIN BYPASSRLS IN ROLE pg_read_all_data");
    assert_round_trip(&["-Fc", "-U", "backup"], &target, Some(&[]));
    target.connect("backup").fails("SELECT rbac.act_as('alice')", "42501");
}

#[test]
fn a_backup_role_without_bypassrls_fails_instead_of_dumping_no_rows() {
    let db = Db::new();
    Fixture::load(&db);
    db.root().run("CREATE ROLE weak_backup LOGIN IN ROLE pg_read_all_data");
    let result = db.command("pg_dump").args(["-U", "weak_backup"]).output().unwrap();
    assert!(!result.status.success());
    assert!(String::from_utf8_lossy(&result.stderr).contains("row-level security"));
}

#[test]
fn default_privileges_of_the_target_confer_no_trust_and_open_no_state() {
    let target = Db::empty("");
    target.root().run(OPEN_DEFAULTS);
    assert_round_trip(&[], &target, None);
    let opened = "SELECT relname FROM pg_class WHERE relnamespace = 'rbac_internal'::regnamespace
                  AND relkind IN ('r', 'v') AND has_table_privilege('stranger', oid, 'SELECT, INSERT, UPDATE, DELETE')";
    assert_eq!(target.root().rows(opened), [""; 0]);
}

#[test]
fn a_copy_of_a_copy_keeps_trust() {
    let (source, first, second) = (Db::new(), Db::empty(""), Db::empty(""));
    let fixture = Fixture::load(&source);
    copy(&source, &[], &first, None);
    copy(&first, &[], &second, None);
    fixture.assert_survived(&fixture.everything(&source), &second);
}

#[test]
fn a_restore_without_privileges_trusts_nobody() {
    let (source, target) = (Db::new(), Db::empty(""));
    Fixture::load(&source);
    copy(&source, &["-Fc"], &target, Some(&["--no-privileges", "--no-owner", "--no-comments"]));
    let mut app = target.connect("app");
    app.fails("SELECT rbac.act_as('carol')", "42501");
    target.root().run("SELECT rbac.trust('app', 'app'); GRANT SELECT ON notes TO app");
    assert_eq!(app.as_user("carol", |c| c.rows(NOTES)), ["3"]);
}

#[test]
fn a_dump_of_the_schema_alone_is_closed_until_the_migrations_calls_are_repeated() {
    let (source, target) = (Db::new(), Db::empty(""));
    Fixture::load(&source);
    copy(&source, &["--schema-only"], &target, None);
    target.root().run("INSERT INTO events VALUES (1, 1, 2024)");
    assert_eq!(target.root().value("SELECT count(*) FROM rbac.bindings"), "0");
    target.connect("app").as_user("alice", |c| c.fails("SELECT FROM events", "42704"));
    assert!(target.root().is("SELECT count(*) > 0 FROM rbac.doctor() WHERE object = 'table public.events'"));

    target.root().run(&format!(
        r#"SELECT rbac.apply({});
           SELECT rbac.create_role_type('"The App"."Rank"');
           SELECT rbac.track_scopes('"The App"."Org''s"', 'org', 'Org Id');
           SELECT rbac.track_members('members', 'login', 'rank', 'org', 'org_id');
           SELECT rbac.protect('events', 'event', 'org', 'org_id');
           INSERT INTO "The App"."Org's" VALUES (1);
           INSERT INTO members VALUES ('alice', 1, 'owner')"#,
        source.root().value("SELECT quote_literal(rbac.export())")
    ));
    let mut app = target.connect("app");
    assert_eq!(app.as_user("alice", |c| c.rows("SELECT id FROM events")), ["1"]);
    assert!(app.as_user("bob", |c| c.rows("SELECT id FROM events")).is_empty());
}

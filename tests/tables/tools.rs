//! The statements that maintenance tools send.

use crate::fixture::{App, EVERYONE};
use crate::support::{Db, output, says, scratch_dir};

const OWN_TABLES: &str =
    "SELECT oid::regclass FROM pg_class WHERE relnamespace = 'rbac_internal'::regnamespace AND relkind = 'r'";

#[test]
fn a_tool_that_follows_a_table_by_a_trigger_as_pg_repack_does_is_refused_on_ours_only() {
    let mut t = App::new();
    let follow = |table: &str| {
        format!(
            "CREATE TRIGGER repack_trigger AFTER INSERT OR DELETE OR UPDATE ON {table} FOR EACH ROW EXECUTE FUNCTION log_row();
             ALTER TABLE {table} ENABLE ALWAYS TRIGGER repack_trigger"
        )
    };
    t.root.run("CREATE FUNCTION log_row() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NULL; END'");
    for table in t.root.rows(OWN_TABLES) {
        says(t.db.root().fails(&follow(&table), "55000"), "--exclude-extension pg_rbac");
        says(t.root.fails(&format!("ALTER TABLE {table} SET UNLOGGED"), "55000"), "cannot be unlogged");
    }
    t.root.run(&format!(
        "{}; {}; DROP TRIGGER repack_trigger ON members",
        follow("members"),
        follow("notes")
    ));
    assert_eq!((t.root.notices(), t.problems()), (vec![], "".into()));
}

#[test]
fn open_connections_follow_what_is_run_on_every_table() {
    let mut t = App::new();
    for maintenance in [
        "VACUUM FULL {}",
        "REINDEX TABLE CONCURRENTLY {}",
        "VACUUM (FREEZE, ANALYZE) {}",
        "CLUSTER {} USING {key}_pkey",
        "ALTER TABLE {} ENABLE ROW LEVEL SECURITY",
    ] {
        for table in t.root.rows(OWN_TABLES) {
            t.root.run(
                &maintenance.replace("{key}", &table.replace("rbac_internal.", "")).replace("{}", &table),
            );
        }
        t.value("ann", "SELECT rbac.remove_member('bob', 'org/1')");
        assert_eq!([t.notes("bob"), t.notes("ann")], ["", "10"], "{maintenance}");
        t.owner.run("INSERT INTO members VALUES (1, 'bob', 'viewer')");
        assert_eq!(t.notes("bob"), "10", "{maintenance}");
    }
}

#[test]
fn what_an_old_snapshot_reads_from_a_rewritten_table_is_not_cached_beyond_it() {
    let mut t = App::new();
    t.app.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT rbac.act_as('bob')");
    t.root.run(
        "CREATE TEMP TABLE kept AS TABLE rbac_internal.bindings; TRUNCATE rbac_internal.bindings;
                INSERT INTO rbac_internal.bindings TABLE kept",
    );
    assert_eq!(t.app.rows("SELECT rbac.can('note.read', 'org/1'); COMMIT"), ["f"]);
    assert_eq!(t.notes("bob"), "10");
}

#[test]
fn a_job_that_drops_the_partitions_that_look_empty_as_pg_partman_does_loses_no_row() {
    const UNDO: &str = "
        DO $$ BEGIN
            WITH moved AS (DELETE FROM part RETURNING *) INSERT INTO flat TABLE moved;
            IF (SELECT min(org_id) FROM part) IS NULL THEN ALTER TABLE logs DETACH PARTITION part; DROP TABLE part; END IF;
        END $$";
    let mut t = App::new();
    t.owner.run(
        "CREATE TABLE logs (org_id bigint) PARTITION BY LIST (org_id); CREATE TABLE part PARTITION OF logs DEFAULT; CREATE TABLE flat (LIKE logs);
         INSERT INTO logs VALUES (1), (2), (NULL); SELECT rbac.protect('logs', 'note', 'org', 'org_id')",
    );
    let setting = |value: &str| {
        format!("ALTER ROLE migrator IN DATABASE {} SET rbac.no_identity = {value}", t.db.name())
    };
    t.root.run(&setting("error"));
    t.db.connect("migrator").fails(UNDO, "42501");
    t.root.run(&setting("system"));
    t.db.connect("migrator").run(UNDO);
    assert_eq!(t.root.value("SELECT count(*) FROM flat"), "3");
}

fn restore(source: &Db, dump_options: &[&str], target: &Db, options: &[&str]) {
    let file = scratch_dir().join("dump");
    output(source.command("pg_dump").args(["-Fc", "--no-sync", "--file"]).arg(&file).args(dump_options));
    let result =
        target.command("pg_restore").args(["-d", target.name()]).args(options).arg(&file).output().unwrap();
    assert_eq!(
        (result.status.success(), String::from_utf8_lossy(&result.stderr).as_ref()),
        (true, ""),
        "{options:?}"
    );
}

#[test]
fn a_restore_fills_materialized_views_and_warns_of_nothing() {
    let mut t = App::new();
    t.owner.run(
        "SELECT rbac.act_as_system(); CREATE MATERIALIZED VIEW totals AS SELECT count(*) FROM notes; REVOKE ALL ON totals FROM app;
         ALTER TABLE notes ADD FOREIGN KEY (org_id) REFERENCES orgs",
    );
    let target = Db::empty("");
    t.owner.run("SELECT rbac.accept_finding('table public.members', 'a public directory')");
    for options in [
        &[][..],
        &["--clean", "--if-exists"],
        &["--clean", "--if-exists", "--single-transaction"],
        &["--clean", "--if-exists", "-j2"],
    ] {
        restore(&t.db, &[], &target, options);
        assert_eq!(target.root().rows("TABLE totals; SELECT * FROM rbac.doctor()"), ["2"]);
        assert_eq!(target.connect("app").as_user("bob", |app| app.rows(crate::fixture::NOTES)), ["10"]);
    }
}

#[test]
fn a_restore_of_the_data_alone_can_turn_the_triggers_off() {
    let mut t = App::new();
    // These are then loaded after pg_rbac's own tables.
    t.owner.run("CREATE SCHEMA zoo; ALTER TABLE orgs SET SCHEMA zoo; ALTER TABLE members SET SCHEMA zoo");
    let target = Db::empty("");
    restore(&t.db, &[], &target, &["--schema-only"]);
    restore(&t.db, &[], &target, &["--data-only", "--disable-triggers"]);
    t.root = target.root();
    assert_eq!([t.bindings(), t.problems()], [EVERYONE, ""]);
}

#[test]
fn a_data_only_dump_without_our_rows_seeds_a_migrated_database() {
    let (source, mut target) = (App::new(), App::new());
    target.migrate("TRUNCATE notes, members, orgs");
    assert_eq!(target.bindings(), "");
    restore(
        &source.db,
        &["--data-only", "--exclude-table-data", "rbac_internal.*"],
        &target.db,
        &["--single-transaction"],
    );
    target.both_say(EVERYONE);
    assert_eq!([target.notes("bob"), target.notes("zoe"), target.problems()], ["10", "20", ""]);
}

//! The app's own schema changes.

use crate::fixture::{App, MODEL, apply, says};

#[track_caller]
fn is_healthy(t: &mut App) {
    assert_eq!(t.root.rows("SELECT * FROM rbac.doctor()"), [""; 0]);
}

#[test]
fn tables_and_columns_can_be_renamed_and_moved() {
    let mut t = App::new();
    t.root.run(
        "CREATE SCHEMA moved; GRANT USAGE ON SCHEMA moved TO app; ALTER TABLE projects SET SCHEMA moved; ALTER TABLE moved.projects RENAME TO work;
         ALTER TABLE moved.work RENAME org_id TO \"Tenant\"; ALTER TABLE moved.work RENAME id TO key; ALTER TABLE notes RENAME org_id TO tenant",
    );
    assert_eq!(t.value("adam", "INSERT INTO moved.work VALUES (13, 1) RETURNING key"), "13");
    assert_eq!((t.can("vic", "note.read", "project/13"), t.notes("zoe")), (true, "4".into()));
    is_healthy(&mut t);
}

#[test]
fn a_renamed_label_column_keeps_its_label() {
    let mut t = App::new();
    t.root.run(
        "SELECT rbac.protect('notes', 'note', 'org', 'org_id', '{env}'), rbac.grant_role('nat', 'viewer', 'org/1', selector => 'env!=prod');
         ALTER TABLE notes RENAME env TO stage; SELECT rbac.protect('notes', 'note', 'org', 'org_id', '{stage}')",
    );
    assert_eq!(t.notes("nat"), "2 3");
}

#[test]
fn a_columns_type_can_change_within_its_kind() {
    let mut t = App::new();
    t.root.run("SELECT rbac.protect('notes', 'note', 'org', 'org_id', '{owner}'), rbac.protect_column('notes', 'pinned', 'note.pin')");
    t.root.run("ALTER TABLE notes ALTER org_id TYPE integer, ALTER owner TYPE varchar(20), ALTER pinned TYPE int USING 0; ALTER TABLE projects ALTER org_id TYPE int");
    says(t.root.fails("ALTER TABLE notes ALTER org_id TYPE text", "22023"), "cannot hold the ids");
    t.app.fails("ALTER TABLE notes ALTER org_id TYPE bigint", "42501");
    t.fails("ed", "UPDATE notes SET pinned = 1", "42501");
    assert_eq!(t.notes("zoe"), "4");
    is_healthy(&mut t);
}

#[test]
fn dropping_a_needed_column_takes_cascade_and_closes_the_table() {
    let mut t = App::new();
    t.root.run("SELECT rbac.protect_column('notes', 'pinned', 'note.pin'), rbac.grant_role('pat', 'pinner', 'org/1'); ALTER TABLE notes DROP pinned, DROP env");
    assert_eq!(t.value("pat", "UPDATE notes SET body = 'x' RETURNING id"), "");
    is_healthy(&mut t);
    t.root.fails("ALTER TABLE notes DROP org_id", "2BP01");
    t.root.fails("ALTER TABLE projects DROP org_id", "2BP01");
    t.root.run("ALTER TABLE notes DROP org_id CASCADE; ALTER TABLE projects DROP org_id CASCADE");
    t.root.fails("INSERT INTO projects VALUES (13)", "55000");
    assert_eq!([t.notes("olga"), t.value("vic", "SELECT id FROM projects ORDER BY 1")], ["", "11 12"]);
}

#[test]
fn a_dropped_table_leaves_nothing_that_holds_the_model_back() {
    let mut t = App::new();
    t.root.run("DROP TABLE notes; DROP TABLE projects; SELECT rbac.drop_scope(scope) FROM rbac.scopes WHERE depth = 2");
    let without_projects: Vec<&str> =
        MODEL.lines().filter(|line| !line.starts_with("  project: {")).collect();
    assert_eq!(t.root.rows(&apply(&without_projects.join("\n"))), ["drop scope type project"]);
    is_healthy(&mut t);
}

#[test]
fn every_migration_replays_in_one_transaction_and_again() {
    let db = crate::support::Db::empty("");
    let migration = format!(
        "CREATE EXTENSION IF NOT EXISTS pg_rbac; {}; CREATE TABLE IF NOT EXISTS orgs (id bigint PRIMARY KEY); INSERT INTO orgs VALUES (1) ON CONFLICT DO NOTHING;
         SELECT rbac.track_scopes('orgs', 'org'); SELECT rbac.protect('orgs', 'org', 'org', 'id');
         SELECT rbac.bootstrap('olga', 'owner', 'org/1'), rbac.trust('app', 'app'); GRANT SELECT ON orgs TO app",
        apply(MODEL)
    );
    let mut root = db.root();
    root.run(&format!("BEGIN; {migration}; ROLLBACK; BEGIN; {migration}; COMMIT"));
    let entries = root.value("SELECT count(*) FROM rbac.audit_log");
    root.run(&migration);
    assert_eq!(root.value("SELECT count(*) FROM rbac.audit_log"), entries);
    assert_eq!(db.connect("app").as_user("olga", |app| app.rows("TABLE orgs")), ["1"]);
}

//! DROP EXTENSION.

use crate::fixture::{Fixture, NOTES, PROJECT};
use crate::support::Db;

#[test]
fn the_extension_is_not_dropped_from_under_protected_tables_by_accident() {
    let db = Db::new();
    Fixture::load(&db);
    db.root().fails("DROP EXTENSION pg_rbac", "2BP01");
    assert_eq!(db.connect("app").as_user("carol", |c| c.rows(NOTES)), ["3"]);
}

#[test]
fn dropping_it_with_cascade_leaves_protected_tables_closed() {
    let db = Db::new();
    Fixture::load(&db);
    let (mut root, mut app) = (db.root(), db.connect("app"));
    let prepared = app.client.prepare(NOTES).unwrap();
    assert_eq!(app.as_user("carol", |c| c.client.query(&prepared, &[]).unwrap().len()), 1);

    root.run("DROP EXTENSION pg_rbac CASCADE");
    assert!(app.client.query(&prepared, &[]).unwrap().is_empty());
    for conn in [&mut app, &mut db.connect("app"), &mut db.connect("migrator")] {
        for table in ["notes", "events", r#""events 2024""#, "events_2025_all", r#""The App"."Org's""#] {
            let count = format!("SELECT count(*) FROM {table}");
            assert_eq!(conn.value(&count), "0", "{table}");
            assert!(conn.rows(&format!("DELETE FROM {table} RETURNING 1")).is_empty(), "{table}");
            assert_ne!(root.value(&count), "0", "{table}");
        }
        conn.fails("INSERT INTO notes (id) VALUES (9)", "42501");
    }
    assert_eq!(root.value("SELECT count(*) FROM members"), "4");
}

#[test]
fn a_connection_that_outlives_the_extension_sees_no_old_grant_or_trust() {
    let db = Db::new();
    let fixture = Fixture::load(&db);
    let (mut root, mut app) = (db.root(), db.connect("app"));
    fixture.decisions(&mut app);
    assert!(root.is("SELECT rbac.user_can('alice', 'note.read', 'org/1')"));
    let model = root.value("SELECT quote_literal(rbac.export())");

    root.run("DROP EXTENSION pg_rbac CASCADE; CREATE EXTENSION pg_rbac");
    app.fails("SELECT rbac.act_as('alice')", "42501");
    app.fails(&format!("SELECT rbac.act_as_key('{}')", fixture.key), "28000");
    root.fails("SELECT rbac.user_can('alice', 'note.read', 'org/1')", "42704");

    root.run(&format!(
        r#"SELECT rbac.apply({model}), rbac.trust('app', 'app');
           SELECT rbac.create_scope('org/1'), rbac.create_scope('project/{PROJECT}', 'org/1');
           SELECT rbac.protect('notes', 'note', 'project', 'a.b "c"'), rbac.grant_role('erin', 'viewer', 'org/1')"#
    ));
    for user in ["alice", "gina", "sam"] {
        assert!(app.as_user(user, |c| c.rows(NOTES)).is_empty(), "{user}");
        assert!(!root.is(&format!("SELECT rbac.user_can('{user}', 'note.read', 'org/1')")), "{user}");
    }
    assert_eq!(app.as_user("erin", |c| c.rows(NOTES)), ["1", "2"]);
}

#[test]
fn a_drop_that_is_rolled_back_changes_nothing() {
    let db = Db::new();
    let fixture = Fixture::load(&db);
    let (mut root, before) = (db.root(), fixture.everything(&db));
    root.run(
        "BEGIN; DROP EXTENSION pg_rbac CASCADE; CREATE EXTENSION pg_rbac; SELECT rbac.export(); ROLLBACK",
    );
    assert!(root.is("SELECT rbac.user_can('alice', 'note.read', 'org/1')"));
    fixture.assert_survived(&before, &db);
}

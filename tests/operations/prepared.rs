//! Two-phase commit. A prepared transaction's name is shared by the whole server, so each uses its database's.

use crate::fixture::{Fixture, NOTES};
use crate::support::{Conn, Db};

/// Whether Bob and Erin see any note.
fn readers(conn: &mut Conn) -> [bool; 2] {
    ["bob", "erin"].map(|user| !conn.as_user(user, |c| c.rows(NOTES)).is_empty())
}

#[test]
fn a_prepared_change_counts_only_once_it_is_committed_by_any_connection() {
    let db = Db::new();
    Fixture::load(&db);
    let (mut root, mut connections) = (db.root(), [db.connect("app"), db.connect("app")]);
    let entries = "SELECT count(*) FROM rbac.audit_log";
    let (mut member, mut outsider) = ("bob", "erin");
    for (ending, finisher) in [("ROLLBACK", 0), ("ROLLBACK", 1), ("COMMIT", 0), ("COMMIT", 1)] {
        let (before, logged) = (readers(&mut connections[1]), root.value(entries));
        let [preparer, _] = &mut connections;
        preparer.run(&format!(
            "BEGIN; SELECT rbac.act_as('alice');
             SELECT rbac.remove_member('{member}', 'org/1'), rbac.grant_role('{outsider}', 'viewer', 'org/1')"
        ));
        // This fills the cache with what may never be committed.
        assert!(preparer.is(&format!("SELECT rbac.user_can('{outsider}', 'note.read', 'org/1')")));
        assert!(!preparer.is(&format!("SELECT rbac.user_can('{member}', 'note.read', 'org/1')")));
        preparer.run(&format!("PREPARE TRANSACTION '{}'", db.name()));
        assert_eq!(preparer.value("SELECT rbac.current_user_id()"), "NULL");
        assert_eq!(connections.each_mut().map(readers), [before; 2], "while prepared");

        connections[finisher].run(&format!("{ending} PREPARED '{}'", db.name()));
        let committed = ending == "COMMIT";
        let after = before.map(|reads| reads != committed);
        assert_eq!(connections.each_mut().map(readers), [after; 2], "{ending} on connection {finisher}");
        assert_eq!(root.value(entries) != logged, committed);
        if committed {
            (member, outsider) = (outsider, member);
        }
    }
}

#[test]
fn a_prepared_change_holds_up_only_the_writers_of_its_tenant() {
    let db = Db::new();
    Fixture::load(&db);
    let mut root = db.root();
    root.run(&format!(
        "BEGIN; SELECT rbac.grant_role('erin', 'viewer', 'org/1'); PREPARE TRANSACTION '{}'",
        db.name()
    ));
    root.run("SET lock_timeout = '200ms'");
    root.fails("SELECT rbac.grant_role('fred', 'viewer', 'org/1')", "55P03");
    assert!(root.is("SELECT rbac.grant_role('fred', 'viewer', 'org/2')"));
    root.run(&format!("COMMIT PREPARED '{}'", db.name()));
    assert!(root.is("SELECT rbac.grant_role('fred', 'viewer', 'org/1')"));
}

#[test]
fn a_prepared_model_change_reaches_every_cache_when_it_commits() {
    let db = Db::new();
    Fixture::load(&db);
    let (mut migrator, mut app) = (db.connect("migrator"), db.connect("app"));
    for (ending, bob_reads) in [("ROLLBACK", true), ("COMMIT", false)] {
        migrator.run(&format!(
            r#"BEGIN; SELECT rbac.apply(jsonb_set(rbac.export(), '{{roles,viewer,permissions}}', '["org.read"]'));
               SELECT rbac.user_can('bob', 'note.read', 'org/1'); PREPARE TRANSACTION '{}'"#,
            db.name()
        ));
        assert_eq!([&mut migrator, &mut app].map(readers), [[true, false]; 2]);
        db.root().run(&format!("{ending} PREPARED '{}'", db.name()));
        assert_eq!([&mut migrator, &mut app].map(readers), [[bob_reads, false]; 2]);
    }
}

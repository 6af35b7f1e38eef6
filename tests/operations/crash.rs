//! Recovery after the server is killed.

use std::sync::Mutex;

use crate::fixture::{Fixture, NOTES};
use crate::support::{Cluster, Conn, wait_until};

/// Passes an org to one new member after another until the server dies, and notes each commit that was confirmed.
/// Two such writers share an org, so that one is often refused.
fn pass_ownership(mut app: Conn, name: &str, org: u32, confirmed: &Mutex<Vec<String>>) {
    for number in 0..10_000 {
        let heir = format!("heir {name} {number}");
        let sql = format!(
            "SELECT rbac.act_as(login) FROM members WHERE org_id = {org} AND rank = 'owner';
             INSERT INTO \"The App\".\"user\" VALUES ('{heir}');
             SELECT rbac.grant_role('{heir}', 'viewer', 'org/{org}');
             SELECT rbac.transfer_role('owner', '{heir}', 'org/{org}', 'admin')"
        );
        match app.client.batch_execute(&sql).map_err(|error| error.as_db_error().cloned()) {
            Ok(()) => confirmed.lock().unwrap().push(heir),
            Err(Some(error)) if error.code().code() == "42501" => {}
            Err(Some(error)) if error.severity() == "ERROR" => panic!("{error}"),
            Err(_) => return,
        }
    }
}

fn assert_consistent(root: &mut Conn, confirmed: &[String]) {
    let bound = root.rows("SELECT user_id FROM rbac.bindings WHERE user_id LIKE 'heir %' ORDER BY 1");
    assert_eq!(confirmed.iter().find(|heir| !bound.contains(heir)), None, "a confirmed commit was lost");
    for (action, role) in [("grant_role", "viewer"), ("transfer_role", "owner")] {
        let logged = format!(
            "SELECT target FROM rbac.audit_log
             WHERE action = '{action}' AND target LIKE 'heir %' AND after #>> '{{bindings,0,role}}' = '{role}' ORDER BY 1"
        );
        assert_eq!(root.rows(&logged), bound, "{action}");
    }
    assert_eq!(
        root.rows("SELECT scope FROM rbac.bindings WHERE role = 'owner' ORDER BY 1"),
        ["org/1", "org/2"]
    );
    assert_eq!(
        root.rows(r#"SELECT login COLLATE "C", rank::text, 'org/' || org_id FROM members ORDER BY 1"#),
        root.rows("SELECT user_id, role, scope FROM rbac.bindings WHERE scope LIKE 'org/%' AND user_id IS NOT NULL ORDER BY 1"),
    );
    // The library maintains its indexes itself.
    root.run(
        "SELECT bt_index_parent_check(oid, heapallindexed => true) FROM pg_class
         WHERE relnamespace = 'rbac_internal'::regnamespace AND relkind = 'i'",
    );
}

#[test]
fn committed_changes_and_their_audit_entries_survive_a_kill() {
    let cluster = Cluster::new();
    let db = cluster.db();
    Fixture::load(&db);
    db.root().run("CREATE EXTENSION amcheck");
    let findings = db.root().rows("SELECT * FROM rbac.doctor()");
    let confirmed = Mutex::new(Vec::new());
    for round in 1..=3 {
        let enough = confirmed.lock().unwrap().len() + 30;
        std::thread::scope(|threads| {
            for writer in 0..4 {
                let (app, confirmed) = (db.connect("app"), &confirmed);
                threads.spawn(move || {
                    pass_ownership(app, &format!("{round}.{writer}"), 1 + writer % 2, confirmed)
                });
            }
            wait_until("the writers are under way", || confirmed.lock().unwrap().len() >= enough);
            cluster.kill();
        });
        cluster.start();
        assert_eq!(cluster.log().matches("automatic recovery in progress").count(), round);
        assert_consistent(&mut db.root(), &confirmed.lock().unwrap());
    }
    assert_eq!(db.root().rows("SELECT * FROM rbac.doctor()"), findings);
}

#[test]
fn a_kill_undoes_an_open_change_and_keeps_a_prepared_one() {
    let cluster = Cluster::new();
    let db = cluster.db();
    let fixture = Fixture::load(&db);
    let before = fixture.everything(&db);
    let mut open = db.root();
    open.run("BEGIN; SELECT rbac.grant_role('nobody', 'admin', 'org/1')");
    db.root()
        .run("BEGIN; SELECT rbac.revoke_role('dave', 'viewer', 'org/2'); PREPARE TRANSACTION 'revocation'");
    cluster.kill();
    cluster.start();

    crate::assert_same("recovery changed something", &before, &fixture.everything(&db));
    let mut app = db.connect("app");
    assert_eq!(app.as_user("dave", |c| c.rows(NOTES)), ["3"]);
    db.root().run("COMMIT PREPARED 'revocation'");
    assert!(app.as_user("dave", |c| c.rows(NOTES)).is_empty());
}

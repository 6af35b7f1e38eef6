//! Indirect routes to a right or past an invariant, each in its smallest form.

use crate::company::{self, Rules};
use crate::support::{Conn, Db};

fn company(db: &Db) -> Conn {
    db.root().run(&company::setup(&Rules { change_own_role: true, change_peers: true, ..Rules::default() }));
    db.connect("app")
}

#[test]
fn a_move_spreads_no_non_delegable_permission() {
    let db = Db::new();
    let mut app = company(&db);
    db.root().run(
        "SELECT rbac.create_scope('project/3', 'org/1'), rbac.create_scope('project/4', 'org/1'),
                rbac.create_scope('project/5', 'org/1'), rbac.grant_role('cyd', 'keeper', 'project/4'),
                rbac.grant_role('dee', 'viewer', 'project/5')",
    );
    app.as_user("bob", |app| {
        app.fails("SELECT rbac.move_scope('project/3', 'project/4')", "42501");
        assert!(app.is("SELECT rbac.move_scope('project/3', 'project/5')"));
    });
    assert!(!app.is("SELECT rbac.user_can('cyd', 'vault.open', 'project/3')"));
    assert!(app.is("SELECT rbac.user_can('dee', 'doc.read', 'project/3')"));
}

#[test]
fn a_second_role_breaks_the_invariant_before_the_members_tables_key() {
    let db = Db::new();
    company(&db).as_user("bob", |app| {
        app.fails("SELECT rbac.grant_role('eve', 'viewer', 'team/1')", "23514");
        assert!(app.is("SELECT rbac.set_role('eve', 'viewer', 'team/1')"));
        assert_eq!(app.rows("SELECT * FROM team_members"), ["1|eve|viewer"]);
    });
}

//! Scope types where a user's nearest bindings win.

use crate::fixture::{App, with_roles};

/// Adam, an admin of the org, is only a viewer of project 11.
fn app() -> App {
    let model = with_roles("auditor: {reaches_private: true, permissions: [audit.read]}");
    let mut t = App::with_model(&model.replace("parent: org,", "parent: org, nearest_wins: true,"));
    t.run("olga", "SELECT rbac.grant_role('adam', 'viewer', 'project/11')");
    t
}

#[test]
fn a_binding_in_the_scope_takes_the_place_of_those_above() {
    let mut t = app();
    assert_eq!(t.value("adam", "UPDATE projects SET id = id RETURNING id"), "12");
    assert!(t.can("adam", "project.read", "project/11") && !t.can("adam", "audit.read", "project/11"));
    assert!(t.why("adam", "project.update", "project/11").contains("nearest_wins"));
    t.root.run("SELECT rbac.grant_role('adam', 'auditor', 'org/1')");
    assert!(t.can("adam", "audit.read", "project/11") && t.can("ada", "project.update", "project/11"));
    t.run("olga", "SELECT rbac.revoke_role('adam', 'viewer', 'project/11')");
    assert!(t.can("adam", "project.update", "project/11"));
}

#[test]
fn nobody_sheds_the_binding_that_holds_them_back() {
    let mut t = app();
    t.root.run(
        "SELECT rbac.create_group('guests', 'org/1'), rbac.grant_group_role('guests', 'viewer', 'project/12'),
                rbac.add_to_group('adam', 'guests', 'org/1'), rbac.grant_role('pam', 'admin', 'project/11'),
                rbac.create_role('spy', 'org/1', '[\"audit.secrets\"]'), rbac.grant_role('vic', 'spy', 'org/1'),
                rbac.grant_role('vic', 'viewer', 'project/11')",
    );
    for call in [
        "remove_member('adam', 'project/11')",
        "revoke_role('adam', 'viewer', 'project/11')",
        "remove_from_group('adam', 'guests', 'org/1')",
        "drop_group('guests', 'org/1')",
        "grant_role('bob', 'editor', 'org/1')",
    ] {
        t.fails("adam", &format!("SELECT rbac.{call}"), "42501");
    }
    for call in [
        "revoke_role('vic', 'viewer', 'project/11')",
        "grant_role('vic', 'viewer', 'project/11', expires_at => now() + '1 day')",
    ] {
        t.fails("pam", &format!("SELECT rbac.{call}"), "42501");
    }
    t.run("adam", "SELECT rbac.grant_role('bob', 'viewer', 'org/1')");
    t.run("adam", "SELECT rbac.remove_member('adam', 'org/1')");
}

#[test]
fn nobody_holds_back_a_superior() {
    let mut t = app();
    t.fails("ada", "SELECT rbac.grant_role('olga', 'viewer', 'project/11')", "42501");
    t.run("ada", "SELECT rbac.grant_role('ed', 'viewer', 'project/11')");
    assert!(t.can("olga", "note.update", "project/11") && !t.can("ed", "note.update", "project/11"));
}

#[test]
fn the_bindings_above_come_back_when_it_expires() {
    let mut t = app();
    t.root
        .run("BEGIN; SELECT rbac.grant_role('adam', 'viewer', 'project/11', expires_at => now() + '50 ms')");
    t.root.run("SELECT rbac.user_can('adam', 'project.update', 'project/11'), pg_sleep(0.05)");
    assert!(t.root.is("SELECT rbac.user_can('adam', 'project.update', 'project/11')"));
}

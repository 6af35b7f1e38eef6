//! A role's `except`.

use crate::fixture::{App, apply, says, with_roles};

const ROLES: &str = "deputy: {level: 3, permissions: ['*'], except: [org.delete, 'audit.*']}
                     careful: {inherits: [editor], permissions: [note.update], except: ['note.*']}
                     senior: {inherits: [deputy], permissions: [audit.read]}";

fn app() -> App {
    let mut t = App::with_model(&with_roles(ROLES));
    t.root.run(
        "SELECT rbac.grant_role(role, role, 'org/1') FROM unnest('{deputy,careful,senior}'::text[]) role",
    );
    t
}

#[test]
fn it_takes_from_wildcards_and_inherited_roles_of_that_role_alone() {
    let mut t = app();
    assert!(t.can("deputy", "org.update", "org/1") && !t.can("deputy", "org.delete", "org/1"));
    assert!(t.can("senior", "audit.read", "org/1") && !t.can("senior", "audit.secrets", "org/1"));
    assert_eq!(
        t.value("careful", "SELECT rbac.my_permissions('org/1') ORDER BY 1"),
        "note.update org.read project.read"
    );
    assert!(t.why("deputy", "org.delete", "org/1").contains("except"));
    assert_eq!(t.notes("careful"), "");
    t.root.run("SELECT rbac.grant_role('careful', 'viewer', 'org/1')");
    assert_eq!(t.notes("careful"), "1 2 3");
    assert_eq!(t.root.rows("SELECT rbac.apply(rbac.export())"), [""; 0]);
    says(
        t.root.fails(&apply(&with_roles("odd: {permissions: ['*'], except: [org.eat]}")), "22023"),
        "except",
    );
}

#[test]
fn a_holder_hands_out_nothing_that_is_excepted() {
    let mut t = app();
    for arguments in [r#"'["*"]'"#, r#"'["org.*"]'"#, r#"'["*"]', NULL, '{org.delete}'"#, r#"'["*.read"]'"#] {
        t.fails("deputy", &format!("SELECT rbac.create_role('mine', 'org/1', {arguments})"), "42501");
    }
    t.run("deputy", r#"SELECT rbac.create_role('mine', 'org/1', '["org.*"]', "except" => '{org.delete}')"#);
    t.run(
        "deputy",
        "SELECT rbac.grant_role('bob', 'mine', 'org/1'), rbac.grant_role('cyd', 'deputy', 'org/1')",
    );
    assert!(t.can("bob", "org.update", "org/1") && !t.can("bob", "org.delete", "org/1"));
    assert_eq!(t.value("bob", r#"SELECT "except" FROM rbac.roles WHERE role = 'mine'"#), "{org.delete}");
    t.fails("deputy", r#"SELECT rbac.alter_role('mine', 'org/1', '["org.*"]')"#, "42501");
}

#[test]
fn a_manifests_role_takes_it() {
    let mut t = app();
    t.run("olga", "SELECT rbac.apply_manifest('{kind: Role, metadata: {name: safe, scope: org/1}, spec: {permissions: [note.*], except: [note.delete]}}')");
    t.run("olga", "SELECT rbac.grant_role('bob', 'safe', 'org/1')");
    assert_eq!([t.notes("bob"), t.value("bob", "DELETE FROM notes RETURNING id")], ["1 2 3", ""]);
}

//! A role's `may_grant`.

use crate::fixture::{App, apply, says, with_roles};

fn app() -> App {
    let mut t = App::with_model(&with_roles(
        "hr: {level: 2, permissions: [member.manage], may_grant: [viewer, editor]}",
    ));
    t.root.run("SELECT rbac.grant_role('hal', 'hr', 'org/1'), rbac.create_group('ops', 'org/1'), rbac.create_group('devs', 'org/1')");
    t
}

#[test]
fn its_holder_grants_the_listed_roles_without_holding_them() {
    let mut t = app();
    t.run("hal", "SELECT rbac.grant_role('bob', 'editor', 'org/1'), rbac.set_role('vic', 'editor', 'org/1')");
    let token = t.value("hal", "SELECT rbac.invite('cyd@example.com', 'viewer', 'org/1')");
    t.run("cyd", &format!("SELECT rbac.accept_invitation('{token}')"));
    assert_eq!([t.notes("bob"), t.notes("cyd"), t.notes("hal")], ["1 2 3", "1 2 3", ""]);
    for call in [
        "grant_role('bob', 'pinner', 'org/1')",
        "grant_role('bob', 'viewer', 'org/2')",
        "set_role('adam', 'viewer', 'org/1')",
    ] {
        t.fails("hal", &format!("SELECT rbac.{call}"), "42501");
    }
    says(t.root.fails(&apply(&with_roles("hr: {may_grant: [nobody]}")), "22023"), "may_grant");
}

#[test]
fn never_to_themselves_by_any_route() {
    let mut t = app();
    t.run(
        "hal",
        "SELECT rbac.grant_group_role('devs', 'editor', 'org/1'), rbac.add_to_group('hal', 'ops', 'org/1')",
    );
    let token = t.value("hal", "SELECT rbac.invite('hal@example.com', 'viewer', 'org/1')");
    for call in [
        "grant_role('hal', 'viewer', 'project/11')",
        "set_role('hal', 'editor', 'org/1')",
        "grant_group_role('ops', 'viewer', 'org/1')",
        "add_to_group('hal', 'devs', 'org/1')",
        "nest_group('ops', 'devs', 'org/1')",
        "apply_manifest('{kind: RoleBinding, metadata: {name: b, scope: org/1}, spec: {role: viewer, subjects: [{kind: User, name: hal}]}}')",
        &format!("accept_invitation('{token}')"),
    ] {
        t.fails("hal", &format!("SELECT rbac.{call}"), "42501");
    }
    assert_eq!(t.notes("hal"), "");
}

#[test]
fn the_power_is_handed_out_only_by_those_who_have_it_and_lasts_no_longer() {
    let mut t = app();
    t.root.run(
        "SELECT rbac.create_role('clerk', 'org/1', '[\"member.manage\"]', '{editor}', '{note.*}'),
                rbac.grant_role('cleo', 'clerk', 'org/1'), rbac.grant_role('tim', 'hr', 'org/1', expires_at => now() + '2 days')",
    );
    says(t.fails("cleo", "SELECT rbac.grant_role('bob', 'hr', 'org/1')", "42501"), "may grant");
    t.run("adam", "SELECT rbac.grant_role('bob', 'hr', 'org/1')");
    t.fails("tim", "SELECT rbac.grant_role('cyd', 'viewer', 'org/1')", "42501");
    t.run("tim", "SELECT rbac.grant_role('cyd', 'viewer', 'org/1', expires_at => now() + '1 day')");
}

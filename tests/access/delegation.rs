use crate::fixture::{App, model_with, says};

#[test]
fn a_user_needs_the_mapped_permission_in_that_scope() {
    let mut t = App::new();
    assert_eq!(t.value("adam", "SELECT rbac.grant_role('new', 'editor', 'project/11')"), "t");
    says(t.fails("ed", "SELECT rbac.grant_role('new', 'viewer', 'org/1')", "42501"), "member.manage");
    t.fails("adam", "SELECT rbac.grant_role('adam', 'viewer', 'global')", "42501");
    says(t.app.fails("SELECT rbac.grant_role('new', 'viewer', 'org/1')", "42501"), "No identity is set");
    let mut refusal = |scope: &str| {
        t.fails("adam", &format!("SELECT rbac.grant_role('a', 'nope', '{scope}')"), "42501")
            .to_string()
            .replace(scope, "")
    };
    assert_eq!(refusal("org/2"), refusal("org/99"));

    let mut t = App::with_model(&model_with("  grant: member.manage\n", ""));
    says(t.fails("olga", "SELECT rbac.grant_role('new', 'viewer', 'org/1')", "42501"), "Only the system");
}

#[test]
fn nobody_hands_out_more_than_they_hold_by_any_route() {
    let mut t = App::with_model(&model_with(
        "roles:\n",
        "roles:\n  auditor: {permissions: [note.read, audit.secrets]}\n",
    ));
    t.root.run(
        "SELECT rbac.create_group(name, 'org/1') FROM unnest('{auditors,inner,plain}'::text[]) name;
         SELECT rbac.grant_group_role('auditors', 'auditor', 'project/11'), rbac.nest_group('inner', 'auditors', 'org/1'),
                rbac.create_role('mine', 'org/1', '[]')",
    );
    for call in [
        "grant_role('adam', 'auditor', 'org/1')",
        "set_role('vic', 'auditor', 'org/1')",
        "grant_group_role('plain', 'auditor', 'org/1')",
        "add_to_group('adam', 'inner', 'org/1')",
        "nest_group('plain', 'inner', 'org/1')",
        "invite('a@example.com', 'auditor', 'org/1')",
        "create_role('new', 'org/1', '[]', '{auditor}')",
        "alter_role('mine', 'org/1', '[\"audit.secrets\"]')",
        "apply_manifest('{kind: RoleBinding, metadata: {name: b, scope: org/1}, spec: {role: auditor, subjects: [{kind: User, name: x}]}}')",
    ] {
        says(t.fails("adam", &format!("SELECT rbac.{call}"), "42501"), "Missing: audit.secrets.");
        t.app.run(&format!("BEGIN; SELECT rbac.act_as('olga'); SELECT rbac.{call}; ROLLBACK"));
    }
}

#[test]
fn a_temporary_admin_hands_out_nothing_that_outlasts_them() {
    let mut t = App::new();
    t.root.run("SELECT rbac.grant_role('tim', 'admin', 'org/1', expires_at => now() + '1 day')");
    says(t.fails("tim", "SELECT rbac.grant_role('tim', 'admin', 'org/1')", "42501"), " after ");
    t.fails("tim", "SELECT rbac.grant_role('x', 'viewer', 'org/1', expires_at => now() + '2 days')", "42501");
    t.run("tim", "SELECT rbac.grant_role('x', 'viewer', 'org/1', expires_at => now() + '1 hour')");
}

#[test]
fn nobody_hands_out_a_higher_level_or_touches_someone_who_outranks_them() {
    let mut t = App::with_model(&model_with("roles:\n", "roles:\n  lead: {level: 4}\n"));
    says(t.fails("adam", "SELECT rbac.grant_role('x', 'lead', 'org/1')", "42501"), "Its level is 4");
    t.root.run(
        "SELECT rbac.grant_role('lea', 'lead', 'project/11'), rbac.grant_role('lea', 'viewer', 'project/11')",
    );
    for call in [
        "grant_role('olga', 'viewer', 'project/11')",
        "revoke_role('lea', 'viewer', 'project/11')",
        "grant_role('lea', 'viewer', 'project/11', expires_at => now())",
        "remove_member('lea', 'org/1')",
        "remove_member('olga', 'org/1')",
    ] {
        says(t.fails("adam", &format!("SELECT rbac.{call}"), "42501"), "outrank");
    }
    assert_eq!(
        t.value(
            "adam",
            "SELECT rbac.set_role('ada', 'viewer', 'org/1'), rbac.set_role('adam', 'editor', 'org/1')"
        ),
        "t|t"
    );
}

#[test]
fn a_group_is_no_way_around_rank() {
    let mut t = App::with_model(&model_with("roles:\n", "roles:\n  lead: {level: 4}\n"));
    t.root.run(
        "SELECT rbac.create_group('g', 'org/1'), rbac.grant_group_role('g', 'editor', 'org/1'), rbac.add_to_group('olga', 'g', 'org/1'),
                rbac.create_group('leads', 'org/1'), rbac.grant_group_role('leads', 'lead', 'org/1'),
                rbac.grant_role('lea', 'lead', 'org/1'), rbac.add_to_group('lea', 'g', 'org/1')",
    );
    for call in [
        "revoke_group_role('g', 'editor', 'org/1')",
        "drop_group('g', 'org/1')",
        "remove_from_group('lea', 'g', 'org/1')",
        "drop_group('leads', 'org/1')",
    ] {
        t.fails("adam", &format!("SELECT rbac.{call}"), "42501");
    }
    t.run("olga", "SELECT rbac.remove_from_group('lea', 'g', 'org/1')");
    assert_eq!(t.value("adam", "SELECT rbac.drop_group('g', 'org/1')"), "t", "the owner loses nothing by it");
}

#[test]
fn the_rules_can_forbid_changing_oneself_and_ones_equals() {
    let mut t =
        App::with_model(&model_with("rules:\n", "rules:\n  change_own_role: false\n  change_peers: false\n"));
    t.root.run("SELECT rbac.create_group('g', 'org/1'), rbac.add_to_group('adam', 'g', 'org/1'), rbac.create_group('h', 'org/1')");
    for call in [
        "set_role('adam', 'viewer', 'org/1')",
        "grant_group_role('g', 'viewer', 'org/1')",
        "add_to_group('adam', 'h', 'org/1')",
    ] {
        says(t.fails("adam", &format!("SELECT rbac.{call}"), "42501"), "change_own_role");
    }
    says(t.fails("adam", "SELECT rbac.set_role('ada', 'viewer', 'org/1')", "42501"), "change_peers");
    assert_eq!(t.value("adam", "SELECT rbac.set_role('ed', 'admin', 'org/1'), rbac.remove_member('ada', 'org/1'), rbac.remove_member('adam', 'org/1')"), "t|t|t");
    assert_eq!(t.value("vic", "SELECT rbac.remove_member('vic', 'org/2'), rbac.remove_member('vic', 'org/9'), rbac.remove_member('vic', 'org/1')"), "f|f|t");
}

#[test]
fn a_non_delegable_permission_comes_only_from_the_systems_direct_binding() {
    let mut t = App::new();
    t.root.run(
        "SELECT rbac.grant_role('sue', 'support', 'org/1'), rbac.grant_role('tim', 'support', 'org/1', expires_at => now() + '1 day'),
                rbac.create_group('g', 'org/1'), rbac.grant_group_role('g', 'support', 'org/1'), rbac.add_to_group('gus', 'g', 'org/1')",
    );
    let invitation = t.root.value("SELECT rbac.invite('a@example.com', 'support', 'org/1')");
    t.run("ivy", &format!("SELECT rbac.accept_invitation('{invitation}')"));
    t.run("sue", "SELECT rbac.grant_role('peer', 'support', 'org/1'), rbac.grant_role('tim', 'support', 'org/1'), rbac.grant_role('sue', 'support', 'org/1')");
    assert!(t.can("sue", "user.impersonate", "org/1"));
    for user in ["olga", "peer", "tim", "gus", "ivy"] {
        assert!(t.can(user, "member.manage", "org/1") && !t.can(user, "user.impersonate", "org/1"), "{user}");
    }
    t.fails("sue", "SELECT rbac.create_role('mine', 'org/1', '[\"user.impersonate\"]')", "42501");
    let token = t.value("sue", "SELECT rbac.create_key('k', 'org/1', '{user.impersonate}')");
    assert_eq!(
        t.app.rows(&format!(
            "SELECT rbac.act_as_key('{token}'); SELECT rbac.can('user.impersonate', 'org/1')"
        )),
        ["sue", "f"]
    );
}

#[test]
fn moving_a_scope_is_handing_it_to_the_holders_above_its_new_place() {
    let mut t = App::new();
    let move_it = "UPDATE projects SET org_id = 2 WHERE id = 11";
    t.fails("olga", move_it, "42501");
    t.root.run("SELECT rbac.grant_role('adam', 'admin', 'org/2'), rbac.grant_role('olga', 'admin', 'org/2')");
    says(t.fails("adam", move_it, "42501"), "Missing: *.");
    t.root.run("SELECT rbac.create_group('g', 'org/1'), rbac.grant_group_role('g', 'viewer', 'project/11')");
    says(t.fails("olga", move_it, "23514"), "group \"g\" of org/1");
    t.root.run("SELECT rbac.drop_group('g', 'org/1')");
    t.run("olga", move_it);
    assert_eq!(
        [t.can("zoe", "note.read", "project/11"), t.can("vic", "note.read", "project/11")],
        [true, false]
    );
}

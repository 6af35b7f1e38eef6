use crate::fixture::{App, model_with, says};

#[test]
fn nested_groups_pass_roles_down_and_make_no_cycle() {
    let mut t = App::new();
    t.run(
        "adam",
        "SELECT rbac.create_group(name, 'org/1') FROM unnest('{all,eng,sre}'::text[]) name;
         SELECT rbac.nest_group('sre', 'eng', 'org/1'), rbac.nest_group('eng', 'all', 'org/1'), rbac.add_to_group('sam', 'sre', 'org/1'),
                rbac.add_to_group('al', 'all', 'org/1'), rbac.grant_group_role('all', 'viewer', 'org/1'), rbac.grant_group_role('sre', 'editor', 'project/11')",
    );
    assert_eq!([t.notes("sam"), t.notes("al")], ["1 2 3"; 2]);
    assert_eq!(
        [t.can("sam", "note.update", "project/11"), t.can("al", "note.update", "project/11")],
        [true, false]
    );
    says(t.fails("adam", "SELECT rbac.nest_group('all', 'sre', 'org/1')", "22023"), "cycle");
    t.fails("adam", "SELECT rbac.nest_group('all', 'all', 'org/1')", "22023");
    t.run("adam", "SELECT rbac.unnest_group('eng', 'all', 'org/1')");
    assert_eq!(t.notes("sam"), "");
    t.run("adam", "SELECT rbac.drop_group('all', 'org/1'), rbac.remove_from_group('sam', 'sre', 'org/1'), rbac.create_group('all', 'org/1')");
    assert_eq!((t.notes("al"), t.can("sam", "note.update", "project/11")), (String::new(), false));
}

#[test]
fn groups_nest_32_deep() {
    let mut t = App::new();
    t.root.run(
        "SELECT rbac.create_group('g' || n, 'org/1') FROM generate_series(0, 33) n;
         SELECT rbac.nest_group('g' || n, 'g' || n - 1, 'org/1') FROM generate_series(1, 32) n;
         SELECT rbac.grant_group_role('g0', 'viewer', 'org/1'), rbac.add_to_group('deep', 'g32', 'org/1')",
    );
    assert_eq!(t.notes("deep"), "1 2 3");
    t.root.fails("SELECT rbac.nest_group('g33', 'g32', 'org/1')", "54000");
}

#[test]
fn a_group_is_bound_only_inside_its_own_scope() {
    let mut t = App::new();
    t.root.run("SELECT rbac.create_group('sre', 'org/1'), rbac.add_to_group('sam', 'sre', 'org/1')");
    t.root.fails("SELECT rbac.grant_group_role('sre', 'viewer', 'org/2')", "42704");
    t.run("zoe", "SELECT rbac.create_group('sre', 'org/2'), rbac.grant_group_role('sre', 'viewer', 'org/2')");
    assert_eq!(t.notes("sam"), "");
    t.root.fails("SELECT rbac.grant_group_role('sre', 'owner', 'org/1')", "23514");
}

#[test]
fn a_sign_in_replaces_the_external_memberships_of_the_home_scope() {
    let mut t = App::new();
    t.root.run(
        "SELECT rbac.create_group('sre', 'org/' || n, external => true), rbac.grant_group_role('sre', 'viewer', 'org/' || n) FROM generate_series(1, 2) n;
         SELECT rbac.create_group('local', 'org/1'), rbac.grant_group_role('local', 'editor', 'org/1')",
    );
    let sign_in = "SELECT rbac.sync_user('sam', 'org/1', '{sre,local,SRE}', 'corp')";
    assert_eq!([t.app.is(sign_in), t.app.is(sign_in)], [true, false]);
    assert_eq!((t.notes("sam"), t.can("sam", "note.update", "org/1")), ("1 2 3".into(), false));
    t.app.run("SELECT rbac.sync_user('sam', 'org/2', '{sre}')");
    assert_eq!(t.notes("sam"), "4");
    t.app.run("SELECT rbac.sync_user('sam', 'org/2')");
    assert_eq!(t.notes("sam"), "");
    t.fails("sam", sign_in, "42501");
    t.db.connect("stranger").fails(sign_in, "42501");
    t.app.fails("SELECT rbac.sync_user('sam', NULL)", "22023");
    t.app.fails("SELECT rbac.sync_user('sam', 'org/9')", "42704");
    t.root.fails("SELECT rbac.add_to_group('sam', 'sre', 'org/2')", "22023");
}

#[test]
fn an_implicit_role_is_held_at_home_until_removal() {
    let mut t = App::with_model(&model_with("viewer: {", "viewer: {implicit: true, "));
    assert_eq!(t.notes("sam"), "", "no home, and `at` does not name global");
    t.app.run("SELECT rbac.sync_user('sam', 'org/1')");
    assert_eq!(
        [
            t.notes("sam"),
            t.value("adam", "SELECT max(w) FROM rbac.who_can('note.read', 'org/1') w WHERE w < 't'")
        ],
        ["1 2 3", "sam"]
    );
    assert_eq!(t.value("adam", "SELECT rbac.remove_member('sam', 'org/1')"), "t");
    assert_eq!(t.notes("sam"), "");
}

#[test]
fn users_with_no_home_hold_a_global_implicit_role_and_a_lost_home_does_not_give_it() {
    let mut t = App::with_model(&model_with("pinner: {", "pinner: {implicit: true, at: [global], "));
    t.app.run("SELECT rbac.sync_user('sam', 'project/11')");
    t.root.run("DELETE FROM projects WHERE id = 11; SELECT rbac.remove_member('gone', 'global')");
    assert_eq!(["anyone", "sam", "gone", ""].map(|user| t.notes(user)), ["1 2 3 4", "", "", ""]);
}

#[test]
fn a_removed_user_does_not_gain_an_implicit_role_that_is_added_later() {
    let mut t = App::new();
    let remove = "SELECT rbac.remove_member('vic', 'global'), rbac.remove_member('stranger', 'global')";
    assert_eq!([t.root.rows(remove), t.root.rows(remove)], [["t|f"], ["f|f"]]);
    let model = model_with("pinner: {", "pinner: {implicit: true, at: [global], ");
    t.root.run(&format!("SELECT rbac.apply({})", crate::support::literal(&model)));
    assert_eq!(["vic", "stranger"].map(|user| t.notes(user)), ["", "1 2 3 4"]);
}

#[test]
fn a_group_further_down_cannot_capture_what_is_granted_to_its_namesake() {
    let mut t = App::new();
    t.root.run("SELECT rbac.create_group('sre', 'org/1'), rbac.add_to_group('sam', 'sre', 'org/1'), rbac.grant_group_role('sre', 'viewer', 'project/11')");
    says(t.fails("adam", "SELECT rbac.create_group('sre', 'project/11')", "22023"), "is taken");
    t.root.fails("SELECT rbac.create_group('sre', 'global')", "22023");
    t.root.run("SELECT rbac.create_group('sre', 'project/21')");
    t.root.fails("SELECT rbac.move_scope('project/21', 'org/1')", "23514");
    t.root.run("SELECT rbac.create_group('sre', 'project/11')");
    assert_eq!(t.value("adam", "SELECT rbac.revoke_group_role('sre', 'viewer', 'project/11')"), "t");
    assert!(!t.can("sam", "note.read", "project/11"));
}

#[test]
fn a_tenant_cannot_name_a_global_group_but_can_revoke_from_one() {
    let mut t = App::new();
    t.root.run("SELECT rbac.create_group('staff', 'global'), rbac.grant_role('sue', 'admin', 'global')");
    let grant = "SELECT rbac.grant_group_role('staff', 'viewer', 'org/1')";
    t.fails("olga", grant, "42704");
    t.run("sue", grant);
    assert_eq!(t.value("olga", "SELECT rbac.revoke_group_role('staff', 'viewer', 'org/1')"), "t");
}

#[test]
fn a_global_implicit_role_shows_a_tenant_nothing_of_the_others() {
    let mut t = App::with_model(&model_with("pinner: {", "pinner: {implicit: true, at: [global], "));
    t.root.run("SELECT rbac.create_role('merger', 'org/1', '[]'), rbac.sync_user('gil', 'global')");
    let who = "SELECT rbac.who_can('note.pin', 'org/2')";
    assert_eq!([t.value("zoe", who), t.app.rows(who).join(" ")], ["zoe", "ada adam ed gil olga vic zoe"]);
    assert_eq!(
        t.value("zoe", "SELECT rbac.has_role('merger', 'org/1'), rbac.has_role('none', 'org/1')"),
        "f|f"
    );
}

//! Suspending a member, or a whole scope.

use crate::fixture::{App, NOTES, model_with, says};

fn app() -> App {
    let rules = "  suspend: member.manage\nrules:\n  while_suspended: [org.read]";
    App::with_model(&model_with("rules:", rules))
}

#[test]
fn a_suspended_member_keeps_their_bindings_and_gets_nothing_there_by_any_route() {
    let mut t = app();
    t.root.run(
        "SELECT rbac.grant_role('ed', 'admin', 'project/11'), rbac.grant_role('ed', 'viewer', 'org/2'),
                rbac.create_group('ops', 'org/1'), rbac.add_to_group('ed', 'ops', 'org/1'),
                rbac.grant_group_role('ops', 'pinner', 'org/1'), rbac.grant_audience_role('users', 'viewer', 'org/1')",
    );
    let key =
        format!("BEGIN; SELECT rbac.act_as_key('{}')", t.value("ed", "SELECT rbac.create_key('k', 'org/1')"));
    assert_eq!(t.notes("ed"), "1 2 3 4");
    assert_eq!(
        t.value("adam", "SELECT rbac.suspend('org/1', 'ed', 'on leave'), rbac.suspend('org/1', 'ed')"),
        "t|f"
    );
    assert_eq!([t.notes("ed"), t.notes("vic")], ["4", "1 2 3"]);
    assert!(!t.can("ed", "project.read", "project/11") && !t.can("ed", "org.read", "org/1"));
    assert!(t.roles_at("org/1").contains("ed:editor"));
    assert!(t.why("ed", "note.read", "org/1").contains("suspended"));
    t.fails("ed", "SELECT rbac.grant_role('bob', 'viewer', 'project/11')", "42501");
    t.app.run(&key);
    assert_eq!(t.app.rows(NOTES), [""; 0]);
    t.app.run("COMMIT");
    let listed = "SELECT scope, user_id, reason FROM rbac.suspensions";
    assert_eq!([t.value("adam", listed), t.value("zoe", listed)], ["org/1|ed|on leave", ""]);

    assert_eq!(t.value("adam", "SELECT rbac.resume('org/1', 'ed'), rbac.resume('org/1', 'ed')"), "t|f");
    t.app.run(&key);
    assert_eq!(t.app.rows(NOTES), ["1", "2", "3"]);
    t.app.run("COMMIT");
    assert_eq!(
        t.value("adam", "SELECT action, actor, target FROM rbac.audit_log LIMIT 2"),
        "resume|adam|ed suspend|adam|ed"
    );
}

#[test]
fn suspending_and_resuming_obey_the_delegation_rules() {
    let mut t = app();
    for (user, call) in [
        ("ed", "'org/1', 'vic'"),
        ("adam", "'org/1', 'olga'"),
        ("zoe", "'org/1', 'vic'"),
        ("olga", "'org/1'"),
    ] {
        t.fails(user, &format!("SELECT rbac.suspend({call})"), "42501");
    }
    t.root.run(
        "SELECT rbac.create_role('spy', 'org/1', '[\"audit.secrets\"]'), rbac.grant_role('vic', 'spy', 'org/1'),
                rbac.suspend('org/1', 'vic'), rbac.suspend('project/11', 'adam')",
    );
    says(t.fails("adam", "SELECT rbac.resume('org/1', 'vic')", "42501"), "audit.secrets");
    says(t.fails("adam", "SELECT rbac.resume('project/11', 'adam')", "42501"), "oneself");
    t.run("olga", "SELECT rbac.resume('org/1', 'vic')");
    assert!(t.can("vic", "audit.secrets", "org/1"));
}

#[test]
fn leaving_and_coming_back_does_not_end_a_suspension() {
    let mut t = app();
    let token = t.value("adam", "SELECT rbac.invite('ed@example.com', 'editor', 'org/1')");
    t.run("adam", "SELECT rbac.suspend('org/1', 'ed')");
    t.run("ed", "SELECT rbac.remove_member('ed', 'org/1')");
    t.run("ed", &format!("SELECT rbac.accept_invitation('{token}')"));
    assert_eq!(t.notes("ed"), "");
    t.run("adam", "SELECT rbac.resume('org/1', 'ed')");
    assert_eq!(t.notes("ed"), "1 2 3");
}

#[test]
fn a_suspended_holder_counts_toward_no_minimum() {
    let mut t = App::with_model(&model_with(", max_holders: 1", ""));
    t.root.fails("SELECT rbac.suspend('org/1', 'olga')", "23514");
    t.root.fails("SELECT rbac.suspend('global', 'olga')", "23514");
    t.root.run("SELECT rbac.grant_role('adam', 'owner', 'org/1'), rbac.suspend('org/1', 'olga')");
    t.root.fails("SELECT rbac.revoke_role('adam', 'owner', 'org/1')", "23514");
    t.root.run("SELECT rbac.resume('org/1', 'olga'); SELECT rbac.revoke_role('adam', 'owner', 'org/1')");
}

#[test]
fn a_suspended_tenant_leaves_only_while_suspended_and_those_above_it() {
    let mut t = app();
    t.root.run(
        "SELECT rbac.grant_role('op', 'admin', 'global'), rbac.grant_role('pam', 'admin', 'project/11')",
    );
    assert_eq!(t.notes("olga"), "1 2 3");
    t.run("op", "SELECT rbac.suspend('org/1', reason => 'unpaid')");
    assert_eq!([t.notes("olga"), t.notes("zoe"), t.notes("op")], ["", "4", "1 2 3 4"]);
    assert_eq!(t.value("olga", "SELECT id FROM orgs"), "1");
    assert!(!t.can("pam", "project.read", "project/11"));
    assert!(t.why("olga", "note.read", "org/1").contains("org/1 is suspended"));
    for call in ["grant_role('bob', 'viewer', 'org/1')", "resume('org/1')", "create_key('k', 'org/1')"] {
        t.fails("olga", &format!("SELECT rbac.{call}"), "42501");
    }
    assert_eq!(t.value("olga", "SELECT scope FROM rbac.scopes WHERE is_suspended"), "org/1");
    t.run("op", "SELECT rbac.resume('org/1')");
    assert_eq!(t.notes("olga"), "1 2 3");
    says(t.root.fails("SELECT rbac.suspend('global')", "22023"), "user_id");
}

#[test]
fn a_suspension_follows_moves_and_goes_with_its_scope() {
    let mut t = app();
    t.root.run("SELECT rbac.grant_role('pam', 'admin', 'project/21'), rbac.suspend('org/1', 'pam'), rbac.suspend('project/12')");
    assert!(t.can("pam", "note.read", "project/21"));
    t.root.run("UPDATE projects SET org_id = 1 WHERE id = 21");
    assert!(!t.can("pam", "note.read", "project/21"));
    t.root.run("DELETE FROM projects WHERE id = 12");
    assert_eq!(t.root.rows("SELECT scope FROM rbac.suspensions"), ["org/1"]);
}

#[test]
fn a_user_who_is_suspended_everywhere_creates_no_org() {
    let mut t = app();
    t.root.run("SELECT rbac.suspend('global', 'bad'), rbac.suspend('org/1', 'ed')");
    says(t.fails("bad", "INSERT INTO orgs VALUES (3)", "42501"), "suspended");
    t.run("ed", "INSERT INTO orgs VALUES (3)");
}

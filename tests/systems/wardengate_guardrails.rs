//! Wardengate's three guardrails: no escalation, no SystemAdmin from an org, and limits on impersonation.

use crate::example::{DENIED, INVALID, INVARIANT, UNKNOWN};
use crate::support::wait_until;
use crate::wardengate::{apply, load, role_for_dba};

fn start(duration: &str) -> String {
    format!("SELECT rbac.start_impersonation('bill', 'ticket 4711', '{duration}', 'org/acme')")
}

fn promote(user: &str) -> String {
    format!("SELECT rbac.grant_role('{user}', 'SystemAdmin', 'global')")
}

#[test]
fn a_binder_grants_only_what_they_hold() {
    let mut g = load();
    g.changes("alice", r#"rbac.create_role('binder', 'org/acme', '["RoleBinding.update"]')"#);
    g.changes("alice", "rbac.grant_role('jane', 'binder', 'org/acme')");
    assert!(g.reaches("jane", "SELECT rbac.grant_role('uma', 'Operator', 'org/acme')"));
    let error = g.fails("jane", "SELECT rbac.grant_role('uma', 'Auditor', 'org/acme')", DENIED);
    assert!(error.detail().is_some_and(|detail| detail.contains("Policy.read")), "{error}");
    let manifest = "kind: RoleBinding\nmetadata: {name: more, organization: acme}\n\
                    spec: {role: OrgAdmin, subjects: [{kind: Group, name: sre}]}";
    g.fails("jane", &apply(manifest), DENIED);
}

#[test]
fn an_org_admin_mints_only_roles_that_narrow_their_own() {
    let mut g = load();
    g.fails("alice", &role_for_dba("{verb: update, resource: License}"), DENIED);
    g.fails("alice", &role_for_dba("{verb: delete, resource: Organization}"), DENIED);
    g.fails("alice", r#"SELECT rbac.alter_role('db-readonly-operator', 'org/acme', '["*"]')"#, DENIED);
    assert!(g.reaches("alice", &role_for_dba("{verb: update, resource: Policy}")));
}

#[test]
fn an_org_admin_cannot_cross_org_lines() {
    let mut g = load();
    g.fails("alice", "SELECT rbac.grant_role('alice', 'Operator', 'org/globex')", DENIED);
    g.fails("alice", "UPDATE targets SET org = 'globex' WHERE name = 'sandbox'", DENIED);
    g.fails("gus", "SELECT rbac.grant_role('jane', 'Operator', 'org/globex')", INVARIANT);
    assert_eq!(g.rows("alice", "SELECT DISTINCT scope FROM rbac.bindings"), ["org/acme"]);
}

#[test]
fn an_orgs_principals_never_become_system_admins() {
    let mut g = load();
    g.fails("root", &promote("alice"), INVARIANT);
    g.system().fails(&promote("alice"), INVARIANT);
    g.changes("alice", "rbac.grant_role('unsynced', 'Operator', 'org/acme')");
    g.fails("root", &promote("unsynced"), INVARIANT);
    g.system().fails(&promote("unsynced"), INVARIANT);
    g.app.fails("SELECT rbac.sync_user('sasha', 'org/acme')", INVARIANT);
    g.fails("root", "SELECT rbac.grant_group_role('sre', 'SystemAdmin', 'global')", UNKNOWN);
    g.changes("root", "rbac.create_group('staff', 'global')");
    g.changes("root", "rbac.grant_group_role('staff', 'SystemAdmin', 'global')");
    g.fails("root", "SELECT rbac.add_to_group('alice', 'staff', 'global')", INVARIANT);
    g.fails("root", "SELECT rbac.add_to_group('unsynced', 'staff', 'global')", INVARIANT);
    g.changes("root", "rbac.add_to_group('gail', 'staff', 'global')");
}

#[test]
fn only_the_bootstrap_account_or_a_system_admin_promotes() {
    let mut g = load();
    assert_eq!(g.who_reaches(&["root", "sasha", "gail", "alice"], &promote("gail")), ["root", "sasha"]);
}

#[test]
fn an_impersonation_has_the_targets_rights_and_is_audited() {
    let mut g = load();
    let impersonate = format!("SELECT rbac.impersonate('{}')", g.value("root", &start("15 minutes")));
    let inside = g.rows(
        "root",
        &format!("{impersonate}; SELECT count(*) FROM targets; SELECT rbac.log_event('look', 'org/acme')"),
    );
    assert_eq!(inside, ["t", "3", "t"]);
    g.fails("root", &format!("{impersonate}; SELECT open_session('acme', 'web-01.prod')"), DENIED);
    assert_eq!(
        g.rows(
            "aud",
            "SELECT action, actor, impersonator, reason FROM rbac.audit_log ORDER BY at DESC LIMIT 2"
        ),
        ["look|bill|root|NULL", "start_impersonation|root|NULL|ticket 4711"]
    );
}

#[test]
fn an_impersonation_cannot_be_used_off_the_record() {
    let mut g = load();
    g.fails("root", &format!("SELECT rbac.impersonate(({}))", start("15 minutes")), DENIED);
    g.fails("root", &start("15 minutes").replace("ticket 4711", ""), INVALID);
}

#[test]
fn an_impersonation_is_bounded_in_time() {
    let mut g = load();
    g.fails("root", &start("61 minutes"), INVALID);
    let (long, short) = (g.value("root", &start("1 hour")), g.value("root", &start("100 milliseconds")));
    let impersonate = |id: &str| format!("SELECT rbac.impersonate('{id}')");
    wait_until("it expires", || !g.reaches("root", &impersonate(&short)));
    assert!(g.reaches("root", &impersonate(&long)));
    g.changes("root", &format!("rbac.end_impersonation('{long}')"));
    g.fails("root", &impersonate(&long), DENIED);
}

#[test]
fn impersonation_is_never_delegated_even_to_a_system_admin() {
    let mut g = load();
    assert_eq!(g.who_reaches(&["root", "sasha", "alice"], &start("1 minute")), ["root"]);
    let id = g.value("root", &start("15 minutes"));
    g.fails("sasha", &format!("SELECT rbac.impersonate('{id}')"), DENIED);
    g.changes("root", "rbac.create_role('deputy', 'global', '[]', '{SystemAdmin}')");
    g.changes("root", "rbac.grant_role('gail', 'deputy', 'global')");
    assert!(g.can("gail", "License.update", "global"));
    g.fails("gail", &start("1 minute"), DENIED);
}

#[test]
fn no_custom_role_gives_an_orgs_user_a_control_plane_permission() {
    let mut g = load();
    for rule in ["{verb: delete, resource: Organization}", "{verb: update, resource: License}"] {
        g.fails("root", &role_for_dba(rule), DENIED);
    }
    g.rows("root", &role_for_dba("'*'"));
    g.changes("root", r#"rbac.create_role('closer', 'global', '["Organization.*"]')"#);
    g.changes("root", "rbac.grant_role('uma', 'closer', 'org/acme')");
    g.changes("root", "rbac.grant_role('gail', 'closer', 'global')");
    let users = ["dora", "uma", "gail"];
    assert_eq!(g.who_reaches(&users, "UPDATE orgs SET name = 'Renamed' WHERE id = 'acme'"), users);
    assert_eq!(g.who_reaches(&users, "DELETE FROM orgs WHERE id = 'acme'"), ["gail"]);
    assert!(!g.can("dora", "License.update", "org/acme"));
}

#[test]
fn what_is_done_under_impersonation_is_recorded_with_the_impersonator() {
    let mut g = load();
    let impersonate = format!("SELECT rbac.impersonate('{}')", g.value("root", &start("15 minutes")));
    let work = "SELECT open_session('acme', 'ledger.staging'); UPDATE targets SET name = name WHERE name = 'ledger.prod'";
    g.rows("root", &format!("{impersonate}; {work}"));
    g.rows("bill", work);
    let recorded =
        "SELECT initiator, impersonator FROM recordings WHERE target = 'ledger.staging' ORDER BY id";
    assert_eq!(g.rows("aud", recorded), ["bill|root", "bill|NULL"]);
    let logged = "SELECT action, impersonator FROM rbac.audit_log WHERE actor = 'bill' ORDER BY at";
    assert_eq!(g.rows("aud", logged), ["open_session|root", "targets.update|root"]);
}

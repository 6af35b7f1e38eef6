//! Wardengate's role table, its YAML examples, and its permission explainer.

use crate::example::{DENIED, Example, INVALID, UNKNOWN};
use crate::support::literal;

/// A SystemAdmin; in acme an OrgAdmin, an Auditor, an Operator and a User; a global Auditor; globex's OrgAdmin.
const EVERYONE: [&str; 7] = ["root", "alice", "aud", "jane", "uma", "gail", "gus"];
const MANIFESTS: &str = include_str!("../../examples/wardengate/manifests.yaml");
const TARGETS: &str = "SELECT name FROM targets ORDER BY name";

pub fn load() -> Example {
    Example::load("wardengate")
}

pub fn apply(manifest: &str) -> String {
    format!("SELECT rbac.apply_manifest({})", literal(manifest))
}

/// A custom role in acme with one permission, bound to the group dba.
pub fn role_for_dba(permission: &str) -> String {
    apply(&format!(
        "kind: Role\nmetadata: {{name: custom, organization: acme}}\nspec: {{permissions: [{permission}]}}\n---\n\
         kind: RoleBinding\nmetadata: {{name: custom, organization: acme}}\n\
         spec: {{role: custom, subjects: [{{kind: Group, name: dba}}]}}"
    ))
}

fn connect(target: &str) -> String {
    format!("SELECT open_session('acme', '{target}')")
}

fn why(g: &mut Example, user: &str, target: &str) -> String {
    let sql = format!(
        "SELECT rbac.explain('Target.connect', 'org/acme', tags, '{user}') FROM targets WHERE name = '{target}'"
    );
    g.rows("root", &sql).join("\n")
}

#[track_caller]
fn assert_mentions(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "expected {part:?} in:\n{text}");
    }
}

#[test]
fn the_built_in_roles_do_what_the_role_table_says() {
    let mut g = load();
    for (expected, sql) in [
        ("root", "INSERT INTO orgs VALUES ('initech', 'Initech')"),
        ("root", "DELETE FROM orgs WHERE id = 'acme'"),
        ("root", "UPDATE licenses SET seats = 100"),
        ("root alice", "UPDATE orgs SET name = 'Acme Inc' WHERE id = 'acme'"),
        ("root alice", "UPDATE policies SET rules = '{}' WHERE org = 'acme'"),
        ("root alice", "INSERT INTO policies VALUES ('acme', 'new')"),
        ("root alice", "UPDATE identity_providers SET issuer = 'new' WHERE org = 'acme'"),
        ("root alice", "SELECT rbac.grant_group_role('dba', 'Operator', 'org/acme')"),
        ("root alice aud gail", "SELECT FROM policies WHERE org = 'acme'"),
        ("root alice aud gail", "SELECT FROM recordings WHERE initiator = 'bill'"),
        ("root alice aud gail", "SELECT FROM rbac.audit_log WHERE tenant = 'org/acme'"),
        ("root alice jane", "INSERT INTO targets VALUES ('acme', 'web-02.prod')"),
        ("root alice jane", "INSERT INTO accounts VALUES ('acme', 'sandbox', 'guest')"),
        ("root alice jane", "DELETE FROM targets WHERE org = 'acme'"),
        ("root alice jane", "SELECT open_session('acme', 'web-01.prod')"),
        ("root alice aud jane uma gail", "SELECT open_session('acme', 'sandbox')"),
        ("root gail gus", "SELECT FROM recordings WHERE org = 'globex'"),
        ("root gail gus", "SELECT FROM rbac.audit_log WHERE tenant = 'org/globex'"),
        ("root gus", "INSERT INTO targets VALUES ('globex', 'crm.prod')"),
    ] {
        assert_eq!(g.who_reaches(&EVERYONE, sql).join(" "), expected, "{sql}");
    }
}

#[test]
fn each_role_binds_only_at_the_scopes_in_the_role_table() {
    let mut g = load();
    g.app.run("SELECT rbac.sync_user('service', 'global')");
    let grant = |role: &str, scope: &str| format!("SELECT rbac.grant_role('service', '{role}', '{scope}')");
    for (role, right, wrong) in [
        ("SystemAdmin", "global", "org/acme"),
        ("OrgAdmin", "org/acme", "global"),
        ("Operator", "org/acme", "global"),
    ] {
        assert!(g.reaches("root", &grant(role, right)), "{role}");
        g.fails("root", &grant(role, wrong), INVALID);
    }
    assert!(
        g.reaches("root", &grant("Auditor", "global")) && g.reaches("root", &grant("Auditor", "org/acme"))
    );
}

#[test]
fn everyone_who_signs_in_is_a_user_of_their_own_org() {
    let mut g = load();
    let is_user = "SELECT rbac.has_role('User', 'org/acme'), rbac.has_role('User', 'org/globex')";
    assert_eq!(g.value("nina", is_user), "f|f");
    g.app.run("SELECT rbac.sync_user('nina', 'org/acme')");
    assert_eq!(g.value("nina", is_user), "t|f");
    assert_eq!(g.rows("nina", TARGETS), ["sandbox"]);
    assert_eq!(
        g.who_reaches(&["root", "gail", "stranger"], "SELECT WHERE rbac.has_role('User')"),
        ["root", "gail"]
    );
    assert!(!g.reaches("stranger", TARGETS));
}

#[test]
fn roles_add_up_and_one_can_be_taken_away_cleanly() {
    let mut g = load();
    let both = "SELECT rbac.can('Target.create', 'org/acme'), rbac.can('Policy.read', 'org/acme')";
    for (groups, expected) in
        [("{sre}", "t|f"), ("{sre, compliance}", "t|t"), ("{compliance}", "f|t"), ("{}", "f|f")]
    {
        g.app.run(&format!("SELECT rbac.sync_user('jane', 'org/acme', '{groups}', 'corp-saml')"));
        assert_eq!(g.value("jane", both), expected, "{groups}");
    }
}

#[test]
fn a_permission_reads_every_policy_in_one_org() {
    let mut g = load();
    assert!(!g.reaches("dora", "SELECT FROM policies"));
    g.rows("alice", &role_for_dba("{verb: read, resource: Policy}"));
    assert_eq!(g.rows("dora", "SELECT org FROM policies"), ["acme"]);
    assert!(!g.reaches("dora", "DELETE FROM policies"));
}

#[test]
fn a_permission_connects_to_the_targets_that_its_selector_matches() {
    let mut g = load();
    g.rows("alice", &role_for_dba(r#"{verb: connect, resource: Target, selector: "env=staging"}"#));
    assert!(g.reaches("dora", &connect("ledger.staging")));
    g.fails("dora", &connect("ledger.prod"), DENIED);
    g.fails("dora", &connect("no-such-target"), DENIED);
}

#[test]
fn a_permission_approves_the_requests_on_one_route() {
    let mut g = load();
    let on_route =
        |verb| format!(r#"{{verb: {verb}, resource: ApprovalRequest, selector: "route=sre-leads"}}"#);
    g.rows("alice", &role_for_dba(&format!("{}, {}", on_route("read"), on_route("approve"))));
    let approve = "UPDATE approval_requests SET approved = true RETURNING route";
    assert!(!g.reaches("bill", approve));
    assert_eq!(g.rows("dora", approve), ["sre-leads"]);
    g.fails("dora", "UPDATE approval_requests SET initiator = 'dora'", DENIED);
    assert!(g.reaches("bill", "INSERT INTO approval_requests (org, route) VALUES ('acme', 'finance')"));
    g.fails(
        "bill",
        "INSERT INTO approval_requests (org, route, approved) VALUES ('acme', 'finance', true)",
        DENIED,
    );
}

#[test]
fn the_custom_role_lists_and_connects_to_production_databases() {
    let mut g = load();
    g.changes("alice", "rbac.grant_role('service', 'db-readonly-operator', 'org/acme')");
    assert_eq!(g.rows("service", TARGETS), ["ledger.prod"]);
    g.value("service", &connect("ledger.prod"));
    for target in ["ledger.staging", "web-01.prod"] {
        g.fails("service", &connect(target), DENIED);
    }
    assert!(!g.reaches("service", "DELETE FROM targets"));
    assert_eq!(g.rows("service", "SELECT target, initiator FROM recordings"), ["ledger.prod|service"]);
    g.fails("gus", "SELECT rbac.grant_role('service', 'db-readonly-operator', 'org/globex')", UNKNOWN);
}

#[test]
fn users_play_back_their_own_sessions_and_nobody_elses() {
    let mut g = load();
    for user in ["jane", "bill"] {
        assert_eq!(g.rows(user, "SELECT initiator FROM recordings"), [user]);
    }
    assert!(!g.reaches("uma", "SELECT FROM recordings"));
}

#[test]
fn a_binding_follows_the_identity_providers_groups_of_its_own_org() {
    let mut g = load();
    g.app.run("SELECT rbac.sync_user('pat', 'org/acme', '{platform-eng}'), rbac.sync_user('gina', 'org/globex', '{sre}')");
    assert_eq!(g.who_reaches(&["jane", "pat", "gina", "uma"], "SELECT FROM accounts"), ["jane", "pat"]);
    g.fails("alice", "SELECT rbac.add_to_group('uma', 'sre', 'org/acme')", INVALID);
    g.fails("uma", "SELECT rbac.sync_user('uma', 'org/acme', '{sre}')", DENIED);
}

#[test]
fn a_scoped_binding_is_narrowed_by_resource_and_selector() {
    let mut g = load();
    assert_eq!(g.rows("bill", TARGETS), ["ledger.prod", "ledger.staging", "sandbox"]);
    let onboard =
        |team: &str| format!(r#"INSERT INTO targets VALUES ('acme', 'new', '{{"team": "{team}"}}')"#);
    assert!(g.reaches("bill", &onboard("billing")));
    g.fails("bill", &onboard("web"), DENIED);
    g.fails(
        "bill",
        r#"UPDATE targets SET tags = '{"access": "everyone"}' WHERE name = 'ledger.prod'"#,
        DENIED,
    );
    assert_eq!(g.value("bill", r#"SELECT rbac.can('Account.read', 'org/acme', '{"team": "billing"}')"#), "f");
}

#[test]
fn a_binding_to_a_person_keeps_its_reason() {
    let mut g = load();
    let manifest = "kind: RoleBinding\nmetadata: {name: night-shift, organization: acme, reason: break-glass}\n\
                    spec: {role: Operator, subjects: [{kind: User, name: uma}]}";
    g.rows("alice", &apply(manifest));
    assert_eq!(
        g.rows("alice", "SELECT role, reason FROM rbac.bindings WHERE user_id = 'uma'"),
        ["Operator|break-glass"]
    );
    assert_eq!(g.rows("aud", "SELECT actor FROM rbac.audit_log WHERE reason = 'break-glass'"), ["alice"]);
}

#[test]
fn manifests_apply_again_without_change_and_an_edit_replaces_the_subjects() {
    let mut g = load();
    assert_eq!(g.rows("alice", &apply(MANIFESTS)), [""; 0]);
    for outsider in ["jane", "gus"] {
        g.fails(outsider, &apply(MANIFESTS), DENIED);
    }
    g.rows("alice", &apply(&MANIFESTS.replace("name: sre\n", "name: dba\n")));
    assert_eq!(g.who_reaches(&["jane", "dora"], "SELECT FROM accounts"), ["dora"]);
}

#[test]
fn an_allow_is_explained_by_its_binding_group_and_selector() {
    let mut g = load();
    let parts = ["sre-operators", "Operator at org/acme", "group sre", "corp-saml", "decision: ALLOW"];
    assert_mentions(&why(&mut g, "jane", "web-01.prod"), &parts);
    assert_mentions(&why(&mut g, "bill", "ledger.prod"), &["team=billing  OK", "decision: ALLOW"]);
    g.fails("bill", "SELECT rbac.explain('Target.connect', 'org/acme', NULL, 'jane')", DENIED);
}

#[test]
fn a_deny_is_explained_by_a_selector_a_typo_or_another_org() {
    let mut g = load();
    assert_mentions(
        &why(&mut g, "bill", "web-01.prod"),
        &["team=billing", "team is \"web\"", "decision: DENY"],
    );
    g.app.run("SELECT rbac.sync_user('pat', 'org/acme', '{platfrom-eng}')");
    assert_mentions(&why(&mut g, "pat", "web-01.prod"), &["platfrom-eng", "platform-eng", "decision: DENY"]);
    let elsewhere = g.rows("gus", "SELECT rbac.explain('Target.connect', 'org/acme')").join("\n");
    assert_mentions(&elsewhere, &["OrgAdmin at org/globex", "decision: DENY"]);
}

#[test]
fn an_operator_cannot_change_policy_by_retagging_a_target() {
    let mut g = load();
    for (expected, sql) in [
        (
            "root alice",
            r#"UPDATE targets SET tags = tags || '{"access": "everyone"}' WHERE name = 'ledger.prod'"#,
        ),
        ("root alice", "UPDATE targets SET name = 'vault.prod' WHERE name = 'sandbox'"),
        ("root alice", "UPDATE targets SET tags = tags - 'access' WHERE name = 'sandbox'"),
        ("root alice", r#"INSERT INTO targets VALUES ('acme', 'open', '{"access": "everyone"}')"#),
        ("root alice jane", r#"UPDATE targets SET tags = tags || '{"rack": "b2"}' WHERE name = 'sandbox'"#),
    ] {
        assert_eq!(g.who_reaches(&EVERYONE, sql).join(" "), expected, "{sql}");
    }
}

#[test]
fn a_permission_loads_with_its_verb_resource_scope_and_selector() {
    let mut g = load();
    let rule = |scope: &str| {
        format!(r#"{{ verb: connect, resource: Target, scope: {scope}, selector: "env=staging" }}"#)
    };
    g.fails("alice", &role_for_dba(&rule("org/globex")), INVALID);
    g.rows("alice", &role_for_dba(&format!("{{permission: {}}}", rule("org/acme"))));
    assert_eq!(g.rows("alice", &role_for_dba(&rule("org/acme"))), [""; 0]);
    assert!(g.reaches("dora", &connect("ledger.staging")));
    g.fails("dora", &connect("ledger.prod"), DENIED);
}

use crate::fixture::App;

#[track_caller]
fn tells(lines: Vec<String>, expected: &[&str]) -> String {
    let text = lines.join("\n");
    expected.iter().for_each(|part| assert!(text.contains(part), "expected {part:?} in:\n{text}"));
    text
}

#[test]
fn an_allow_shows_the_group_the_inheritance_path_and_each_term() {
    let mut t = App::new();
    t.root.run(
        "SELECT rbac.create_group('sre', 'org/1', true), rbac.create_group('eng', 'org/1'), rbac.nest_group('sre', 'eng', 'org/1'),
                rbac.grant_group_role('eng', 'admin', 'org/1', selector => 'env=prod,team'), rbac.sync_user('sam', 'org/1', '{sre}', 'corp')",
    );
    let expected = [
        "may sam do org.read at project/11?",
        "labels",
        "  - env = prod",
        "  - team = web",
        "direct bindings",
        "  (none)",
        "group memberships",
        "  - sre at org/1 (from corp)",
        "  - eng at org/1 (through sre)",
        "evaluated",
        "  - admin at org/1, where env=prod,team, through group eng",
        "      admin -> editor -> viewer has org.read",
        "      selector env=prod  OK",
        "      selector team      OK",
        "decision: ALLOW (via admin at org/1, where env=prod,team, through group eng)",
    ];
    assert_eq!(
        t.rows("sam", r#"SELECT rbac.explain('org.read', 'project/11', '{"env": "prod", "team": "web"}')"#),
        expected
    );
}

#[test]
fn a_denial_names_each_near_miss_and_its_fix() {
    let mut t = App::new();
    t.root.run(
        "SELECT rbac.grant_role('sam', 'editor', 'org/1', expires_at => '2020-01-02 03:04:05Z'), rbac.grant_role('sam', 'editor', 'project/11'),
                rbac.grant_role('sam', 'admin', 'org/1', 'project'), rbac.grant_role('sam', 'author', 'org/1'),
                rbac.create_group('platform', 'org/1', true), rbac.sync_user('sam', 'org/1', '{platfrom,unrelated}')",
    );
    let question = r#"('note.update', 'org/1', '{"owner": "ed"}')"#;
    let misses = [
        "editor at org/1, until 2020-01-02T03:04:05Z: it has expired",
        "editor at project/11: it is in another scope",
        "on project only: it is for another resource",
        "needs owner=self, but owner is \"ed\"",
        "sent group \"platfrom\", but the group here is \"platform\"",
        "fix: grant editor at org/1",
        "roles that would allow it\n  - editor, admin, support, owner",
        "decision: DENY",
    ];
    tells(t.rows("sam", &format!("SELECT rbac.explain{question}")), &misses);
    let json = format!(
        "SELECT j ->> 'decision', jsonb_path_query_array(j, '$.near_misses.kind') FROM rbac.explain_json{question} j"
    );
    assert_eq!(
        t.value("sam", &json),
        r#"deny|["selector", "expired", "resource", "other_scope", "group_name"]"#
    );
}

#[test]
fn it_heads_off_a_missing_identity_a_superuser_and_a_keys_limits() {
    let mut t = App::new();
    let question = "SELECT rbac.explain('note.update', 'org/1')";
    tells(t.app.rows(question), &["in autocommit it is gone", "act_as_system", "DENY (no identity is set)"]);
    tells(t.root.rows(question), &["skip row-level security"]);
    tells(
        t.root.rows("SELECT rbac.explain('note.read', 'org/9', NULL, 'ed')"),
        &["scope org/9 does not exist"],
    );
    let token = t.value("ed", "SELECT rbac.create_key('ci', 'project/11', '{note.read}')");
    t.app.run(&format!("BEGIN; SELECT rbac.act_as_key('{token}')"));
    tells(
        t.app.rows(question),
        &["API key \"ci\" is limited to note.read", "is limited to project/11", "DENY"],
    );
}

#[test]
fn it_reveals_nothing_from_scopes_that_the_caller_cannot_inspect() {
    let mut t = App::new();
    t.root.run(
        "SELECT rbac.create_group('secret', 'org/2'), rbac.add_to_group('sam', 'secret', 'org/2'), rbac.grant_role('sam', 'editor', 'org/2'),
                rbac.grant_role('sam', 'pinner', 'global')",
    );
    let denied = tells(t.rows("adam", "SELECT rbac.explain('note.update', 'org/1', NULL, 'sam')"), &["DENY"]);
    let allowed = tells(
        t.rows("adam", "SELECT rbac.explain('note.pin', 'org/1', NULL, 'sam')"),
        &["ALLOW (via a binding in a scope that you cannot inspect)"],
    );
    assert!(
        ["org/2", "secret", "global"].iter().all(|word| !denied.contains(word) && !allowed.contains(word)),
        "{denied}\n{allowed}"
    );
    let mut about = |scope: &str| {
        t.value("adam", &format!("SELECT rbac.explain('note.read', '{scope}')")).replace(scope, "")
    };
    assert_eq!(about("project/21"), about("project/99"));
}

use crate::fixture::{App, says};

#[test]
fn a_binding_covers_its_scope_and_all_below() {
    let mut t = App::new();
    t.root.run(
        "SELECT rbac.grant_role('pat', 'viewer', 'project/11'), rbac.grant_role('gil', 'viewer', 'global')",
    );
    let scopes = ["global", "org/1", "project/11", "project/12", "project/21", "org/99"];
    for (user, expected) in [("vic", "011100"), ("pat", "001000"), ("gil", "111110"), ("nobody", "000000")] {
        assert_eq!(
            scopes.map(|scope| if t.can(user, "NOTE.Read", scope) { "1" } else { "0" }).concat(),
            expected,
            "{user}"
        );
    }
    let nulls = "SELECT rbac.can('note.read', NULL), rbac.can_in('note.read', 'org', NULL::bigint), rbac.has_role('viewer', NULL)";
    assert_eq!(t.value("gil", nulls), "f|f|f");
}

#[test]
fn bad_arguments_are_errors_also_without_an_identity() {
    let mut t = App::new();
    says(t.app.fails("SELECT rbac.can('note.raed')", "42704"), "Did you mean \"note.read\"?");
    for (call, sqlstate) in [
        ("can(NULL)", "22023"),
        ("can('note.*')", "22P02"),
        ("can('note.read', 'org/x')", "22P02"),
        ("can('note.read', 'team/1')", "42704"),
        ("can('note.read', 'org/1', '[]')", "22023"),
        ("can('note.read', 'org/1', '{\"a\": {}}')", "22023"),
        ("can_in('note.raed', 'org', 1)", "42704"),
        ("can_in('note.read', 'team', 1)", "42704"),
        ("can_in('note.read', 'org', gen_random_uuid())", "22023"),
        ("can_all('{}')", "22023"),
        ("can_any('{}')", "22023"),
        ("can_any('{note.read,NULL}', 'org/1')", "22023"),
        ("can_any('{note.read,note.raed}', 'org/1')", "42704"),
        ("has_role('nothing', 'org/1')", "42704"),
    ] {
        t.fails("vic", &format!("SELECT rbac.{call}"), sqlstate);
        t.app.fails(&format!("SELECT rbac.{call}"), sqlstate);
    }
}

#[test]
fn the_forms_of_a_check_agree() {
    let mut t = App::new();
    let ids = "SELECT rbac.can_in('note.read', 'ORG', 1), rbac.can_in('note.read', 'org', 1::int2), rbac.can_in('note.read', 'org', '01'),
                      rbac.can_in('note.read', 'org', 'x'), rbac.can_in('note.read', 'org', 2::bigint)";
    assert_eq!(t.value("vic", ids), "t|t|t|f|f");
    let lists = "SELECT rbac.can_all('{note.read,note.update}', 'org/1'), rbac.can_any('{note.read,note.update}', 'org/1')";
    assert_eq!([t.value("ed", lists), t.value("vic", lists), t.value("zoe", lists)], ["t|t", "f|t", "f|f"]);
    assert_eq!(t.value("ed", "SELECT rbac.require('note.update', 'org/1')"), "t");
    says(t.fails("vic", "SELECT rbac.require('note.update', 'org/1')", "42501"), "note.update at org/1");
    says(t.app.fails("SELECT rbac.require('note.read', 'org/1')", "42501"), "No identity is set");
}

#[test]
fn has_role_follows_inheritance_and_ignores_narrowed_bindings() {
    let mut t = App::new();
    t.root.run("SELECT rbac.grant_role('nat', 'admin', 'org/1', selector => 'env=dev')");
    let query = "SELECT rbac.has_role('viewer', 'project/11'), rbac.has_role('admin', 'org/1'), rbac.has_role('viewer')";
    assert_eq!(
        [t.value("ed", query), t.value("adam", query), t.value("nat", query)],
        ["t|f|f", "t|t|f", "f|f|f"]
    );
}

#[test]
fn menus_and_pickers_list_what_can_allows() {
    let mut t = App::new();
    t.root.run(
        "SELECT rbac.grant_role('vic', 'author', 'org/2'), rbac.grant_role('vic', 'editor', 'project/21')",
    );
    assert_eq!(t.value("vic", "SELECT rbac.my_permissions('org/1')"), "note.read org.read project.read");
    assert_eq!(t.value("vic", "SELECT rbac.my_permissions('org/2')"), "");
    assert_eq!(
        t.value("vic", "SELECT rbac.my_scopes('note.read', 'project')"),
        "project/11 project/12 project/21"
    );
    assert_eq!(t.value("vic", "SELECT rbac.my_scopes('note.read', 'org')"), "org/1");
    assert!(t.app.rows("SELECT rbac.my_scopes('note.read', 'org')").is_empty());
}

#[test]
fn asking_about_others_needs_inspect_or_a_trusted_role_without_identity() {
    let mut t = App::new();
    let (about_ed, who) = (
        "SELECT rbac.user_can('ed', 'note.update', 'org/1')",
        "SELECT rbac.who_can('note.update', 'project/11')",
    );
    assert_eq!([t.app.value(about_ed), t.value("adam", about_ed), t.value("ed", about_ed)], ["t"; 3]);
    assert_eq!(t.value("adam", who), "ada adam ed olga");
    for query in [about_ed, who, "SELECT rbac.explain('note.read', 'org/1', user_id => 'ed')"] {
        for user in ["vic", "zoe", ""] {
            t.fails(user, query, "42501");
        }
        t.db.connect("stranger").fails(query, "42501");
    }
    let mut refusal = |scope: &str| {
        t.fails("adam", &format!("SELECT rbac.who_can('note.read', '{scope}')"), "42501")
            .to_string()
            .replace(scope, "")
    };
    assert_eq!(refusal("org/2"), refusal("org/99"));
}

#[test]
fn a_check_assigns_no_transaction_id() {
    let mut t = App::new();
    let token = t.value("ed", "SELECT rbac.create_key('ci', 'org/1')");
    let mut app = t.db.connect("app");
    app.run("BEGIN READ ONLY; SELECT rbac.act_as('adam'); SELECT count(*) FROM notes, projects, rbac.bindings, rbac.audit_log, rbac.roles");
    app.run("SELECT rbac.explain('note.pin', 'org/1', NULL, 'ed'), rbac.who_can('note.read', 'org/1'), rbac.whoami(), rbac.my_scopes('note.read', 'project')");
    app.run(&format!("SELECT rbac.act_as_key('{token}'); SELECT rbac.require('note.read', 'org/1')"));
    assert_eq!(app.value("SELECT pg_current_xact_id_if_assigned()"), "NULL");
    app.fails("SELECT rbac.remove_member('ed', 'org/1')", "25006");
}

#[test]
fn mask_and_redact_filter_for_those_without_the_permission() {
    let mut t = App::new();
    let query = r#"SELECT rbac.mask('s3', 'note.update', 'org/1'), rbac.redact('{"a": [{"ipAddress": 1}], "b": 2}', 'note.update', 'org/1')"#;
    assert_eq!(t.value("ed", query), r#"s3|{"a": [{"ipAddress": 1}], "b": 2}"#);
    assert_eq!(t.value("vic", query), r#"[FILTERED]|{"a": [{"ipAddress": "[FILTERED]"}], "b": 2}"#);
}

use crate::fixture::{App, model_with, says};

fn one_role_each() -> App {
    App::with_model(&model_with("org: {id: bigint,", "org: {one_role_per_member: true, id: bigint,"))
}

#[test]
fn holder_limits_bind_the_system_too() {
    let mut t = App::new();
    says(t.root.fails("SELECT rbac.grant_role('adam', 'owner', 'org/1')", "23514"), "max_holders is 1");
    for call in [
        "revoke_role('olga', 'owner', 'org/1')",
        "set_role('olga', 'admin', 'org/1')",
        "remove_member('olga', 'global')",
        "grant_role('olga', 'owner', 'org/1', expires_at => now() + '1 year')",
    ] {
        says(t.root.fails(&format!("SELECT rbac.{call}"), "23514"), "min_holders is 1");
    }
    t.fails("olga", "SELECT rbac.remove_member('olga', 'org/1')", "23514");
    t.root.run("INSERT INTO orgs VALUES (3); SELECT rbac.grant_role('a', 'owner', 'org/3', expires_at => now() + '1 day')");
    assert!(t.root.is("SELECT rbac.revoke_role('a', 'owner', 'org/3')"), "the minimum was never met");
}

#[test]
fn invariants_are_judged_when_the_statement_ends() {
    let mut t = App::new();
    t.root
        .run("SELECT rbac.revoke_role('olga', 'owner', 'org/1'), rbac.grant_role('adam', 'owner', 'org/1')");
    t.root
        .client
        .execute(
            "SELECT rbac.grant_role($1, 'owner', 'org/1'), rbac.revoke_role('adam', 'owner', 'org/1')",
            &[&"ada"],
        )
        .unwrap();
    t.root.run("BEGIN");
    assert!(
        t.root.client.execute("SELECT rbac.revoke_role($1, 'owner', 'org/1')", &[&"ada"]).is_err(),
        "not as late as the commit"
    );
    t.root.run(
        "ROLLBACK; CREATE FUNCTION try(assign bool) RETURNS text LANGUAGE plpgsql AS $$ DECLARE done bool; BEGIN
             IF assign THEN done := rbac.revoke_role('ada', 'owner', 'org/1'); ELSE PERFORM rbac.revoke_role('ada', 'owner', 'org/1'); END IF;
             RETURN 'went through';
         EXCEPTION WHEN check_violation THEN RETURN 'caught'; END $$",
    );
    assert_eq!(t.root.rows("SELECT try(true), try(false)"), ["caught|caught"]);
    assert!(t.roles_at("org/1").contains("ada:owner"));
}

#[test]
fn a_member_has_one_role_where_the_model_says_so() {
    let mut t = one_role_each();
    says(t.fails("adam", "SELECT rbac.grant_role('vic', 'editor', 'org/1')", "23514"), "set_role");
    assert_eq!(t.value("adam", "SELECT rbac.set_role('vic', 'editor', 'org/1'), rbac.set_role('vic', 'editor', 'org/1'), rbac.grant_role('vic', 'admin', 'project/11')"), "t|f|t");
}

#[test]
fn a_transfer_is_one_step() {
    let mut t = one_role_each();
    t.fails("adam", "SELECT rbac.transfer_role('owner', 'adam', 'org/1')", "42501");
    t.fails("olga", "SELECT rbac.transfer_role('admin', 'ed', 'org/1')", "42501");
    t.fails("olga", "SELECT rbac.transfer_role('owner', 'olga', 'org/1')", "22023");
    t.run("olga", "SELECT rbac.transfer_role('owner', 'vic', 'org/1', keep_role => 'editor')");
    assert_eq!(t.roles_at("org/1"), "ada:admin adam:admin ed:editor olga:editor vic:owner");
    t.root.run("SELECT rbac.transfer_role('owner', 'new', 'org/1')");
    assert_eq!(t.roles_at("org/1"), "ada:admin adam:admin ed:editor new:owner olga:editor");
}

#[test]
fn a_dependent_role_goes_with_the_role_that_it_requires() {
    let mut t = App::with_model(&model_with("pinner: {", "pinner: {requires: viewer, "));
    says(
        t.root.fails("SELECT rbac.grant_role('ed', 'pinner', 'project/11')", "23514"),
        "requires role \"viewer\"",
    );
    let grant = "SELECT rbac.grant_role('vic', 'pinner', 'project/11')";
    t.root.run(grant);
    t.root
        .run("SELECT rbac.revoke_role('vic', 'viewer', 'org/1'), rbac.grant_role('vic', 'viewer', 'global')");
    assert!(t.can("vic", "note.pin", "project/11"));
    t.root.run("SELECT rbac.grant_role('vic', 'viewer', 'global', expires_at => now() + '1.5 s')");
    t.root.run("SELECT pg_sleep_until(expires_at) FROM rbac.bindings WHERE scope = 'global'");
    assert!(!t.can("vic", "note.pin", "project/11"));
    t.root.run("SELECT rbac.grant_role('vic', 'viewer', 'global')");
    assert!(!t.can("vic", "note.pin", "project/11"), "a renewal does not bring it back");
    t.root.run(&format!("{grant}; SELECT rbac.set_role('vic', 'editor', 'global')"));
    assert_eq!(t.roles_at("project/11"), "");
}

#[test]
fn a_user_holds_nothing_outside_their_home() {
    let mut t = App::new();
    t.root.run("SELECT rbac.sync_user('ed', 'org/1'), rbac.grant_role('ed', 'admin', 'project/11'), rbac.create_group('g', 'org/2')");
    for call in [
        "grant_role('ed', 'viewer', 'global')",
        "add_to_group('ed', 'g', 'org/2')",
        "sync_user('ed', 'org/2')",
        "move_scope('project/11', 'org/2')",
    ] {
        t.root.fails(&format!("SELECT rbac.{call}"), "23514");
    }
    assert!(
        !t.fails("zoe", "SELECT rbac.grant_role('ed', 'viewer', 'org/2')", "23514")
            .to_string()
            .contains("org/1")
    );
    t.fails("ed", "INSERT INTO orgs VALUES (3)", "23514");
    t.run("zoe", "SELECT rbac.grant_role('new', 'viewer', 'org/2', expires_at => now())");
    assert!(t.app.is("SELECT rbac.sync_user('new', 'org/1')"), "an expired binding is not held");
}

#[test]
fn the_bootstrap_binding_never_changes() {
    let mut t = App::new();
    t.fails("olga", "SELECT rbac.bootstrap('olga', 'owner', 'org/1')", "42501");
    assert_eq!(t.root.rows("SELECT rbac.bootstrap(NULL, 'admin', 'org/1'), rbac.bootstrap(NULL, 'admin', 'org/1'), rbac.bootstrap('adam', 'admin', 'org/1')"), ["t|f|f"]);
    for call in [
        "revoke_role('adam', 'admin', 'org/1')",
        "grant_role('adam', 'admin', 'org/1', expires_at => now())",
        "remove_member('adam', 'org/1')",
        "bootstrap('ada', 'admin', 'org/1')",
    ] {
        t.root.fails(&format!("SELECT rbac.{call}"), "23514");
    }
    t.root.run("INSERT INTO orgs VALUES (3)");
    assert!(!t.root.is("SELECT rbac.bootstrap(NULL, 'owner', 'org/3')"));
    t.root.run("SELECT rbac.grant_role('c', 'editor', 'org/3')");
    assert!(
        !t.root.is("SELECT rbac.bootstrap(NULL, 'owner', 'org/3')"),
        "an editor is not of the next level"
    );
    t.root.run("SELECT rbac.grant_role('b', 'admin', 'org/3'), rbac.grant_role('a', 'admin', 'org/3'), rbac.bootstrap(NULL, 'owner', 'org/3')");
    assert_eq!(t.roles_at("org/3"), "a:admin b:admin b:owner c:editor");
}

#[test]
fn deleting_a_users_row_removes_them_everywhere_under_the_rules() {
    let mut t = App::with_model(&model_with("author: {", "author: {implicit: true, at: [global], "));
    t.root.run(
        "CREATE TABLE users (id text PRIMARY KEY); INSERT INTO users VALUES ('olga'), ('ed'), ('vic'); GRANT ALL ON users TO app;
         SELECT rbac.track_users('users'), rbac.grant_role('ed', 'viewer', 'org/2'), rbac.grant_role('sue', 'admin', 'global')",
    );
    let mut parallel = t.db.connect("app");
    parallel.run(crate::plans::FORCE_PARALLEL);
    let everyone = "SELECT (SELECT string_agg(w, ' ') FROM rbac.who_can('audit.read', 'project/' || id) w) FROM projects";
    t.root.run(&crate::fixture::apply(&model_with(
        "author: {level: 1, permissions: [",
        "author: {implicit: true, at: [global], level: 1, permissions: [member.read, audit.read, ",
    )));
    t.root.run("INSERT INTO users VALUES ('idle')");
    assert_eq!(parallel.as_user("zoe", |app| app.rows(everyone)), ["ada adam ed idle olga sue vic zoe"]);
    let delete = |user: &str| format!("DELETE FROM users WHERE id = '{user}'");
    t.root.fails(&delete("olga"), "23514");
    t.root.fails("TRUNCATE users", "23514");
    t.root.fails("UPDATE users SET id = 'eddy' WHERE id = 'ed'", "22023");
    assert!(!t.fails("adam", &delete("ed"), "42501").to_string().contains("org/2"));
    t.fails("sue", &delete("olga"), "42501");
    t.run("sue", &delete("ed"));
    t.run("vic", &delete("vic"));
    let own_rows = r#"SELECT rbac.can('note.read', 'org/1', '{"owner": "ed"}')"#;
    assert_eq!([t.notes("ed"), t.notes("vic"), t.value("ed", own_rows)], ["", "", "f"]);
    t.app.run("INSERT INTO users VALUES ('ed')");
    assert_eq!([t.notes("ed"), t.value("ed", own_rows)], ["", "t"]);
}

#[test]
fn the_role_that_a_last_holder_requires_cannot_be_given_an_expiry() {
    let mut t = App::with_model(&model_with("pinner: {", "pinner: {requires: viewer, min_holders: 1, "));
    t.root.run("SELECT rbac.grant_role('vic', 'pinner', 'project/11'), rbac.grant_role('tim', 'viewer', 'org/1', expires_at => now() + '1 day')");
    t.fails("olga", "SELECT rbac.revoke_role('vic', 'viewer', 'org/1')", "23514");
    says(
        t.fails(
            "olga",
            "SELECT rbac.grant_role('vic', 'viewer', 'org/1', expires_at => now() + '1 day')",
            "23514",
        ),
        "cannot expire",
    );
    t.fails("olga", "SELECT rbac.grant_role('tim', 'pinner', 'project/11')", "23514");
}

#[test]
fn a_users_row_that_changes_partition_undoes_no_removal() {
    let mut t = App::with_model(&model_with("viewer: {", "viewer: {implicit: true, at: [global, org], "));
    t.root.run(
        "CREATE TABLE users (id text, region int) PARTITION BY LIST (region); GRANT ALL ON users TO app;
         CREATE TABLE near PARTITION OF users FOR VALUES IN (1); CREATE TABLE far PARTITION OF users DEFAULT;
         INSERT INTO users VALUES ('rem', 1), ('ed', 1); SELECT rbac.track_users('users'), rbac.sync_user('rem', 'org/1'), rbac.remove_member('rem', 'org/1')",
    );
    t.run("rem", "UPDATE users SET region = 2");
    assert_eq!((t.notes("rem"), t.can("ed", "note.update", "org/1")), (String::new(), true));
}

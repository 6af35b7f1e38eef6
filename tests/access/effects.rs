//! A change is judged by all that it causes, and ordinary work is not refused.

use crate::fixture::{App, model_with, says};
use crate::support::{literal, wait_until};

/// A keyholder outranks an admin, and has what no admin has. It ends with `oncall`, which any admin may hand out.
fn with_keyholders() -> App {
    let roles = "roles:\n  oncall: {level: 1}\n  keyholder: {level: 5, requires: oncall, permissions: [audit.secrets, user.impersonate]}\n";
    App::with_model(&model_with("roles:\n", roles))
}

fn make_keyholder(t: &mut App, user: &str, scope: &str, lasts: &str) {
    t.root.run(&format!(
        "SELECT rbac.grant_role('{user}', 'oncall', 'org/1', expires_at => now() + '{lasts}'), rbac.grant_role('{user}', 'keyholder', '{scope}')"
    ));
}

fn manifest(role: &str, user: &str) -> String {
    let text = format!(
        "{{kind: RoleBinding, metadata: {{name: m, scope: org/1}}, spec: {{role: {role}, subjects: [{{kind: User, name: {user}}}]}}}}"
    );
    format!("SELECT rbac.apply_manifest({})", literal(&text))
}

#[test]
fn renewing_a_required_role_needs_what_that_prolongs() {
    let mut t = with_keyholders();
    make_keyholder(&mut t, "adam", "org/1", "1 day");
    make_keyholder(&mut t, "kim", "project/11", "1 day");
    for user in ["adam", "kim"] {
        t.fails("adam", &format!("SELECT rbac.grant_role('{user}', 'oncall', 'org/1')"), "42501");
        t.fails("adam", &manifest("oncall", user), "42501");
    }
    t.fails("ada", "SELECT rbac.grant_role('kim', 'oncall', 'project/11')", "42501");
    let token = t.value("ada", "SELECT rbac.invite('kim@example.com', 'oncall', 'org/1')");
    t.fails("kim", &format!("SELECT rbac.accept_invitation('{token}')"), "42501");
    assert_eq!(t.value("ada", "SELECT rbac.grant_role('kim', 'oncall', 'project/12')"), "t");
    assert_eq!(t.value("ada", "SELECT rbac.grant_role('vic', 'oncall', 'org/1')"), "t");
}

#[test]
fn a_role_that_lapsed_with_its_required_one_does_not_come_back() {
    let mut t = with_keyholders();
    for user in ["kim", "lee"] {
        make_keyholder(&mut t, user, "project/11", "1 day");
        assert!(t.can(user, "audit.secrets", "project/11"));
        t.root.run(&format!(
            "SELECT rbac.grant_role('{user}', 'oncall', 'org/1', expires_at => now() + '300 ms')"
        ));
    }
    wait_until("it lapses", || !t.can("lee", "audit.secrets", "project/11"));
    let why = t.value("kim", "SELECT rbac.explain('audit.secrets', 'project/11')");
    assert!(why.contains("requires") && why.contains("oncall"), "{why}");
    t.run("adam", &manifest("oncall", "kim"));
    t.run("adam", "SELECT rbac.grant_role('lee', 'oncall', 'org/1')");
    assert!(!t.can("kim", "audit.secrets", "project/11") && !t.can("lee", "audit.secrets", "project/11"));
}

#[test]
fn ending_a_required_role_needs_the_rank_for_what_ends_with_it() {
    let mut t = with_keyholders();
    make_keyholder(&mut t, "lee", "project/11", "1 year");
    for call in [
        "remove_member('lee', 'org/1')",
        "revoke_role('lee', 'oncall', 'org/1')",
        "set_role('lee', 'viewer', 'org/1')",
        "grant_role('lee', 'oncall', 'org/1', expires_at => now() + '1 minute')",
    ] {
        t.fails("adam", &format!("SELECT rbac.{call}"), "42501");
    }
    assert_eq!(t.value("adam", "SELECT rbac.grant_role('lee', 'viewer', 'org/1')"), "t");
    assert!(t.can("lee", "audit.secrets", "project/11"));
}

#[test]
fn several_grants_together_cover_a_list() {
    let mut t = App::with_model(&model_with(
        "roles:\n",
        "roles:\n  reader: {permissions: [note.read]}\n  lead: {permissions: [member.manage, {permission: note.read, selector: env=dev}]}\n",
    ));
    t.root.run("SELECT rbac.grant_role('lea', 'lead', 'org/1'), rbac.grant_role('lea', 'reader', 'org/1', selector => 'env=prod')");
    let grant = |selector: &str| {
        format!("SELECT rbac.grant_role('cat', 'reader', 'org/1', selector => '{selector}')")
    };
    for selector in ["env in (dev,prod)", "env in (dev,prod),owner=amy"] {
        assert_eq!(t.value("lea", &grant(selector)), "t");
    }
    for selector in ["env in (dev,prod,test)", "env", "env!=test"] {
        t.fails("lea", &grant(selector), "42501");
    }
    t.root.run("SELECT rbac.grant_role('lea', 'reader', 'org/1', selector => 'env=prod', expires_at => now() + '1 day')");
    t.fails("lea", &grant("env in (dev,prod),owner=ed"), "42501");
}

#[test]
fn an_expired_binding_does_not_keep_a_role_from_being_dropped() {
    let mut t = App::new();
    t.run(
        "adam",
        "SELECT rbac.create_role('temp', 'org/1', '[]'), rbac.grant_role('x', 'temp', 'project/11')",
    );
    t.fails("adam", "SELECT rbac.drop_role('temp', 'org/1')", "2BP01");
    t.run("adam", "SELECT rbac.grant_role('x', 'temp', 'project/11', expires_at => '2000-01-01')");
    assert_eq!(t.value("adam", "SELECT rbac.drop_role('temp', 'org/1')"), "t");
    t.run("adam", "SELECT rbac.grant_role('x', 'pinner', 'project/11', expires_at => '2000-01-01')");
    t.root.run("SELECT rbac.apply(rbac.export() #- '{roles,pinner}')");
    assert_eq!(t.roles_at("project/11"), "");
}

#[test]
fn a_manifests_roles_come_in_any_order() {
    let mut t = App::new();
    let role = |name: &str, parent: &str| {
        format!(
            "{{kind: Role, metadata: {{name: {name}, scope: org/1}}, spec: {{permissions: [], inherits: [{parent}]}}}}"
        )
    };
    let binding = "{kind: RoleBinding, metadata: {name: m, scope: org/1}, spec: {role: a, subjects: [{kind: User, name: x}]}}";
    let apply =
        |documents: &[&str]| format!("SELECT rbac.apply_manifest({})", literal(&documents.join("\n---\n")));
    t.run("adam", &apply(&[binding, &role("a", "b"), &role("b", "c"), &role("c", "viewer")]));
    assert_eq!(t.notes("x"), "1 2 3");
    t.fails("adam", &apply(&[&role("d", "e"), &role("e", "d")]), "22023");
    t.fails("adam", &apply(&[&role("d", "e"), &role("e", "viewer").replace("[]", "[org.delete]")]), "42501");
}

#[test]
fn a_temporary_admin_invites_for_as_long_as_they_last() {
    let mut t = App::new();
    let until = |t: &mut App, end: &str| {
        t.root
            .run(&format!("SELECT rbac.grant_role('tim', 'admin', 'org/1', expires_at => now() + '{end}')"));
    };
    until(&mut t, "1 day");
    let [early, late] = ["a", "b"]
        .map(|name| t.value("tim", &format!("SELECT rbac.invite('{name}@example.com', 'viewer', 'org/1')")));
    t.run("new", &format!("SELECT rbac.accept_invitation('{early}')"));
    let ends = "SELECT count(*), count(DISTINCT expires_at), count(expires_at) FROM rbac.bindings WHERE user_id IN ('tim', 'new')";
    assert_eq!([t.notes("new"), t.root.rows(ends).concat()], ["1 2 3", "2|1|2"]);
    until(&mut t, "-1 day");
    t.fails("later", &format!("SELECT rbac.accept_invitation('{late}')"), "42501");
}

#[test]
fn revoking_with_a_resource_or_a_selector_takes_that_one_variant() {
    let mut t = App::new();
    t.run("adam", "SELECT rbac.create_group('x', 'org/1')");
    for (grant, revoke) in [("grant_role", "revoke_role"), ("grant_group_role", "revoke_group_role")] {
        let mut call = |function: &str, terms: &str| {
            t.value("adam", &format!("SELECT rbac.{function}('x', 'viewer', 'org/1'{terms})"))
        };
        for terms in [
            "",
            ", resource => 'note'",
            ", selector => 'env in (dev,prod)'",
            ", resource => 'note', selector => 'env=dev'",
        ] {
            call(grant, terms);
        }
        assert_eq!(call(revoke, ", selector => 'env=dev'"), "f");
        assert_eq!(call(revoke, ", selector => 'env in (prod, dev)'"), "t");
        assert_eq!(call(revoke, ", resource => 'NOTE'"), "t");
        let left =
            "SELECT resource, selector FROM rbac.bindings WHERE 'x' IN (user_id, group_name) ORDER BY 1";
        assert_eq!(t.root.rows(left), ["note|env=dev", "NULL|NULL"]);
        t.fails(
            "ed",
            &format!(
                "SELECT rbac.{revoke}('x', 'viewer', 'org/1', resource => 'note', selector => 'env=dev')"
            ),
            "42501",
        );
        says(
            t.fails(
                "adam",
                &format!("SELECT rbac.{revoke}('x', 'viewer', 'org/1', resource => 'nte')"),
                "42704",
            ),
            "nte",
        );
        t.run("adam", &format!("SELECT rbac.{revoke}('x', 'viewer', 'org/1')"));
        assert_eq!(t.root.rows(left), [""; 0]);
    }
}

#[test]
fn the_log_shows_what_a_sign_in_changed_and_names_unprotect_column() {
    let mut t = App::new();
    let sign_in = "SELECT rbac.sync_user('sy', 'org/1', '{late}')";
    t.root.run(&format!("{sign_in}; SELECT rbac.create_group('late', 'org/1', true); {sign_in}"));
    let entry = "SELECT before -> 'member_of', after -> 'member_of' FROM rbac.audit_log WHERE action = 'sync_user' LIMIT 1";
    assert_eq!(t.root.rows(entry), [r#"[]|["late"]"#]);
    t.root.run("SELECT rbac.protect_column('notes', 'pinned', 'note.pin'); SELECT rbac.unprotect_column('notes', 'pinned')");
    assert_eq!(
        t.root.rows("SELECT action FROM rbac.audit_log LIMIT 2"),
        ["unprotect_column", "protect_column"]
    );
}

#[test]
fn the_keys_of_those_who_outrank_the_caller_are_not_listed() {
    let mut t = App::new();
    for user in ["olga", "adam", "ada", "ed"] {
        t.run(user, "SELECT rbac.create_key('k', 'org/1')");
    }
    let keys = "SELECT user_id FROM rbac.api_keys ORDER BY 1";
    assert_eq!(
        ["olga", "adam", "ed", "vic"].map(|user| t.value(user, keys)),
        ["ada adam ed olga", "ada adam ed", "ed", ""]
    );
}

#[test]
fn a_role_cannot_be_put_aside_while_a_scope_moves_under_it() {
    let model = model_with("roles:\n", "roles:\n  mover: {level: 3, permissions: ['project.*']}\n")
        .replace("  project: {id: bigint, parent: org,", "  project: {id: bigint, parent: [org, project],");
    let mut t = App::new();
    t.root.run(&format!(
        "SELECT rbac.untrack('projects'), rbac.unprotect('projects'); {};
         SELECT rbac.grant_role('max', 'mover', 'org/1'), rbac.grant_role('max', 'admin', 'project/12')",
        crate::fixture::apply(&model)
    ));
    let [revoke, grant] =
        ["revoke", "grant"].map(|verb| format!("rbac.{verb}_role('max', 'admin', 'project/12')"));
    let move_in = "rbac.move_scope('project/11', 'project/12')";
    t.fails("max", &format!("SELECT {move_in}"), "42501");
    t.fails("max", &format!("SELECT {revoke}, {move_in}, {grant}"), "42501");
    t.fails(
        "max",
        &format!("DECLARE c CURSOR FOR SELECT {grant}; SELECT {revoke}; SELECT {move_in}; FETCH c"),
        "42501",
    );
    assert_eq!(t.value("max", &format!("SELECT {revoke}, {grant}")), "t|t");
    assert_eq!(t.value("max", &format!("SELECT {revoke}, {move_in}")), "t|t");
    assert!(!t.can("max", "note.read", "project/11"));
}

#[test]
fn a_cursor_does_not_keep_rights_that_a_later_statement_took_away() {
    let mut t = App::new();
    let fetch_after = |change: &str| {
        format!(
            "DECLARE c CURSOR FOR SELECT rbac.grant_role('x' || n, 'viewer', 'org/1') FROM generate_series(1, 2) n; FETCH c;
             SELECT rbac.act_as('olga'); SELECT rbac.{change}; SELECT rbac.act_as('adam'); FETCH c"
        )
    };
    t.fails("adam", &fetch_after("remove_member('adam', 'org/1')"), "42501");
    t.run("adam", &fetch_after("remove_member('vic', 'org/1')"));
}

#[test]
fn making_the_new_parent_again_does_not_bring_back_a_role_that_was_put_aside() {
    const REMAKE: &str = "rbac.drop_scope('project/20'), rbac.create_scope('project/20', 'org/2')";
    let model = model_with(
        "roles:\n",
        "roles:\n  mover: {level: 1, permissions: [project.create, project.delete]}\n",
    )
    .replace("  project: {id: bigint, parent: org,", "  project: {id: bigint, parent: [org, project],");
    let mut t = App::new();
    t.root.run(&format!(
        "SELECT rbac.untrack('projects'), rbac.unprotect('projects'); {};
         SELECT rbac.create_scope('project/20', 'org/2'), rbac.create_scope('project/22', 'project/20');
         CREATE TABLE tasks AS SELECT unnest('{{11,22}}'::bigint[]) p; GRANT SELECT ON tasks TO app;
         SELECT rbac.protect('tasks', 'note', 'project', 'p'), rbac.grant_role('mal', 'admin', 'project/20'),
                rbac.grant_role('mal', 'mover', 'org/1'), rbac.grant_role('mal', 'mover', 'org/2');
         CREATE FUNCTION undone() RETURNS boolean LANGUAGE plpgsql AS $$
         BEGIN PERFORM {REMAKE}, rbac.create_scope('project/22', 'project/20'); RAISE 'undo'; EXCEPTION WHEN OTHERS THEN RETURN true; END $$",
        crate::fixture::apply(&model)
    ));
    let (move_in, grant) =
        ("rbac.move_scope('project/11', 'project/20')", "rbac.grant_role('mal', 'admin', 'project/20')");
    t.fails(
        "mal",
        &format!("SELECT {REMAKE}, {move_in}, rbac.create_scope('project/22', 'project/20'), {grant}"),
        "42501",
    );
    t.fails(
        "mal",
        &format!("SELECT rbac.remove_member('mal', 'project/20'), {move_in}, undone(), {grant}"),
        "42501",
    );
    t.run("mal", &format!("SELECT {REMAKE}, rbac.create_scope('project/22', 'project/20'), {grant}"));
    assert_eq!(t.value("mal", "SELECT p FROM tasks"), "22");
}

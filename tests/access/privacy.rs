//! Private scopes.

use crate::fixture::{App, apply, says, with_roles};

const ROLES: &str = "auditor: {reaches_private: true, permissions: [project.read]}
                     chief: {inherits: [auditor, admin]}";
const PROJECTS: &str = "SELECT id FROM projects ORDER BY id";

/// Project 11 is private, and pam administers it.
fn app() -> App {
    let mut t = App::with_model(&with_roles(ROLES).replace("rules:", "  suspend: member.manage\nrules:"));
    t.root.run(
        "SELECT rbac.grant_role('pam', 'admin', 'project/11'), rbac.grant_role('cleo', 'chief', 'org/1')",
    );
    assert_eq!(t.value("olga", "SELECT rbac.set_private('project/11', true)"), "t");
    t
}

#[test]
fn only_the_roles_that_reach_get_in_from_above() {
    let mut t = app();
    t.root.run("SELECT rbac.grant_role('gus', 'viewer', 'global'), rbac.grant_audience_role('anyone', 'viewer', 'org/1')");
    assert_eq!(
        ["olga", "gus", "pam", "cleo"].map(|user| t.value(user, PROJECTS)),
        ["12", "12 21", "11 12", "11 12"]
    );
    assert!(t.can("cleo", "project.update", "project/12") && !t.can("cleo", "project.update", "project/11"));
    assert!(t.why("olga", "project.read", "project/11").contains("project/11 is private"));
    assert_eq!(t.root.rows("SELECT rbac.who_can('project.update', 'project/11')"), ["pam"]);
    for (source, column) in [("scopes", "scope"), ("bindings", "user_id"), ("audit_log", "action")] {
        let query = format!("SELECT {column} FROM rbac.{source} WHERE scope = 'project/11'");
        assert!(t.value("olga", &query).is_empty() && !t.value("pam", &query).is_empty(), "{source}");
    }
}

#[test]
fn nobody_above_lets_themselves_in() {
    let mut t = app();
    for call in [
        "set_private('project/11', false)",
        "grant_role('olga', 'viewer', 'project/11')",
        "grant_role('olga', 'auditor', 'org/1')",
        "grant_role('vic', 'chief', 'org/1')",
        "create_role('sly', 'org/1', '[]', '{auditor}')",
        "invite('a@example.com', 'auditor', 'org/1')",
    ] {
        t.fails("olga", &format!("SELECT rbac.{call}"), "42501");
    }
    t.run("cleo", "SELECT rbac.grant_role('vic', 'auditor', 'org/1')");
    assert_eq!(t.value("vic", PROJECTS), "11 12");
}

#[test]
fn opening_and_closing_are_judged_by_what_they_do_to_those_above() {
    let mut t = app();
    t.fails("pam", "SELECT rbac.set_private('project/11', false)", "42501");
    t.root.run("SELECT rbac.grant_role('adam', 'admin', 'project/12')");
    t.fails("adam", "SELECT rbac.set_private('project/12', true)", "42501");
    t.fails("ed", "SELECT rbac.set_private('project/12', true)", "42501");
    t.root.run("SELECT rbac.set_private('project/11', false)");
    assert_eq!(t.value("olga", PROJECTS), "11 12");
}

#[test]
fn a_private_scope_keeps_someone_who_can_administer_it() {
    let mut t = app();
    says(
        t.fails("olga", "SELECT rbac.set_private('project/12', true)", "23514"),
        "nobody who can administer",
    );
    t.fails("pam", "SELECT rbac.remove_member('pam', 'project/11')", "23514");
    for call in [
        "revoke_role('pam', 'admin', 'project/11')",
        "set_role('pam', 'viewer', 'project/11')",
        "grant_role('pam', 'admin', 'project/11', expires_at => now() + '1 day')",
        "grant_role('pam', 'admin', 'project/11', starts_at => now() + '1 day')",
        "remove_member('pam', 'org/1')",
        "suspend('org/1', 'pam')",
    ] {
        t.root.fails(&format!("SELECT rbac.{call}"), "23514");
    }
    t.root.fails(&apply(&with_roles(ROLES).replace("'member.*', ", "")), "23514");
    t.root.run(
        "SELECT rbac.create_group('leads', 'org/1'), rbac.grant_group_role('leads', 'admin', 'project/11'),
                rbac.add_to_group('ed', 'leads', 'org/1'), rbac.remove_member('pam', 'org/1')",
    );
    t.root.fails("SELECT rbac.remove_from_group('ed', 'leads', 'org/1')", "23514");
    t.root.fails("SELECT rbac.drop_group('leads', 'org/1')", "23514");
    t.root.run("DELETE FROM projects WHERE id = 11");
}

#[test]
fn a_column_says_which_scopes_are_private() {
    let mut t =
        App::with_model(&with_roles(ROLES).replace("parent: org,", "parent: org, creator_role: admin,"));
    let track = |column| {
        format!(
            "SELECT rbac.track_scopes('projects', 'project', 'id', 'org_id', private_column => '{column}')"
        )
    };
    says(t.root.fails(&track("org_id"), "22023"), "private_column");
    t.root.run("ALTER TABLE projects ADD hidden boolean; UPDATE projects SET hidden = true WHERE id = 12");
    t.root.run(&track("hidden"));
    assert_eq!(
        t.root.rows("SELECT object FROM rbac.doctor() WHERE problem ~ 'private'"),
        ["scope project/12"]
    );
    t.run("adam", "INSERT INTO projects VALUES (13, 1, true)");
    assert_eq!(["adam", "olga"].map(|user| t.value(user, PROJECTS)), ["11 13", "11"]);
    t.fails("adam", "UPDATE projects SET hidden = false WHERE id = 13", "42501");
    says(t.root.fails("SELECT rbac.set_private('project/13', false)", "22023"), "hidden");
    t.root.run("UPDATE projects SET hidden = NULL");
    assert_eq!(t.value("olga", PROJECTS), "11 12 13");
    assert_eq!(t.root.rows("SELECT rbac.apply(rbac.export(tables => true))"), [""; 0]);
}

#[test]
fn nobody_outside_lets_its_rows_fall_back_by_deleting_what_is_above_it() {
    for (key, shut) in [
        ("", "set_private('project/13', true)"),
        ("nearest_wins: true,", "grant_role('adam', 'author', 'project/13')"),
    ] {
        let model = with_roles(ROLES).replace("parent: org,", &format!("parent: [org, project], {key}"));
        let mut t = App::with_model(&model);
        t.root.run(&format!(
            "ALTER TABLE projects ADD parent_id bigint REFERENCES projects ON DELETE CASCADE;
             ALTER TABLE notes ADD project_id bigint REFERENCES projects ON DELETE SET NULL;
             SELECT rbac.track_scopes('projects', 'project', 'id', 'parent_id', 'org_id');
             SELECT rbac.protect('notes', 'note', 'project', 'project_id', fallback_type => 'org', fallback_column => 'org_id');
             INSERT INTO projects VALUES (13, 1, 11), (14, 1, 12); UPDATE notes SET project_id = 12 + id WHERE id < 3;
             SELECT rbac.grant_role('ada', 'admin', 'project/13'); SELECT rbac.{shut}"
        ));
        t.fails("adam", "DELETE FROM projects WHERE id = 11", "42501");
        t.run("adam", "DELETE FROM projects WHERE id = 12");
        assert_eq!(t.notes("adam"), "2 3");
        t.run("ada", "DELETE FROM projects WHERE id = 11");
        assert_eq!(t.notes("adam"), "1 2 3");
    }
}

#[test]
fn an_impersonation_gets_in_by_no_audience() {
    let mut t = app();
    let start = "SELECT rbac.start_impersonation('ed', 'ticket', '5 minutes', 'org/1')";
    t.root.run("SELECT rbac.grant_role('sue', 'support', 'global'), rbac.grant_audience_role('users', 'viewer', 'project/11')");
    let id = t.value("sue", start);
    t.root.run("SELECT rbac.grant_audience_role('members', 'editor', 'project/11')");
    t.fails("sue", start, "42501");
    t.fails("sue", &format!("SELECT rbac.impersonate('{id}')"), "42501");
}

#[test]
fn those_who_manage_the_org_suspend_resume_and_remove_its_members_too() {
    let mut t = app();
    t.root.run("SELECT rbac.grant_role('ed', 'editor', 'project/11'), rbac.grant_role('adam', 'viewer', 'project/11')");
    t.run("olga", "SELECT rbac.suspend('org/1', 'ed')");
    t.run("adam", "SELECT rbac.resume('org/1', 'ed')");
    assert!(t.can("ed", "note.update", "project/11"));
    t.run("pam", "SELECT rbac.suspend('project/11', 'ed')");
    t.fails("olga", "SELECT rbac.resume('project/11', 'ed')", "42501");
    t.fails("olga", "SELECT rbac.remove_member('ed', 'project/11')", "42501");
    t.run("adam", "SELECT rbac.remove_member('ed', 'org/1')");
    assert_eq!(t.roles_at("project/11"), "adam:viewer pam:admin");
}

#[test]
fn an_identity_providers_word_makes_no_administrator() {
    let mut t = app();
    t.root.run(
        "SELECT rbac.create_group('sre', 'org/1', true), rbac.grant_group_role('sre', 'admin', 'project/11'),
                rbac.sync_user('sam', 'org/1', '{sre}')",
    );
    t.root.fails("SELECT rbac.remove_member('pam', 'project/11')", "23514");
}

#[test]
fn no_row_falls_back_from_no_scope_or_with_rows_that_the_user_could_not_take_along() {
    let mut t = app();
    t.root.run(
        "CREATE TABLE tasks (id int PRIMARY KEY, project_id bigint REFERENCES projects ON DELETE SET NULL, note_id bigint REFERENCES notes ON DELETE CASCADE);
         CREATE TABLE files (org_id bigint, task_id int REFERENCES tasks ON DELETE SET NULL);
         INSERT INTO tasks VALUES (1, NULL, 1); INSERT INTO files VALUES (1, 1); GRANT SELECT ON tasks TO app;
         SELECT rbac.protect('tasks', 'note', 'project', 'project_id');
         SELECT rbac.protect('files', 'note', via => 'task_id', fallback_type => 'org', fallback_column => 'org_id')",
    );
    t.fails("adam", "DELETE FROM notes WHERE id = 1", "42501");
    t.root.run("UPDATE tasks SET project_id = 12");
    t.run("adam", "DELETE FROM notes WHERE id = 1");

    t.root.run(
        "CREATE TABLE docs (id int PRIMARY KEY, org_id bigint, project_id bigint REFERENCES projects ON DELETE SET NULL);
         CREATE TABLE secrets (doc_id int REFERENCES docs);
         INSERT INTO docs VALUES (1, 1, 11); INSERT INTO secrets VALUES (1);
         SELECT rbac.protect('docs', 'note', 'project', 'project_id', fallback_type => 'org', fallback_column => 'org_id');
         SELECT rbac.protect('secrets', 'note', via => 'doc_id', actions => '{\"select\": \"audit.secrets\"}');
         SELECT rbac.grant_role('olga', 'admin', 'project/11')",
    );
    t.fails("olga", "DELETE FROM projects WHERE id = 11", "42501");
    t.root.run("SELECT rbac.create_role('spy', 'org/1', '[\"audit.secrets\"]'), rbac.grant_role('olga', 'spy', 'project/11')");
    t.run("olga", "DELETE FROM projects WHERE id = 11");
}

#[test]
fn deleting_a_members_row_removes_them_from_private_scopes_too() {
    let mut t = app();
    t.root.run(
        "CREATE TABLE users AS SELECT DISTINCT user_id AS id FROM rbac.bindings; GRANT SELECT, DELETE ON users TO app;
         SELECT rbac.track_users('users'), rbac.grant_role('ed', 'editor', 'project/11')",
    );
    t.fails("zoe", "DELETE FROM users WHERE id = 'ed'", "42501");
    t.run("olga", "DELETE FROM users WHERE id = 'ed'");
    assert_eq!(t.roles_at("project/11"), "pam:admin");
}

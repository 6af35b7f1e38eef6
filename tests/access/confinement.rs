//! `act_as` with a scope or a typed id.

use crate::fixture::{App, NOTES, says};
use crate::plans::FORCE_PARALLEL;

#[test]
fn a_scope_confines_reads_writes_and_administration_and_keeps_the_rest() {
    let mut t = App::new();
    t.root.run("SELECT rbac.grant_role('ann', 'support', 'global')");
    t.app.run("PREPARE q AS SELECT id FROM notes ORDER BY id");
    for (scope, notes) in
        [("org/1", "1 2 3"), ("org/2", "4"), ("global", "1 2 3 4"), ("project/11", ""), ("org/9", "")]
    {
        t.app.run(&format!("BEGIN; SELECT rbac.act_as('ann', scope => '{scope}')"));
        assert_eq!(t.app.rows("EXECUTE q").join(" "), notes);
        t.app.run(&FORCE_PARALLEL.replace("SET", "SET LOCAL"));
        assert_eq!(t.app.rows(NOTES).join(" "), notes);
        assert_eq!(
            t.app.rows("SELECT rbac.current_user_id(), rbac.whoami() ->> 'scope'"),
            [format!("ann|{scope}")]
        );
        t.app.run("COMMIT");
    }
    let confined = |sql: &str| format!("SELECT rbac.act_as('ann', true, 'ORG/1'); {sql}");
    assert_eq!(t.app.rows(&confined("SELECT rbac.can('user.impersonate', 'org/1')")).last().unwrap(), "t");
    t.app.run(&confined(
        "SELECT rbac.grant_role('bob', 'viewer', 'project/11'); INSERT INTO notes VALUES (5, 1)",
    ));
    for outside in [
        "SELECT rbac.grant_role('bob', 'viewer', 'org/2')",
        "SELECT rbac.grant_role('bob', 'viewer', 'global')",
        "INSERT INTO notes VALUES (6, 2)",
        "INSERT INTO orgs VALUES (3)",
        "SELECT rbac.remove_member('ann', 'global')",
        "SELECT rbac.act_as('ann')",
    ] {
        t.app.fails(&confined(outside), "42501");
    }
    t.app.fails("SELECT rbac.act_as('ann', scope => 'team/1')", "42704");
}

#[test]
fn an_id_may_be_a_number_or_a_uuid_in_any_spelling_that_the_users_table_takes() {
    const ID: &str = "abcdef00-0000-0000-0000-000000000001";
    let (mut t, upper) = (App::new(), ID.to_uppercase());
    t.root.run(&format!(
        "SELECT rbac.grant_role('7', 'viewer', 'org/2'), rbac.grant_role('{ID}', 'viewer', 'org/1')"
    ));
    for (id, notes) in [
        ("7", "4"),
        ("7::bigint", "4"),
        (&format!("'{upper}'::uuid"), "1 2 3"),
        ("NULL::uuid", ""),
        ("NULL", ""),
    ] {
        t.app.run(&format!("BEGIN; SELECT rbac.act_as({id})"));
        assert_eq!(t.app.rows(NOTES).join(" "), notes);
        t.app.run("COMMIT");
    }
    assert_eq!(t.notes(&upper), "", "where ids are text, it is another user");
    t.root.run(&format!("CREATE TABLE users AS SELECT '{ID}'::uuid id; SELECT rbac.track_users('users')"));
    t.root.run(&format!("SELECT rbac.grant_role('{upper}', 'viewer', 'org/2')"));
    assert_eq!([t.notes(&upper), t.notes(ID)], ["1 2 3 4"; 2]);
    t.root.run("DELETE FROM users; REVOKE EXECUTE ON FUNCTION rbac.act_as(text, boolean, text) FROM PUBLIC");
    assert_eq!(t.roles_at("org/2"), "7:viewer zoe:owner");
    says(t.app.fails("SELECT rbac.act_as(7)", "42501"), "for function act_as");
}

#[test]
fn the_holder_of_a_token_learns_what_it_is_for() {
    let mut t = App::new();
    let token = t.value("adam", "SELECT rbac.invite('bob@example.com', 'editor', 'org/1')");
    let asked = format!("SELECT scope, role, inviter, expires_at > now() FROM rbac.invitation('{token}')");
    assert_eq!(t.app.rows(&asked), ["org/1|editor|adam|t"]);
    t.app.fails(&asked.replace(&token, &format!("{token}x")), "28000");
    t.run("bob", &format!("SELECT rbac.accept_invitation('{token}')"));
    t.app.fails(&asked, "28000");
}

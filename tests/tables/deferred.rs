//! The rule `deferred`, for ORMs that delete an org's rows before the org.

use crate::fixture::{App, EVERYONE, NOTES};

const CHILDREN_FIRST: &str = "
    DELETE FROM members WHERE user_id = 'ann'; DELETE FROM members WHERE org_id = 1; DELETE FROM notes WHERE org_id = 1;
    DELETE FROM orgs WHERE id = 1";

fn app() -> App {
    let mut t = App::new();
    t.remodel("rules: {deferred: true}\nroles:");
    t
}

#[test]
fn an_owner_deletes_the_members_first_only_under_the_rule() {
    App::new().cannot_commit("ann", CHILDREN_FIRST, "23514");
    let mut t = app();
    t.cannot_commit("bob", CHILDREN_FIRST, "42501");
    t.cannot_commit("ann", "DELETE FROM members WHERE org_id = 1; SELECT", "23514");
    t.both_say(EVERYONE);
    t.run("ann", CHILDREN_FIRST);
    t.both_say("2:zoe:admin");
    assert_eq!(t.root.rows("SELECT id FROM notes UNION ALL SELECT id FROM orgs"), ["20", "2"]);
    t.migrate("DELETE FROM members; DELETE FROM orgs");
}

#[test]
fn only_what_one_gives_up_oneself_is_kept_and_only_until_the_commit() {
    let mut t = app();
    let leave = "DELETE FROM members WHERE user_id = 'bob'";
    t.app.run(&format!("BEGIN; SELECT rbac.act_as('bob'); SAVEPOINT s; {leave}; ROLLBACK TO s"));
    t.app.run(&format!("SELECT rbac.act_as('ann'); {leave}; SELECT rbac.act_as('bob')"));
    assert_eq!(t.app.rows(NOTES), [""; 0]);
    t.app.run("ROLLBACK");
    assert_eq!(t.value("bob", &format!("{leave}; {NOTES}")), "10");
    assert_eq!(t.notes("bob"), "");
}

#[test]
fn what_is_kept_ends_with_its_scope() {
    let mut t = app();
    t.owner.run(&format!("BEGIN; SELECT rbac.act_as('ann'); {CHILDREN_FIRST}; SELECT rbac.act_as('zoe')"));
    t.owner.run("INSERT INTO orgs VALUES (1); INSERT INTO notes VALUES (11, 1); SELECT rbac.act_as('ann')");
    assert_eq!(t.owner.rows(NOTES), [""; 0]);
}

#[test]
fn removal_by_someone_else_ends_what_is_kept() {
    let mut t = app();
    t.migrate("INSERT INTO members VALUES (1, 'amy', 'admin')");
    let steps = "UPDATE members SET role = 'viewer' WHERE user_id = 'ann'; SELECT rbac.act_as('amy'); DELETE FROM members WHERE user_id = 'ann';
                 SELECT rbac.act_as('ann'); INSERT INTO members VALUES (1, 'ann', 'admin')";
    t.cannot_commit("ann", steps, "42501");
}

//! Membership rows that are active, invited or neither, and tables that nothing is written through to.

use crate::fixture::{App, EVERYONE, IS_WAITED_FOR};
use crate::support::{says, wait_until};

fn app(more: &str) -> App {
    let mut t = App::new();
    t.migrate(&format!(
        "ALTER TABLE members ADD status text DEFAULT 'active'; INSERT INTO members VALUES (1, 'old', 'admin', 'disabled');
         SELECT rbac.track_members('members', 'user_id', 'role', 'org', 'org_id', 'status'{more})"
    ));
    t
}

const INVITE: &str = "INSERT INTO members VALUES (1, 'cat', 'editor', 'invited')";
const ACCEPT: &str = "UPDATE members SET status = 'active' WHERE user_id = rbac.current_user_id()";

#[test]
fn only_an_active_row_gives_its_role_and_nobody_lifts_their_own_status() {
    let mut t = app("");
    assert_eq!(t.bindings(), EVERYONE);
    t.fails("old", ACCEPT, "42501");
    t.fails("old", "UPDATE members SET status = 'invited' WHERE user_id = 'old'", "42501");
    t.fails("bob", "UPDATE members SET status = 'disabled' WHERE user_id = 'ann'", "42501");
    t.run("ann", "UPDATE members SET status = NULL WHERE user_id = 'bob'; SELECT rbac.grant_role('old', 'viewer', 'org/1')");
    assert_eq!([t.notes("bob"), t.notes("old")], ["", "10"]);
    assert_eq!(t.root.rows("SELECT role, status FROM members WHERE user_id = 'old'"), ["viewer|active"]);
}

#[test]
fn an_invited_row_is_an_invitation_that_only_its_user_accepts_at_its_role() {
    for more in ["", ", write_through => false"] {
        let mut t = app(more);
        t.fails("bob", INVITE, "42501");
        t.fails("cat", INVITE, "42501");
        t.run("ann", INVITE);
        assert_eq!(t.notes("cat"), "");
        for change in ["role = 'admin'", "role = 'admin', status = 'active'", "org_id = 2, status = 'active'"]
        {
            t.fails("cat", &format!("UPDATE members SET {change} WHERE user_id = 'cat'"), "42501");
        }
        t.fails(
            "eve",
            "UPDATE members SET user_id = 'eve', status = 'active' WHERE user_id = 'cat'",
            "42501",
        );
        t.fails("bob", "UPDATE members SET status = 'active' WHERE user_id = 'cat'", "42501");
        t.run("cat", ACCEPT);
        assert_eq!([t.notes("cat"), t.problems()], ["10", ""]);
        t.run("ann", "UPDATE members SET status = 'disabled' WHERE user_id = 'cat'");
        t.fails("cat", ACCEPT, "42501");
    }
}

#[test]
fn an_invitation_ends_with_its_inviters_right() {
    let mut t = app("");
    t.run("ann", &format!("{INVITE}; UPDATE members SET role = 'admin' WHERE user_id = 'bob'"));
    t.run("bob", "DELETE FROM members WHERE user_id = 'ann'");
    says(t.fails("cat", ACCEPT, "42501"), "invitation");
}

#[test]
fn a_boolean_says_whether_a_row_is_active() {
    let mut t = App::new();
    t.migrate(
        "ALTER TABLE members ADD live bool DEFAULT false; UPDATE members SET live = user_id <> 'bob';
         SELECT rbac.track_members('members', 'user_id', 'role', 'org', 'org_id', 'live')",
    );
    t.run("eve", "INSERT INTO orgs VALUES (3)");
    assert_eq!(t.bindings(), "1:ann:admin 2:zoe:admin 3:eve:admin");
}

#[test]
fn without_write_through_the_app_writes_the_creators_row() {
    let mut t = app(", write_through => false");
    t.run("eve", "INSERT INTO orgs VALUES (3); INSERT INTO members VALUES (3, 'eve', 'admin')");
    t.fails("eve", "SELECT rbac.grant_role('cat', 'viewer', 'org/3')", "22023");
    assert_eq!(t.bindings(), format!("{EVERYONE} 3:eve:admin"));
}

#[test]
fn no_token_and_no_invitation_that_has_ended_lifts_a_status() {
    let mut t = app("");
    let token = t.value("ann", "SELECT rbac.invite('old@example.com', 'editor', 'org/1')");
    says(t.fails("old", &format!("SELECT rbac.accept_invitation('{token}')"), "42501"), "invitation");
    t.run("ann", INVITE);
    let revoke = "SELECT rbac.act_as('ann'); UPDATE members SET status = 'revoked' WHERE user_id = 'cat'; SELECT rbac.act_as('cat')";
    t.cannot_commit("cat", &format!("{revoke}; {ACCEPT}"), "42501");
    t.cannot_commit("cat", &format!("{ACCEPT}; {revoke}; {ACCEPT}"), "42501");
    t.run(
        "cat",
        "DELETE FROM members WHERE user_id = 'cat'; INSERT INTO members VALUES (1, 'cat', 'editor')",
    );
    assert_eq!([t.notes("cat"), t.notes("old")], ["10", ""]);
}

#[test]
fn a_row_that_gives_nothing_keeps_its_role() {
    let mut t = app("");
    let recast = "UPDATE members SET role = 'editor' WHERE user_id = 'old'";
    t.fails("old", recast, "42501");
    t.run("ann", recast);
}

#[test]
fn removing_a_user_ends_their_invitations_in_that_scope_only() {
    for more in ["", ", write_through => false"] {
        let mut t = app(more);
        t.run("ann", INVITE);
        t.migrate("INSERT INTO members VALUES (2, 'cat', 'viewer', 'invited')");
        t.fails("bob", "SELECT rbac.remove_member('cat', 'org/1')", "42501");
        t.run("ann", "SELECT rbac.remove_member('cat', 'org/1')");
        t.fails("cat", &format!("{ACCEPT} AND org_id = 1"), "42501");
        t.run("cat", &format!("{ACCEPT} AND org_id = 2"));
        assert_eq!([t.notes("cat"), t.problems()], ["20", ""]);
    }
}

#[test]
fn a_new_user_does_not_inherit_the_invitation_of_a_deleted_one() {
    let deletions = [
        "DELETE FROM users WHERE id = 'cat'",
        "SELECT rbac.grant_role('cat', 'viewer', 'org/2'); DELETE FROM users WHERE id = 'cat'",
        "TRUNCATE users_cat",
    ];
    let mut t = app("");
    t.migrate(
        "CREATE TABLE users (id text PRIMARY KEY) PARTITION BY LIST (id);
         CREATE TABLE users_cat PARTITION OF users FOR VALUES IN ('cat'); CREATE TABLE others PARTITION OF users DEFAULT;
         INSERT INTO users VALUES ('ann'), ('bob'), ('zoe'), ('cat'); SELECT rbac.track_users('users')",
    );
    for deletion in deletions {
        t.run("ann", INVITE);
        t.migrate(deletion);
        t.migrate("INSERT INTO users VALUES ('cat')");
        t.fails("cat", ACCEPT, "42501");
        t.run("ann", "DELETE FROM members WHERE user_id = 'cat'");
    }
    t.run("ann", INVITE);
    let removed = "DELETE FROM members WHERE user_id = 'cat'; SELECT rbac.act_as('ann');
                   SELECT rbac.remove_member('cat', 'org/1'); SELECT rbac.act_as('cat')";
    t.cannot_commit("cat", &format!("{removed}; INSERT INTO members VALUES (1, 'cat', 'editor')"), "42501");
    t.run("cat", ACCEPT);
    assert_eq!(t.notes("cat"), "10");
}

#[test]
fn an_invitation_that_is_accepted_while_its_user_is_deleted_leaves_no_role() {
    let mut t = app("");
    t.migrate(
        "CREATE TABLE users (id text PRIMARY KEY); INSERT INTO users VALUES ('ann'), ('bob'), ('zoe'), ('cat');
         SELECT rbac.track_users('users')",
    );
    t.run("ann", INVITE);
    says(t.owner.fails("UPDATE users SET id = 'kit' WHERE id = 'cat'", "22023"), "cannot change");
    t.migrate("GRANT SELECT, UPDATE ON users TO app");
    t.fails(
        "cat",
        "DELETE FROM members WHERE user_id = 'cat'; UPDATE users SET id = 'kit' WHERE id = 'cat'",
        "22023",
    );
    t.app.run(&format!("BEGIN; SELECT rbac.act_as('cat'); {ACCEPT}"));
    std::thread::scope(|threads| {
        threads.spawn(|| t.owner.run("DELETE FROM users WHERE id = 'cat'"));
        wait_until("the delete waits", || t.app.is(IS_WAITED_FOR));
        t.app.run("COMMIT");
    });
    assert_eq!([t.notes("cat"), t.bindings()], ["", EVERYONE]);
}

#[test]
fn removing_someone_else_does_not_stop_an_acceptance() {
    let mut t = app("");
    t.run("ann", INVITE);
    t.run(
        "cat",
        "DELETE FROM members WHERE user_id = 'cat'; SELECT rbac.remove_member('cat', 'org/2');
         SELECT rbac.act_as('ann'); SELECT rbac.remove_member('bob', 'org/1');
         SELECT rbac.act_as('cat'); INSERT INTO members VALUES (1, 'cat', 'editor')",
    );
    assert_eq!(t.notes("cat"), "10");
}

#[test]
fn a_rollback_to_a_savepoint_brings_back_an_acceptance_that_was_under_way() {
    let mut t = app("");
    let (decline, accept) =
        ("DELETE FROM members WHERE user_id = 'cat'", "INSERT INTO members VALUES (1, 'cat', 'editor')");
    let remove =
        "SELECT rbac.act_as('ann'); SELECT rbac.remove_member('cat', 'org/1'); SELECT rbac.act_as('cat')";
    for undone in [accept, remove, &format!("SAVEPOINT t; {accept}; RELEASE t; {decline}")] {
        t.run("ann", INVITE);
        let begun = format!("{decline}; SAVEPOINT s; {undone}; ROLLBACK TO s");
        for refused in
            [accept.replace("editor", "admin"), format!("SAVEPOINT u; {remove}; RELEASE u; {accept}")]
        {
            t.app.fails(&format!("BEGIN; SELECT rbac.act_as('cat'); {begun}; {refused}; COMMIT"), "42501");
            t.app.run("ROLLBACK");
        }
        t.run("cat", &format!("{begun}; {accept}"));
        assert_eq!([t.notes("cat"), t.problems()], ["10", ""]);
        t.run("ann", decline);
    }
}

//! An invited row whose invitation has ended stays so, in a race and through migrations.

use crate::fixture::{App, IS_WAITED_FOR, MODEL, ORGS};
use crate::support::{literal, says, wait_until};

const INVITE: &str = "INSERT INTO members VALUES (1, 'cat', 'editor', 'invited')";
const ACCEPT: &str = "UPDATE members SET status = 'active' WHERE user_id = rbac.current_user_id()";
const DELETE: &str = "DELETE FROM members WHERE user_id = 'cat'";
const INSERT: &str = "INSERT INTO members VALUES (1, 'cat', 'editor')";
const REMOVE: &str = "SELECT rbac.remove_member('cat', 'org/1')";
const DETACH: &str = "ALTER TABLE members DETACH PARTITION pending";
const ATTACH: &str = "ALTER TABLE members ATTACH PARTITION pending FOR VALUES IN ('invited')";
const LISTED: &str = "SELECT email FROM rbac.invitations";

/// The invited rows are in a partition of their own.
fn app() -> App {
    let mut t = App::with_tables(
        ORGS,
        "CREATE TABLE members (org_id bigint, user_id text, role text, status text DEFAULT 'active') PARTITION BY LIST (status);
         CREATE TABLE pending PARTITION OF members FOR VALUES IN ('invited'); CREATE TABLE others PARTITION OF members DEFAULT",
    );
    t.migrate(
        "SELECT rbac.track_members('members', 'user_id', 'role', 'org', 'org_id', 'status');
         CREATE TABLE users (id text PRIMARY KEY); INSERT INTO users VALUES ('ann'), ('bob'), ('zoe'), ('cat');
         SELECT rbac.track_users('users')",
    );
    t
}

#[test]
fn an_acceptance_that_waits_for_a_removal_gives_nothing() {
    for removal in [REMOVE, "DELETE FROM users WHERE id = 'cat'"] {
        for acceptance in [ACCEPT.to_owned(), format!("{DELETE}; {INSERT}")] {
            let mut t = app();
            t.run("ann", INVITE);
            t.owner.run("BEGIN; SELECT rbac.set_role('bob', 'editor', 'org/1')");
            std::thread::scope(|threads| {
                threads.spawn(|| t.app.fails(&format!("SELECT rbac.act_as('cat'); {acceptance}"), "42501"));
                wait_until("the acceptance waits", || t.owner.is(IS_WAITED_FOR));
                t.owner.run(removal);
                t.owner.run("COMMIT");
            });
            assert_eq!(t.notes("cat"), "");
        }
    }
}

#[test]
fn a_row_is_accepted_however_it_becomes_active_and_only_once() {
    let replace = format!(
        "WITH gone AS ({DELETE} RETURNING *) INSERT INTO members SELECT org_id, user_id, role FROM gone"
    );
    for acceptance in [ACCEPT, &replace, &format!("{DELETE}; {INSERT}")] {
        let mut t = app();
        t.run("ann", INVITE);
        t.cannot_commit("cat", &format!("{acceptance}; {INSERT}"), "42501");
        t.cannot_commit("cat", &format!("{replace}, generate_series(1, 2)"), "42501");
        t.run("cat", acceptance);
        assert_eq!([t.notes("cat"), t.problems(), t.value("ann", LISTED)], ["10", "", ""]);
        t.run("ann", &format!("{DELETE}; {INVITE}; SELECT rbac.act_as('cat'); {acceptance}"));
        assert_eq!(t.notes("cat"), "10");
    }
}

#[test]
fn a_declined_or_overruled_invitation_cannot_be_taken_up() {
    let mut t = app();
    t.run("ann", INVITE);
    let overrule = format!(
        "{DELETE}; SELECT rbac.act_as('ann'); {INSERT}; UPDATE members SET status = 'off' WHERE user_id = 'cat';
         SELECT rbac.act_as('cat'); {ACCEPT}"
    );
    t.cannot_commit("cat", &overrule, "42501");
    t.run("cat", DELETE);
    t.fails("cat", INSERT, "42501");
    t.fails("cat", INVITE, "42501");
    assert_eq!([t.value("ann", LISTED), t.value("ann", REMOVE)], ["", "f"]);
    t.run("ann", INVITE);
    t.run("cat", ACCEPT);
    assert_eq!(t.notes("cat"), "10");
}

#[test]
fn a_row_that_leaves_with_its_partition_comes_back_as_it_was() {
    let depose = "SELECT rbac.set_role('bob', 'admin', 'org/1'), rbac.remove_member('ann', 'org/1')";
    let recreate = "DELETE FROM users WHERE id = 'cat'; INSERT INTO users VALUES ('cat')";
    for ending in [REMOVE, depose, recreate] {
        for steps in [[ending, DETACH, ATTACH], [DETACH, ending, ATTACH]] {
            let mut t = app();
            t.run("ann", INVITE);
            steps.iter().for_each(|step| t.migrate(step));
            t.fails("cat", ACCEPT, "42501");
        }
    }
    let mut t = app();
    t.run("ann", INVITE);
    t.migrate(DETACH);
    t.fails("cat", INSERT, "42501");
    assert_eq!(t.value("ann", LISTED), "");
    t.migrate(ATTACH);
    assert_eq!(t.value("ann", "SELECT email, invited_by FROM rbac.invitations"), "cat|ann");
    t.run("cat", ACCEPT);
    assert_eq!(t.notes("cat"), "10");
}

#[test]
fn a_row_that_is_written_after_a_truncation_is_a_new_invitation() {
    let mut t = app();
    t.run("ann", &format!("{INVITE}; {REMOVE}"));
    t.migrate("TRUNCATE pending");
    t.migrate("UPDATE users SET id = 'kit' WHERE id = 'cat'; UPDATE users SET id = 'cat' WHERE id = 'kit'");
    t.run("ann", INVITE);
    t.run("cat", ACCEPT);
    assert_eq!(t.notes("cat"), "10");
}

#[test]
fn another_role_of_the_same_name_does_not_revive_a_row() {
    let create = "SELECT rbac.create_role('temp', 'org/1', '[\"note.read\"]')";
    let in_model = format!(
        "SELECT rbac.apply({})",
        literal(&MODEL.replace("roles:", "roles:\n  temp: {permissions: [note.*]}"))
    );
    let (drop, out_of_model) =
        ("SELECT rbac.drop_role('temp', 'org/1')", format!("SELECT rbac.apply({})", literal(MODEL)));
    let rename = "SELECT rbac.rename_role('temp', 'casual')";
    for steps in [
        &[create, REMOVE, drop, create][..],
        &[create, REMOVE, drop, &in_model, rename],
        &[&in_model, REMOVE, &out_of_model, &in_model],
        &[create, &in_model],
    ] {
        let mut t = app();
        t.migrate(steps[0]);
        t.run("ann", &INVITE.replace("editor", "temp"));
        for step in &steps[1..] {
            t.migrate(step);
            t.migrate("ALTER TABLE members ALTER role TYPE varchar(30) USING role || ''");
            t.migrate("SELECT rbac.track_members('members', 'user_id', 'role', 'org', 'org_id', 'status')");
            assert!(t.app.try_run(&format!("SELECT rbac.act_as('cat'); {ACCEPT}")).is_err(), "{step}");
        }
        t.fails("cat", ACCEPT, "42501");
        t.run("ann", &format!("{DELETE}; {INVITE}"));
        t.run("cat", ACCEPT);
        assert_eq!([t.notes("cat"), t.problems()], ["10", ""]);
    }
}

#[test]
fn a_user_keeps_their_id_while_a_row_that_has_ended_names_them() {
    let mut t = app();
    t.migrate("ALTER TABLE members ADD FOREIGN KEY (user_id) REFERENCES users ON UPDATE CASCADE");
    t.run("ann", &format!("{INVITE}; {REMOVE}"));
    let rename = "UPDATE users SET id = 'kit' WHERE id = 'cat'";
    says(t.owner.fails(rename, "22023"), "cannot change");
    t.run("ann", DELETE);
    t.migrate(rename);
}

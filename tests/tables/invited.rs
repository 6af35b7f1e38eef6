//! An invited row whose invitation has ended stays so, in a race and through migrations.

use crate::fixture::{App, IS_WAITED_FOR, MODEL, ORGS, TRACK_ORGS};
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

/// The members are a view over `members` and `seats`, of the users who are on.
fn app_with_a_view() -> App {
    let mut t = app();
    t.migrate(&format!(
        "SELECT rbac.untrack('members'); ALTER TABLE users ADD is_on bool DEFAULT true;
         CREATE TABLE seats (org_id bigint, user_id text, roles text[], status text); {};
         SELECT rbac.track_members('everyone', 'user_id', 'role', 'org', 'org_id', 'status')",
        view("true")
    ));
    t
}

fn view(has_seats: &str) -> String {
    format!(
        "CREATE OR REPLACE VIEW everyone WITH (security_invoker) AS
             SELECT members.* FROM members JOIN users ON id = user_id WHERE is_on
             UNION ALL SELECT org_id, user_id, unnest(roles), status FROM seats WHERE {has_seats}"
    )
}

#[test]
fn a_row_that_leaves_a_view_comes_back_as_it_was() {
    let [off, on] = ["false", "true"].map(|to| format!("UPDATE users SET is_on = {to} WHERE id = 'cat'"));
    let anew = ["DELETE FROM users WHERE id = 'cat'", "INSERT INTO users VALUES ('cat')"];
    for (steps, seen) in
        [(&[REMOVE, &off, &on][..], ""), (&[&off, REMOVE, &on], ""), (&anew, ""), (&[&off, &on], "10")]
    {
        let mut t = app_with_a_view();
        t.run("ann", INVITE);
        steps.iter().for_each(|step| t.migrate(step));
        let is_refused = t.app.try_run(&format!("SELECT rbac.act_as('cat'); {ACCEPT}")).is_err();
        assert_eq!((is_refused, &*t.notes("cat")), (seen.is_empty(), seen), "{steps:?}");
    }
    let mut t = app_with_a_view();
    let (seat, accept) =
        ("INSERT INTO seats VALUES (1, 'cat', '{editor}', 'invited')", ACCEPT.replace("members", "seats"));
    t.run("ann", &format!("{seat}; {REMOVE}"));
    for has_seats in ["false", "true"] {
        t.migrate(&format!("{}; INSERT INTO members VALUES (1, 'cat', 'viewer', 'off')", view(has_seats)));
    }
    t.fails("cat", &accept, "42501");
    t.migrate(&format!("DELETE FROM seats; {seat}"));
    t.run("cat", &accept);
    assert_eq!([t.notes("cat"), t.problems()], ["10", ""]);
}

#[test]
fn accepting_several_roles_allows_no_further_row() {
    let mut t = app_with_a_view();
    t.run("ann", "INSERT INTO seats VALUES (1, 'cat', '{viewer,editor}', 'invited')");
    let accept = ACCEPT.replace("members", "seats");
    for role in ["viewer", "editor"] {
        t.cannot_commit("cat", &format!("{accept}; {}", INSERT.replace("editor", role)), "42501");
    }
    t.run("cat", &accept);
    assert_eq!(t.notes("cat"), "10");
}

#[test]
fn a_backfill_of_roles_keeps_each_inviter_and_each_end() {
    let backfill = "UPDATE members SET role = 'viewer' WHERE role = 'editor'";
    let mut t = app();
    t.run("ann", &format!("{INVITE}; {}; {REMOVE}", INVITE.replace("cat", "dan")));
    t.migrate(backfill);
    t.fails("cat", ACCEPT, "42501");
    assert_eq!(
        t.value("ann", "SELECT role, invited_by FROM rbac.invitations WHERE email = 'dan'"),
        "viewer|ann"
    );
    t.run("dan", ACCEPT);
    t.migrate(&format!(
        "{DETACH}; INSERT INTO pending VALUES (1, 'cat', 'admin', 'invited'), (1, 'eve', 'viewer', 'invited')"
    ));
    t.migrate(ATTACH);
    t.was_warned("invited row of \"cat\" at org/1 cannot be accepted");
    t.fails("cat", &format!("{ACCEPT} AND role = 'admin'"), "42501");
    t.run("eve", ACCEPT);
    for status in ["off", "invited"] {
        t.migrate(&format!(
            "UPDATE members SET status = '{status}' WHERE user_id = 'cat' AND role = 'viewer'"
        ));
    }
    t.run("cat", &format!("{ACCEPT} AND role = 'viewer'"));
    assert_eq!([t.notes("cat"), t.notes("dan"), t.notes("eve"), t.problems()], ["10", "10", "10", ""]);
}

#[test]
fn a_scope_that_comes_back_inherits_no_invitation() {
    let mut t = app();
    t.run("ann", &format!("{INVITE}; {REMOVE}"));
    t.migrate(&format!("SELECT rbac.untrack('orgs'); DELETE FROM orgs WHERE id = 1; {TRACK_ORGS}"));
    t.migrate("INSERT INTO orgs VALUES (1)");
    assert_eq!(t.notes("ann"), "10");
    t.fails("cat", ACCEPT, "42501");
}

#[test]
fn a_write_through_changes_the_role_of_active_rows_only_however_that_is_spelled() {
    let mut t = app();
    t.run("ann", INVITE);
    t.run("cat", "INSERT INTO members VALUES (1, 'cat', 'editor', 'ACTIVE')");
    t.run("ann", "SELECT rbac.set_role('cat', 'admin', 'org/1')");
    t.run("ann", &format!("{DELETE} AND status = 'ACTIVE'"));
    t.fails("cat", ACCEPT, "42501");
    t.run("ann", "INSERT INTO members VALUES (1, 'dan', 'editor', 'Active'); SELECT rbac.grant_role('dan', 'viewer', 'org/1')");
    assert_eq!(
        t.root.rows("SELECT role FROM rbac.bindings WHERE user_id = 'dan' ORDER BY 1"),
        ["editor", "viewer"]
    );
}

#[test]
fn an_open_invitation_outlasts_an_ended_one_whose_name_its_role_takes() {
    let mut t = app();
    t.migrate("SELECT rbac.create_role('temp', 'org/1', '[]')");
    t.run("ann", &format!("{}; {REMOVE}; {INVITE}", INVITE.replace("editor", "temp")));
    t.migrate("SELECT rbac.drop_role('temp', 'org/1'), rbac.rename_role('editor', 'temp')");
    assert_eq!(t.value("ann", "SELECT role, expires_at FROM rbac.invitations"), "temp|infinity");
}

#[test]
fn under_a_view_the_system_invites_only_by_the_table_that_has_the_membership() {
    let reseed = "DELETE FROM kinds; INSERT INTO kinds VALUES ('editor'); DELETE FROM users WHERE id = 'cat'; INSERT INTO users VALUES ('cat')";
    for status in ["offers.status", "'invited'", "CASE WHEN users.id <> '' THEN offers.status END"] {
        let mut t = app();
        t.migrate(&format!(
            "SELECT rbac.untrack('members'); CREATE TABLE kinds (name text PRIMARY KEY); INSERT INTO kinds VALUES ('editor');
             CREATE TABLE offers (LIKE members);
             CREATE VIEW everyone WITH (security_invoker) AS TABLE members UNION ALL
                 SELECT org_id, users.id, name, {status} FROM offers JOIN kinds ON name = role JOIN users ON id = user_id
                 WHERE offers.status = 'invited';
             SELECT rbac.track_members('everyone', 'user_id', 'role', 'org', 'org_id', 'status')"
        ));
        t.run("ann", &format!("{}; {REMOVE}", INVITE.replace("members", "offers")));
        t.migrate(reseed);
        t.fails("cat", INSERT, "42501");
        t.migrate(&format!(
            "{reseed}; SELECT rbac.act_as('ann'); UPDATE members SET role = 'editor' WHERE user_id = 'bob'"
        ));
        t.fails("cat", INSERT, "42501");
        t.owner.notices();
        t.migrate("UPDATE offers SET status = 'hidden'; UPDATE offers SET status = 'invited'");
        t.was_warned("cannot be accepted");
        t.fails("cat", INSERT, "42501");
        t.migrate(&format!("DELETE FROM offers; {}", INVITE.replace("members", "offers")));
        t.run("cat", INSERT);
        // An invitation that waits for its user's sign-up.
        t.migrate(&INVITE.replace("members", "offers").replace("cat", "dan"));
        t.migrate(&format!(
            "INSERT INTO users VALUES ('dan'); SELECT rbac.act_as('dan'); {}",
            INSERT.replace("cat", "dan")
        ));
        assert_eq!([t.notes("cat"), t.notes("dan"), t.problems()], ["10", "10", ""], "{status}");
    }
}

#[test]
fn a_row_whose_role_changes_goes_by_its_own_invitation_and_not_by_an_old_one() {
    let mut t = app();
    t.migrate(INVITE);
    t.run("cat", DELETE);
    t.run("ann", &format!("{}; {REMOVE}", INVITE.replace("editor", "viewer")));
    t.migrate("UPDATE members SET role = 'editor' WHERE user_id = 'cat'");
    t.fails("cat", ACCEPT, "42501");
    t.run("ann", &format!("{DELETE}; {}", INVITE.replace("editor", "viewer")));
    t.migrate("UPDATE members SET role = 'editor' WHERE user_id = 'cat'");
    t.run("cat", ACCEPT);
    t.migrate(&format!(
        "{DELETE}; INSERT INTO members VALUES (1, 'cat', 'editor', 'off'), (1, 'cat', 'viewer', 'off')"
    ));
    t.migrate("UPDATE members SET status = 'invited' WHERE user_id = 'cat'");
    t.run("cat", ACCEPT);
    assert_eq!(
        t.root.rows("SELECT role FROM rbac.bindings WHERE user_id = 'cat' ORDER BY 1"),
        ["editor", "viewer"]
    );
}

#[test]
fn a_write_under_a_view_is_not_confused_with_a_row_of_another_partition() {
    let mut t = app_with_a_view();
    // It gets the place that ann's row has in the other partition.
    t.run("zoe", "INSERT INTO members VALUES (2, 'cat', 'viewer', 'invited')");
    t.fails("zoe", INVITE, "42501");
    t.run("cat", ACCEPT);
    assert_eq!([t.notes("cat"), t.problems()], ["20", ""]);
}

#[test]
fn a_new_row_in_a_table_that_maps_roles_revives_nothing() {
    let mut t = app();
    t.migrate(
        "SELECT rbac.untrack('members'); CREATE TABLE maps (name text, gives text, PRIMARY KEY (name, gives));
         INSERT INTO maps VALUES ('admin', 'admin'), ('editor', 'viewer');
         CREATE VIEW everyone WITH (security_invoker) AS SELECT org_id, user_id, gives, status FROM members JOIN maps ON name = role;
         SELECT rbac.track_members('everyone', 'user_id', 'gives', 'org', 'org_id', 'status')",
    );
    t.run("ann", &format!("{INVITE}; {REMOVE}"));
    t.migrate("INSERT INTO maps VALUES ('editor', 'editor'); DELETE FROM maps WHERE gives = 'viewer'");
    t.fails("cat", ACCEPT, "42501");
    t.run("ann", &format!("{DELETE}; {INVITE}"));
    t.run("cat", ACCEPT);
    assert_eq!(t.notes("cat"), "10");
}

#[test]
fn no_backfill_of_roles_revives_a_row() {
    let by_way_of_null = "UPDATE members SET role = NULL WHERE user_id = 'cat'; UPDATE members SET role = 'editor' WHERE role IS NULL";
    for mut t in [app(), app_with_a_view()] {
        t.run("ann", &format!("{INVITE}; {REMOVE}"));
        t.migrate(by_way_of_null);
        t.fails("cat", ACCEPT, "42501");
    }
    let mut t = app();
    t.migrate(
        "SELECT rbac.untrack('members');
         CREATE TABLE seats (org_id bigint, user_id text, roles text[], status text, p int) PARTITION BY LIST (p);
         CREATE TABLE seats_0 PARTITION OF seats FOR VALUES IN (0); CREATE TABLE seats_1 PARTITION OF seats DEFAULT;
         CREATE VIEW everyone WITH (security_invoker) AS TABLE members UNION ALL SELECT org_id, user_id, unnest(roles), status FROM seats;
         SELECT rbac.track_members('everyone', 'user_id', 'role', 'org', 'org_id', 'status')",
    );
    t.run("ann", &format!("INSERT INTO seats VALUES (1, 'cat', '{{viewer}}', 'invited', 0); {REMOVE}"));
    for change in ["roles = roles || '{editor}'", "roles = '{viewer}'", "roles = '{editor}', p = 1"] {
        t.migrate(&format!("UPDATE seats SET {change}"));
        t.fails("cat", INSERT, "42501");
    }
    t.migrate("UPDATE seats SET status = 'off'; UPDATE seats SET status = 'invited'");
    t.run("cat", INSERT);
}

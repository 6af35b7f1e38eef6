//! Tracking that ends, and starts again.

use crate::fixture::{App, EVERYONE, MEMBERS, ORGS, TRACK_MEMBERS, TRACK_ORGS};

#[test]
fn the_table_wins_and_nothing_is_written_back() {
    let mut t = App::new();
    t.owner.run("SELECT rbac.untrack('members'); DELETE FROM members WHERE user_id IN ('bob', 'zoe')");
    assert_eq!((t.bindings(), t.problems()), (EVERYONE.into(), "".into()));
    t.owner.run("SELECT rbac.grant_role('tim', 'viewer', 'org/1', expires_at => now() + '1 day'); SELECT rbac.prune_audit('infinity')");
    t.owner.run(TRACK_MEMBERS);
    t.was_warned("bob at org/1, tim at org/1, zoe at org/2");
    t.both_say("1:ann:admin");
    assert_eq!((t.notes("zoe"), t.problems().contains("0 holders")), ("".into(), true));
}

#[test]
fn a_swap_of_tables_keeps_what_the_new_one_says() {
    let mut t = App::new();
    t.owner.run(
        "SELECT rbac.create_group('staff', 'org/1'); CREATE TABLE teams AS SELECT * FROM orgs WHERE id = 1;
         SELECT rbac.untrack('orgs'), rbac.track_scopes('teams', 'org')",
    );
    assert_eq!(
        [t.bindings(), t.root.value("SELECT group_name FROM rbac.groups")],
        ["1:ann:admin 1:bob:viewer", "staff"]
    );
    assert_eq!(t.root.value("SELECT count(*) FROM members"), "3");
}

#[test]
fn after_a_reset_the_first_org_inherits_nothing() {
    let mut t = App::new();
    t.owner.run(
        "SELECT rbac.create_group('staff', 'org/1'), rbac.grant_group_role('staff', 'editor', 'org/1'), rbac.add_to_group('gus', 'staff', 'org/1');
         DROP TABLE members, orgs CASCADE",
    );
    t.owner.run(&format!("{ORGS}; {MEMBERS}; {TRACK_ORGS}; {TRACK_MEMBERS}"));
    t.fails("cat", "INSERT INTO orgs VALUES (1)", "22023");
    t.owner.run("TRUNCATE notes");
    t.value("cat", "INSERT INTO orgs VALUES (1); INSERT INTO notes VALUES (10, 1)");
    t.both_say("1:cat:admin");
    assert_eq!(["cat", "gus", "ann"].map(|user| t.notes(user)), ["10", "", ""]);
}

#[test]
fn doctor_lists_what_a_dropped_table_left_and_its_fix_removes_only_that() {
    let mut t = App::new();
    t.owner.run("DROP TABLE members, orgs, notes");
    t.owner.run("SELECT rbac.create_scope('org/3'), rbac.grant_role('new', 'admin', 'org/3')");
    let problems = t.problems();
    assert!(problems.contains("scopes are left, with their bindings (org/1, org/2)"), "{problems}");
    assert!(problems.contains("bindings are left (ann at org/1, bob at org/1, zoe at org/2)"), "{problems}");
    for fix in t.root.rows("SELECT fix FROM rbac.doctor()") {
        t.owner.run(&fix);
    }
    assert_eq!([t.bindings(), t.problems()], ["3:new:admin", ""]);
}

#[test]
fn a_user_who_was_deleted_meanwhile_is_removed_and_one_who_never_had_a_row_is_not() {
    for pause in [
        "SELECT rbac.untrack('users'); DELETE FROM users WHERE id = 'bob'",
        "DROP TABLE users; CREATE TABLE users AS SELECT 'ann' id",
    ] {
        let mut t = App::new();
        t.owner.run("CREATE TABLE users (id text); INSERT INTO users VALUES ('ann'), ('bob'); SELECT rbac.track_users('users')");
        t.owner.run(pause);
        t.owner.run("SELECT rbac.track_users('users')");
        t.was_warned("no longer have a row in public.users: bob");
        t.both_say("1:ann:admin 2:zoe:admin");
    }
}

#[test]
fn a_table_of_users_that_takes_over_from_another_removes_those_whom_it_lacks() {
    const CREATE: &str = "CREATE TABLE old AS SELECT user_id id FROM members; CREATE TABLE new AS SELECT * FROM old WHERE id <> 'bob';
        SELECT rbac.track_users('old')";
    let mut t = App::new();
    t.owner.run(&format!("{CREATE}; SELECT rbac.untrack('old'), rbac.track_users('new')"));
    t.both_say("1:ann:admin 2:zoe:admin");

    let mut t = App::new();
    t.owner.run(&format!("{CREATE}; SELECT rbac.track_users('new'); DROP TABLE old"));
    assert!(t.problems().contains("users hold something and have no row (bob)"));
    t.owner.run(&t.root.value("SELECT fix FROM rbac.doctor() WHERE fix !~ '^--'"));
    assert_eq!([t.notes("bob"), t.notes("ann"), t.problems()], ["", "10", ""]);
    t.owner.run("SELECT rbac.untrack('new'); DELETE FROM new WHERE id = 'zoe'; ALTER TABLE new RENAME TO newer; SELECT rbac.track_users('newer')");
    t.both_say("1:ann:admin");
}

#[test]
fn two_tables_of_users_can_pause_and_restart_in_any_order() {
    let mut t = App::new();
    t.owner.run("CREATE TABLE a AS SELECT 'bob' id; CREATE TABLE b AS SELECT unnest('{ann,zoe}'::text[]) id; SELECT rbac.track_users('a'), rbac.track_users('b')");
    for (first, second) in [("a", "b"), ("b", "a")] {
        t.owner.run(&format!("SELECT rbac.untrack('a'), rbac.untrack('b'), rbac.track_users('{first}'), rbac.track_users('{second}')"));
        t.both_say(EVERYONE);
    }
    t.owner.run("SELECT rbac.untrack('a')");
    assert_eq!(t.problems(), "");
    t.owner.run("DROP TABLE a; ALTER TABLE b RENAME TO a");
    assert!(t.problems().contains("have no row (bob)"));
}

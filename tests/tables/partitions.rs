//! Rows that join or leave a tracked table with their partition.

use crate::fixture::{App, EVERYONE, IS_WAITED_FOR, MEMBERS, ORGS};
use crate::support::{output, says, scratch_dir, wait_until};

const MEMBERS_BY_ROLE: &str = "
    CREATE SCHEMA aside; CREATE TABLE members (org_id bigint, user_id text, role text) PARTITION BY LIST (role);
    CREATE TABLE aside.viewers PARTITION OF members FOR VALUES IN ('viewer');
    CREATE TABLE admins PARTITION OF members FOR VALUES IN ('admin')";

const ORGS_BY_ID: &str = "
    CREATE SCHEMA aside; CREATE TABLE orgs (id bigint PRIMARY KEY) PARTITION BY LIST (id);
    CREATE TABLE aside.org_1 PARTITION OF orgs FOR VALUES IN (1); CREATE TABLE org_2 PARTITION OF orgs FOR VALUES IN (2)";

const LOOSE_MEMBERS: &str = "CREATE TABLE members (org_id bigint, user_id text, role text)";

fn departures(parent: &str, child: &str) -> [String; 5] {
    [
        format!("ALTER TABLE {parent} DETACH PARTITION {child}"),
        format!("ALTER TABLE {parent} DETACH PARTITION {child} CONCURRENTLY"),
        format!("DROP TABLE {child}"),
        format!("TRUNCATE {child}"),
        "DROP SCHEMA aside CASCADE".to_owned(),
    ]
}

#[test]
fn members_go_with_their_partition_however_it_goes() {
    for departure in departures("members", "aside.viewers") {
        let mut t = App::with_tables(ORGS, MEMBERS_BY_ROLE);
        assert_eq!(t.notes("bob"), "10");
        t.db.connect("migrator").run(&departure);
        t.both_say("1:ann:admin 2:zoe:admin");
        assert_eq!([t.notes("bob"), t.notes("ann"), t.problems()], ["", "10", ""], "{departure}");
    }
}

#[test]
fn scopes_go_with_their_partition_however_it_goes() {
    for departure in departures("orgs", "aside.org_1") {
        let mut t = App::with_tables(ORGS_BY_ID, LOOSE_MEMBERS);
        t.db.connect("migrator").run(&departure);
        assert_eq!([t.bindings(), t.notes("ann"), t.notes("zoe")], ["2:zoe:admin", "", "20"], "{departure}");
    }
}

#[test]
fn users_go_with_their_partition_or_it_is_refused() {
    for departure in departures("users", "aside.gone") {
        let mut t = App::new();
        t.owner.run(
            "CREATE SCHEMA aside; CREATE TABLE users (id text) PARTITION BY LIST (id);
             CREATE TABLE aside.gone PARTITION OF users FOR VALUES IN ('bob'); CREATE TABLE kept PARTITION OF users FOR VALUES IN ('ann');
             INSERT INTO users VALUES ('ann'), ('bob'); SELECT rbac.track_users('users')",
        );
        if departure.starts_with("DROP SCHEMA") {
            says(t.owner.fails(&departure, "2BP01"), "Detach it");
            continue;
        }
        t.db.connect("migrator").run(&departure);
        // Zoe never had a row.
        t.both_say("1:ann:admin 2:zoe:admin");
    }
}

#[test]
fn an_inheritance_child_is_followed_as_a_partition_is() {
    for departure in ["ALTER TABLE extra NO INHERIT members", "DROP TABLE extra", "DROP OWNED BY stranger"] {
        let mut t = App::new();
        t.owner.run("CREATE TABLE extra (LIKE members); INSERT INTO extra VALUES (2, 'bob', 'viewer'); ALTER TABLE extra INHERIT members");
        assert_eq!(t.notes("bob"), "10 20");
        t.root.run(&format!("ALTER TABLE extra OWNER TO stranger; {departure}"));
        t.both_say(EVERYONE);
    }
}

#[test]
fn a_scope_keeps_all_that_it_has_if_its_row_is_back_by_the_commit() {
    let mut t = App::with_tables(ORGS_BY_ID, LOOSE_MEMBERS);
    t.owner.run("SELECT rbac.create_group('staff', 'org/1'), rbac.create_scope('org/9')");
    t.owner.run(
        "BEGIN; ALTER TABLE orgs DETACH PARTITION aside.org_1; CREATE TABLE rest PARTITION OF orgs DEFAULT;
         INSERT INTO orgs TABLE aside.org_1; DROP TABLE aside.org_1; COMMIT",
    );
    t.both_say(EVERYONE);
    assert_eq!(
        t.root.rows(
            "SELECT group_name FROM rbac.groups UNION ALL SELECT scope FROM rbac.scopes WHERE scope_id = '9'"
        ),
        ["staff", "org/9"]
    );
}

#[test]
fn detaching_an_org_deletes_none_of_the_apps_rows_and_attaching_it_brings_its_members_back() {
    let mut t = App::with_tables(ORGS_BY_ID, LOOSE_MEMBERS);
    t.owner.run("ALTER TABLE orgs DETACH PARTITION aside.org_1");
    t.was_warned("no longer have a row in public.orgs: org/1");
    assert!(!t.problems().contains("differ"));
    t.owner.run("ALTER TABLE orgs ATTACH PARTITION aside.org_1 FOR VALUES IN (1)");
    t.both_say(EVERYONE);
}

#[test]
fn a_departure_needs_the_system_and_keeps_the_invariants() {
    let mut t = App::with_tables(ORGS, MEMBERS_BY_ROLE);
    t.owner.fails("DROP TABLE admins", "23514");
    t.root.run("SELECT rbac.distrust('migrator')");
    says(t.owner.fails("DROP TABLE aside.viewers", "42501"), "Only the system");
    t.owner.run("CREATE TABLE editors PARTITION OF members FOR VALUES IN ('editor'); ALTER TABLE members DETACH PARTITION editors");
    t.owner.run("INSERT INTO editors VALUES (2, 'mal', 'editor')");
    t.owner.fails("ALTER TABLE members ATTACH PARTITION editors FOR VALUES IN ('editor')", "42501");
    t.both_say(EVERYONE);
}

#[test]
fn a_concurrent_detach_that_is_cut_short_has_taken_its_members() {
    let mut t = App::with_tables(ORGS, MEMBERS_BY_ROLE);
    let mut reader = t.db.root();
    reader.run("BEGIN; SELECT count(*) FROM members");
    std::thread::scope(|threads| {
        let detach = threads.spawn(|| {
            t.owner.try_run("ALTER TABLE members DETACH PARTITION aside.viewers CONCURRENTLY").is_err()
        });
        wait_until("the detach is half done", || {
            t.root.is("SELECT bool_or(inhdetachpending) FROM pg_inherits")
        });
        t.root.run("SELECT pg_cancel_backend(pid) FROM pg_stat_activity WHERE datname = current_database() AND usename = 'migrator'");
        assert!(detach.join().unwrap());
    });
    reader.run("COMMIT");
    t.both_say("1:ann:admin 2:zoe:admin");
    t.owner.run("ALTER TABLE members DETACH PARTITION aside.viewers FINALIZE");
    assert_eq!([t.notes("bob"), t.problems()], ["", ""]);
}

#[test]
fn a_part_whose_rows_cannot_be_followed_is_refused() {
    let mut t = App::with_tables(ORGS, MEMBERS);
    t.root.run(
        "CREATE FOREIGN DATA WRAPPER nothing; CREATE SERVER nowhere FOREIGN DATA WRAPPER nothing;
         CREATE FOREIGN TABLE far (org_id bigint NOT NULL, user_id text NOT NULL, role text) SERVER nowhere;
         CREATE TABLE staff (LIKE members); SELECT rbac.track_members('staff', 'user_id', 'role', 'global')",
    );
    for ddl in [
        "ALTER FOREIGN TABLE far INHERIT members",
        "CREATE FOREIGN TABLE farther () INHERITS (members) SERVER nowhere",
        "CREATE TEMP TABLE brief () INHERITS (members)",
        "ALTER TABLE staff INHERIT members",
        "CREATE TABLE twice () INHERITS (members, staff)",
    ] {
        says(t.root.fails(ddl, "22023"), "cannot be a part of tracked table");
    }
}

#[test]
fn an_org_that_moves_to_an_inheritance_child_keeps_its_members() {
    let mut t = App::with_tables(&format!("{ORGS}; CREATE TABLE old () INHERITS (orgs)"), LOOSE_MEMBERS);
    t.owner.run("WITH moved AS (DELETE FROM ONLY orgs RETURNING *) INSERT INTO old TABLE moved");
    t.both_say(EVERYONE);
}

#[test]
fn truncating_one_partition_takes_nothing_of_another_that_is_away() {
    let mut t = App::with_tables(ORGS_BY_ID, LOOSE_MEMBERS);
    t.owner.run(
        "ALTER TABLE orgs DETACH PARTITION aside.org_1; TRUNCATE org_2; ALTER TABLE orgs ATTACH PARTITION aside.org_1 FOR VALUES IN (1)",
    );
    t.both_say("1:ann:admin 1:bob:viewer");
}

#[test]
fn no_user_takes_the_id_of_a_scope_that_protected_rows_still_name() {
    let mut t = App::with_tables(ORGS_BY_ID, LOOSE_MEMBERS);
    t.owner.run("DROP TABLE aside.org_1; CREATE TABLE others PARTITION OF orgs DEFAULT");
    t.owner.run("DELETE FROM members WHERE org_id = 1");
    says(t.fails("mal", "INSERT INTO orgs VALUES (1)", "22023"), "public.notes still name it");
    t.root.run("DELETE FROM notes WHERE org_id = 1");
    t.value("mal", "INSERT INTO orgs VALUES (1)");
}

#[test]
fn a_scope_that_comes_back_waits_for_a_row_that_is_being_deleted() {
    let mut t = App::with_tables(ORGS_BY_ID, LOOSE_MEMBERS);
    t.owner.run("DROP TABLE aside.org_1; CREATE TABLE others PARTITION OF orgs DEFAULT");
    t.root.run("BEGIN; DELETE FROM members WHERE user_id = 'bob'");
    std::thread::scope(|threads| {
        threads.spawn(|| t.owner.run("INSERT INTO orgs VALUES (1)"));
        wait_until("the insert waits", || t.root.is(IS_WAITED_FOR));
        t.root.run("COMMIT");
    });
    t.both_say("1:ann:admin 2:zoe:admin");
}

#[test]
fn a_partitions_trigger_is_put_back_also_after_protect() {
    let mut t = App::with_tables(ORGS, MEMBERS_BY_ROLE);
    t.owner.run("ALTER TABLE aside.viewers DISABLE TRIGGER USER; SELECT rbac.protect('aside.viewers', 'note', 'org', 'org_id')");
    t.was_warned("tracked again");
    t.value("ann", "DELETE FROM members WHERE user_id = 'bob'");
    assert_eq!(t.notes("bob"), "");
}

#[test]
fn a_row_that_moves_to_where_the_triggers_are_off_and_ends_there_takes_its_scope() {
    let mut t = App::with_tables(
        "CREATE TABLE orgs (id bigint, is_open bool DEFAULT true) PARTITION BY LIST (is_open);
         CREATE TABLE open PARTITION OF orgs FOR VALUES IN (true); CREATE TABLE closed PARTITION OF orgs DEFAULT",
        LOOSE_MEMBERS,
    );
    t.owner.run("ALTER TABLE closed DISABLE TRIGGER USER; UPDATE orgs SET is_open = false; DELETE FROM closed WHERE id = 1");
    assert_eq!([t.notes("bob"), t.notes("zoe")], ["", "20"]);
}

#[test]
fn a_restore_can_drop_and_replace_partitioned_tables() {
    let mut t = App::with_tables(
        "CREATE TABLE orgs (id bigint); CREATE TABLE people (id text) PARTITION BY LIST (id); CREATE TABLE everyone PARTITION OF people DEFAULT",
        MEMBERS_BY_ROLE,
    );
    t.owner.run("INSERT INTO people SELECT user_id FROM members; SELECT rbac.track_users('people')");
    let dump = scratch_dir().join("dump");
    output(t.db.command("pg_dump").args(["-Fc", "--no-sync", "--file"]).arg(&dump));
    output(
        t.db.command("pg_restore")
            .args(["--clean", "--if-exists", "--exit-on-error", "-d", t.db.name()])
            .arg(&dump),
    );
    t.both_say(EVERYONE);
    assert_eq!([t.notes("bob"), t.problems()], ["10", ""]);
}

#[test]
fn restoring_a_policy_does_not_deadlock_with_a_job_that_holds_a_partition() {
    const RESTORING: &str = "SET row_security = off; SET check_function_bodies = off; SELECT set_config('search_path', '', false)";
    let mut t = App::new();
    t.owner.run(
        "CREATE TABLE events (org_id bigint) PARTITION BY LIST (org_id);
         CREATE TABLE events_1 PARTITION OF events FOR VALUES IN (1); CREATE TABLE events_2 PARTITION OF events DEFAULT;
         SELECT rbac.protect('events', 'note', 'org', 'org_id')",
    );
    let mut job = t.db.root();
    // As a 0.1.0 dump leaves it before its policies.
    job.run(&format!(
        "DELETE FROM pg_policy WHERE (polrelid, polname) = ('events'::regclass, 'rbac_update');
         DELETE FROM pg_trigger WHERE tgname = '0_rbac_move' AND tgrelid::regclass::text ~ 'events'; {RESTORING}"
    ));
    t.root.run("BEGIN; LOCK events_2");
    std::thread::scope(|threads| {
        threads.spawn(|| job.run("CREATE POLICY rbac_update ON public.events FOR UPDATE USING (false)"));
        wait_until("the policy waits", || t.root.is(IS_WAITED_FOR));
        t.root.run("LOCK events_1 NOWAIT; LOCK ONLY events NOWAIT; COMMIT");
    });
    assert_eq!(t.root.value("SELECT count(*) FROM pg_trigger WHERE tgname = '0_rbac_move' AND tgrelid::regclass::text ~ 'events'"), "3");
}

#[test]
fn a_protected_partition_can_be_attached_again_and_is_guarded_there() {
    let mut t = App::new();
    t.owner.run(
        "CREATE TABLE events (org_id bigint, pinned bool) PARTITION BY LIST (org_id); CREATE TABLE rest PARTITION OF events DEFAULT;
         INSERT INTO events VALUES (1), (2); SELECT rbac.protect('events', 'note', 'org', 'org_id'), rbac.protect_column('events', 'pinned', 'org.delete');
         SELECT rbac.grant_role('ed', 'editor', 'org/1');
         ALTER TABLE events DETACH PARTITION rest; ALTER TABLE events ATTACH PARTITION rest DEFAULT",
    );
    assert_eq!(t.value("ed", "SELECT org_id FROM events"), "1");
    t.fails("ed", "UPDATE rest SET pinned = true", "42501");
    assert_eq!(t.root.rows("SELECT problem FROM rbac.doctor() WHERE problem ~ 'trigger|policy'"), [""; 0]);
}

#[test]
fn an_id_cannot_change_by_way_of_another_partition() {
    let mut t = App::with_tables(
        "CREATE TABLE orgs (id bigint PRIMARY KEY) PARTITION BY LIST (id);
         CREATE TABLE orgs_1 PARTITION OF orgs FOR VALUES IN (1); CREATE TABLE more_orgs PARTITION OF orgs DEFAULT",
        "CREATE TABLE members (org_id bigint, user_id text, role text)",
    );
    t.migrate(
        "CREATE TABLE users (id text PRIMARY KEY) PARTITION BY RANGE (id);
         CREATE TABLE early PARTITION OF users FOR VALUES FROM ('a') TO ('n'); CREATE TABLE late PARTITION OF users DEFAULT;
         INSERT INTO users VALUES ('ann'), ('bob'), ('zoe'), ('cat'); SELECT rbac.track_users('users')"
    );
    says(t.owner.fails("UPDATE users SET id = 'rob' WHERE id = 'bob'", "22023"), "cannot change");
    says(t.owner.fails("UPDATE orgs SET id = 3 WHERE id = 1", "22023"), "cannot change");
    t.migrate("UPDATE users SET id = 'tom' WHERE id = 'cat'");
    t.both_say(EVERYONE);
    t.migrate("DELETE FROM users WHERE id = 'bob'; DELETE FROM orgs WHERE id = 2");
    t.both_say("1:ann:admin");
}

#[test]
fn a_row_that_moves_out_of_a_tracked_partition_is_gone() {
    let mut t = App::with_tables(
        "CREATE TABLE all_orgs (id bigint, is_live bool DEFAULT true) PARTITION BY LIST (is_live);
         CREATE TABLE orgs PARTITION OF all_orgs FOR VALUES IN (true); CREATE TABLE closed PARTITION OF all_orgs DEFAULT",
        "CREATE TABLE members (org_id bigint, user_id text, role text)",
    );
    t.migrate("UPDATE all_orgs SET is_live = false WHERE id = 2");
    t.both_say("1:ann:admin 1:bob:viewer");
}

//! Tracked and protected columns that are renamed, dropped or given new values.

use std::sync::atomic::{AtomicBool, Ordering};

use crate::fixture::{App, EVERYONE, ORGS, TRACK_MEMBERS};
use crate::support::says;

const WITH_ENUM: &str = "
    CREATE TYPE rank AS ENUM ('viewer', 'admin'); CREATE TABLE members (org_id bigint, user_id text, role rank)";

#[test]
fn a_change_of_type_that_rewrites_roles_or_users_is_followed() {
    let mut t = App::with_tables(ORGS, WITH_ENUM);
    t.owner.run("INSERT INTO members VALUES (1, 'cat', 'admin')");
    t.owner.run("ALTER TABLE members ALTER role TYPE text USING CASE user_id WHEN 'cat' THEN 'viewer' ELSE role::text END");
    assert_eq!(t.value("cat", "DELETE FROM notes RETURNING id"), "");
    t.owner.run("ALTER TABLE members ALTER user_id TYPE varchar(9) USING replace(user_id, 'bob', 'rob')");
    t.both_say("1:ann:admin 1:cat:viewer 1:rob:viewer 2:zoe:admin");
    t.owner.fails("ALTER TABLE members ALTER role TYPE text USING 'nonsense'", "42704");
    t.owner.fails("ALTER TABLE members ALTER role TYPE text USING 'viewer'", "23514");
}

#[test]
fn an_owner_who_is_not_the_system_can_change_a_type_and_not_the_roles() {
    let mut t = App::new();
    t.root.run("SELECT rbac.distrust('migrator')");
    t.owner.run("ALTER TABLE members ALTER role TYPE varchar(20), ALTER org_id TYPE int");
    t.owner.fails("ALTER TABLE members ALTER role TYPE text USING 'admin'", "42501");
    t.both_say(EVERYONE);
}

#[test]
fn a_change_of_type_moves_scopes_and_cannot_change_an_id() {
    let mut t = App::new();
    t.owner.run(
        "CREATE TABLE folders (id int, org_id int REFERENCES orgs); INSERT INTO folders VALUES (1, 1); CREATE TABLE users AS SELECT 'bob' id;
         SELECT rbac.track_scopes('folders', 'folder', 'id', 'org_id'), rbac.track_users('users'), rbac.create_scope('folder/9', 'org/1');
         ALTER TABLE folders ALTER id TYPE bigint, ALTER org_id TYPE bigint USING 2",
    );
    let sees = "SELECT string_agg(s, ',') FROM rbac.my_scopes('note.read', 'folder') s";
    assert_eq!([t.value("ann", sees), t.value("zoe", sees)], ["folder/9", "folder/1"]);
    says(t.owner.fails("ALTER TABLE folders ALTER id TYPE bigint USING id + 1", "22023"), "cannot change");
    says(t.owner.fails("ALTER TABLE users ALTER id TYPE text USING upper(id)", "22023"), "cannot change");
}

#[test]
fn a_renamed_enum_label_is_followed() {
    let mut t = App::with_tables(ORGS, WITH_ENUM);
    t.owner.run("ALTER TYPE rank RENAME VALUE 'viewer' TO 'editor'");
    t.both_say("1:ann:admin 1:bob:editor 2:zoe:admin");
    t.owner.fails("ALTER TYPE rank RENAME VALUE 'editor' TO 'writer'", "42704");
    t.owner.run("BEGIN; ALTER TYPE rank RENAME VALUE 'editor' TO 'writer'; SELECT rbac.rename_role('editor', 'writer'); COMMIT");
    t.both_say("1:ann:admin 1:bob:writer 2:zoe:admin");
}

#[test]
fn without_a_tracked_column_a_table_takes_no_write_until_it_is_tracked_again() {
    for drop in ["ALTER TABLE members DROP role CASCADE", "DROP TYPE rank CASCADE"] {
        let mut t = App::with_tables(ORGS, WITH_ENUM);
        t.owner.run(&format!("ALTER TABLE members ADD next text; UPDATE members SET next = replace(role::text, 'viewer', 'editor'); {drop}"));
        t.was_warned("cannot be written to");
        t.owner.run("ALTER TABLE members RENAME next TO role");
        for write in [
            "DELETE FROM members WHERE user_id = 'bob'",
            "TRUNCATE members",
            "SELECT rbac.remove_member('bob', 'org/1')",
        ] {
            says(t.owner.fails(write, "55000"), "\"role\" is gone");
        }
        assert!(t.problems().contains("tracked column \"role\" was dropped"));
        let fix = t.root.value("SELECT fix FROM rbac.doctor() WHERE fix !~ '^--'");
        t.owner.run(&fix);
        t.both_say("1:ann:admin 1:bob:editor 2:zoe:admin");
        t.owner.run("DELETE FROM members WHERE user_id = 'bob'");
        assert_eq!([t.notes("bob"), t.problems()], ["", ""]);
    }
}

#[test]
fn a_protected_table_without_its_column_stays_closed_until_it_is_protected_again() {
    let mut t = App::new();
    t.owner.run("ALTER TABLE notes DROP org_id CASCADE");
    assert_eq!(t.owner.notices().iter().filter(|notice| notice.starts_with("WARNING")).count(), 1);
    t.owner.run("ALTER TABLE notes ADD org_id bigint DEFAULT 1, DISABLE ROW LEVEL SECURITY; CREATE INDEX ON notes (org_id)");
    assert_eq!(t.notes("ann"), "");
    assert!(t.problems().contains("which its protection needs"));
    t.owner.run("SELECT rbac.protect('notes', 'note', 'org', 'org_id')");
    assert_eq!([t.notes("ann"), t.notes("zoe"), t.problems()], ["10 20", "", ""]);
}

const TRIGGERS: &str =
    "SELECT count(*) FROM pg_trigger WHERE tgrelid = 'members'::regclass AND NOT tgisinternal";

#[test]
fn a_rename_is_followed_however_it_is_sent() {
    for rename in [
        "SET session_replication_role = replica; ALTER TABLE members RENAME role TO rank; RESET session_replication_role",
        "ALTER VIEW members RENAME role TO rank",
    ] {
        let mut t = App::new();
        t.db.root().run(rename);
        t.app.run("CREATE TEMP TABLE scratch (); DROP TABLE scratch");
        t.owner.run("DELETE FROM members WHERE user_id = 'bob'");
        assert_eq!([t.root.value(TRIGGERS), t.notes("bob"), t.problems()], ["3", "", ""]);
    }
}

#[test]
fn a_rename_that_no_event_trigger_saw_stops_writes_and_does_not_end_the_tracking() {
    let mut t = App::new();
    t.root.run(
        "ALTER EVENT TRIGGER pg_rbac_after_ddl DISABLE; ALTER TABLE members RENAME role TO rank;
         ALTER EVENT TRIGGER pg_rbac_after_ddl ENABLE ALWAYS; CREATE TABLE scratch (); DROP TABLE scratch",
    );
    t.owner.fails("DELETE FROM members WHERE user_id = 'bob'", "55000");
    assert_eq!((t.root.value(TRIGGERS), t.problems().contains("dropped or renamed")), ("3".into(), true));
    t.owner.run(&format!(
        "{}; DELETE FROM members WHERE user_id = 'bob'",
        TRACK_MEMBERS.replace("'role'", "'rank'")
    ));
    assert_eq!(t.notes("bob"), "");
}

#[test]
fn anothers_drop_table_never_disturbs_a_migration() {
    let (mut t, is_done) = (App::new(), AtomicBool::new(false));
    std::thread::scope(|threads| {
        threads.spawn(|| {
            while !is_done.load(Ordering::Relaxed) {
                t.root.run("CREATE TEMP TABLE brief (); DROP TABLE brief; CREATE TABLE scratch (); DROP TABLE scratch");
            }
        });
        let mut renames = ["role TO rank", "rank TO role"].into_iter().cycle().take(100);
        let failure =
            renames.find_map(|names| t.owner.try_run(&format!("ALTER TABLE members RENAME {names}")).err());
        is_done.store(true, Ordering::Relaxed);
        assert_eq!(failure, None);
    });
    t.owner.run("DELETE FROM members WHERE user_id = 'bob'");
    assert_eq!([t.notes("bob"), t.problems()], ["", ""]);
}

#[test]
fn generated_columns_are_tracked_like_any_other() {
    for kind in ["STORED", "VIRTUAL"].into_iter().filter(|kind| cfg!(feature = "pg18") || *kind == "STORED") {
        let mut t = App::new();
        t.owner.run(&format!(
            "DROP TABLE members;
             CREATE TABLE members (tenant int, login text, is_admin bool NOT NULL,
                 org_id bigint GENERATED ALWAYS AS (tenant - 100) {kind}, user_id text GENERATED ALWAYS AS (lower(login)) {kind},
                 role text GENERATED ALWAYS AS (CASE WHEN is_admin THEN 'admin' ELSE 'viewer' END) {kind});
             INSERT INTO members VALUES (101, 'Ann', true), (101, 'Bob', true), (101, 'Dan', true), (102, 'Zoe', true); {TRACK_MEMBERS};
             DELETE FROM members WHERE login = 'Ann'; UPDATE members SET is_admin = false WHERE login = 'Bob';
             INSERT INTO members VALUES (101, 'Cat', false)"
        ));
        t.both_say("1:bob:viewer 1:cat:viewer 1:dan:admin 2:zoe:admin");
        t.value("dan", "SELECT rbac.remove_member('cat', 'org/1')");
        if cfg!(any(feature = "pg17", feature = "pg18")) {
            t.owner.run("ALTER TABLE members ALTER role SET EXPRESSION AS (CASE WHEN is_admin THEN 'admin' ELSE 'editor' END)");
            t.both_say("1:bob:editor 1:dan:admin 2:zoe:admin");
        }
    }
}

#[test]
fn a_change_of_type_cannot_give_an_id_to_another_row() {
    let mut t = App::with_tables(
        "CREATE TABLE orgs (id int, name serial)",
        "CREATE TABLE members (org_id bigint, user_id text, role text)",
    );
    t.owner.run("CREATE TABLE people AS SELECT user_id id, md5(user_id) FROM members; SELECT rbac.track_users('people')");
    says(t.owner.fails("ALTER TABLE orgs ALTER id TYPE bigint USING 3 - id", "22023"), "cannot change");
    t.owner.fails("ALTER TABLE people ALTER id TYPE varchar USING translate(id, 'anbo', 'boan')", "22023");
    t.owner.run("ALTER TABLE orgs ALTER id TYPE bigint USING id + 0, ALTER name TYPE text USING 'x', ADD more float DEFAULT random()");
    t.owner.run("ALTER TABLE people ALTER id TYPE varchar USING lower(id), DROP md5");
    t.both_say(EVERYONE);
}

//! Rows that go or move by a foreign key, by the app's triggers, or by TRUNCATE.

use crate::fixture::{App, EVERYONE, IS_WAITED_FOR, ORGS, TRACK_MEMBERS, trigger};
use crate::support::{says, wait_until};

const FOLDERS: &str = "SELECT scope || '<' || parent FROM rbac.scopes WHERE scope_type = 'folder' ORDER BY 1";

/// Folder 3 is in 2, which is in 1, which is in org 1. Fay is a viewer of folder 3.
fn with_folders(parent_key: &str, org_key: &str) -> App {
    let mut t = App::new();
    t.owner.run(&format!(
        "CREATE TABLE folders (id bigint PRIMARY KEY, parent bigint REFERENCES folders {parent_key}, org_id bigint REFERENCES orgs {org_key});
         INSERT INTO folders VALUES (1, NULL, 1), (2, 1, 1), (3, 2, 1);
         SELECT rbac.track_scopes('folders', 'folder', 'id', 'parent', 'org_id'), rbac.grant_role('fay', 'viewer', 'folder/3')"
    ));
    t
}

#[test]
fn a_child_that_loses_its_parent_by_set_null_moves_with_its_bindings() {
    let mut t = with_folders("ON DELETE SET NULL", "");
    t.value("ann", "DELETE FROM folders WHERE id = 1");
    assert_eq!(t.root.rows(FOLDERS), ["folder/2<org/1", "folder/3<folder/2"]);
    assert_eq!(
        t.value("fay", "SELECT rbac.can('note.read', 'folder/3'), rbac.can('note.read', 'folder/2')"),
        "t|f"
    );
}

#[test]
fn one_statement_can_turn_a_tree_upside_down() {
    let mut t = with_folders("", "");
    t.value("ann", "UPDATE folders SET parent = nullif(id + 1, 4)");
    assert_eq!(t.root.rows(FOLDERS), ["folder/1<folder/2", "folder/2<folder/3", "folder/3<org/1"]);
}

#[test]
fn a_row_that_an_earlier_trigger_deletes_or_moves_is_taken_as_it_ends_up() {
    let mut t = with_folders("", "");
    t.owner.run(&trigger(
        "meddle",
        "AFTER INSERT ON folders",
        "DELETE FROM folders WHERE id = NEW.id AND id = 4; UPDATE folders SET parent = 3 WHERE id = NEW.id",
    ));
    t.value("ann", "INSERT INTO folders VALUES (4, NULL, 1), (5, NULL, 1)");
    assert_eq!(t.root.rows(FOLDERS)[3..], ["folder/5<folder/3"]);
}

#[test]
fn rows_that_outlive_their_org_give_nothing_and_no_user_inherits_them() {
    let mut t = with_folders("", "");
    t.owner.run("ALTER TABLE folders DROP CONSTRAINT folders_org_id_fkey");
    t.value("ann", "DELETE FROM orgs WHERE id = 1");
    assert_eq!((t.root.rows(FOLDERS).len(), t.problems().contains("folder")), (0, false));
    says(t.fails("mal", "INSERT INTO orgs VALUES (1)", "22023"), "still name it");
    t.fails("zoe", "UPDATE folders SET org_id = 2 WHERE id = 1", "42501");
    t.owner.run("INSERT INTO orgs VALUES (1)");
    assert_eq!(t.root.rows(FOLDERS), ["folder/1<org/1", "folder/2<folder/1", "folder/3<folder/2"]);
}

#[test]
fn a_cascade_is_judged_as_its_statement_and_not_as_the_tables_owner() {
    let mut t = App::new();
    t.root.run(
        "CREATE TABLE people (id text PRIMARY KEY); INSERT INTO people SELECT user_id FROM members;
         ALTER TABLE members ADD FOREIGN KEY (user_id) REFERENCES people ON DELETE CASCADE, OWNER TO stranger;
         GRANT ALL ON people TO app, migrator",
    );
    t.app.fails("DELETE FROM people WHERE id = 'bob'", "42501");
    t.fails("zoe", "DELETE FROM people WHERE id = 'bob'", "42501");
    for system in ["SELECT rbac.act_as_system();", ""] {
        t.owner.run(&format!("BEGIN; {system} DELETE FROM people WHERE id = 'bob'"));
        assert_eq!(t.owner.value("SELECT count(*) FROM rbac.bindings"), "2");
        t.owner.run("ROLLBACK");
    }
}

#[test]
fn truncate_takes_its_tables_in_any_order() {
    let mut t = App::new();
    t.owner.run("CREATE TABLE users (id text); SELECT rbac.track_users('users')");
    let left = "SELECT (SELECT count(*) FROM rbac.scopes) + (SELECT count(*) FROM rbac.bindings)";
    t.owner.run("INSERT INTO users VALUES ('ann'), ('sam'); SELECT rbac.bootstrap('ann', 'admin', 'org/1'), rbac.grant_role('sam', 'viewer', 'global')");
    for tables in
        ["members, orgs, users", "users, members, orgs", "orgs, users, members", "users, orgs CASCADE"]
    {
        // A new connection loads the library in the middle of the statement.
        for owner in [&mut t.db.connect("migrator"), &mut t.owner] {
            owner.run(&format!("BEGIN; TRUNCATE {tables}"));
            assert_eq!(owner.value(left), "0", "{tables}");
            owner.run("INSERT INTO orgs VALUES (1); ROLLBACK");
        }
    }
    t.owner.run("TRUNCATE members, users, orgs");
    assert_eq!((t.root.value(left), t.notes("bob")), ("0".into(), "".into()));
}

#[test]
fn truncate_is_held_to_the_invariants_at_the_commit() {
    let mut t = App::new();
    t.owner.fails("TRUNCATE members", "23514");
    t.both_say(EVERYONE);
    t.owner.run("BEGIN; TRUNCATE members; INSERT INTO members VALUES (1, 'cat', 'admin'), (2, 'zoe', 'admin'); COMMIT");
    t.both_say("1:cat:admin 2:zoe:admin");
    t.owner.run("BEGIN; TRUNCATE members; TRUNCATE orgs CASCADE; COMMIT");
    t.both_say("");
}

#[test]
fn truncating_a_table_of_accounts_removes_them_also_as_a_connections_first_statement() {
    let mut t = App::with_tables(
        ORGS,
        "CREATE TABLE members (org_id bigint, user_id text PRIMARY KEY, role text NOT NULL)",
    );
    t.owner.run(&format!(
        "CREATE TABLE guests (id text); INSERT INTO guests VALUES ('gus'); {TRACK_MEMBERS};
         SELECT rbac.track_users('members', 'user_id'), rbac.track_users('guests'), rbac.grant_role('gus', 'viewer', 'global')"
    ));
    t.db.connect("migrator")
        .run("BEGIN; TRUNCATE guests; SAVEPOINT s; INSERT INTO guests VALUES ('gus'); ROLLBACK TO s; COMMIT");
    assert_eq!([t.notes("gus"), t.notes("bob")], ["", "10"]);
    t.db.connect("migrator").run("TRUNCATE members, orgs");
    t.both_say("");
}

#[test]
fn membership_rows_are_left_to_a_key_further_down_the_cascade() {
    for (action, rows) in [("RESTRICT", None), ("SET NULL", Some("1")), ("CASCADE", Some("0"))] {
        let mut t = with_folders("", "ON DELETE CASCADE");
        t.owner.run(&format!(
            "CREATE TABLE guests (folder_id bigint REFERENCES folders ON DELETE {action}, user_id text, role text);
             SELECT rbac.track_members('guests', 'user_id', 'role', 'folder', 'folder_id')"
        ));
        let is_deleted = t.app.as_user("ann", |app| app.try_run("DELETE FROM orgs WHERE id = 1").is_ok());
        assert_eq!(is_deleted, rows.is_some());
        assert_eq!(t.root.value("SELECT count(*) FROM guests"), rows.unwrap_or("1"), "{action}");
        assert_eq!(t.root.is("SELECT rbac.user_can('fay', 'note.read', 'folder/3')"), !is_deleted);
    }
}

#[test]
fn membership_rows_are_left_to_a_deferred_key_until_the_commit() {
    let mut t = App::with_tables(
        ORGS,
        "CREATE TABLE people (id text PRIMARY KEY); INSERT INTO people VALUES ('ann'), ('bob'), ('cat'), ('zoe');
         CREATE TABLE members (org_id bigint REFERENCES orgs INITIALLY DEFERRED, user_id text REFERENCES people INITIALLY DEFERRED, role text)",
    );
    t.owner.run("SELECT rbac.track_users('people')");
    t.owner.fails("DELETE FROM orgs WHERE id = 1", "23503");
    t.owner.fails("DELETE FROM people WHERE id = 'bob'", "23503");
    t.both_say(EVERYONE);
    t.owner
        .run("DELETE FROM people WHERE id = 'bob'; UPDATE members SET user_id = 'cat' WHERE user_id = 'bob'");
    t.owner.run("DELETE FROM orgs WHERE id = 1; UPDATE members SET org_id = 2");
    t.both_say("2:ann:admin 2:cat:viewer 2:zoe:admin");
    // The key has nothing to refuse, and the new row is another user's.
    t.owner.run("DELETE FROM people WHERE id = 'cat'; INSERT INTO people VALUES ('cat')");
    t.both_say("2:ann:admin 2:zoe:admin");
}

#[test]
fn a_user_stays_for_as_long_as_any_row_has_their_id() {
    for (create, first, last) in [
        (
            "CREATE TABLE people AS SELECT 'bob' id, generate_series(1, 2) n",
            "DELETE FROM people WHERE n = 1",
            "DELETE FROM people",
        ),
        (
            "CREATE TABLE people (id text PRIMARY KEY); CREATE TABLE old () INHERITS (people); INSERT INTO people VALUES ('bob')",
            "WITH moved AS (DELETE FROM ONLY people RETURNING *) INSERT INTO old TABLE moved; TRUNCATE ONLY people",
            "TRUNCATE people",
        ),
        (
            "CREATE TABLE people (id text, n int) PARTITION BY LIST (n); CREATE TABLE one PARTITION OF people FOR VALUES IN (1);
             CREATE TABLE rest PARTITION OF people DEFAULT; INSERT INTO people VALUES ('bob', 1), ('bob', 2)",
            "TRUNCATE one",
            "TRUNCATE rest",
        ),
    ] {
        let mut t = App::new();
        t.owner.run(&format!("{create}; SELECT rbac.track_users('people'); {first}"));
        t.both_say(EVERYONE);
        t.owner.run(last);
        t.both_say("1:ann:admin 2:zoe:admin");
    }
}

#[test]
fn the_rows_that_a_deleted_user_leaves_give_nothing_until_the_commit_takes_them() {
    const AGAIN: &str = "INSERT INTO profiles VALUES ('bob')";
    for (then, left) in [
        ("ALTER TABLE members ALTER role TYPE varchar".to_owned(), ""),
        (TRACK_MEMBERS.to_owned(), ""),
        (
            format!(
                "{AGAIN}; SAVEPOINT s; SELECT rbac.grant_role('bob', 'editor', 'org/1'); ROLLBACK TO s; {TRACK_MEMBERS}"
            ),
            "",
        ),
        ("DELETE FROM members WHERE role = 'viewer'".to_owned(), ""),
        (format!("{AGAIN}; SELECT rbac.grant_role('bob', 'viewer', 'org/1')"), "1:bob:viewer "),
        (format!("{AGAIN}; UPDATE members SET role = 'admin' WHERE role = 'viewer'"), "1:bob:admin "),
    ] {
        let mut t = App::with_tables(
            ORGS,
            "CREATE TABLE people (id text PRIMARY KEY); INSERT INTO people VALUES ('ann'), ('bob'), ('zoe');
             CREATE TABLE members (org_id bigint, user_id text REFERENCES people, role text)",
        );
        t.owner.run("CREATE TABLE profiles AS TABLE people; SELECT rbac.track_users('profiles'), rbac.grant_role('bob', 'editor', 'org/1')");
        t.owner.run(&format!("BEGIN; DELETE FROM profiles WHERE id = 'bob'; {then}; COMMIT"));
        t.both_say(&format!("1:ann:admin {left}2:zoe:admin"));
    }
}

#[test]
fn two_transactions_cannot_each_delete_one_of_a_users_rows_and_rely_on_the_other() {
    let mut t = App::new();
    t.owner.run(
        "CREATE TABLE people AS SELECT 'bob' id, generate_series(1, 2) n; SELECT rbac.track_users('people')",
    );
    t.root.run("BEGIN; DELETE FROM people WHERE n = 1");
    std::thread::scope(|threads| {
        threads.spawn(|| t.owner.run("DELETE FROM people WHERE n = 2"));
        wait_until("the delete waits", || t.root.is(IS_WAITED_FOR));
        t.root.run("COMMIT");
    });
    assert_eq!(t.notes("bob"), "");
}

#[test]
fn a_membership_that_is_loaded_after_its_users_cascade_is_no_leftover() {
    let mut t = App::new();
    t.owner.run(
        "CREATE TABLE people (id text PRIMARY KEY); INSERT INTO people SELECT user_id FROM members; SELECT rbac.track_users('people');
         ALTER TABLE members ADD FOREIGN KEY (user_id) REFERENCES people ON DELETE CASCADE",
    );
    t.owner.run(
        "DELETE FROM people WHERE id = 'bob'; INSERT INTO people VALUES ('bob');
         ALTER TABLE members DISABLE TRIGGER USER; INSERT INTO members VALUES (1, 'bob', 'viewer')",
    );
    t.both_say(EVERYONE);
}

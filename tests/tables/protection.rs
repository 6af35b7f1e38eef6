//! DDL that takes a table's protection or its tracking triggers off.

use crate::fixture::{App, EVERYONE, NOTES, TRACK_MEMBERS};

#[test]
fn protection_is_back_by_the_commit_with_a_warning_that_names_unprotect() {
    let mut t = App::new();
    t.owner.run("SELECT rbac.protect_column('notes', 'likes', 'org.delete'), rbac.grant_role('ed', 'editor', 'org/1')");
    // It takes no trust to do this, and none to have it undone.
    t.root.run("SELECT rbac.distrust('migrator')");
    for ddl in [
        "ALTER TABLE notes DISABLE ROW LEVEL SECURITY",
        "ALTER TABLE notes NO FORCE ROW LEVEL SECURITY",
        "DROP POLICY rbac_select ON notes CASCADE",
        "ALTER POLICY rbac_select ON notes USING (true)",
        "DROP POLICY rbac_select ON notes; CREATE POLICY rbac_select ON notes USING (true)",
        "DO $$ BEGIN ALTER TABLE notes DISABLE ROW LEVEL SECURITY; ALTER TABLE notes RENAME TO n; ALTER TABLE n RENAME TO notes; END $$",
        "ALTER TABLE notes DISABLE TRIGGER USER",
        "DROP TRIGGER \"0_rbac_columns_2\" ON notes",
        "CREATE OR REPLACE TRIGGER \"0_rbac_columns_2\" BEFORE UPDATE ON notes FOR EACH ROW EXECUTE FUNCTION suppress_redundant_updates_trigger()",
    ] {
        let mut owner = t.db.connect("migrator");
        owner.run(ddl);
        let warnings = owner.notices();
        assert!(
            matches!(&warnings[..], [one] if one.starts_with("WARNING") && one.contains("rbac.unprotect")),
            "{ddl}: {warnings:?}"
        );
        assert_eq!(
            (t.app.rows(NOTES), owner.rows(NOTES), t.notes("bob"), t.problems()),
            (vec![], vec![], "10".into(), "".into()),
            "{ddl}"
        );
        t.fails("ed", "UPDATE notes SET likes = 1", "42501");
    }
}

#[test]
fn it_is_back_on_a_partition_for_a_replica_session_and_in_a_prepared_transaction() {
    let mut t = App::new();
    t.owner.run(
        "CREATE TABLE logs (org_id bigint) PARTITION BY LIST (org_id); CREATE TABLE part PARTITION OF logs DEFAULT; CREATE INDEX ON logs (org_id);
         INSERT INTO logs VALUES (1), (2); SELECT rbac.protect('logs', 'note', 'org', 'org_id')",
    );
    let open = "ALTER TABLE part DISABLE ROW LEVEL SECURITY; DROP POLICY rbac_select ON part";
    t.db.root().run(&format!("SET session_replication_role = replica; {open}"));
    assert_eq!(t.value("bob", "TABLE part"), "1");
    t.owner.run(&format!("BEGIN; {open}; PREPARE TRANSACTION '{}'", t.db.name()));
    t.owner.run(&format!("COMMIT PREPARED '{}'", t.db.name()));
    assert_eq!([t.value("bob", "TABLE part"), t.problems()], ["1", ""]);
}

#[test]
fn a_migration_that_leaves_it_as_it_was_or_unprotects_gets_no_warning() {
    let mut t = App::new();
    for migration in [
        "ALTER TABLE notes DISABLE ROW LEVEL SECURITY; UPDATE notes SET likes = 1; ALTER TABLE notes ENABLE ROW LEVEL SECURITY",
        "SAVEPOINT s; DROP POLICY rbac_select ON notes; ROLLBACK TO s",
        "DROP POLICY rbac_select ON notes; SELECT rbac.protect('notes', 'note', 'org', 'org_id')",
        "CREATE POLICY own ON notes AS RESTRICTIVE USING (true); ALTER POLICY own ON notes USING (id > 0); DROP POLICY own ON notes",
        "ALTER TABLE notes DISABLE ROW LEVEL SECURITY; SELECT rbac.unprotect('notes')",
    ] {
        t.owner.run(&format!("BEGIN; {migration}; COMMIT"));
        assert_eq!(t.owner.notices(), [""; 0], "{migration}");
    }
    assert_eq!(t.app.rows("SELECT id, likes FROM notes ORDER BY 1"), ["10|1", "20|1"]);
}

#[test]
fn the_table_or_the_extension_can_still_be_dropped_in_the_same_transaction() {
    for drop in ["DROP TABLE notes, members", "DROP EXTENSION pg_rbac CASCADE"] {
        let mut t = App::new();
        t.root.run(&format!(
            "BEGIN; DROP POLICY rbac_select ON notes; DROP TRIGGER rbac_members ON members; {drop}; COMMIT"
        ));
        assert_eq!(t.root.value("SELECT count(*) FROM pg_policy"), "0");
    }
}

#[test]
fn rows_that_change_while_the_triggers_are_off_are_followed_by_the_commit() {
    for (off, on) in [
        ("ALTER TABLE members DISABLE TRIGGER USER", "ALTER TABLE members ENABLE TRIGGER USER"),
        ("ALTER TABLE members DISABLE TRIGGER rbac_members", ""),
        ("ALTER TABLE members ENABLE REPLICA TRIGGER rbac_members", ""),
        ("DROP TRIGGER rbac_members ON members", ""),
    ] {
        let mut t = App::new();
        t.owner.run(&format!(
            "BEGIN; {off}; UPDATE members SET user_id = 'cat' WHERE user_id = 'bob'; {on}; COMMIT"
        ));
        t.both_say("1:ann:admin 1:cat:viewer 2:zoe:admin");
        t.owner.run(off);
        t.was_warned("rbac.untrack");
        t.owner.run("DELETE FROM members WHERE user_id = 'cat'");
        assert_eq!([t.notes("cat"), t.problems()], ["", ""], "{off}");
    }
}

#[test]
fn an_owner_who_is_not_the_system_grants_nothing_by_turning_the_triggers_off() {
    let mut t = App::new();
    t.root.run("SELECT rbac.distrust('migrator')");
    t.owner.fails(
        "ALTER TABLE members DISABLE TRIGGER USER; INSERT INTO members VALUES (2, 'mal', 'admin')",
        "42501",
    );
    t.root.run(TRACK_MEMBERS);
    t.both_say(EVERYONE);
}

#[test]
fn what_the_commit_writes_is_held_to_the_apps_deferred_constraints() {
    let mut t = App::new();
    t.owner.run(
        "CREATE TABLE users AS SELECT 'bob' id; SELECT rbac.track_users('users');
         CREATE TABLE badges (o bigint, u text, FOREIGN KEY (o, u) REFERENCES members DEFERRABLE INITIALLY DEFERRED);
         INSERT INTO badges VALUES (1, 'bob')",
    );
    t.owner.fails("ALTER TABLE users DISABLE TRIGGER USER; DELETE FROM users", "23503");
    t.both_say(EVERYONE);
}

#[test]
fn our_policies_cannot_be_renamed_and_the_apps_own_can() {
    let mut t = App::new();
    t.owner.fails("ALTER POLICY rbac_select ON notes RENAME TO mine", "2BP01");
    t.owner.run(
        "CREATE POLICY own ON notes AS RESTRICTIVE USING (true); ALTER POLICY own ON notes RENAME TO mine",
    );
}

#[test]
fn a_policy_that_is_narrowed_to_some_roles_is_not_widened_again() {
    let mut t = App::new();
    t.owner.run("ALTER POLICY rbac_select ON notes TO app");
    assert_eq!((t.notes("bob"), t.owner.as_user("bob", |owner| owner.rows(NOTES))), ("10".into(), vec![]));
}

//! The model's `tables` section.

use crate::fixture::{App, EVERYONE, MEMBERS, MODEL, ORGS};
use crate::support::{Db, literal, says};

const SCHEMA: &str = r#"
    CREATE TABLE folders (id bigint PRIMARY KEY, org_id bigint REFERENCES orgs); CREATE INDEX ON folders (org_id);
    CREATE TABLE "Blob" (id int PRIMARY KEY); CREATE TABLE users AS SELECT unnest('{ann,bob,eve,zoe}'::text[]) id;
    CREATE TABLE notes (id bigint PRIMARY KEY, org_id bigint REFERENCES orgs, likes int, "blobId" int REFERENCES "Blob");
    CREATE TABLE replies (id int, note_id bigint REFERENCES notes); CREATE TABLE other (org_id bigint);
    CREATE INDEX ON notes (org_id); CREATE INDEX ON notes ("blobId"); CREATE INDEX ON replies (note_id);
    INSERT INTO orgs VALUES (1), (2); INSERT INTO folders VALUES (5, 1); INSERT INTO "Blob" VALUES (1), (2);
    INSERT INTO notes VALUES (10, 1, 0, 1), (20, 2, 0, 2); INSERT INTO replies VALUES (11, 10), (21, 20);
    INSERT INTO members VALUES (1, 'ann', 'admin'), (1, 'bob', 'viewer'), (2, 'zoe', 'admin')"#;

/// Each comes before what it depends on.
const TABLES: &str = "
tables:
  replies: {protect: {resource: note, via: note_id}}
  Blob: {protect: {resource: note, referenced_by: notes.blobId}}
  held:
    query: SELECT org_id, user_id, role FROM members
    track_members: {user_column: user_id, role_column: role, scope_type: org, scope_column: org_id}
  members: {protect: {resource: note, scope_type: org, scope_column: org_id}}
  folders:
    track_scopes: {scope_type: folder, parent_column: org_id}
    protect: {resource: note, scope_type: folder, scope_column: id}
  notes:
    protect: {resource: note, scope_type: org, scope_column: org_id, label_columns: [likes], actions: {delete: null}}
    protect_column: {likes: member.manage}
  users: {track_users: {}}
  public.orgs: {track_scopes: {scope_type: org}}";

const SEEN: &str =
    r#"SELECT id FROM "Blob" UNION ALL SELECT id FROM notes UNION ALL SELECT id FROM replies ORDER BY 1"#;

fn apply(tables: &str) -> String {
    format!("SELECT rbac.apply({})", literal(&format!("{MODEL}{tables}")))
}

fn bare() -> App {
    let mut t = App::without_tables();
    t.migrate(&format!("{ORGS}; {MEMBERS}; {SCHEMA}"));
    t
}

fn app() -> App {
    let mut t = bare();
    t.owner.run(&apply(TABLES));
    t
}

fn is_whole(t: &mut App) {
    assert_eq!([t.value("bob", SEEN), t.value("zoe", SEEN), t.bindings()], ["1 10 11", "2 20 21", EVERYONE]);
    assert_eq!(t.root.rows("SELECT * FROM rbac.doctor()"), [""; 0]);
}

#[test]
fn one_file_in_any_order_protects_and_tracks_everything() {
    let mut t = bare();
    let rehearsed = t.owner.rows(&apply(TABLES).replace("')", "', dry_run => true)"));
    assert_eq!([t.value("bob", SEEN), t.bindings()], ["1 2 10 11 20 21", ""]);
    assert_eq!(t.owner.rows(&apply(TABLES)).len(), rehearsed.len());
    assert!(rehearsed.contains(&"protect public.replies".to_owned()), "{rehearsed:?}");
    is_whole(&mut t);
    assert_eq!(t.value("ann", "DELETE FROM notes RETURNING id"), "");
    t.run("ann", "INSERT INTO members VALUES (1, 'eve', 'editor'); UPDATE notes SET likes = 1");
    t.fails("eve", "UPDATE notes SET likes = 2", "42501");
}

#[test]
fn a_file_that_changes_nothing_takes_no_lock_and_the_export_is_such_a_file() {
    let mut t = app();
    for again in [apply(TABLES), "SELECT rbac.apply(rbac.export(tables => true))".to_owned(), apply("")] {
        t.owner.run("BEGIN");
        assert_eq!(t.owner.rows(&again), [""; 0]);
        assert_eq!(
            t.owner.rows(
                "SELECT mode FROM pg_locks WHERE pid = pg_backend_pid() AND mode LIKE 'AccessExclusive%'"
            ),
            [""; 0]
        );
        t.owner.run("COMMIT");
    }
    let (exported, mut other) = (t.owner.value("SELECT rbac.export(true)"), bare());
    other.owner.run(&format!("SELECT rbac.apply({})", literal(&exported)));
    is_whole(&mut other);
    assert!(!t.owner.is("SELECT rbac.export() ? 'tables'"));
}

#[test]
fn a_named_table_matches_its_entry_and_others_are_left_alone() {
    let mut t = app();
    t.migrate("SELECT rbac.protect('other', 'note', 'org', 'org_id')");
    let fewer = "\ntables: {replies: {}, users: {}, notes: {protect: {resource: note, scope_type: org, scope_column: org_id}}}";
    assert_eq!(
        t.owner.rows(&apply(fewer)),
        [
            "untrack public.users",
            "protect public.notes",
            "protect_column public.notes",
            "unprotect public.replies"
        ]
    );
    assert_eq!(t.value("bob", SEEN), "1 10", "an unprotected table is closed");
    assert!(t.owner.is("SELECT rbac.export(true) -> 'tables' ?& '{public.other,public.members}'"));
}

#[test]
fn a_permission_and_the_tables_that_use_it_change_together() {
    let mut t = app();
    let renamed = apply(TABLES)
        .replace("note:", "memo:")
        .replace("note.", "memo.")
        .replace("resource: note", "resource: memo");
    t.owner.fails(&apply("").replace("note:", "memo:").replace("note.", "memo."), "2BP01");
    t.owner.run(&renamed);
    is_whole(&mut t);
}

#[test]
fn a_fault_names_its_line_and_nothing_is_done() {
    let mut t = bare();
    for (old, new, sqlstate, problem) in [
        ("via: note_id", "via: id", "22023", "tables.replies (line 12)"),
        ("via: note_id", "by: note_id", "22023", "unknown key"),
        ("  users: {track_users: {}}", "  users:", "22023", "or {} for neither"),
        ("  users:", "  nobody:", "22023", "does not exist"),
        ("  users:", "  orgs:", "22023", "named twice"),
        ("role FROM members", "role FROM members; DROP TABLE other", "22023", "more than one statement"),
        ("likes: member.manage", "likes: member.mange", "42704", "member.mange"),
    ] {
        says(t.owner.fails(&apply(&TABLES.replace(old, new)), sqlstate), problem);
    }
    t.app.fails(&apply(TABLES), "42501");
    assert_eq!(t.owner.value("SELECT rbac.export(true) -> 'tables'"), "{}");
}

#[test]
fn doctor_says_when_an_apply_is_needed_and_one_restores_everything() {
    let db = Db::new();
    db.root().run(&format!("{ORGS}; {MEMBERS}; {SCHEMA}"));
    assert_eq!(db.root().rows("SELECT object FROM rbac.doctor() WHERE fix LIKE '%rbac.apply%'"), ["model"]);

    let mut t = app();
    t.migrate(&format!(
        r#"DROP TABLE orgs, members, folders, "Blob", users, notes, replies, other CASCADE; {ORGS}; {MEMBERS}; {SCHEMA}"#
    ));
    assert!(t.problems().contains("the model's tables section gives it protect"));
    t.owner.run(&apply(TABLES));
    is_whole(&mut t);
}

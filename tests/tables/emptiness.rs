//! Work that has no user, and must not take hidden rows for no rows.

use crate::fixture::{App, NOTES, trigger};
use crate::support::{Conn, says};

fn connect_with(t: &mut App, role: &str, no_identity: &str) -> Conn {
    t.root.run(&format!("ALTER DATABASE {} SET rbac.no_identity = {no_identity}", t.db.name()));
    t.db.connect(role)
}

#[test]
fn with_no_identity_a_read_can_be_made_an_error_whatever_the_plan() {
    let mut t = App::new();
    t.owner.run(
        "CREATE TABLE settings (); SELECT rbac.protect('settings', 'note'); CREATE VIEW all_notes AS TABLE notes;
         CREATE TABLE stars (note_id bigint REFERENCES notes); CREATE TABLE own (); ALTER TABLE own ENABLE ROW LEVEL SECURITY",
    );
    for read in
        [NOTES, "TABLE settings", "TABLE all_notes", "SELECT FROM notes WHERE id = 99", "DELETE FROM notes"]
    {
        says(connect_with(&mut t, "app", "error").fails(read, "42501"), "rbac.act_as");
    }
    let mut app = connect_with(&mut t, "app", "error");
    let copied = app.client.copy_out("COPY notes TO STDOUT").map(std::io::read_to_string);
    assert!(format!("{copied:?}").contains("rbac.act_as"), "{copied:?}");
    app.run("TABLE orgs; TABLE own; INSERT INTO stars VALUES (10)");
    assert!(!app.is("SELECT rbac.can('note.read', 'org/1')"));
    assert_eq!(
        [app.as_user("", |app| app.rows(NOTES)), app.as_user("bob", |app| app.rows(NOTES))],
        [vec![], vec!["10"]]
    );
    app.fails("SET rbac.no_identity = empty", "42501");
    let mut early = t.db.connect("app");
    early.run("SET rbac.no_identity = empty");
    early.fails(NOTES, "42501");
    t.db.connect("migrator").fails(NOTES, "42501");
    assert_eq!(t.db.root().rows(NOTES), ["10", "20"]);
}

#[test]
fn with_no_identity_the_system_can_see_every_row_and_nobody_else_any() {
    let mut t = App::new();
    t.owner.run("CREATE FUNCTION peek() RETURNS bigint SECURITY DEFINER RETURN (SELECT count(*) FROM notes)");
    assert_eq!(t.owner.rows(NOTES), [""; 0]);
    let mut owner = connect_with(&mut t, "migrator", "system");
    assert_eq!(
        [owner.rows(NOTES), owner.as_user("bob", |owner| owner.rows(NOTES))],
        [vec!["10", "20"], vec!["10"]]
    );
    assert!(owner.is("SELECT rbac.can('note.read', 'org/2')"));
    let mut app = t.db.connect("app");
    app.fails(NOTES, "42501");
    app.fails("SELECT peek()", "42501");
    t.db.root().fails(&format!("SET ROLE app; {NOTES}"), "42501");
}

#[test]
fn a_foreign_key_is_checked_against_every_row() {
    let mut t = App::new();
    t.owner.run("CREATE TABLE counts (n int PRIMARY KEY); CREATE TABLE stars AS SELECT 10::bigint note_id");
    for trust in ["trust('migrator', 'admin')", "distrust('migrator')"] {
        t.root.run(&format!("SELECT rbac.{trust}"));
        for setup in ["", "SET row_security = off"] {
            let mut owner = t.db.connect("migrator");
            owner.run(setup);
            owner.fails("ALTER TABLE notes ADD FOREIGN KEY (likes) REFERENCES counts", "23503");
            owner.run("BEGIN; ALTER TABLE notes ADD CONSTRAINT late FOREIGN KEY (likes) REFERENCES counts NOT VALID");
            owner.fails("ALTER TABLE notes VALIDATE CONSTRAINT late", "23503");
            owner.run("ALTER TABLE stars ADD FOREIGN KEY (note_id) REFERENCES notes; ROLLBACK");
        }
    }
    assert_eq!(t.owner.rows("SELECT fk.\"id\" FROM notes fk"), [""; 0]);
}

#[test]
fn a_partition_that_hidden_rows_refer_to_cannot_leave() {
    let mut t = App::new();
    t.owner.run(
        "CREATE TABLE counts (n int PRIMARY KEY) PARTITION BY LIST (n); CREATE TABLE zero PARTITION OF counts FOR VALUES IN (0);
         INSERT INTO counts VALUES (0); ALTER TABLE notes ADD FOREIGN KEY (likes) REFERENCES counts",
    );
    t.owner.fails("ALTER TABLE counts DETACH PARTITION zero", "23503");
    t.root.run("ALTER TABLE notes OWNER TO stranger; GRANT SELECT ON notes TO migrator");
    says(t.owner.fails("ALTER TABLE counts DETACH PARTITION zero", "42501"), "hide rows");
}

#[test]
fn a_query_that_poses_as_a_validation_sees_nothing_more() {
    let mut t = App::new();
    t.app.run(
        "CREATE TEMP TABLE bait AS SELECT 1::bigint n;
         CREATE FUNCTION pg_temp.pose() RETURNS bigint LANGUAGE plpgsql AS $$ DECLARE n bigint; BEGIN EXECUTE 'SELECT fk.\"id\" FROM notes fk' INTO n; RETURN n; END $$",
    );
    t.app.fails("ALTER TABLE bait ALTER n TYPE bigint USING pg_temp.pose()", "42501");
}

#[test]
fn a_command_can_be_kept_for_the_system_and_null_closes_it_to_all() {
    let mut t = App::new();
    let protect = |action: &str| {
        format!(
            "SELECT rbac.protect('notes', 'note', 'org', 'org_id', actions => '{{\"insert\": {action}, \"update\": {action}, \"delete\": {action}}}')"
        )
    };
    t.owner.run(&format!(
        "{}; SELECT rbac.protect_column('notes', 'likes', 'note.update')",
        protect("\"system\"")
    ));
    assert_eq!(
        [
            t.value("ann", "DELETE FROM notes RETURNING id"),
            t.value("ann", "UPDATE notes SET likes = 1 RETURNING id")
        ],
        ["", "10"]
    );
    says(t.fails("ann", "UPDATE notes SET id = 11", "42501"), "Only the system");
    t.fails("ann", "INSERT INTO notes VALUES (11, 1)", "42501");
    t.owner.fails("INSERT INTO notes VALUES (11, 1)", "42501");
    let purge = "SELECT rbac.act_as_system(); WITH gone AS (DELETE FROM notes WHERE org_id = 1 RETURNING 1) SELECT count(*) FROM gone";
    t.owner.run("SELECT rbac.act_as_system(); INSERT INTO notes VALUES (11, 1), (21, 2); UPDATE notes SET id = 22 WHERE id = 21");
    assert_eq!(
        (t.owner.rows(purge), t.notes("zoe"), t.problems()),
        (vec!["t".into(), "2".into()], "20 22".into(), "".into())
    );
    t.owner
        .run(&format!("SELECT rbac.act_as_system(); INSERT INTO notes VALUES (10, 1); {}", protect("null")));
    assert_eq!(t.owner.rows(purge), ["t", "0"]);
}

#[test]
fn a_declared_action_that_is_called_system_keeps_its_meaning() {
    let mut t = App::new();
    t.owner.run(
        "SELECT rbac.apply(jsonb_insert(rbac.export(), '{permissions,note,0}', '\"system\"'));
         SELECT rbac.protect('notes', 'note', 'org', 'org_id', actions => '{\"delete\": \"system\"}')",
    );
    assert_eq!(["bob", "ann"].map(|user| t.value(user, "DELETE FROM notes RETURNING id")), ["", "10"]);
}

#[test]
fn a_definer_function_can_be_the_system_despite_a_seal_and_nothing_else_can() {
    let mut t = App::new();
    let tally = "PERFORM rbac.act_as_system(despite_seal => true); UPDATE notes SET likes = likes + 1 WHERE id = NEW.note_id";
    t.owner.run(&format!(
        "CREATE TABLE likes (note_id bigint); {}; ALTER FUNCTION tally SECURITY DEFINER;
         CREATE FUNCTION plain() RETURNS bool SECURITY DEFINER RETURN rbac.act_as_system();
         CREATE FUNCTION with_setting() RETURNS bool SET search_path = '' RETURN rbac.act_as_system(true);
         CREATE FUNCTION switch() RETURNS text SECURITY DEFINER LANGUAGE sql AS 'SELECT rbac.act_as_system(true); SELECT rbac.act_as(''zoe'')';
         CREATE FUNCTION peek() RETURNS bigint SECURITY DEFINER RETURN (SELECT count(*) FROM notes); {}",
        trigger("tally", "AFTER INSERT ON likes", tally),
        trigger("sly", "BEFORE DELETE ON members", "PERFORM rbac.act_as_system(true)"),
    ));
    t.db.connect("app").run("INSERT INTO likes VALUES (10)");
    t.app.run("BEGIN; SELECT rbac.act_as('ann', seal => true); INSERT INTO likes VALUES (10)");
    assert_eq!(t.app.rows("SELECT likes, peek(), rbac.whoami() -> 'sealed' FROM notes"), ["2|1|true"]);
    t.app.run("CREATE FUNCTION pg_temp.mine() RETURNS bool SECURITY DEFINER RETURN rbac.act_as_system(true)");
    // The last two run the trigger as the table's owner, by a write-through and by a cascade.
    for refused in [
        "SELECT plain()",
        "SELECT switch()",
        "SELECT pg_temp.mine()",
        "SELECT rbac.remove_member('bob', 'org/1')",
        "DELETE FROM orgs WHERE id = 1",
    ] {
        t.app.fails(refused, "42501");
    }
    t.owner.run("BEGIN; SELECT rbac.act_as('ann', seal => true)");
    for refused in ["SELECT rbac.act_as_system(true)", "SELECT with_setting()"] {
        says(t.owner.fails(refused, "42501"), "only inside a SECURITY DEFINER");
    }
}

#[test]
fn a_read_with_no_identity_is_refused_in_a_parallel_worker_too() {
    let mut t = App::new();
    t.owner.run(
        "CREATE FUNCTION total() RETURNS bigint LANGUAGE plpgsql PARALLEL SAFE AS $$ BEGIN RETURN (SELECT count(*) FROM notes); END $$",
    );
    let mut app = connect_with(&mut t, "app", "error");
    app.run(crate::engine::FORCE_PARALLEL);
    let query = "SELECT sum(total()) FROM orgs";
    assert!(app.plan(query).contains("Partial Aggregate"));
    app.fails(query, "42501");
    assert_eq!(app.as_user("bob", |app| app.value(query)), "2");
}

#[test]
fn the_owners_function_that_looks_like_a_validation_keeps_its_policies() {
    let mut t = App::new();
    t.owner.run(
        "CREATE FUNCTION ids() RETURNS SETOF bigint SECURITY DEFINER LANGUAGE plpgsql AS $$ BEGIN RETURN QUERY SELECT fk.\"id\" FROM notes fk; END $$;
         CREATE FUNCTION total() RETURNS bigint LANGUAGE sql AS 'SELECT count(*) FROM ids()'; ALTER TABLE orgs ADD seen bigint DEFAULT total()",
    );
    assert_eq!(t.owner.value("SELECT max(seen) FROM orgs"), "0");
    assert_eq!(t.owner.as_user("bob", |owner| owner.rows("SELECT ids()")), ["10"]);
}

#[test]
fn a_typed_table_follows_its_type_and_its_keys_are_checked_against_every_row() {
    let mut t = App::new();
    t.owner.run(
        "CREATE TYPE item AS (org_id bigint, size numeric, who text, role text); CREATE TABLE sizes (id numeric PRIMARY KEY);
         CREATE TABLE items OF item (FOREIGN KEY (size) REFERENCES sizes); INSERT INTO sizes VALUES (1.4);
         INSERT INTO items VALUES (1, 1.4, 'gil', 'viewer');
         SELECT rbac.protect('items', 'note', 'org', 'org_id'), rbac.track_members('items', 'who', 'role', 'global')",
    );
    t.owner.fails("ALTER TYPE item ALTER ATTRIBUTE size TYPE int CASCADE", "23503");
    assert_eq!(t.notes("gil"), "10 20");
    t.owner.run("ALTER TYPE item RENAME ATTRIBUTE role TO rank CASCADE; SELECT rbac.act_as_system(); DELETE FROM items");
    assert_eq!(t.notes("gil"), "");
}

//! A row that changes scope is deleted from one and created in the other.

use crate::fixture::{App, trigger};

/// Fay may read and update in org 1. Dell may also delete there, and Cree also create. All three are admins of org 7.
fn with_fixers() -> App {
    let mut t = App::new();
    t.root.run(
        r#"SELECT rbac.create_role('fixer', 'org/1', '["note.read", "note.update"]'),
                  rbac.create_role('deleter', 'org/1', '["note.delete"]', '{fixer}'),
                  rbac.create_role('creator', 'org/1', '["note.create"]', '{fixer}');
           INSERT INTO orgs VALUES (7); INSERT INTO notes VALUES (70, 7);
           INSERT INTO members VALUES (1, 'fay', 'fixer'), (1, 'dell', 'deleter'), (1, 'cree', 'creator'),
                                      (7, 'fay', 'admin'), (7, 'dell', 'admin'), (7, 'cree', 'admin')"#,
    );
    t
}

/// Those whom the statement is not refused to. It is rolled back.
#[track_caller]
fn who_may(t: &mut App, sql: &str) -> String {
    let may = |user: &&str| {
        t.app.run(&format!("BEGIN; SELECT rbac.act_as('{user}')"));
        let result = t.app.try_run(sql);
        t.app.run("ROLLBACK");
        result.inspect_err(|error| assert_eq!(error.code().code(), "42501", "{sql}: {error}")).is_ok()
    };
    ["fay", "dell", "cree"].into_iter().filter(may).collect::<Vec<_>>().join(" ")
}

/// `statement` has `#from` and `#to` for two orgs.
#[track_caller]
fn assert_guarded(t: &mut App, statement: &str) {
    let mut between = |from: &str, to: &str| who_may(t, &statement.replace("#from", from).replace("#to", to));
    assert_eq!(
        [between("1", "7"), between("7", "1"), between("1", "1")],
        ["dell", "cree", "fay dell cree"],
        "{statement}"
    );
}

fn protect(table: &str) -> String {
    format!("SELECT rbac.protect('{table}', 'note', 'org', 'org_id')")
}

#[test]
fn a_move_needs_delete_where_the_row_was_and_create_where_it_goes() {
    let mut t = with_fixers();
    t.owner.run("CREATE VIEW all_notes WITH (security_invoker) AS SELECT * FROM notes");
    for statement in [
        "UPDATE notes SET org_id = #to WHERE org_id = #from",
        "UPDATE all_notes SET org_id = #to WHERE org_id = #from",
        "WITH moved AS (UPDATE notes SET org_id = #to WHERE org_id = #from RETURNING 1) SELECT",
        "INSERT INTO notes VALUES (#from0, 7) ON CONFLICT (id) DO UPDATE SET org_id = #to",
        "MERGE INTO notes USING (SELECT) s ON org_id = #from WHEN MATCHED THEN UPDATE SET org_id = #to",
    ] {
        assert_guarded(&mut t, statement);
    }
    let error = t.fails("fay", "UPDATE notes SET org_id = 7", "42501");
    assert_eq!(
        error.detail(),
        Some("This needs permission note.delete where the row is, and note.create where it goes.")
    );
    t.owner.run("BEGIN; SELECT rbac.act_as_system(); UPDATE notes SET org_id = 7; COMMIT");
    t.root.run("BEGIN; SELECT rbac.act_as('fay'); UPDATE notes SET org_id = 1; COMMIT");
    assert_eq!([t.notes("bob"), t.problems()], ["10 20 70", ""]);
}

#[test]
fn a_move_by_a_trigger_a_generated_column_or_a_cascade_is_one_too() {
    let mut t = with_fixers();
    t.owner.run(&format!(
        "CREATE TABLE derived (org_id bigint, wish bigint); INSERT INTO derived VALUES (1, 1), (7, 7); {};
         CREATE TABLE generated (wish bigint, org_id bigint GENERATED ALWAYS AS (wish) STORED); INSERT INTO generated VALUES (1), (7);
         CREATE TABLE boxes (org_id bigint, id bigint, PRIMARY KEY (org_id, id)); INSERT INTO boxes VALUES (1, 1), (7, 7);
         CREATE TABLE boxed (org_id bigint, box bigint, FOREIGN KEY (org_id, box) REFERENCES boxes ON UPDATE CASCADE ON DELETE SET NULL);
         INSERT INTO boxed VALUES (1, 1), (7, 7); {}; {}; {}",
        trigger("zz_derive", "BEFORE UPDATE ON derived", "NEW.org_id := NEW.wish"),
        protect("derived"),
        protect("generated"),
        protect("boxed"),
    ));
    assert_guarded(&mut t, "UPDATE derived SET wish = #to WHERE org_id = #from");
    assert_guarded(&mut t, "UPDATE generated SET wish = #to WHERE org_id = #from");
    assert_guarded(&mut t, "UPDATE boxes SET org_id = #to WHERE org_id = #from");
    t.root.run("ALTER TABLE boxed OWNER TO postgres");
    assert_guarded(&mut t, "UPDATE boxes SET org_id = #to WHERE org_id = #from");
    assert_eq!(who_may(&mut t, "DELETE FROM boxes"), "fay dell cree");
}

#[test]
fn a_move_between_partitions_or_within_one_is_guarded() {
    let mut t = with_fixers();
    t.owner.run(&format!(
        "CREATE TABLE parts (org_id bigint, year int) PARTITION BY LIST (year);
         CREATE TABLE old PARTITION OF parts FOR VALUES IN (1); INSERT INTO parts VALUES (1, 1), (7, 1); {};
         CREATE TABLE new PARTITION OF parts FOR VALUES IN (2);
         CREATE TABLE child () INHERITS (notes); SELECT rbac.act_as_system(); INSERT INTO child VALUES (11, 1), (71, 7);
         CREATE TABLE computed (year int, wish bigint, org_id bigint GENERATED ALWAYS AS (wish) STORED) PARTITION BY LIST (year);
         CREATE TABLE computed_1 PARTITION OF computed FOR VALUES IN (1); CREATE TABLE computed_2 PARTITION OF computed DEFAULT;
         INSERT INTO computed VALUES (1, 1); {}",
        protect("parts"),
        protect("computed"),
    ));
    for change in ["parts SET year = 2,", "parts SET", "old SET", "child SET"] {
        assert_guarded(&mut t, &format!("UPDATE {change} org_id = #to WHERE org_id = #from"));
    }
    assert_eq!(who_may(&mut t, "UPDATE computed SET year = 2, wish = 7"), "");
    assert_eq!(who_may(&mut t, "UPDATE computed SET year = 2"), "fay dell cree");
    t.owner.run("ALTER TABLE parts DETACH PARTITION old");
    assert_guarded(&mut t, "UPDATE old SET org_id = #to WHERE org_id = #from");
}

#[test]
fn doctor_mends_a_trigger_that_would_move_a_row_as_it_changes_partition() {
    let mut t = with_fixers();
    t.owner.run(&format!(
        "CREATE TABLE parts (org_id bigint, wish bigint) PARTITION BY LIST (wish); CREATE INDEX ON parts (org_id);
         CREATE TABLE one PARTITION OF parts FOR VALUES IN (1); CREATE TABLE other PARTITION OF parts DEFAULT;
         INSERT INTO parts VALUES (1, 1), (7, 7); {}; {}; {}",
        trigger("derive", "BEFORE INSERT ON parts", "NEW.org_id = NEW.wish"),
        trigger("only_read", "BEFORE INSERT ON parts", "IF NEW.org_id = 0 THEN RETURN NULL; END IF"),
        protect("parts"),
    ));
    assert!(t.problems().starts_with("trigger \"derive\" sets its scope column"), "{}", t.problems());
    t.owner.run(&t.root.value("SELECT fix FROM rbac.doctor() WHERE fix !~ '^--'"));
    assert_eq!(t.problems(), "");
    assert_guarded(&mut t, "UPDATE parts SET wish = #to WHERE org_id = #from");
}

#[test]
fn protect_column_on_the_scope_column_names_another_permission() {
    let mut t = with_fixers();
    let out = "UPDATE notes SET org_id = 7 WHERE id = 10";
    t.owner.run("SELECT rbac.protect('notes', 'note', 'org', 'org_id', actions => '{\"delete\": null}')");
    assert_eq!(who_may(&mut t, out), "");
    t.owner.run("SELECT rbac.protect_column('notes', 'org_id', 'note.create')");
    assert_eq!(who_may(&mut t, out), "cree");
    t.owner.run("SELECT rbac.protect_column('notes', 'org_id', 'note.update')");
    assert_eq!(who_may(&mut t, out), "fay dell cree");
}

#[test]
fn the_guard_outlives_migrations() {
    let mut t = with_fixers();
    t.owner.run(r#"ALTER TABLE notes ALTER org_id TYPE int; ALTER TABLE notes RENAME org_id TO "Org""#);
    t.owner.run(r#"DROP TRIGGER "0_rbac_move" ON notes"#);
    t.owner.run("ALTER TABLE notes DISABLE TRIGGER USER");
    assert_guarded(&mut t, r#"UPDATE notes SET "Org" = #to WHERE "Org" = #from"#);
}

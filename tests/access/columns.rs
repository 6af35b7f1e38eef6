use crate::fixture::{App, says};

fn guarded() -> App {
    let mut t = App::new();
    t.root.run("SELECT rbac.protect_column('notes', 'pinned', 'note.pin'), rbac.grant_role('pat', 'pinner', 'org/1')");
    t
}

#[test]
fn the_columns_permission_changes_that_column_and_no_other() {
    let mut t = guarded();
    let (pin, edit) = (
        "UPDATE notes SET pinned = true WHERE id = 1 RETURNING id",
        "UPDATE notes SET body = 'x' WHERE id = 1 RETURNING id",
    );
    says(t.fails("ed", pin, "42501"), "note.pin");
    says(t.fails("pat", edit, "42501"), "column \"body\"");
    t.fails("pat", "UPDATE notes SET pinned = true, body = 'x'", "42501");
    assert_eq!([t.value("vic", pin), t.value("pat", pin), t.value("ed", edit)], ["", "1", "1"]);
    assert_eq!(
        t.value("ed", "UPDATE notes SET pinned = pinned, body = 'y' WHERE id = 1 RETURNING id"),
        "1",
        "an unchanged value"
    );
    t.run("adam", "UPDATE notes SET pinned = false, body = 'z'");
    t.root.run("UPDATE notes SET pinned = true");
}

#[test]
fn the_permission_is_needed_on_the_old_row_and_the_new() {
    let mut t = guarded();
    t.root.run("SELECT rbac.grant_role('pat', 'editor', 'org/2')");
    t.fails("pat", "UPDATE notes SET org_id = 2 WHERE id = 1", "42501");
    t.fails("pat", "UPDATE notes SET org_id = 1 WHERE id = 4", "42501");
}

#[test]
fn the_apps_own_triggers_generated_columns_and_later_columns_are_handled() {
    let mut t = guarded();
    t.root.run(
        "ALTER TABLE notes ADD touched timestamptz, ADD shown bool GENERATED ALWAYS AS (pinned) STORED, ADD later text;
         CREATE FUNCTION touch() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN NEW.touched = now(); RETURN NEW; END';
         CREATE TRIGGER a_touch BEFORE UPDATE ON notes FOR EACH ROW EXECUTE FUNCTION touch()",
    );
    assert_eq!(
        t.value("pat", "UPDATE notes SET pinned = true WHERE id = 1 RETURNING shown, touched IS NOT NULL"),
        "t|t"
    );
    t.fails("pat", "UPDATE notes SET later = 'x'", "42501");
}

#[test]
fn it_outlives_a_second_protect_a_rename_and_a_closed_update() {
    let mut t = guarded();
    t.root.run(r#"ALTER TABLE notes RENAME pinned TO starred; SELECT rbac.protect('notes', 'note', 'org', 'org_id', actions => '{"update": null}')"#);
    t.run("pat", "UPDATE notes SET starred = true");
    t.fails("olga", "UPDATE notes SET body = 'x'", "42501");
    t.root.run("SELECT rbac.protect('notes', 'note', 'org', 'org_id'); SELECT rbac.unprotect_column('notes', 'starred')");
    let unpin = "UPDATE notes SET starred = false RETURNING id";
    assert_eq!([t.value("pat", unpin), t.value("ed", unpin)], ["", "1 2 3"]);
    t.root.fails("SELECT rbac.protect_column('notes', 'nope', 'note.pin')", "22023");
    t.root.fails("SELECT rbac.protect_column('notes', 'body', 'note.nope')", "42704");
}

//! Tables that only others point at.

use crate::fixture::{App, trigger};
use crate::support::says;

const BLOBS: &str = "SELECT id FROM blobs ORDER BY id";

/// Note 10 points at blob 1, note 20 at blob 2, and nothing at blob 3.
fn app() -> App {
    let mut t = App::new();
    t.migrate(
        "CREATE TABLE blobs (id int PRIMARY KEY, body text); INSERT INTO blobs VALUES (1), (2), (3);
         ALTER TABLE notes ADD blob_id int REFERENCES blobs; CREATE INDEX ON notes (blob_id); UPDATE notes SET blob_id = org_id;
         SELECT rbac.protect('blobs', 'note', referenced_by => '{notes.blob_id}')",
    );
    t
}

#[test]
fn a_row_is_wherever_a_row_is_that_points_at_it() {
    let mut t = app();
    assert_eq!(["bob", "zoe", "nobody"].map(|user| t.value(user, BLOBS)), ["1", "2", ""]);
    let update = "UPDATE blobs SET body = 'x' RETURNING id";
    assert_eq!([t.value("ann", update), t.value("bob", update), t.problems()], ["1", "", ""]);
    t.run("ann", "DELETE FROM notes");
    assert_eq!(t.value("bob", BLOBS), "");
}

#[test]
fn pointing_at_a_row_wins_no_access_to_it() {
    let mut t = app();
    t.migrate("INSERT INTO members VALUES (1, 'zoe', 'viewer')");
    for write in [
        "INSERT INTO notes VALUES (21, 2, 0, 1)",
        "INSERT INTO notes VALUES (21, 2, 0, 3)",
        "UPDATE notes SET blob_id = 1 WHERE id = 20",
        "INSERT INTO notes VALUES (20, 2) ON CONFLICT (id) DO UPDATE SET blob_id = 3",
    ] {
        says(t.fails("zoe", write, "42501"), "point");
    }
    t.run("zoe", "INSERT INTO notes VALUES (21, 2, 0, 2)");
}

#[test]
fn a_new_row_is_its_makers_until_the_commit_and_then_needs_a_place() {
    let mut t = app();
    t.run("ann", "INSERT INTO blobs VALUES (4) RETURNING id; INSERT INTO notes VALUES (11, 1, 0, 4)");
    assert_eq!([t.value("bob", BLOBS), t.value("zoe", BLOBS)], ["1 4", "2"]);
    says(t.cannot_commit("ann", "INSERT INTO blobs VALUES (5)", "42501"), "new row");
    t.cannot_commit(
        "ann",
        "INSERT INTO blobs VALUES (5); SELECT rbac.act_as('zoe'); INSERT INTO notes VALUES (21, 2, 0, 5)",
        "42501",
    );
    t.cannot_commit("ann", "INSERT INTO blobs VALUES (2) ON CONFLICT (id) DO UPDATE SET body = 'x'", "42501");
    t.cannot_commit(
        "ann",
        "INSERT INTO blobs VALUES (3) ON CONFLICT DO NOTHING; INSERT INTO notes VALUES (12, 1, 0, 3)",
        "42501",
    );
    t.fails("", "INSERT INTO blobs VALUES (5)", "42501");
    t.run("ann", "SAVEPOINT s; INSERT INTO blobs VALUES (5); ROLLBACK TO s");
}

#[test]
fn co_members_see_each_others_profiles_and_change_only_their_own() {
    let mut t = App::new();
    t.root.run(
        r#"SELECT rbac.apply(rbac.export() || jsonb_build_object('rules', '{"global_only": ["profile.edit"]}'::jsonb,
               'permissions', rbac.export() -> 'permissions' || '{"profile": ["read", "edit"]}',
               'roles', rbac.export() -> 'roles' || '{"me": {"permissions": [{"permission": "profile.*", "selector": "id=self"}]},
                   "viewer": {"level": 1, "permissions": ["note.read", "profile.read"]}}'));
           SELECT rbac.grant_audience_role('users', 'me', 'global'), rbac.sync_user('bob', 'org/1')"#,
    );
    t.migrate(
        r#"CREATE TABLE profiles (id text PRIMARY KEY, name text); INSERT INTO profiles VALUES ('ann'), ('bob'), ('cat'), ('zoe');
           ALTER TABLE members ADD FOREIGN KEY (user_id) REFERENCES profiles;
           SELECT rbac.protect('members', 'note', 'org', 'org_id');
           SELECT rbac.protect('profiles', 'profile', label_columns => '{id}', referenced_by => '{members.user_id}',
                               actions => '{"insert": "system", "update": "edit", "delete": "system"}')"#,
    );
    let all = "SELECT id FROM profiles ORDER BY id";
    assert_eq!(
        ["ann", "bob", "cat", "zoe"].map(|user| t.value(user, all)),
        ["ann bob", "ann bob", "cat", "zoe"]
    );
    assert_eq!(t.value("ann", "UPDATE profiles SET name = 'x' RETURNING id"), "ann");
    t.fails("zoe", "INSERT INTO members VALUES (2, 'cat', 'viewer')", "42501");
    let token = t.value("zoe", "SELECT rbac.invite('cat@example.com', 'viewer', 'org/2')");
    t.run("cat", &format!("SELECT rbac.accept_invitation('{token}')"));
    assert_eq!(t.value("zoe", all), "cat zoe");
}

#[test]
fn no_action_of_a_foreign_key_points_at_another_tenants_row() {
    let rekey =
        "ALTER TABLE notes DROP CONSTRAINT notes_blob_id_fkey, ADD FOREIGN KEY (blob_id) REFERENCES blobs";
    for (schema, write) in [
        (format!("{rekey} ON DELETE SET DEFAULT, ALTER blob_id SET DEFAULT 1"), "DELETE FROM blobs"),
        (
            "CREATE TABLE handles AS SELECT 2 id; ALTER TABLE handles ADD PRIMARY KEY (id);
             ALTER TABLE notes ADD FOREIGN KEY (blob_id) REFERENCES handles ON UPDATE CASCADE NOT VALID"
                .to_owned(),
            "UPDATE handles SET id = 1",
        ),
        (
            format!(
                "CREATE TABLE handles AS SELECT 2 id; ALTER TABLE handles ADD PRIMARY KEY (id);
                 ALTER TABLE notes ADD handle int REFERENCES handles ON DELETE SET NULL; UPDATE notes SET handle = 2 WHERE id = 20; {}",
                trigger("repoint", "BEFORE UPDATE ON notes", "NEW.blob_id = 1")
            ),
            "DELETE FROM handles",
        ),
    ] {
        let mut t = app();
        t.migrate(&schema);
        says(t.fails("zoe", write, "42501"), "point");
    }
}

#[test]
fn an_update_spares_no_new_row_its_check() {
    let mut t = app();
    t.remodel("roles:\n  fixer: {level: 1, permissions: [note.read, note.update]}");
    t.migrate(
        "ALTER TABLE blobs ADD org_id bigint; INSERT INTO members VALUES (1, 'fay', 'fixer');
         SELECT rbac.protect('blobs', 'note', 'org', 'org_id', referenced_by => '{notes.blob_id}')",
    );
    let write = "INSERT INTO blobs VALUES (8, 'x', 1); UPDATE blobs SET id = 9 WHERE id = 8";
    t.cannot_commit("fay", write, "42501");
    let nested =
        "CREATE FUNCTION pg_temp.f() RETURNS void LANGUAGE sql AS 'UPDATE blobs SET id = 7 WHERE id = 9'";
    t.cannot_commit("fay", &format!("{nested}; {write} RETURNING pg_temp.f()"), "42501");
    t.run("ann", write);
}

#[test]
fn a_partitioned_table_is_refused() {
    let mut t = app();
    t.migrate("CREATE TABLE parts (id int PRIMARY KEY) PARTITION BY HASH (id); ALTER TABLE notes ADD part int REFERENCES parts");
    says(
        t.owner.fails("SELECT rbac.protect('parts', 'note', referenced_by => '{notes.part}')", "22023"),
        "partitioned",
    );
}

#[test]
fn a_new_row_can_be_changed_and_deleted_before_anything_points_at_it() {
    let mut t = app();
    t.migrate("SELECT rbac.protect_column('blobs', 'body', 'note.delete')");
    t.run("ann", "INSERT INTO blobs VALUES (4), (5); UPDATE blobs SET body = 'x' WHERE id > 1; UPDATE blobs SET body = body || 'y' WHERE id > 1;
                  DELETE FROM blobs WHERE id IN (3, 5); INSERT INTO notes VALUES (11, 1, 0, 4)");
    assert_eq!(t.root.rows("SELECT id, body FROM blobs ORDER BY id"), ["1|NULL", "2|NULL", "3|NULL", "4|xy"]);
}

#[test]
fn a_new_row_lets_no_other_row_out_of_its_selector() {
    let mut t = app();
    t.remodel("roles:\n  drafter: {permissions: [note.read, note.create, {permission: note.update, selector: '!body'}]}");
    t.migrate(&format!(
        "INSERT INTO members VALUES (1, 'dan', 'drafter'); {};
         SELECT rbac.protect('blobs', 'note', label_columns => '{{body}}', referenced_by => '{{notes.blob_id}}')",
        trigger("z", "BEFORE UPDATE ON blobs", "INSERT INTO blobs VALUES (9)")
    ));
    says(
        t.fails("dan", "INSERT INTO blobs VALUES (4); UPDATE blobs SET body = 'x' WHERE id = 1", "42501"),
        "row-level security",
    );
}

#[test]
fn whoever_stops_pointing_at_a_row_keeps_it_until_the_commit() {
    let delete = "DELETE FROM blobs RETURNING id";
    for leave in ["DELETE FROM notes", "UPDATE notes SET blob_id = NULL"] {
        let mut t = app();
        says(t.fails("ann", &format!("{leave}; UPDATE blobs SET body = 'x'"), "42501"), "row-level security");
        t.fails(
            "ann",
            &format!("{leave}; SELECT rbac.act_as('zoe'); INSERT INTO notes VALUES (21, 2, 0, 1)"),
            "42501",
        );
        t.run("ann", &format!("{leave}; INSERT INTO notes VALUES (11, 1, 0, 1)"));
        assert_eq!(t.value("ann", &format!("{leave}; {delete}")), "1");
        t.run("zoe", leave);
        assert_eq!(t.value("zoe", delete), "");
    }
}

#[test]
fn ceasing_to_point_at_a_row_gives_no_right_to_it() {
    let mut t = app();
    t.remodel("roles:\n  fixer: {level: 1, permissions: [note.read, note.update]}");
    t.migrate("INSERT INTO members VALUES (1, 'fay', 'fixer')");
    assert_eq!(t.value("fay", "UPDATE notes SET blob_id = NULL; DELETE FROM blobs RETURNING id"), "");
}

#[test]
fn pointing_at_a_row_wins_none_that_it_points_at() {
    let mut t = app();
    t.migrate(
        r#"CREATE TABLE vaults (id int PRIMARY KEY); INSERT INTO vaults VALUES (1);
           ALTER TABLE blobs ADD vault_id int REFERENCES vaults; UPDATE blobs SET vault_id = 1 WHERE id = 1;
           SELECT rbac.protect('vaults', 'note', referenced_by => '{blobs.vault_id}', actions => '{"select": "member.manage"}');
           INSERT INTO members VALUES (1, 'zoe', 'editor')"#,
    );
    let (point, all) = (
        "UPDATE notes SET blob_id = 1 WHERE id = 20",
        "DELETE FROM notes WHERE id = 10; DELETE FROM blobs WHERE id = 1",
    );
    says(t.fails("zoe", point, "42501"), "member.manage");
    t.fails("zoe", &format!("DELETE FROM notes WHERE id = 10; {point}"), "42501");
    assert_eq!(t.value("ann", &format!("{all}; DELETE FROM vaults RETURNING id")), "1");
}

#[test]
fn a_new_row_is_judged_as_its_maker_whoever_acts_at_the_commit() {
    let mut t = app();
    t.remodel("roles:\n  fixer: {level: 1, permissions: [note.read, note.update]}");
    t.migrate("INSERT INTO members VALUES (1, 'fay', 'fixer')");
    let write = "INSERT INTO blobs VALUES (4); UPDATE notes SET blob_id = 4";
    t.cannot_commit("fay", &format!("{write}; SELECT rbac.act_as('ann')"), "42501");
    t.run("ann", &format!("{write}; SELECT rbac.act_as('zoe')"));
}

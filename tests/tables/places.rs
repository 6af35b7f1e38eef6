//! Rows with a fallback, with no scope, or with one of several parents, and ids of looser types.

use crate::fixture::App;
use crate::support::says;

const ITEMS: &str = "SELECT id FROM items ORDER BY id";

fn app() -> App {
    let mut t = App::new();
    t.migrate(
        "SELECT rbac.create_scope('folder/1', 'org/1'), rbac.create_scope('folder/2', 'org/2'), rbac.grant_role('fay', 'editor', 'folder/1');
         CREATE TABLE items (id int, folder_id bigint, org_id bigint REFERENCES orgs, note_id bigint REFERENCES notes);
         INSERT INTO items VALUES (1, 1, 1, NULL), (2, NULL, 1, NULL), (3, 2, 1, NULL), (4, NULL, NULL, 10), (5, NULL, NULL, NULL), (6, 9, 1, 10)",
    );
    t
}

#[test]
fn the_first_place_that_is_not_null_counts() {
    let mut t = app();
    t.root.run("SELECT rbac.grant_role('gil', 'viewer', 'global')");
    let fallback = "fallback_type => 'org', fallback_column => 'org_id'";
    for (more, expected) in [
        (fallback.to_owned(), ["1", "1 2", "3", "1 2 3"]),
        (format!("{fallback}, fallback_via => '{{note_id}}'"), ["1", "1 2 4", "3", "1 2 3 4"]),
        (format!("{fallback}, null_scope => 'global'"), ["1", "1 2", "3", "1 2 3 4 5"]),
    ] {
        t.migrate(&format!("SELECT rbac.protect('items', 'note', 'folder', 'folder_id', {more})"));
        assert_eq!(["fay", "bob", "zoe", "gil"].map(|user| t.value(user, ITEMS)), expected, "{more}");
    }
    t.run("ann", "INSERT INTO items VALUES (7, NULL, 1); UPDATE items SET folder_id = 1 WHERE id = 7");
    t.fails("ann", "INSERT INTO items VALUES (8, NULL, NULL)", "42501");
    t.fails("ann", "UPDATE items SET org_id = NULL WHERE id = 2", "42501");
    t.fails("fay", "UPDATE items SET folder_id = NULL WHERE id = 1", "42501");
}

#[test]
fn built_in_rows_are_published_by_a_label_and_no_deletion_makes_more_of_them() {
    let mut t = app();
    t.migrate(
        "SELECT rbac.protect('items', 'note', 'org', 'org_id', '{org_id}', null_scope => 'global');
         SELECT rbac.protect('notes', 'note', 'org', 'org_id', '{org_id}');
         SELECT rbac.grant_audience_role('users', 'viewer', 'global', selector => '!org_id')",
    );
    assert_eq!([t.value("zoe", ITEMS), t.value("", ITEMS), t.notes("zoe")], ["4 5", "", "20"]);
    let clearing = "ALTER TABLE items ADD FOREIGN KEY (org_id) REFERENCES orgs ON DELETE SET NULL";
    says(t.owner.fails(clearing, "22023"), "global");
    let through_a_fallback = "ALTER TABLE items ADD FOREIGN KEY (note_id) REFERENCES notes ON DELETE SET NULL;
        SELECT rbac.protect('items', 'note', via => 'note_id', fallback_type => 'org', fallback_column => 'org_id', null_scope => 'global')";
    says(t.owner.fails(through_a_fallback, "22023"), "global");
}

#[test]
fn citext_and_padded_ids_name_their_scopes() {
    for kind in ["citext", "char(8)"] {
        let mut t = App::without_tables();
        t.root.run(r#"CREATE EXTENSION citext; SELECT rbac.apply(jsonb_set(rbac.export(), '{scopes,org,id}', '"text"'))"#);
        t.migrate(&format!(
            "CREATE TABLE orgs (id {kind} PRIMARY KEY); CREATE TABLE items (id int, org {kind} REFERENCES orgs); CREATE INDEX ON items (org);
             CREATE TABLE members (org {kind} REFERENCES orgs ON DELETE CASCADE, user_id {kind}, role {kind});
             INSERT INTO orgs SELECT 'O' || generate_series(1, 300); INSERT INTO items SELECT n, 'O' || n % 300 + 1 FROM generate_series(1, 9000) n;
             INSERT INTO members VALUES ('O1', 'ann', 'admin'); ANALYZE items;
             SELECT rbac.track_scopes('orgs', 'org'), rbac.track_members('members', 'user_id', 'role', 'org', 'org');
             SELECT rbac.protect('items', 'note', 'org', 'org')"
        ));
        t.run("ann", "INSERT INTO members VALUES ('O1', 'bob', 'viewer'); SELECT rbac.grant_role('cat', 'viewer', 'org/O1')");
        t.run("zoe", "INSERT INTO orgs VALUES ('new'); INSERT INTO items VALUES (0, 'new')");
        t.fails("zoe", "INSERT INTO items VALUES (0, 'O1')", "42501");
        let count = "SELECT count(*) FROM items";
        assert_eq!(
            ["ann", "bob", "cat", "zoe", "eve"].map(|user| t.value(user, count)),
            ["30", "30", "30", "1", "0"],
            "{kind}"
        );
        assert!(!t.value("ann", &format!("EXPLAIN {count}")).contains("Seq Scan"), "{kind}");
        t.run("ann", "DELETE FROM members WHERE user_id = 'bob'; SELECT rbac.remove_member('cat', 'org/O1')");
        assert_eq!([t.value("bob", count), t.value("cat", count)], ["0", "0"]);
        assert_eq!(t.root.rows("SELECT problem FROM rbac.doctor() WHERE severity = 'error'"), [""; 0]);
    }
}

#[test]
fn a_scope_column_may_point_at_the_table_that_the_scopes_take_their_ids_from() {
    let mut t = App::new();
    t.migrate(
        "CREATE TABLE parties (id bigint PRIMARY KEY); INSERT INTO parties VALUES (1), (2), (3);
         ALTER TABLE orgs ADD FOREIGN KEY (id) REFERENCES parties;
         CREATE TABLE items (id bigint REFERENCES parties); INSERT INTO items TABLE parties;
         SELECT rbac.protect('items', 'note', 'org', 'id')",
    );
    assert_eq!(t.value("bob", ITEMS), "1");
}

use crate::fixture::{App, model_with, says};

const ROWS: &str = "SELECT user_id || ':' || role FROM members WHERE org_id = 1 ORDER BY 1";

fn tracked() -> App {
    let mut t =
        App::with_model(&model_with("org: {id: bigint,", "org: {one_role_per_member: true, id: bigint,"));
    t.root.run(
        "SELECT rbac.create_role_type('member_role');
         CREATE TABLE members (org_id bigint REFERENCES orgs ON DELETE CASCADE, user_id text, role member_role, note text, PRIMARY KEY (org_id, user_id));
         INSERT INTO members VALUES (1, 'mia', 'editor', 'kept'), (1, 'vic', 'editor', NULL), (1, 'pending', NULL, NULL);
         ALTER TABLE members OWNER TO migrator; GRANT ALL ON members TO app;
         SELECT rbac.track_members('members', 'user_id', 'role', 'org', 'org_id');
         SELECT rbac.protect('members', 'member', 'org', 'org_id', actions => '{\"insert\": \"note.read\", \"update\": \"note.read\", \"delete\": \"note.read\", \"select\": \"note.read\"}');
         DELETE FROM members WHERE role IS NULL",
    );
    t
}

#[track_caller]
fn both_say(t: &mut App, expected: &str) {
    assert_eq!([t.root.rows(ROWS).join(" "), t.roles_at("org/1")], [expected; 2]);
}

#[test]
fn tracking_loses_neither_rows_nor_bindings() {
    both_say(&mut tracked(), "ada:admin adam:admin ed:editor mia:editor olga:owner vic:editor");
}

#[test]
fn writing_a_row_is_under_the_delegation_rules_and_the_invariants() {
    let mut t = tracked();
    for (user, write, sqlstate) in [
        ("ed", "INSERT INTO members VALUES (1, 'new', 'viewer')", "42501"),
        ("ed", "UPDATE members SET role = 'admin' WHERE user_id = 'ed'", "42501"),
        ("ed", "UPDATE members SET user_id = 'friend' WHERE user_id = 'adam'", "42501"),
        ("ed", "DELETE FROM members WHERE user_id = 'vic'", "42501"),
        ("adam", "UPDATE members SET role = 'owner' WHERE user_id = 'adam'", "42501"),
        ("adam", "DELETE FROM members WHERE user_id = 'olga'", "42501"),
        ("olga", "DELETE FROM members WHERE user_id = 'olga'", "23514"),
        ("olga", "TRUNCATE members", "42501"),
        ("olga", "SELECT rbac.grant_role('ed', 'viewer', 'org/1')", "23514"),
    ] {
        t.fails(user, write, sqlstate);
    }
    t.run(
        "ed",
        "UPDATE members SET note = 'hi' WHERE user_id = 'ada'; DELETE FROM members WHERE user_id = 'ed'",
    );
    t.run("adam", "INSERT INTO members VALUES (1, 'new', 'viewer'); UPDATE members SET role = 'viewer' WHERE user_id = 'mia'");
    t.db.root().run("UPDATE members SET role = CASE user_id WHEN 'olga' THEN 'admin' ELSE 'owner' END::member_role WHERE user_id IN ('olga', 'vic')");
    both_say(&mut t, "ada:admin adam:admin mia:viewer new:viewer olga:admin vic:owner");
}

#[test]
fn every_other_route_writes_through() {
    let mut t = tracked();
    let token = t.value("adam", "SELECT rbac.invite('a@example.com', 'viewer', 'org/1')");
    t.run("new", &format!("SELECT rbac.accept_invitation('{token}')"));
    t.run("olga", "SELECT rbac.remove_member('ed', 'org/1'), rbac.set_role('vic', 'viewer', 'org/1'), rbac.transfer_role('owner', 'mia', 'org/1', 'admin')");
    t.root.run("SELECT rbac.rename_role('viewer', 'reader')");
    both_say(&mut t, "ada:admin adam:admin mia:owner new:reader olga:admin vic:reader");
    assert_eq!(t.root.value("SELECT note FROM members WHERE user_id = 'mia'"), "kept");
    t.run("cat", "INSERT INTO orgs VALUES (3)");
    assert_eq!(t.value("cat", "SELECT * FROM members"), "3|cat|owner|NULL");
    t.run("cat", "DELETE FROM orgs");
    says(
        t.root.fails("SELECT rbac.grant_role('tim', 'editor', 'org/1', expires_at => now())", "22023"),
        "cannot be a row",
    );
    assert_eq!(t.root.value("SELECT count(*) FROM rbac.doctor() WHERE problem NOT LIKE '%TRUNCATE%'"), "0");
}

#[test]
fn a_global_table_with_uuid_users_takes_every_spelling_for_one_user() {
    let mut t = App::new();
    t.root.run(
        "CREATE TABLE staff (id uuid, role text); SELECT rbac.track_members('staff', 'id', 'role', 'global')",
    );
    let id = "a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11";
    t.root.run(&format!("SELECT rbac.grant_role(upper('{id}'), 'viewer', 'global')"));
    assert_eq!(t.root.rows("DELETE FROM staff RETURNING id"), [id]);
    t.root.fails(&format!("INSERT INTO staff VALUES ('{id}', 'nope')"), "42704");
    t.root.run(&format!("INSERT INTO staff VALUES (upper('{id}')::uuid, 'Viewer'), ('{id}', 'viewer'); DELETE FROM staff WHERE role = 'viewer'"));
    assert_eq!(t.notes(id), "1 2 3 4");
    t.root.run("TRUNCATE staff");
    assert_eq!(t.notes(id), "");
}

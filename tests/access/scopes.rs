use crate::fixture::{App, apply, model_with, says};

fn with_folders() -> App {
    App::with_model(&model_with(
        "scopes:\n",
        "scopes:\n  folder: {parent: [org, folder], create: note.create, delete: note.delete}\n  site: {id: uuid}\n",
    ))
}

#[test]
fn a_tree_made_by_hand_moves_and_drops() {
    let mut t = with_folders();
    assert_eq!(t.root.rows("SELECT rbac.create_scope('folder/a', 'org/1'), rbac.create_scope('folder/a', 'org/1'), rbac.create_scope('folder/b', 'folder/a')"), ["t|f|t"]);
    assert_eq!([t.can("vic", "note.read", "folder/b"), t.can("zoe", "note.read", "folder/b")], [true, false]);
    t.root.run("SELECT rbac.move_scope('folder/a', 'org/2')");
    assert_eq!([t.can("vic", "note.read", "folder/b"), t.can("zoe", "note.read", "folder/b")], [false, true]);
    for (call, sqlstate) in [
        ("move_scope('folder/a', 'folder/b')", "22023"),
        ("create_scope('folder/c')", "22023"),
        ("create_scope('folder/a', 'org/1')", "22023"),
        ("create_scope('folder/c', 'org/9')", "42704"),
        ("create_scope('global')", "22023"),
        ("drop_scope('global')", "22023"),
        ("drop_scope(NULL)", "22023"),
        ("drop_scope('folder/zz')", "42704"),
        ("grant_role('a', 'viewer', NULL)", "22023"),
        ("grant_role('a', 'viewer', 'org/9')", "42704"),
        ("grant_role('a', 'owner', 'folder/a')", "22023"),
        ("grant_role('', 'viewer', 'org/1')", "22023"),
    ] {
        t.root.fails(&format!("SELECT rbac.{call}"), sqlstate);
    }
    t.root.run("SELECT rbac.create_scope('site/A0EEBC99-9C0B-4EF8-BB6D-6BB9BD380A11'), rbac.grant_role('sam', 'viewer', 'site/a0eebc999c0b4ef8bb6d6bb9bd380a11')");
    assert_eq!(
        t.value(
            "sam",
            "SELECT rbac.can_in('note.read', 'site', 'a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11'::uuid)"
        ),
        "t"
    );
}

#[test]
fn the_tree_is_32_deep() {
    let mut t = with_folders();
    t.root.run("SELECT rbac.create_scope('folder/2', 'org/1'); SELECT rbac.create_scope('folder/' || n, 'folder/' || n - 1) FROM generate_series(3, 32) n");
    assert!(t.can("vic", "note.read", "folder/32"));
    t.root.fails("SELECT rbac.create_scope('folder/33', 'folder/32')", "54000");
    t.root.run("SELECT rbac.create_scope('folder/x', 'org/1')");
    t.root.fails("SELECT rbac.move_scope('folder/2', 'folder/x')", "54000");
}

#[test]
fn a_reused_id_inherits_nothing() {
    let mut t = App::new();
    t.root.run(
        "SELECT rbac.create_group('g', 'org/1'), rbac.add_to_group('gus', 'g', 'org/1'), rbac.grant_group_role('g', 'viewer', 'project/11'),
                rbac.create_role('own', 'org/1', '[]'), rbac.sync_user('vic', 'org/1')",
    );
    let (key, invitation) = (
        t.value("ed", "SELECT rbac.create_key('k', 'org/1')"),
        t.value("adam", "SELECT rbac.invite('a@example.com', 'viewer', 'org/1')"),
    );
    assert_eq!(
        [t.value("adam", "DELETE FROM orgs RETURNING id"), t.value("olga", "DELETE FROM orgs RETURNING id")],
        ["", "1"]
    );
    t.run("new", "INSERT INTO orgs VALUES (1, 'again')");
    t.run("new", "INSERT INTO projects VALUES (11, 1)");
    assert_eq!([t.roles_at("org/1"), t.roles_at("project/11"), t.notes("vic")], ["new:owner", "", ""]);
    let left = "SELECT count(*) FROM rbac.groups UNION ALL SELECT count(scope) FROM rbac.roles UNION ALL SELECT count(*) FROM rbac.audit_log WHERE actor IS DISTINCT FROM 'new'";
    assert_eq!(t.value("new", left), "0 0 0");
    t.app.fails(&format!("SELECT rbac.act_as_key('{key}')"), "28000");
    t.fails("x", &format!("SELECT rbac.accept_invitation('{invitation}')"), "28000");
}

#[test]
fn a_creator_gets_their_new_row_back_in_every_form_of_insert() {
    let mut t = App::new();
    t.root.run("CREATE TABLE staged (LIKE orgs); INSERT INTO staged VALUES (6, 'six'); GRANT SELECT ON staged TO app");
    for (insert, returned) in [
        ("INSERT INTO orgs VALUES (3, 'a'), (4, 'b') RETURNING id", "3 4"),
        ("INSERT INTO orgs VALUES (5, 'c') ON CONFLICT (id) DO UPDATE SET name = 'x' RETURNING *", "5|c"),
        ("INSERT INTO orgs SELECT * FROM staged RETURNING id", "6"),
        ("WITH new AS (INSERT INTO orgs VALUES (7, 'd') RETURNING id) SELECT * FROM new", "7"),
        (
            "MERGE INTO orgs USING (VALUES (8)) v(id) ON orgs.id = v.id WHEN NOT MATCHED THEN INSERT VALUES (v.id)",
            "",
        ),
        ("INSERT INTO projects VALUES (31, 3) RETURNING id", "31"),
    ] {
        assert_eq!(t.value("cat", insert), returned);
    }
    assert_eq!(t.value("cat", "SELECT id FROM orgs ORDER BY 1"), "3 4 5 6 7 8");
    t.fails("ed", "INSERT INTO projects VALUES (13, 1) RETURNING id", "42501");
    t.fails("cat", "INSERT INTO projects VALUES (13, 1)", "42501");
    t.fails("", "INSERT INTO orgs VALUES (9)", "42501");
    t.app.fails("INSERT INTO orgs VALUES (9)", "42501");
}

#[test]
fn colliding_with_someone_elses_org_grants_and_reveals_nothing() {
    let mut t = App::new();
    let peeking = "INSERT INTO orgs VALUES (1, 'x'), (3, 'y') ON CONFLICT (id) DO NOTHING RETURNING id, (SELECT name FROM orgs WHERE id = 1), (SELECT count(*) FROM notes)";
    assert_eq!(t.value("mal", peeking), "3|NULL|0");
    t.fails(
        "mal",
        "INSERT INTO orgs VALUES (1, 'x') ON CONFLICT (id) DO UPDATE SET name = 'mine' RETURNING name",
        "42501",
    );
    t.fails("mal", "UPDATE orgs SET id = 9", "42501");
    assert_eq!([t.notes("mal"), t.value("mal", "SELECT scope FROM rbac.bindings")], ["", "org/3"]);
    says(t.fails("mal", "SELECT rbac.create_scope('org/77')", "42501"), "tracked table");
    t.root.run("SELECT rbac.create_scope('org/50'), rbac.grant_role('old', 'owner', 'org/50')");
    says(t.fails("mal", "INSERT INTO orgs VALUES (50)", "22023"), "already exists");
    t.root.fails("INSERT INTO orgs VALUES (50)", "22023");
    t.root.run("SELECT rbac.track_scopes('orgs', 'org'); SELECT rbac.create_scope('org/51'); INSERT INTO orgs VALUES (51)");
    assert!(t.root.notices().concat().contains("no row in public.orgs: org/50"));
}

#[test]
fn the_tree_follows_updates_copy_and_truncate() {
    let mut t = App::new();
    t.root.run("UPDATE projects SET org_id = 2 WHERE id = 12");
    assert_eq!(t.value("zoe", "SELECT id FROM projects ORDER BY 1"), "12 21");
    says(t.root.fails("UPDATE projects SET id = 13 WHERE id = 12", "22023"), "cannot change");
    let mut copy = t.root.client.copy_in("COPY projects FROM STDIN").unwrap();
    std::io::Write::write_all(&mut copy, b"14\t1\n").unwrap();
    copy.finish().unwrap();
    assert!(t.can("vic", "note.read", "project/14"));
    t.root.run("GRANT TRUNCATE ON projects TO app");
    t.fails("olga", "TRUNCATE projects", "42501");
    t.root.run("TRUNCATE orgs CASCADE");
    assert_eq!(
        t.root.rows("SELECT (SELECT count(*) FROM rbac.scopes), (SELECT count(*) FROM rbac.bindings)"),
        ["0|0"]
    );
}

#[test]
fn a_table_that_nests_in_itself_is_tracked_in_any_order_of_rows() {
    let mut t = with_folders();
    t.root.run(
        "CREATE TABLE folders (id text PRIMARY KEY, parent text REFERENCES folders, org_id bigint REFERENCES orgs);
         INSERT INTO folders VALUES ('a', 'b', 1), ('b', NULL, 1); GRANT ALL ON folders TO app;
         SELECT rbac.track_scopes('folders', 'folder', 'id', 'parent', 'org_id')",
    );
    t.run("ed", "INSERT INTO folders VALUES ('d', 'c', 1), ('c', 'a', 1)");
    assert_eq!(
        t.value(
            "ed",
            "SELECT scope, parent, depth FROM rbac.scopes WHERE scope_type = 'folder' ORDER BY depth"
        ),
        "folder/b|org/1|2 folder/a|folder/b|3 folder/c|folder/a|4 folder/d|folder/c|5"
    );
    t.fails("vic", "INSERT INTO folders VALUES ('e', NULL, 1)", "42501");
    t.root.fails("UPDATE folders SET parent = 'd' WHERE id = 'b'", "22023");
    t.root.fails("INSERT INTO folders VALUES ('f', NULL, NULL)", "22023");
}

#[test]
fn a_row_that_changes_partition_keeps_its_scope() {
    let mut t = App::new();
    t.root.run(
        "SELECT rbac.untrack('projects'); DROP TABLE projects;
         CREATE TABLE projects (id bigint, org_id bigint, live bool) PARTITION BY LIST (live);
         CREATE TABLE live PARTITION OF projects FOR VALUES IN (true); GRANT ALL ON projects TO app;
         INSERT INTO projects VALUES (11, 1, true);
         SELECT rbac.track_scopes('projects', 'project', 'id', 'org_id'), rbac.grant_role('pat', 'viewer', 'project/11');
         CREATE TABLE archived (LIKE projects); INSERT INTO archived VALUES (15, 1, false);
         ALTER TABLE projects ATTACH PARTITION archived FOR VALUES IN (false)",
    );
    t.run("vic", "UPDATE projects SET live = false");
    assert!(t.can("pat", "note.read", "project/11") && t.can("vic", "note.read", "project/15"));
    t.root.run("DELETE FROM archived WHERE id = 11");
    assert!(!t.can("pat", "note.read", "project/11"));
}

#[test]
fn tracking_refuses_what_it_cannot_follow() {
    let mut t = with_folders();
    t.root.run("CREATE TABLE twice (id text, org_id bigint REFERENCES orgs, n int); INSERT INTO twice VALUES ('a', 1), ('a', 2)");
    for (arguments, cause) in [
        ("'twice', 'folder', 'id', 'org_id'", "already exists"),
        ("'twice', 'folder'", "needs a parent_column"),
        ("'twice', 'folder', 'id', 'n'", "cannot tell which type"),
        ("'twice', 'site'", "cannot hold the ids"),
        ("'twice', 'org', 'org_id'", "already follow table public.orgs"),
        ("'twice', 'global'", "has no table"),
    ] {
        says(t.root.fails(&format!("SELECT rbac.track_scopes({arguments})"), "22023"), cause);
    }
    assert!(!t.root.is("SELECT rbac.track_scopes('orgs', 'org')"));
    t.root.run(&apply(crate::fixture::MODEL));
}

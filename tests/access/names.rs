//! Names as products spell them.

use crate::fixture::{App, apply, model_with, says};
use crate::support::Db;

const LISTED: &str = r#"
permissions: ["posts:read", "posts:create", "s3:GetObject", storage.objects.get, storage.objects.list, iam.example.com/pools.get]
roles:
  "org:admin": {permissions: ["posts.*", "storage.objects:*"]}
  roles/storage.objectViewer.v1: {permissions: [storage.objects.get, "*:read"]}
  R&D: {permissions: [s3.getobject]}"#;

#[test]
fn either_separator_names_a_permission_which_prints_as_declared() {
    let db = Db::new();
    let mut root = db.root();
    root.run(&apply(LISTED));
    root.run(
        "SELECT rbac.grant_role(who, role, 'global')
         FROM (VALUES ('ann', 'ORG:ADMIN'), ('bob', 'roles/storage.objectViewer.v1'), ('cat', 'r&d')) v(who, role)",
    );
    let held = |user| {
        format!("SELECT rbac.act_as('{user}'); SELECT string_agg(p, ' ') FROM rbac.my_permissions() p")
    };
    for (user, expected) in [
        ("ann", "posts:create posts:read storage.objects.get storage.objects.list"),
        ("bob", "posts:read storage.objects.get"),
        ("cat", "s3:GetObject"),
    ] {
        assert_eq!(root.rows(&held(user)).last().unwrap(), expected);
    }
    let asked = "SELECT rbac.user_can('bob', p) FROM unnest('{posts.read,posts:read,storage.objects:get,posts.create}'::text[]) p";
    assert_eq!(root.rows(asked), ["t", "t", "t", "f"]);
    root.fails("SELECT rbac.can('storage:objects.get')", "42704");
    assert_eq!(root.rows("SELECT rbac.apply(rbac.export())"), [""; 0]);
    root.run(
        r#"CREATE TABLE posts (); SELECT rbac.protect('posts', 'posts', actions => '{"update": "s3:GetObject", "delete": null}')"#,
    );
    let refusal = root.fails(&apply(&LISTED.replace(r#""posts:create", "#, "")), "2BP01");
    says(refusal, "posts:create");
}

#[test]
fn a_name_that_is_declared_twice_or_is_not_one_is_refused() {
    let db = Db::new();
    let mut root = db.root();
    for (names, problem) in [
        ("[a.b, 'a:b']", "repeated permission"),
        ("{httpFilters: [get], httpfilters: [get]}", "only in case"),
        ("[a..b.c]", "unexpected '.'"),
        ("['/a.b']", "unexpected '/'"),
        ("[a.b/c]", "unexpected '/'"),
        ("[plain]", "expected resource.action"),
        ("['a.*']", "unexpected '*'"),
    ] {
        says(root.fails(&apply(&format!("{{permissions: {names}, roles: {{}}}}")), "22023"), problem);
    }
    for role in ["E'a\\nb'", "U&'ad\\200Bmin'", "U&'a\\00A0b'", "' '"] {
        assert!(root.try_run(&format!("SELECT {role}::rbac.role")).is_err(), "{role}");
    }
}

#[test]
fn a_role_name_stays_text_in_a_table_an_enum_and_a_tenants_role() {
    let mut t = App::with_model(&model_with(
        "  pinner:",
        r#"  "x'); --\"": {level: 1}
  pinner:"#,
    ));
    t.root.run(
        r#"SELECT rbac.create_role_type('rank'); CREATE TABLE members (project_id bigint, user_id text, role rank);
           SELECT rbac.track_members('members', 'user_id', 'role', 'project', 'project_id');
           SELECT rbac.grant_role('ann', $$x'); --"$$, 'project/11'); SELECT rbac.rename_role($$x'); --"$$, '$1 & \')"#,
    );
    assert_eq!(t.root.rows("SELECT role FROM members"), ["$1 & \\"]);
    t.run(
        "adam",
        r#"SELECT rbac.create_role('R&D', 'org/1', '["note:read"]'), rbac.grant_role('bob', 'R&D', 'org/1')"#,
    );
    assert_eq!([t.notes("bob"), t.notes("ann")], ["1 2 3", ""]);
}

#[test]
fn a_list_that_spells_a_permission_twice_loads_with_a_warning() {
    let db = Db::new();
    let mut root = db.root();
    root.run(&apply("{permissions: [net.httpFilters.get, net.httpfilters.get, net.x.get], roles: {r: {permissions: [net.httpfilters.get]}}}"));
    assert!(root.notices().concat().contains("only in case"));
    assert_eq!(root.rows("SELECT permission FROM rbac.matrix() WHERE allowed"), ["net.httpFilters.get"]);
}

#[test]
fn no_route_makes_another_spelling_of_a_uuid_a_user_of_its_own() {
    const UPPER: &str = "AAAAAAAA-0000-0000-0000-000000000001";
    let mut t = App::new();
    t.root.run(
        "CREATE TABLE users (id uuid PRIMARY KEY); SELECT rbac.track_users('users');
         CREATE TABLE members (project_id bigint, user_id text, role text); GRANT SELECT, INSERT ON members TO app;
         SELECT rbac.track_members('members', 'user_id', 'role', 'project', 'project_id')",
    );
    t.run("olga", &format!(
        "SELECT rbac.apply_manifest('{{kind: RoleBinding, metadata: {{name: b, scope: org/1}}, spec: {{role: viewer, subjects: [{{kind: User, name: {UPPER}}}]}}}}')"
    ));
    assert_eq!([t.notes(UPPER), t.notes(&UPPER.to_lowercase())], ["1 2 3"; 2]);
    let insert = format!("INSERT INTO members VALUES (11, '{UPPER}', 'editor')");
    crate::fixture::says(t.fails("olga", &insert, "22023"), &UPPER.to_lowercase());
    t.run("olga", &insert.to_lowercase());
}

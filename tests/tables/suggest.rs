//! `suggest`.

use crate::fixture::App;
use crate::support::{literal, says};

const SUGGEST: &str = r#"SELECT rbac.suggest('"Companies"')"#;

/// Applies what is suggested, and returns it.
fn adopt(t: &mut App, schema: &str) -> String {
    t.migrate(&format!(
        r#"CREATE TABLE users (id text PRIMARY KEY); INSERT INTO users VALUES ('ann'), ('bob'), ('zoe');
           CREATE TABLE "Companies" (id int PRIMARY KEY); INSERT INTO "Companies" VALUES (1), (2); {schema}"#
    ));
    let document = t.owner.rows(SUGGEST).join("\n");
    t.owner.run(&format!("SELECT rbac.apply({})", literal(&document)));
    document
}

#[test]
fn what_it_prints_applies_and_isolates_each_shape_of_table() {
    let mut t = App::without_tables();
    let document = adopt(
        &mut t,
        r#"CREATE TABLE memberships (company_id int NOT NULL REFERENCES "Companies", user_id text REFERENCES users, role text, status text);
           CREATE TABLE settings (id int PRIMARY KEY); CREATE TABLE plans (id int PRIMARY KEY);
           CREATE TABLE projects (id int PRIMARY KEY, company_id int NOT NULL REFERENCES "Companies", settings_id int UNIQUE REFERENCES settings,
                                  plan_id int REFERENCES plans);
           CREATE TABLE tasks (id int PRIMARY KEY, project_id int NOT NULL REFERENCES projects);
           CREATE TABLE "x: y # '
z" (id int PRIMARY KEY, "task, id" int NOT NULL REFERENCES tasks);
           CREATE TABLE keys (id int PRIMARY KEY, project_id int REFERENCES projects, company_id int REFERENCES "Companies");
           CREATE TABLE events (id int, project_id int); CREATE TABLE sessions (user_id text NOT NULL REFERENCES users);
           CREATE TABLE pins (id int, task_id int REFERENCES tasks, key_id int REFERENCES keys);
           INSERT INTO memberships VALUES (1, 'ann', 'Owner', 'active'), (1, 'bob', 'member', 'left'), (2, 'zoe', 'guest', 'active');
           INSERT INTO settings VALUES (1), (2); INSERT INTO projects VALUES (1, 1, 1), (2, 2, 2); INSERT INTO tasks VALUES (1, 1), (2, 2);
           INSERT INTO "x: y # '
z" VALUES (1, 1), (2, 2); INSERT INTO keys VALUES (1, NULL, 1), (2, 2, NULL); INSERT INTO events VALUES (1, 1), (2, 2);
           INSERT INTO pins VALUES (1, NULL, 1), (2, 2, NULL)"#,
    );
    for table in
        ["\"Companies\"", "settings", "projects", "tasks", "\"x: y # '\nz\"", "keys", "events", "pins"]
    {
        let seen = ["ann", "bob", "zoe"].map(|user| t.value(user, &format!("SELECT id FROM {table}")));
        assert_eq!(seen, ["1", "", "2"], "{table}\n{document}");
    }
    assert_eq!(
        [t.value("ann", "DELETE FROM pins RETURNING id"), t.value("zoe", "DELETE FROM pins RETURNING id")],
        ["1", ""]
    );
    for unplaced in
        ["# not placed: plans: projects.plan_id points at it", "# not placed: sessions: its rows are users'"]
    {
        assert!(document.contains(unplaced), "{document}");
    }
}

#[test]
fn members_whose_role_is_no_plain_column_get_a_view() {
    for (columns, role) in
        [("role_id int REFERENCES roles", "7"), ("roles text[]", "'{admin}'"), ("note text", "NULL")]
    {
        let mut t = App::without_tables();
        let document = adopt(
            &mut t,
            &format!(
                r#"CREATE TABLE roles (id int PRIMARY KEY, name text); INSERT INTO roles VALUES (7, 'admin');
                   CREATE TABLE company_users (company_id int REFERENCES "Companies", user_id text REFERENCES users, {columns}, deleted_at date);
                   INSERT INTO company_users VALUES (1, 'ann', {role}, NULL), (2, 'ann', {role}, now())"#
            ),
        );
        assert_eq!(t.value("ann", r#"SELECT id FROM "Companies""#), "1", "{document}");
        assert_eq!(
            t.root.rows("SELECT role FROM rbac.bindings"),
            [if role == "NULL" { "member" } else { "admin" }]
        );
    }
}

#[test]
fn it_needs_the_system_and_a_table_with_an_id() {
    let mut t = App::without_tables();
    t.migrate(r#"CREATE TABLE "Companies" (name text)"#);
    t.app.fails(SUGGEST, "42501");
    says(t.owner.fails(SUGGEST, "22023"), "primary key");
}

#[test]
fn a_member_has_to_pass_every_column_of_status() {
    let mut t = App::without_tables();
    adopt(
        &mut t,
        r#"CREATE TABLE members (company_id int REFERENCES "Companies", user_id text REFERENCES users, role text, is_active bool, status text);
           INSERT INTO members VALUES (1, 'ann', 'admin', true, 'active'), (1, 'bob', 'admin', false, 'active'), (1, 'zoe', 'admin', true, 'gone')"#,
    );
    assert_eq!(t.root.rows("SELECT user_id FROM rbac.bindings"), ["ann"]);
}

#[test]
fn no_member_counts_who_has_left_or_not_yet_joined() {
    for (column, bobs) in [
        ("revoked_at date", "now()"),
        ("is_suspended bool", "true"),
        ("deleted timestamptz", "now()"),
        ("removed_on date", "now()"),
        ("expires_at date", "'2020-01-01'"),
        ("invitation_accepted_at date DEFAULT now()", "NULL"),
        ("aasm_state text DEFAULT 'active'", "'pending'"),
        ("accepted_at date DEFAULT now()", "NULL"),
        ("pending bool DEFAULT false", "true"),
    ] {
        let mut t = App::without_tables();
        let schema = format!(
            r#"CREATE TABLE members (company_id int REFERENCES "Companies", user_id text REFERENCES users, role text, {column});
               CREATE TABLE a_requests (company_id int REFERENCES "Companies", user_id text REFERENCES users, role text);
               INSERT INTO members VALUES (1, 'ann', 'admin', DEFAULT), (1, 'bob', 'admin', {bobs})"#
        );
        adopt(&mut t, &schema);
        assert_eq!(t.root.rows("SELECT user_id FROM rbac.bindings"), ["ann"], "{column}");
    }
}

#[test]
fn a_numbered_status_is_asked_about_and_roles_may_come_through_a_link() {
    let mut t = App::without_tables();
    t.root.run("CREATE SCHEMA theirs; CREATE TABLE theirs.logs (company_id int)");
    let document = adopt(
        &mut t,
        r#"CREATE TABLE members (id int PRIMARY KEY, company_id int REFERENCES "Companies", user_id text REFERENCES users, status int);
           CREATE TABLE roles (id int PRIMARY KEY, name text); INSERT INTO roles VALUES (7, 'admin'), (8, 'finance');
           CREATE TABLE member_roles (member_id int NOT NULL REFERENCES members, role_id int REFERENCES roles, deleted_at date);
           INSERT INTO members VALUES (1, 1, 'ann', 0), (2, 1, 'bob', 1);
           INSERT INTO member_roles VALUES (1, 7, NULL), (1, 8, now()), (2, 7, NULL)"#,
    );
    assert!(
        document.contains("list the statuses") && document.contains("theirs.logs: another role owns it"),
        "{document}"
    );
    assert_eq!(t.root.rows("SELECT count(*) FROM rbac.bindings"), ["0"]);
    t.owner.run(&format!("SELECT rbac.apply({})", literal(&document.replace("IN (NULL)", "IN (0)"))));
    assert_eq!(t.root.rows("SELECT user_id, role FROM rbac.bindings"), ["ann|admin"]);
}

//! Large input is refused, or is dealt with, and never harms the server or another tenant.

use crate::fixture::{App, says};
use crate::support::Conn;

/// The most memory that a superuser's backend has had, in bytes.
fn peak(conn: &mut Conn) -> usize {
    conn.value(r"SELECT substring(pg_read_file('/proc/self/status') FROM 'VmHWM:\s*(\d+)')::bigint * 1024")
        .parse()
        .unwrap()
}

#[test]
fn a_user_without_rights_is_refused_before_the_document_is_read() {
    let mut t = App::new();
    t.fails("nobody", "SELECT rbac.apply_manifest('[not, closed')", "42501");
    t.fails("vic", "SELECT rbac.apply_manifest('[not, closed')", "42501");
    t.fails("adam", "SELECT rbac.apply_manifest('[not, closed')", "22023");
    t.fails("vic", r#"SELECT rbac.create_role('r', 'org/1', '["no.such"]')"#, "42501");
    t.fails("olga", "SELECT rbac.apply('[not, closed')", "42501");
}

#[test]
fn a_document_of_too_many_nodes_is_refused_in_little_memory() {
    let t = App::new();
    for document in [
        "'[' || repeat('a,', 2000000) || 'a]'",
        "'[' || repeat('[],', 1400000) || '0]'",
        "repeat(E'- a\\n', 1100000)",
        "repeat(E'---\\n', 1100000)",
    ] {
        let mut conn = t.db.root();
        conn.run("BEGIN; SELECT rbac.act_as('olga')");
        let (before, bytes) = (peak(&mut conn), conn.value(&format!("SELECT length({document})")));
        says(conn.fails(&format!("SELECT rbac.apply_manifest({document})"), "54000"), "nodes");
        let used = peak(&mut conn) - before;
        assert!(used < 20 * bytes.parse::<usize>().unwrap(), "{document}: {used} bytes");
    }
}

#[test]
fn a_role_that_could_not_be_read_back_is_not_stored() {
    let mut t = App::new();
    let role = |rules: usize| {
        format!(
            r#"SELECT rbac.apply_manifest(E'kind: Role\nmetadata: {{name: big, scope: org/2}}\nspec:\n  permissions:\n' ||
               string_agg(format(E'  - {{permission: note.read, selector: ''k%s="%s"''}}\n', i, repeat(E'\t', 4000)), ''))
               FROM generate_series(1, {rules}) i"#
        )
    };
    says(t.fails("zoe", &role(2200), "54000"), "tenant's role");
    t.run("zoe", &role(20));
    assert_eq!(
        t.root.value("SELECT jsonb_array_length(permissions) FROM rbac.roles WHERE role = 'big'"),
        "20"
    );
}

#[test]
fn long_work_is_cancelled_by_statement_timeout() {
    let mut t = App::new();
    t.root.run(
        "SELECT count(rbac.create_group('engineering-team-' || i, 'org/1', true)) FROM generate_series(1, 500) i;
         SELECT rbac.sync_user('u', 'org/1', ARRAY(SELECT 'distribution-list-' || generate_series(1, 10000)));
         CREATE TABLE input AS SELECT '[' || repeat('a,', 900000) || 'a]' AS document; GRANT SELECT ON input TO app",
    );
    for (user, sql) in [
        ("u", "SELECT rbac.explain('note.read', 'org/1')"),
        ("olga", "SELECT rbac.apply_manifest(document) FROM input"),
    ] {
        t.fails(user, &format!("SET LOCAL statement_timeout = 5; {sql}"), "57014");
    }
    assert!(t.value("u", "SELECT rbac.explain('note.read', 'org/1')").contains("DENY"));
}

#[test]
fn a_roles_selectors_times_its_bindings_count_toward_what_a_user_holds() {
    let mut t = App::new();
    t.root.run(
        "SELECT rbac.create_role('wide', 'org/2', jsonb_agg(jsonb_build_object('permission', 'note.read', 'selector', 'a=' || i)))
         FROM generate_series(1, 5000) i;
         SELECT count(rbac.grant_role('vic', 'wide', 'org/2', selector => 'b=' || i)) FROM generate_series(1, 1000) i",
    );
    t.fails("vic", r#"SELECT rbac.can('note.read', 'org/2', '{"a": 0}')"#, "54000");
    assert_eq!(t.value("vic", "SELECT id FROM notes WHERE org_id = 1 ORDER BY id"), "1 2 3");
}

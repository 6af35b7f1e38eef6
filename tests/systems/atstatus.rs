//! ATStatus's rules beyond its matrix.

use crate::example::{BAD_TOKEN, DENIED, Example};
use crate::support::Conn;

const TEAM: [&str; 4] = ["oona", "arjun", "mia", "rob"];
const REPORT: &str = "INSERT INTO incidents (page_id, title) VALUES (1, 'Down')";

fn load() -> Example {
    Example::load("atstatus")
}

/// A connection in an open transaction under the key.
fn with_key(a: &Example, token: &str) -> Conn {
    let mut conn = a.db.connect("app");
    conn.run(&format!("BEGIN; SELECT rbac.act_as_key('{token}')"));
    conn
}

#[test]
fn a_user_is_checked_for_one_permission_or_several() {
    let mut a = load();
    assert_eq!(a.value("mia", "SELECT rbac.can('incident.create'), rbac.can('incident.delete')"), "t|f");
    let several = "SELECT rbac.can_all('{incident.create, component.create, component.edit}')";
    assert_eq!(a.value("arjun", several), "t");
    assert_eq!(a.value("mia", several), "f");
    assert_eq!(a.value("oona", "SELECT rbac.require('statuspage.delete')"), "t");
    a.fails("arjun", "SELECT rbac.require('statuspage.delete')", DENIED);
}

#[test]
fn a_role_is_checked_without_a_user() {
    let mut a = load();
    assert!(a.app.is("SELECT rbac.role_can('MEMBER', 'incident.create')"));
    assert!(!a.app.is("SELECT rbac.role_can('READ_ONLY', 'incident.create')"));
    let several = "SELECT bool_and(rbac.role_can('ADMIN', p)), bool_and(rbac.role_can('MEMBER', p))
                   FROM unnest('{component.create, component.edit}'::text[]) p";
    assert_eq!(a.app.rows(several), ["t|f"]);
}

#[test]
fn sensitive_audit_values_are_filtered_without_view_sensitive() {
    let mut a = load();
    let details = r#"{"ipAddress": "192.0.2.7", "session_id": "s1", "passwordHash": "h1", "User-Agent": "curl",
                      "request": {"apiToken": "t1"}, "remoteAddress": "192.0.2.8", "clientip": "192.0.2.9", "method": "sso"}"#;
    a.changes("mia", &format!("rbac.log_event('sign_in', 'global', '{details}')"));
    a.changes("oona", r#"rbac.create_role('AUDITOR', 'global', '["audit.view"]')"#);
    a.changes("oona", "rbac.grant_role('rob', 'AUDITOR', 'global')");
    let read = "SELECT details->>'ipAddress', details->>'session_id', details->>'passwordHash', details->>'User-Agent',
                       details#>>'{request,apiToken}', details->>'remoteAddress', details->>'clientip', details->>'method'
                FROM rbac.audit_log WHERE action = 'sign_in'";
    assert_eq!(a.value("oona", read), "192.0.2.7|s1|h1|curl|t1|192.0.2.8|192.0.2.9|sso");
    assert_eq!(a.value("rob", read), "[FILTERED]|".repeat(7) + "sso");
    assert_eq!(a.who_reaches(&TEAM, read), ["oona", "rob"]);
    assert_eq!(
        a.who_reaches(&TEAM, "SELECT FROM rbac.audit_log WHERE details->>'ipAddress' = '192.0.2.7'"),
        ["oona"]
    );
}

#[test]
fn a_key_has_its_creators_current_permissions() {
    let mut a = load();
    let create = "SELECT rbac.create_key('script', 'global')";
    assert_eq!(a.who_reaches(&TEAM, create), TEAM[..2]);
    let (token, all) = (a.value("arjun", create), "SELECT rbac.my_permissions() ORDER BY 1");
    assert_eq!(with_key(&a, &token).rows(all), a.rows("arjun", all));
    with_key(&a, &token).run(REPORT);
    a.changes("oona", "rbac.set_role('arjun', 'READ_ONLY', 'global')");
    with_key(&a, &token).fails(REPORT, DENIED);
}

#[test]
fn scopes_narrow_a_key_and_never_widen_it() {
    let mut a = load();
    let token = a.value(
        "arjun",
        "SELECT rbac.create_key('wallboard', 'global', '{incident.read, component.read, settings.edit}')",
    );
    let mut key = with_key(&a, &token);
    assert_eq!(key.rows("SELECT rbac.my_permissions() ORDER BY 1"), ["component.read", "incident.read"]);
    assert_eq!(
        key.rows("SELECT (SELECT count(*) FROM incidents), (SELECT count(*) FROM subscribers)"),
        ["1|0"]
    );
    key.fails(REPORT, DENIED);
    key.fails("SELECT subscriber_count(1)", DENIED);
}

#[test]
fn a_key_works_until_its_expiry() {
    let mut a = load();
    let live = a.value("arjun", "SELECT rbac.create_key('live', 'global', NULL, now() + '1 day')");
    let expired =
        a.value("arjun", "SELECT rbac.create_key('expired', 'global', NULL, '2024-12-31T23:59:59Z')");
    assert!(with_key(&a, &live).is("SELECT rbac.can('incident.read')"));
    a.app.fails(&format!("SELECT rbac.act_as_key('{expired}')"), BAD_TOKEN);
}

#[test]
fn a_member_counts_subscribers_and_cannot_read_them() {
    let mut a = load();
    assert_eq!(a.who_reaches(&TEAM, "SELECT subscriber_count(1)"), TEAM[..3]);
    assert_eq!(a.who_reaches(&TEAM, "SELECT email FROM subscribers"), TEAM[..2]);
    assert_eq!(a.rows("mia", "SELECT subscriber_count(1); SELECT count(*) FROM subscribers"), ["42", "0"]);
}

#[test]
fn each_role_does_what_its_description_says() {
    let mut a = load();
    for (roles, sql) in [
        (4, "SELECT FROM status_pages"),
        (4, "SELECT FROM components"),
        (4, "SELECT FROM component_groups"),
        (2, "INSERT INTO component_groups (page_id, name) VALUES (1, 'Edge')"),
        (2, "UPDATE component_groups SET name = 'Core'"),
        (2, "UPDATE components SET group_id = 1"),
        (2, "DELETE FROM component_groups"),
        (4, "SELECT FROM incidents JOIN incident_updates ON incident_id = incidents.id"),
        (3, "INSERT INTO incident_updates (incident_id, body) VALUES (1, 'Found it.')"),
        (2, "UPDATE incidents SET resolved_at = now()"),
        (2, "DELETE FROM subscribers"),
        (1, "SELECT rbac.require('audit.export')"),
    ] {
        assert_eq!(a.who_reaches(&TEAM, sql), TEAM[..roles], "{sql}");
    }
    a.fails("mia", "INSERT INTO incidents (page_id, title, resolved_at) VALUES (1, 'Over', now())", DENIED);
}

#[test]
fn only_the_owner_makes_custom_roles_and_they_give_just_their_permissions() {
    let mut a = load();
    let create = r#"rbac.create_role('INCIDENT_MANAGER', 'global', '["incident.*"]')"#;
    a.fails("arjun", &format!("SELECT {create}"), DENIED);
    a.changes("oona", create);
    assert!(!a.reaches("rob", "DELETE FROM incidents"));
    a.changes("oona", "rbac.grant_role('rob', 'INCIDENT_MANAGER', 'global')");
    assert!(a.reaches("rob", "DELETE FROM incidents"));
    assert!(!a.reaches("rob", "DELETE FROM components"));
}

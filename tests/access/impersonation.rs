use crate::fixture::{App, NOTES, says};

fn with_support() -> App {
    let mut t = App::new();
    t.root.run("SELECT rbac.grant_role('sue', 'support', 'org/1'), rbac.grant_role('sid', 'support', 'org/1'), rbac.grant_role('ada', 'viewer', 'org/2')");
    t
}

fn start(user: &str, duration: &str) -> String {
    format!("SELECT rbac.start_impersonation('{user}', 'ticket 7', '{duration}', 'org/1')")
}

#[test]
fn it_is_confined_audited_and_changes_no_access() {
    let mut t = with_support();
    let enter = format!("SELECT rbac.impersonate('{}')", t.value("sue", &start("ada", "1 hour")));
    t.fails("sid", &enter, "42501");
    t.app.fails(&enter, "42501");
    t.app.as_user("sue", |app| {
        app.run(&enter);
        assert_eq!((app.rows(NOTES).len(), app.value("SELECT rbac.current_user_id()")), (3, "ada".into()));
        assert_eq!(app.value("SELECT count(*) FROM rbac.bindings WHERE scope = 'org/2'"), "0");
        for call in [
            &enter,
            &start("ed", "1 hour"),
            "SELECT rbac.create_key('k', 'org/1')",
            "SELECT rbac.grant_role('x', 'viewer', 'org/1')",
            "SELECT rbac.remove_member('ada', 'org/1')",
        ] {
            app.fails(call, "42501");
        }
        app.run("SELECT rbac.log_event('export', 'org/1')");
    });
    let logged = "SELECT action, actor, impersonator, reason FROM rbac.audit_log LIMIT 2";
    assert_eq!(t.rows("olga", logged), ["export|ada|sue|NULL", "start_impersonation|sue|NULL|ticket 7"]);
}

#[test]
fn it_is_usable_only_after_its_start_has_committed() {
    let mut t = with_support();
    t.app.as_user("sue", |app| {
        app.run("SAVEPOINT s");
        let id = app.value(&start("ed", "1 hour"));
        app.run("RELEASE s");
        says(app.fails(&format!("SELECT rbac.impersonate('{id}')"), "42501"), "has not committed");
    });
}

#[test]
fn it_needs_the_permission_the_targets_rights_a_reason_and_a_bounded_time() {
    let mut t = with_support();
    t.fails("olga", &start("ed", "1 hour"), "42501");
    says(t.fails("sue", &start("zoe", "1 hour"), "42501"), "holds no role");
    says(t.fails("sue", &start("olga", "1 hour"), "42501"), "Missing: *.");
    for bad in [
        start("ed", "61 minutes"),
        start("ed", "-1 s"),
        start("sue", "1 hour"),
        start("ed", "1 hour").replace("ticket 7", " "),
    ] {
        t.fails("sue", &bad, "22023");
    }
}

#[test]
fn it_stops_at_once_when_it_ends_or_its_conditions_do() {
    for stop in [
        "SELECT rbac.end_impersonation(id) FROM rbac_internal.impersonations",
        "SELECT rbac.set_role('sue', 'admin', 'org/1')",
        "SELECT rbac.transfer_role('owner', 'ed', 'org/1')",
        "SELECT pg_sleep_until(expires_at) FROM rbac_internal.impersonations",
    ] {
        let mut t = with_support();
        let enter = format!(
            "SELECT rbac.impersonate('{}')",
            t.value("sue", &start("ed", if stop.contains("sleep") { "3 s" } else { "1 hour" }))
        );
        t.app.run(&format!("BEGIN; SELECT rbac.act_as('sue'); {enter}"));
        assert_eq!(t.app.rows(NOTES).len(), 3);
        t.root.run(stop);
        assert!(t.app.rows(NOTES).is_empty(), "{stop}");
        t.app.run("COMMIT");
        t.fails("sue", &enter, "42501");
    }
}

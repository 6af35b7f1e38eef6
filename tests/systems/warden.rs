//! Warden's rules beyond its matrix.

use crate::example::{DENIED, Example, INVARIANT};

const TEAM: [&str; 4] = ["ada", "eddie", "vera", "sam"];
const PAGES: &str = "SELECT slug FROM status_pages ORDER BY slug";

fn load() -> Example {
    Example::load("warden")
}

#[test]
fn each_role_has_all_of_the_role_below_it() {
    let mut w = load();
    for pair in ["admin", "editor", "viewer", "status_viewer"].windows(2) {
        let only = |role: &str, other: &str| {
            let of = |role| format!("SELECT permission FROM rbac.matrix() WHERE allowed AND role = '{role}'");
            format!("{} EXCEPT {}", of(role), of(other))
        };
        assert!(w.reaches("ada", &only(pair[0], pair[1])), "{pair:?}");
        assert!(!w.reaches("ada", &only(pair[1], pair[0])), "{pair:?}");
    }
}

#[test]
fn an_admin_changes_another_admins_role_and_not_their_own() {
    let mut w = load();
    w.changes("ada", "rbac.set_role('eddie', 'admin', 'global')");
    w.fails("ada", "SELECT rbac.set_role('ada', 'editor', 'global')", DENIED);
    w.fails("ada", "SELECT rbac.revoke_role('ada', 'admin', 'global')", DENIED);
    w.changes("eddie", "rbac.set_role('ada', 'editor', 'global')");
    assert!(!w.can("ada", "user.change_role", "global"));
}

#[test]
fn the_last_admin_cannot_be_demoted_even_by_the_system() {
    let w = load();
    let (mut system, demote) = (w.system(), "SELECT rbac.set_role('ada', 'editor', 'global')");
    system.fails(demote, INVARIANT);
    system.run("SELECT rbac.set_role('eddie', 'admin', 'global')");
    assert!(system.is(demote));
}

#[test]
fn the_last_admin_cannot_be_deleted() {
    let mut w = load();
    w.fails("ada", "DELETE FROM users WHERE id = 'ada'", INVARIANT);
    w.changes("ada", "rbac.set_role('eddie', 'admin', 'global')");
    w.fails("eddie", "DELETE FROM users WHERE id IN ('ada', 'eddie')", INVARIANT);
    assert_eq!(w.rows("eddie", "DELETE FROM users WHERE id = 'ada' RETURNING id"), ["ada"]);
    assert!(!w.can("ada", "dashboard.access", "global"));
}

#[test]
fn a_status_viewer_sees_the_assigned_pages_only() {
    let mut w = load();
    assert_eq!(w.rows("sam", PAGES), ["acme"]);
    w.fails("sam", "SELECT rbac.grant_role('sam', 'page_guest', 'page/staff')", DENIED);
    w.changes("ada", "assign_page('sam', 'globex')");
    assert_eq!(w.rows("sam", PAGES), ["acme", "globex"]);
    w.changes("ada", "rbac.revoke_role('sam', 'page_guest', 'page/acme')");
    assert_eq!(w.rows("sam", "SELECT page FROM page_services"), ["globex"]);
}

#[test]
fn pages_are_assigned_only_to_status_viewers() {
    let mut w = load();
    w.fails("ada", "SELECT assign_page('vera', 'acme')", INVARIANT);
    w.fails("ada", "SELECT assign_page('nina', 'acme')", INVARIANT);
    w.changes("ada", "rbac.set_role('vera', 'status_viewer', 'global')");
    w.changes("ada", "assign_page('vera', 'acme')");
}

#[test]
fn a_promotion_clears_the_assignments_for_good() {
    let mut w = load();
    w.changes("ada", "rbac.set_role('sam', 'viewer', 'global')");
    assert_eq!(w.rows("sam", "SELECT role FROM rbac.bindings"), ["viewer"]);
    assert_eq!(w.rows("sam", PAGES), ["acme", "globex", "staff"]);
    w.changes("ada", "rbac.set_role('sam', 'status_viewer', 'global')");
    assert!(!w.reaches("sam", PAGES));
}

#[test]
fn only_an_admin_edits_another_users_profile() {
    let sql = "UPDATE profiles SET display_name = 'V' WHERE owner = 'vera'";
    assert_eq!(load().who_reaches(&TEAM, sql), ["ada", "vera"]);
}

#[test]
fn editors_change_and_delete_maintenance_windows() {
    let mut w = load();
    assert_eq!(w.who_reaches(&TEAM, "UPDATE maintenance_windows SET during = 'empty'"), TEAM[..2]);
    assert_eq!(w.who_reaches(&TEAM, "DELETE FROM maintenance_windows"), TEAM[..2]);
}

#[test]
fn an_id_that_is_no_user_does_not_stand_in_for_the_last_admin() {
    let mut w = load();
    let leave = "DELETE FROM users WHERE id = 'ada'";
    w.changes("ada", "rbac.grant_role('ghost', 'admin', 'global')");
    w.fails("ada", leave, INVARIANT);
    w.rows("ada", "INSERT INTO users VALUES ('ghost', 'ghost@warden.example')");
    assert!(w.reaches("ada", leave));
}

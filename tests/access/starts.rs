//! Bindings that start later.

use crate::fixture::{App, NOTES, says};

#[test]
fn a_binding_gives_nothing_until_it_starts_and_then_no_cache_hides_it() {
    let mut t = App::new();
    t.run("adam", "SELECT rbac.grant_role('bob', 'admin', 'org/1', starts_at => '2990-01-01')");
    assert_eq!(t.notes("bob"), "");
    assert!(t.why("bob", "note.read", "org/1").contains("2990-01-01"));
    t.fails("bob", "SELECT rbac.grant_role('cyd', 'viewer', 'org/1', starts_at => '2991-01-01')", "42501");
    assert_eq!(t.value("bob", "SELECT starts_at::date FROM rbac.bindings"), "2990-01-01");
    t.run("adam", "SELECT rbac.grant_role('bob', 'admin', 'org/1', starts_at => now() + '100 ms')");
    t.app.as_user("bob", |app| {
        app.run(&format!("{NOTES}; SELECT pg_sleep(0.1)"));
        assert_eq!(app.rows(NOTES), ["1", "2", "3"]);
    });
}

#[test]
fn a_later_start_is_a_loss_and_counts_toward_no_minimum() {
    let mut t = App::new();
    let postpone = "SELECT rbac.grant_role('olga', 'owner', 'org/1', starts_at => '2990-01-01')";
    t.fails("adam", postpone, "42501");
    t.root.fails(postpone, "23514");
    t.root.fails(&postpone.replace("olga", "bob"), "23514");
    let backwards = "SELECT rbac.grant_role('bob', 'viewer', 'org/1', starts_at => '2991-01-01', expires_at => '2990-01-01')";
    says(t.root.fails(backwards, "22023"), "starts_at");
}

//! Keywarden's rules beyond its matrix.

use crate::example::{DENIED, Example, INVARIANT};

const TEAM: [&str; 4] = ["olga", "amir", "uma", "ugo"];
const PROMOTE: &str = "SELECT rbac.bootstrap(NULL, 'owner', 'global')";
const BINDINGS: &str = "SELECT user_id, role, is_bootstrap FROM rbac.bindings ORDER BY 1";

fn load() -> Example {
    Example::load("keywarden")
}

/// An installation from before there was an initial owner, with these bindings, oldest first.
fn older_installation(bindings: &[(&str, &str)]) -> Example {
    let k = Example::model_only("keywarden");
    for (user, role) in bindings {
        k.system().run(&format!("SELECT rbac.grant_role('{user}', '{role}', 'global')"));
    }
    k
}

#[test]
fn a_new_account_is_a_user_until_it_is_deleted() {
    let mut k = load();
    k.rows("amir", "INSERT INTO users VALUES ('nina', 'nina@keywarden.example')");
    assert_eq!(k.value("nina", "SELECT rbac.has_role('user'), rbac.has_role('admin')"), "t|f");
    assert_eq!(k.rows("nina", "UPDATE accounts SET theme = 'dark' RETURNING owner"), ["nina"]);
    k.rows("amir", "DELETE FROM users WHERE id = 'nina'");
    assert_eq!(k.value("nina", "SELECT rbac.has_role('user')"), "f");
}

#[test]
fn a_user_has_their_own_rows_and_an_admin_everyones_public_ones() {
    let mut k = load();
    for (sql, expected) in [
        ("SELECT FROM ssh_keys WHERE owner = 'uma'", &["olga", "amir", "uma"][..]),
        ("DELETE FROM ssh_keys WHERE owner = 'uma'", &["olga", "amir", "uma"]),
        ("SELECT FROM assignments WHERE owner = 'uma'", &["olga", "amir", "uma"]),
        ("UPDATE assignments SET login = 'root' WHERE owner = 'uma'", &["olga", "amir"]),
        ("SELECT FROM private_keys WHERE owner = 'uma'", &["olga", "uma"]),
        ("INSERT INTO ssh_keys VALUES ('uma', 'spare', 'example')", &["olga", "uma"]),
        ("UPDATE accounts SET password_hash = 'example' WHERE owner = 'uma'", &["olga", "uma"]),
    ] {
        assert_eq!(k.who_reaches(&TEAM, sql), expected, "{sql}");
    }
}

#[test]
fn the_first_account_is_an_owner_for_good_and_a_later_owner_is_not() {
    let mut k = load();
    for actor in ["olga", "otto"] {
        k.fails(actor, "SELECT rbac.set_role('olga', 'admin', 'global')", INVARIANT);
        k.fails(actor, "DELETE FROM users WHERE id = 'olga'", INVARIANT);
    }
    k.system().fails("SELECT rbac.remove_member('olga', 'global')", INVARIANT);
    assert!(k.reaches("olga", "DELETE FROM users WHERE id = 'otto'"));
    k.changes("olga", "rbac.set_role('otto', 'admin', 'global')");
}

#[test]
fn an_admin_neither_makes_nor_touches_an_owner() {
    let mut k = load();
    k.fails("amir", "SELECT rbac.set_role('amir', 'owner', 'global')", DENIED);
    k.fails("amir", "SELECT rbac.invite('nina@keywarden.example', 'owner', 'global')", DENIED);
    k.fails("amir", "SELECT rbac.set_role('otto', 'user', 'global')", DENIED);
    k.fails("amir", "DELETE FROM users WHERE id = 'otto'", DENIED);
    k.changes("amir", "rbac.set_role('uma', 'admin', 'global')");
}

#[test]
fn the_last_owner_stays() {
    let mut k = older_installation(&[("olga", "owner"), ("otto", "owner")]);
    k.changes("otto", "rbac.remove_member('olga', 'global')");
    k.fails("otto", "SELECT rbac.remove_member('otto', 'global')", INVARIANT);
    k.fails("otto", "SELECT rbac.set_role('otto', 'admin', 'global')", INVARIANT);
}

#[test]
fn with_no_owner_the_first_admin_is_promoted() {
    let mut k = older_installation(&[("uma", "user"), ("zoe", "admin"), ("amir", "admin")]);
    k.fails("zoe", PROMOTE, DENIED);
    k.app.fails(PROMOTE, DENIED);
    assert!(k.system().is(PROMOTE));
    assert_eq!(k.rows("zoe", BINDINGS), ["amir|admin|f", "uma|user|f", "zoe|owner|t"]);
}

#[test]
fn the_oldest_owner_becomes_the_initial_one_once() {
    let mut k = older_installation(&[("amir", "admin"), ("zoe", "owner"), ("otto", "owner")]);
    assert!(k.system().is(PROMOTE));
    assert!(!k.system().is(PROMOTE));
    assert_eq!(k.rows("otto", BINDINGS), ["amir|admin|f", "otto|owner|f", "zoe|owner|t"]);
    k.fails("otto", "SELECT rbac.remove_member('zoe', 'global')", INVARIANT);
}

#[test]
fn the_audit_log_shows_own_actions_all_but_owners_or_all() {
    let mut k = load();
    for user in TEAM {
        k.changes(user, "rbac.log_event('sign_in', 'global')");
    }
    let actors = "SELECT DISTINCT actor FROM rbac.audit_log WHERE actor IS NOT NULL ORDER BY 1";
    assert_eq!(k.rows("uma", "SELECT actor FROM rbac.audit_log"), ["uma"]);
    assert_eq!(k.rows("amir", actors), ["amir", "ugo", "uma"]);
    assert_eq!(k.rows("otto", actors), ["amir", "olga", "ugo", "uma"]);
}

#[test]
fn an_owner_always_reaches_the_admin_settings() {
    let mut k = load();
    k.rows("otto", "UPDATE users SET locked = true, must_change_password = true WHERE id = 'olga'");
    let state = "SELECT value, mfa_enabled FROM security_settings, accounts WHERE name = 'enforce_mfa' AND owner = 'olga'";
    assert_eq!(k.value("olga", state), "on|f");
    k.fails(
        "otto",
        "SELECT rbac.grant_role('olga', 'owner', 'global', expires_at => now() + '1 hour')",
        INVARIANT,
    );
    for sql in
        ["SELECT FROM settings", "UPDATE security_settings SET value = 'off'", "SELECT FROM master_key"]
    {
        assert_eq!(k.who_reaches(&TEAM, sql), ["olga"], "{sql}");
    }
}

#[test]
fn an_admin_cannot_lock_or_take_over_an_owners_account() {
    let mut k = load();
    for change in ["locked = true", "must_change_password = true", "email = 'amir@home.example'"] {
        let update = |user: &str| format!("UPDATE users SET {change} WHERE id = '{user}'");
        assert_eq!(k.who_reaches(&TEAM, &update("otto")), ["olga"], "{change}");
        assert_eq!(k.who_reaches(&TEAM, &update("uma")), ["olga", "amir"], "{change}");
    }
    assert!(!k.reaches("amir", "UPDATE accounts SET password_hash = 'example' WHERE owner = 'otto'"));
    k.changes("olga", "rbac.set_role('boss', 'owner', 'global')");
    assert_eq!(k.who_reaches(&TEAM, "INSERT INTO users VALUES ('boss', 'amir@home.example')"), ["olga"]);
}

#[test]
fn only_an_owner_deploys_the_master_key() {
    let mut k = load();
    for (table, place) in [
        ("deployments (public_key, host)", "web-02"),
        ("group_deployments (public_key, server_group)", "web"),
    ] {
        let deploy = |key: &str| format!("INSERT INTO {table} VALUES ('{key}', '{place}')");
        for key in ["ssh-ed25519 example-master", " ssh-ed25519  example-master amir@laptop"] {
            assert_eq!(k.who_reaches(&TEAM, &deploy(key)), ["olga"], "{key}");
        }
        assert_eq!(k.who_reaches(&TEAM, &deploy("ssh-ed25519 example-uma")), ["olga", "amir"]);
        k.rows(
            "amir",
            &format!("SELECT rbac.act_as('amir', seal => true); {}", deploy("ssh-ed25519 example-uma")),
        );
    }
}

#[test]
fn the_oldest_by_id_is_2_and_not_10() {
    for role in ["owner", "admin"] {
        let mut k = older_installation(&[("10", role), ("2", role)]);
        assert!(k.system().is(PROMOTE));
        assert_eq!(k.rows("2", BINDINGS), [format!("10|{role}|f"), "2|owner|t".to_owned()]);
    }
}

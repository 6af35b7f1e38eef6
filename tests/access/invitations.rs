use crate::fixture::{App, model_with, says};

const INVITE: &str = "SELECT rbac.invite('new@example.com', 'editor', 'org/1')";

fn accept(token: &str) -> String {
    format!("SELECT rbac.accept_invitation('{token}')")
}

#[test]
fn an_invitation_works_once_and_resending_voids_the_old_token() {
    let mut t = App::new();
    t.fails("ed", INVITE, "42501");
    let first = t.value("adam", INVITE);
    assert_eq!(
        t.value("adam", "SELECT email, role, expires_at - created_at FROM rbac.invitations"),
        "new@example.com|editor|7 days"
    );
    let second = t.value("ada", "SELECT rbac.resend_invitation(id) FROM rbac.invitations");
    t.fails("new", &accept(&first), "28000");
    t.app.fails(&accept(&second), "42501");
    t.app.fails(&format!("SELECT rbac.act_as_key('{second}')"), "28000");
    t.run("new", &accept(&second));
    t.fails("other", &accept(&second), "28000");
    assert!(t.can("new", "note.update", "org/1") && !t.can("other", "note.read", "org/1"));
}

#[test]
fn the_inviters_authority_is_checked_again_on_acceptance() {
    let mut t = App::new();
    let token = t.value("adam", INVITE);
    says(t.fails("olga", &accept(&token), "42501"), "The inviter may not");
    t.root.run("SELECT rbac.set_role('adam', 'editor', 'org/1')");
    says(t.fails("new", &accept(&token), "42501"), "The inviter may not");
    let token = t.value("ada", "SELECT rbac.resend_invitation(id) FROM rbac.invitations");
    t.run("new", &accept(&token));
}

#[test]
fn a_revoked_or_expired_invitation_is_a_wrong_token() {
    let mut t = App::with_model(&model_with("rules:\n", "rules:\n  invitation_ttl: 1 ms\n"));
    let expired = t.value("adam", INVITE);
    t.root.run("SELECT pg_sleep_until(expires_at) FROM rbac.invitations");
    t.fails("new", &accept(&expired), "28000");
    let revoke =
        format!("SELECT rbac.revoke_invitation('{}')", t.value("adam", "SELECT id FROM rbac.invitations"));
    assert!(!t.fails("zoe", &revoke, "42501").to_string().contains("org/1"));
    assert_eq!([t.value("ada", &revoke), t.value("ada", &revoke)], ["t", "f"]);
    t.fails("ada", &revoke.replace("revoke", "resend"), "42704");
}

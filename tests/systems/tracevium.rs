//! Tracevium's rules beyond its matrix.

use crate::example::{BAD_TOKEN, DENIED, Example, INVARIANT};
use crate::support::wait_until;

const TEAM: [&str; 4] = ["olivia", "adam", "dana", "victor"];
const ROSTER: &str = "SELECT user_id, role FROM members WHERE org_id = 1 ORDER BY user_id";
const INVITE: &str = "SELECT rbac.invite('nina@acme.example', 'developer', 'org/1')";

fn load() -> Example {
    Example::load("tracevium")
}

/// The two ways to change a role: the function, and the app's own table.
fn role_changes(user: &str, role: &str) -> [String; 2] {
    [
        format!("SELECT rbac.set_role('{user}', '{role}', 'org/1')"),
        format!("UPDATE members SET role = '{role}' WHERE org_id = 1 AND user_id = '{user}'"),
    ]
}

fn removals(user: &str) -> [String; 2] {
    [
        format!("SELECT rbac.remove_member('{user}', 'org/1')"),
        format!("DELETE FROM members WHERE org_id = 1 AND user_id = '{user}'"),
    ]
}

fn accept(token: &str) -> String {
    format!("SELECT rbac.accept_invitation('{token}')")
}

#[test]
fn a_member_has_one_role_in_each_organisation() {
    let mut t = load();
    t.fails("adam", "INSERT INTO members VALUES (1, 'victor', 'developer')", "23505");
    t.fails("adam", "SELECT rbac.grant_role('victor', 'developer', 'org/1')", INVARIANT);
    t.changes("adam", "rbac.set_role('victor', 'developer', 'org/1')");
    t.changes("grace", "rbac.grant_role('victor', 'viewer', 'org/2')");
    assert_eq!(
        t.rows("victor", "SELECT org_id, role FROM members WHERE user_id = 'victor' ORDER BY 1"),
        ["1|developer", "2|viewer"]
    );
}

#[test]
fn an_organisation_has_exactly_one_owner() {
    let mut t = load();
    for sql in role_changes("adam", "owner").iter().chain(&removals("olivia")) {
        t.fails("olivia", sql, INVARIANT);
    }
    t.system().fails("SELECT rbac.set_role('olivia', 'admin', 'org/1')", INVARIANT);
}

#[test]
fn whoever_creates_an_organisation_owns_it() {
    let mut t = load();
    let id = t.value("nina", "INSERT INTO orgs (name) VALUES ('Initech') RETURNING id");
    assert_eq!(t.rows("nina", "SELECT * FROM members"), [format!("{id}|nina|owner")]);
    assert!(!t.can("olivia", "org.view", &format!("org/{id}")));
    t.app.fails("INSERT INTO orgs (name) VALUES ('Nobody')", DENIED);
}

#[test]
fn only_the_owner_transfers_ownership() {
    let mut t = load();
    let transfer = "rbac.transfer_role('owner', 'dana', 'org/1', 'admin')";
    t.fails("adam", &format!("SELECT {transfer}"), DENIED);
    t.changes("olivia", transfer);
    assert_eq!(
        t.rows("victor", ROSTER),
        ["adam|admin", "amara|admin", "dana|owner", "olivia|admin", "victor|viewer"]
    );
    assert_eq!(t.who_reaches(&TEAM, "SELECT FROM subscriptions WHERE org_id = 1"), ["dana"]);
}

#[test]
fn roles_change_only_below_ones_own_level_and_never_to_owner() {
    let mut t = load();
    for (actor, member, role) in
        [("adam", "victor", "admin"), ("adam", "dana", "viewer"), ("olivia", "adam", "viewer")]
    {
        for sql in role_changes(member, role) {
            assert!(t.reaches(actor, &sql), "{actor}: {sql}");
        }
    }
    for (member, role) in
        [("dana", "owner"), ("adam", "owner"), ("adam", "viewer"), ("amara", "viewer"), ("olivia", "admin")]
    {
        for sql in role_changes(member, role) {
            t.fails("adam", &sql, DENIED);
        }
    }
}

#[test]
fn owners_and_admins_remove_anyone_but_the_owner() {
    let mut t = load();
    for sql in removals("amara") {
        assert_eq!(t.who_reaches(&TEAM, &sql), ["olivia", "adam"], "{sql}");
    }
    for sql in removals("olivia") {
        t.fails("adam", &sql, DENIED);
    }
}

#[test]
fn a_change_or_removal_reaches_the_next_statement_of_an_open_transaction() {
    let mut t = load();
    let (edit, read) =
        ("UPDATE endpoints SET url = url RETURNING id", "SELECT count(*) FROM incidents WHERE org_id = 1");
    t.db.connect("app").as_user("dana", |dana| {
        assert_eq!(dana.rows(edit).len(), 2);
        t.changes("adam", "rbac.set_role('dana', 'viewer', 'org/1')");
        assert_eq!(dana.rows(edit).len(), 0);
        assert_eq!(dana.value(read), "2");
        t.changes("adam", "rbac.remove_member('dana', 'org/1')");
        assert_eq!(dana.value(read), "0");
    });
}

#[test]
fn a_removed_members_notes_and_audit_entries_stay() {
    let mut t = load();
    t.rows("amara", "INSERT INTO incident_notes (org_id, incident_id, body) VALUES (1, 1, 'Rolled back.')");
    t.changes("amara", "rbac.set_role('victor', 'developer', 'org/1')");
    t.changes("adam", "rbac.remove_member('amara', 'org/1')");
    assert_eq!(t.rows("victor", "SELECT body FROM incident_notes WHERE author = 'amara'"), ["Rolled back."]);
    let history = "SELECT actor, action, target FROM rbac.audit_log WHERE actor IS NOT NULL";
    assert_eq!(t.rows("olivia", history), ["adam|remove_member|amara", "amara|set_role|victor"]);
    assert_eq!(t.who_reaches(&["amara", "grace"], history), [""; 0]);
}

#[test]
fn an_invitation_lasts_seven_days_works_once_and_its_role_can_change() {
    let mut t = load();
    assert_eq!(t.who_reaches(&TEAM, INVITE), ["olivia", "adam"]);
    t.fails("adam", &INVITE.replace("developer", "owner"), DENIED);
    let token = t.value("adam", INVITE);
    assert_eq!(t.value("adam", "SELECT expires_at - created_at FROM rbac.invitations"), "7 days");
    assert!(!t.can("nina", "project.view", "org/1"));
    assert_eq!(t.value("nina", &accept(&token)), "t");
    assert!(t.rows("nina", ROSTER).contains(&"nina|developer".to_owned()));
    t.fails("noel", &accept(&token), BAD_TOKEN);
    t.changes("adam", "rbac.set_role('nina', 'viewer', 'org/1')");
}

#[test]
fn an_expired_invitation_is_refused_until_it_is_resent() {
    let mut t = load();
    let set_ttl = |t: &Example, ttl: &str| {
        let rules = format!("(rbac.export()->'rules') || '{{\"invitation_ttl\": \"{ttl}\"}}'");
        t.system().run(&format!("SELECT rbac.apply(jsonb_set(rbac.export(), '{{rules}}', {rules}))"));
    };
    set_ttl(&t, "1 second");
    let old = t.value("adam", INVITE);
    set_ttl(&t, "7 days");
    wait_until("it expires", || t.value("adam", "SELECT expires_at < now() FROM rbac.invitations") == "t");
    t.fails("nina", &accept(&old), BAD_TOKEN);

    let resend =
        format!("SELECT rbac.resend_invitation('{}')", t.value("adam", "SELECT id FROM rbac.invitations"));
    t.fails("dana", &resend, DENIED);
    let new = t.value("adam", &resend);
    t.fails("nina", &accept(&old), BAD_TOKEN);
    assert_eq!(t.value("nina", &accept(&new)), "t");
}

#[test]
fn a_developer_acknowledges_an_incident_and_changes_nothing_else_in_it() {
    let mut t = load();
    t.fails("dana", "UPDATE incidents SET acknowledged = true, title = 'Fine' WHERE id = 1", DENIED);
    assert_eq!(t.rows("dana", "UPDATE incidents SET acknowledged = true RETURNING org_id"), ["1", "1"]);
    assert!(!t.reaches("victor", "UPDATE incidents SET acknowledged = false"));
}

#[test]
fn a_note_is_signed_by_its_author() {
    let mut t = load();
    let note =
        "INSERT INTO incident_notes (org_id, incident_id, body) VALUES (1, 1, 'On it.') RETURNING author";
    assert_eq!(t.value("dana", note), "dana");
    t.fails(
        "dana",
        "INSERT INTO incident_notes (org_id, incident_id, author, body) VALUES (1, 1, 'adam', '')",
        DENIED,
    );
}

#[test]
fn only_admins_see_the_signing_secret_beside_a_project() {
    let mut t = load();
    let sql = "SELECT name, secret FROM projects p LEFT JOIN signing_secrets s ON project_id = id WHERE p.org_id = 1";
    assert_eq!(t.value("adam", sql), "Storefront|example-secret-acme");
    assert_eq!(t.value("dana", sql), "Storefront|NULL");
}

#[test]
fn a_developer_creates_and_edits_webhooks_and_deletes_none() {
    let mut t = load();
    let create = "INSERT INTO webhooks (org_id, project_id, forward_to) VALUES (1, 1, 'https://new.example')";
    assert_eq!(t.who_reaches(&TEAM, "SELECT FROM webhooks"), TEAM);
    assert_eq!(t.who_reaches(&TEAM, create), TEAM[..3]);
    assert_eq!(t.who_reaches(&TEAM, "UPDATE webhooks SET forward_to = 'https://new.example'"), TEAM[..3]);
    assert_eq!(t.who_reaches(&TEAM, "DELETE FROM webhooks"), TEAM[..2]);
}

#[test]
fn a_viewer_has_only_permissions_to_view() {
    let permissions = load().rows("victor", "SELECT rbac.my_permissions('org/1')");
    assert!(permissions.contains(&"status_page.view".to_owned()));
    assert!(permissions.iter().all(|permission| permission.ends_with(".view")), "{permissions:?}");
}

#[test]
fn a_developer_cannot_delete_an_endpoint_by_moving_it() {
    let mut t = load();
    let away = |t: &mut Example, user: &str| {
        let org = t.value(user, "INSERT INTO orgs (name) VALUES ('Mine') RETURNING id");
        let project =
            t.value(user, &format!("INSERT INTO projects (org_id, name) VALUES ({org}, 'Bin') RETURNING id"));
        format!(
            "UPDATE endpoints SET (org_id, project_id) = ({org}, {project}) WHERE url = 'https://new.example'"
        )
    };
    t.rows("dana", "INSERT INTO endpoints (org_id, project_id, url) VALUES (1, 1, 'https://new.example')");
    let (by_developer, by_admin) = (away(&mut t, "dana"), away(&mut t, "adam"));
    let error = t.fails("dana", &by_developer, DENIED);
    assert!(error.detail().unwrap().contains("endpoint.delete"), "{error}");
    assert!(t.reaches("adam", &by_admin));
}

#[test]
fn ownership_goes_only_to_a_real_member() {
    let mut t = load();
    let transfer = |to: &str| format!("SELECT rbac.transfer_role('owner', '{to}', 'org/1', 'admin')");
    t.changes("olivia", "rbac.grant_role('ghost', 'admin', 'org/1')");
    for nobody in ["typo", "ghost", "grace"] {
        t.fails("olivia", &transfer(nobody), INVARIANT);
    }
    t.fails("olivia", "UPDATE members SET user_id = 'grace' WHERE org_id = 1 AND role = 'owner'", INVARIANT);
    let swap = "UPDATE members SET role = CASE role WHEN 'owner' THEN 'admin' ELSE 'owner' END::member_role
                WHERE org_id = 1 AND user_id IN ('olivia', 'ghost')";
    assert!(!t.reaches("olivia", swap));
    assert!(t.reaches("olivia", &transfer("victor")));
}

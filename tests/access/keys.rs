use crate::fixture::{App, NOTES, says};
use crate::support::Conn;

fn with_key<T>(connection: &mut Conn, token: &str, body: impl FnOnce(&mut Conn) -> T) -> T {
    connection.run(&format!("BEGIN; SELECT rbac.act_as_key('{token}')"));
    let result = body(connection);
    connection.run("COMMIT");
    result
}

#[test]
fn a_key_has_its_creators_current_rights_cut_to_its_limits() {
    let mut t = App::new();
    t.root.run("SELECT rbac.grant_role('ed', 'editor', 'org/2'); GRANT SELECT ON notes TO stranger");
    let token = t.value("ed", "SELECT rbac.create_key('ci', 'org/1', '{*.read,note.pin}')");
    let mut stranger = t.db.connect("stranger");
    let asks = "SELECT rbac.can('project.read', 'project/11'), rbac.can('note.update', 'org/1'), rbac.can('note.pin', 'org/1'), rbac.has_role('viewer', 'org/1')";
    with_key(&mut stranger, &token, |key| {
        assert_eq!((key.rows(NOTES).len(), key.rows(asks)), (3, vec!["t|f|f|f".to_owned()]));
        assert_eq!(key.value("SELECT rbac.current_user_id()"), "ed");
        t.root.run("SELECT rbac.set_role('ed', 'pinner', 'org/1')");
        assert_eq!(key.rows(asks), ["t|f|t|f"]);
        t.root.run("SELECT rbac.revoke_role('ed', 'pinner', 'org/1')");
        assert!(key.rows(NOTES).is_empty());
    });
}

#[test]
fn a_key_below_its_creators_scope_stays_there() {
    let mut t = App::new();
    let token = t.value("olga", "SELECT rbac.create_key('ci', 'project/11')");
    with_key(&mut t.app, &token, |key| {
        assert_eq!((key.rows("SELECT id FROM projects"), key.rows(NOTES).len()), (vec!["11".to_owned()], 0));
        key.fails("SELECT rbac.grant_role('x', 'viewer', 'org/1')", "42501");
        key.fails("INSERT INTO orgs VALUES (3)", "42501");
        key.fails("SELECT rbac.create_key('more', 'project/11')", "42501");
        key.run("SELECT rbac.grant_role('x', 'viewer', 'project/11')");
    });
}

#[test]
fn a_limited_key_hands_out_no_more_than_it_has() {
    let mut t = App::new();
    let token =
        t.value("adam", "SELECT rbac.create_key('hr', 'org/1', '{member.manage,*.read}', now() + '1 day')");
    with_key(&mut t.app, &token, |key| {
        says(
            key.fails("SELECT rbac.grant_role('x', 'editor', 'org/1', expires_at => now())", "42501"),
            "note.update",
        );
        says(key.fails("SELECT rbac.grant_role('x', 'viewer', 'org/1')", "42501"), "note.read after");
        key.run("SELECT rbac.grant_role('x', 'viewer', 'org/1', expires_at => now() + '1 hour')");
    });
}

#[test]
fn wrong_expired_and_revoked_tokens_get_one_answer_and_no_token_is_stored() {
    let mut t = App::new();
    let [live, expired] = ["NULL", "now()"]
        .map(|expiry| t.value("ed", &format!("SELECT rbac.create_key('k', 'org/1', NULL, {expiry})")));
    assert!(live.starts_with("rbac_key_") && live.len() == 9 + 64);
    let everything = "SELECT (SELECT json_agg(k) FROM rbac_internal.keys k)::text || (SELECT json_agg(a) FROM rbac_internal.audit a)::text";
    assert!(!t.root.value(everything).contains(&live[9..]));
    let revoke = format!(
        "SELECT rbac.revoke_key('{}')",
        t.value("ed", "SELECT id FROM rbac.api_keys WHERE expires_at IS NULL")
    );
    for user in ["vic", "zoe"] {
        assert!(!t.fails(user, &revoke, "42501").to_string().contains("org/1"));
    }
    with_key(&mut t.db.connect("app"), &live, |key| {
        assert_eq!(key.rows(NOTES).len(), 3);
        assert_eq!([t.value("ed", &revoke), t.value("ed", &revoke)], ["t", "f"]);
        assert_eq!((key.rows(NOTES).len(), key.value("SELECT rbac.current_user_id()")), (0, "NULL".into()));
    });
    for token in [format!("'{live}'"), format!("'{expired}'"), "'x'".into(), "NULL".into()] {
        let error = t.app.fails(&format!("SELECT rbac.act_as_key({token})"), "28000");
        assert_eq!(
            error.to_string(),
            "ERROR: invalid token\nDETAIL: The token is wrong, has expired or was revoked."
        );
    }
}

#[test]
fn creating_a_key_needs_the_keys_permission_and_real_limits() {
    let mut t = App::new();
    t.fails("vic", "SELECT rbac.create_key('k', 'org/1')", "42501");
    t.fails("ed", "SELECT rbac.create_key('k', 'global')", "42501");
    t.fails("ed", "SELECT rbac.create_key('k', 'org/1', '{}')", "22023");
    t.fails("ed", "SELECT rbac.create_key('k', 'org/1', '{note.nope}')", "42704");
    t.root.fails("SELECT rbac.create_key('k', 'org/1')", "42501");
    let token = t.value("ed", "SELECT rbac.create_key('k', 'project/11')");
    t.run("adam", "SELECT rbac.remove_member('ed', 'org/1')");
    t.app.fails(&format!("SELECT rbac.act_as_key('{token}')"), "28000");
}

use crate::fixture::{App, model_with, says};
use crate::support::Cluster;

#[test]
fn a_change_is_logged_with_its_actor_and_outlives_members_and_scopes() {
    let mut t = App::new();
    t.run("adam", "SELECT rbac.set_role('adam', 'editor', 'org/1', reason => 'stepping down')");
    t.run("olga", "SELECT rbac.set_role('adam', 'editor', 'org/1')");
    t.app.run("BEGIN; SELECT rbac.act_as('olga'); SELECT rbac.remove_member('ed', 'org/1'); ROLLBACK");
    let newest = "SELECT actor, actor_role, action, scope, target, before -> 'bindings', after -> 'bindings', reason FROM rbac.audit_log WHERE actor = 'adam' OR actor = 'olga' ORDER BY at LIMIT 1";
    let entry = r#"adam|admin|set_role|org/1|adam|[{"role": "admin", "by_system": true}]|[{"role": "editor"}]|stepping down"#;
    assert_eq!([t.value("olga", newest), t.value("zoe", newest), t.value("ed", newest)], [entry, "", ""]);
    assert_eq!(t.value("olga", "SELECT count(actor) FROM rbac.audit_log"), "1");
    t.run("olga", "DELETE FROM projects WHERE id = 11");
    assert_eq!(t.value("ada", "SELECT action, scope FROM rbac.audit_log LIMIT 1"), "drop_scope|project/11");
    t.root.run("DELETE FROM orgs WHERE id = 1");
    assert_eq!(t.root.rows(newest), [entry]);
}

#[test]
fn selectors_on_the_audit_permission_pick_the_entries() {
    let role = "roles:\n  watcher: {permissions: [{permission: audit.read, selector: 'actor_role!=owner,action=login'}]}\n";
    let mut t = App::with_model(&model_with("roles:\n", role));
    t.root.run("SELECT rbac.grant_role('wes', 'watcher', 'org/1')");
    for user in ["olga", "ed"] {
        t.run(user, "SELECT rbac.log_event('login', 'project/11'), rbac.log_event('logout', 'org/1')");
    }
    assert_eq!(t.value("wes", "SELECT actor, action FROM rbac.audit_log"), "ed|login");
}

#[test]
fn sensitive_keys_read_filtered_and_no_condition_can_probe_them() {
    let mut t = App::with_model(&model_with("rules:\n", "rules:\n  sensitive_keys: [card_number]\n"));
    t.app.run(r#"SELECT rbac.log_event('pay', 'org/1', '{"n": 1, "deep": [{"ipAddress": "192.0.2.1", "CardNumber": 4}]}')"#);
    let details = "SELECT details FROM rbac.audit_log WHERE action = 'pay'";
    assert_eq!(
        t.value("adam", details),
        r#"{"n": 1, "deep": [{"ipAddress": "[FILTERED]", "CardNumber": "[FILTERED]"}]}"#
    );
    let probe = "SELECT count(*) FROM rbac.audit_log WHERE details::text LIKE '%192.0%' OR details @> '{\"deep\": [{\"CardNumber\": 4}]}'";
    assert_eq!([t.value("adam", probe), t.value("olga", probe)], ["0", "1"]);
}

#[test]
fn events_need_a_trusted_login_and_cannot_pose_as_ours() {
    let mut t = App::new();
    t.db.connect("stranger").fails("SELECT rbac.log_event('login', 'org/1')", "42501");
    says(t.app.fails("SELECT rbac.log_event(' Grant_Role', 'org/1')", "22023"), "reserved");
    t.app.fails("SELECT rbac.log_event('login', NULL)", "22023");
    t.app.fails("SELECT rbac.log_event('login', 'org/9')", "42704");
    t.app.fails(
        "SELECT rbac.log_event('login', 'org/1', (repeat('[', 99) || repeat(']', 99))::jsonb)",
        "54000",
    );
}

#[test]
fn the_log_is_append_only_but_for_pruning_which_is_logged() {
    let mut t = App::new();
    for statement in [
        "DELETE FROM rbac_internal.audit",
        "UPDATE rbac_internal.audit SET actor = 'x'",
        "TRUNCATE rbac_internal.audit",
    ] {
        says(t.root.fails(statement, "42501"), "append-only");
    }
    t.fails("olga", "SELECT rbac.prune_audit(now())", "42501");
    t.app.run("SELECT rbac.log_event('kept', 'org/1')");
    assert!(t.root.is("SELECT rbac.prune_audit(at) FROM rbac.audit_log WHERE action = 'kept'"));
    assert_eq!(t.root.rows("SELECT action FROM rbac.audit_log"), ["prune_audit", "kept"]);
}

#[test]
fn a_refusal_reaches_the_server_log_also_when_it_is_caught() {
    let cluster = Cluster::new();
    let db = cluster.db();
    db.root().run("SELECT rbac.apply('{permissions: {}, roles: {r: {}}}'), rbac.trust('app', 'app')");
    let caught = "DO $$ BEGIN PERFORM rbac.grant_role('mal', 'r', 'global'); EXCEPTION WHEN insufficient_privilege THEN END $$";
    db.connect("app").as_user("mal", |app| app.run(caught));
    assert!(
        cluster.log().contains("pg_rbac refused grant_role by user \"mal\" as database role \"app\""),
        "{}",
        cluster.log()
    );
}

#[test]
fn an_index_that_direct_writes_cannot_keep_up_is_an_error_and_a_plain_one_is_kept() {
    let mut t = App::new();
    let grant = "SELECT rbac.grant_role('new', 'viewer', 'org/1')";
    for index in ["(lower(actor))", "(at) WHERE action = 'x'"] {
        t.root.run(&format!("CREATE INDEX extra ON rbac_internal.audit {index}"));
        says(t.root.fails(grant, "55000"), "rbac_internal.audit");
        t.root.run("DROP INDEX rbac_internal.extra");
    }
    t.root.run(&format!("CREATE INDEX ON rbac_internal.audit (target); {grant}; SET enable_seqscan = off"));
    assert_eq!(t.root.value("SELECT count(*) FROM rbac_internal.audit WHERE target = 'new'"), "1");
}

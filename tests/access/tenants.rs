//! No tenant can affect another's users, its locks, or the operator's deploy.

use crate::fixture::{App, MODEL, NOTES, apply, model_with, says};

fn with_users() -> App {
    let mut t = App::new();
    t.root.run(
        "CREATE TABLE users AS SELECT unnest('{olga,adam,ada,ed,vic,zoe,sam,newhire}'::text[]) id;
         GRANT ALL ON users TO app; SELECT rbac.track_users('users'), rbac.sync_user('sam', 'org/1')",
    );
    t
}

#[test]
fn another_tenant_cannot_keep_a_user_from_being_deleted() {
    let mut t = with_users();
    for expiry in ["NULL", "'2000-01-01'"] {
        t.fails(
            "zoe",
            &format!("SELECT rbac.grant_role('sam', 'viewer', 'org/2', expires_at => {expiry})"),
            "23514",
        );
    }
    t.run("zoe", "SELECT rbac.grant_role('vic', 'viewer', 'org/2', expires_at => '2000-01-01')");
    assert_eq!(t.value("olga", "DELETE FROM users WHERE id IN ('sam', 'vic') RETURNING 1"), "1 1");
    assert_eq!(t.roles_at("org/2"), "zoe:owner");
    t.fails("zoe", "DELETE FROM users WHERE id = 'ed'", "42501");
}

#[test]
fn a_sign_in_can_evict_a_user_from_a_strangers_org() {
    let mut t = with_users();
    t.fails("zoe", "SELECT rbac.transfer_role('owner', 'nobody', 'org/2')", "23514");
    t.run("zoe", "SELECT rbac.create_group('g', 'org/2'), rbac.add_to_group('newhire', 'g', 'org/2')");
    t.run("zoe", "SELECT rbac.transfer_role('owner', 'newhire', 'org/2')");
    t.run("newhire", "SELECT rbac.create_key('k', 'org/2')");
    t.run("olga", "SELECT rbac.grant_role('newhire', 'viewer', 'project/11')");
    says(t.app.fails("SELECT rbac.sync_user('newhire', 'org/1')", "23514"), "evict => true");
    let evict = "SELECT rbac.sync_user('newhire', 'org/1', evict => true)";
    t.fails("olga", evict, "42501");
    assert_eq!([t.app.is(evict), t.app.is(evict)], [true, false]);
    let held = "SELECT scope FROM rbac.bindings UNION ALL SELECT scope FROM rbac.group_members UNION ALL SELECT scope FROM rbac.api_keys";
    assert_eq!(t.value("newhire", held), "project/11");
    assert_eq!(t.root.rows("SELECT problem FROM rbac.doctor() WHERE problem ~ 'holders'").len(), 1);
}

#[test]
fn a_deleted_user_gains_no_implicit_role_that_is_added_later() {
    let mut t = with_users();
    t.root.run("DELETE FROM users WHERE id IN ('vic', 'newhire')");
    t.root.run(&apply(&model_with(
        "roles:\n",
        "roles:\n  all: {implicit: true, at: [global], permissions: [note.read]}\n",
    )));
    assert_eq!([t.notes("vic"), t.notes("newhire"), t.notes("ed")], ["", "", "1 2 3 4"]);
    let why = t.value("vic", "SELECT rbac.explain('note.read', 'org/1')");
    assert!(why.contains("removed"), "{why}");
    t.root.run("INSERT INTO users VALUES ('vic')");
    assert_eq!(t.notes("vic"), "1 2 3 4");
}

#[test]
fn a_new_model_role_takes_a_name_from_the_tenants_who_had_it() {
    let mut t = App::new();
    t.run(
        "zoe",
        r#"SELECT rbac.create_role('Billing', 'org/2', '["note.read"]'), rbac.create_role('billing-2', 'org/2', '[]'),
                  rbac.create_role('heir', 'org/2', '[]', '{billing}'), rbac.grant_role('x', 'billing', 'org/2'),
                  rbac.grant_role('y', 'heir', 'org/2')"#,
    );
    let token = t.value("zoe", "SELECT rbac.invite('z@example.com', 'billing', 'org/2')");
    let deploy = apply(&model_with("roles:\n", "roles:\n  billing: {permissions: ['*']}\n"));
    let planned = t.root.rows(&deploy.replace("')", "', dry_run => true)"));
    assert!(t.roles_at("org/2").contains("x:Billing "));
    let done = t.root.rows(&deploy);
    assert_eq!(planned, done);
    assert!(done.iter().any(|line| line.contains("Billing-3") && line.contains("org/2")), "{done:?}");
    t.run("z", &format!("SELECT rbac.accept_invitation('{token}')"));
    assert_eq!(t.roles_at("org/2"), "x:Billing-3 y:heir z:Billing-3 zoe:owner");
    for user in ["x", "y", "z"] {
        assert_eq!(t.value(user, "SELECT rbac.my_permissions('org/2')"), "note.read");
    }
    assert_ne!(
        t.value(
            "zoe",
            "SELECT count(*) FROM rbac.audit_log WHERE action = 'apply' AND after::text ~ 'Billing-3'"
        ),
        "0"
    );

    t.root.run("SELECT rbac.rename_role('pinner', 'heir')");
    assert_eq!([t.value("y", "SELECT role FROM rbac.bindings"), t.notes("y")], ["heir-2", "4"]);
}

#[test]
fn an_invitation_that_a_tenant_has_spoiled_stops_no_deploy() {
    let mut t = App::with_model(&model_with("pinner: {", "pinner: {at: [org], "));
    t.run("zoe", "SELECT rbac.create_role('own', 'org/2', '[]', '{viewer}'), rbac.invite('x@example.com', 'own', 'project/21')");
    let with_viewer =
        |key: &str| format!("SELECT rbac.apply(jsonb_set(rbac.export(), '{{roles,viewer,{key}))");
    says(t.root.fails(&with_viewer("at}', '[\"org\"]'"), "2BP01"), "x@example.com");
    t.run("zoe", "SELECT rbac.alter_role('own', 'org/2', '[]', '{pinner}')");
    assert_eq!(t.root.rows(&with_viewer("description}', '\"Reads.\"'")).len(), 1);
}

#[test]
fn a_tenants_long_chain_of_roles_does_not_keep_the_model_from_growing() {
    let mut t = App::new();
    let chain = |from: i32, to: i32| {
        format!(
            "SELECT rbac.create_role('r' || n, 'org/2', '[]', ARRAY[CASE n WHEN 0 THEN 'editor' ELSE 'r' || n - 1 END])
             FROM generate_series({from}, {to}) n"
        )
    };
    t.run("zoe", &format!("{}; SELECT rbac.grant_role('x', 'r32', 'org/2')", chain(0, 32)));
    t.fails("zoe", &chain(33, 33), "54000");
    t.root.run(&apply(&model_with("  viewer: {", "  base: {}\n  viewer: {inherits: [base], ")));
    assert_eq!(t.notes("x"), "4");
}

#[test]
fn a_renamed_role_fits_the_tracked_column() {
    let mut t = App::new();
    t.root.run(
        "CREATE TABLE members (project_id bigint, user_id text, role varchar(16));
         SELECT rbac.track_members('members', 'user_id', 'role', 'project', 'project_id')",
    );
    t.run("zoe", "SELECT rbac.create_role('billing_manager', 'org/2', '[]'), rbac.grant_role('x', 'billing_manager', 'project/21')");
    t.root.run(&apply(&model_with("roles:\n", "roles:\n  billing_manager: {permissions: ['*']}\n")));
    assert_eq!(
        [t.root.value("SELECT role FROM members"), t.roles_at("project/21")],
        ["billing_manage-2", "x:billing_manage-2"]
    );
}

#[test]
fn a_global_group_that_meets_a_tenants_namesake_says_where() {
    let mut t = App::new();
    t.run("zoe", "SELECT rbac.create_group('staff', 'org/2')");
    says(t.root.fails("SELECT rbac.create_group('staff', 'global')", "22023"), "org/2");
}

#[test]
fn a_role_of_another_tenant_is_not_held_and_is_no_error() {
    let mut t = App::new();
    t.root.run("SELECT rbac.create_role('clerk', s, '[]') FROM unnest('{org/1,org/2}'::text[]) s; SELECT rbac.grant_role('x', 'clerk', 'org/1')");
    let held = "SELECT rbac.has_role('clerk', s) FROM unnest('{org/1,org/2,project/21,org/9}'::text[]) s";
    assert_eq!(t.value("x", held), "t f f f");
    t.fails("x", "SELECT rbac.has_role('clrek', 'org/1')", "42704");
}

#[test]
fn a_stranger_takes_no_lock_of_a_tenant() {
    let mut t = App::with_model(MODEL);
    t.root.run("SELECT rbac.untrack('orgs')");
    let mut olga = t.db.connect("app");
    olga.run("SET lock_timeout = '10s'; BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT rbac.act_as('olga')");
    assert_eq!(t.value("nobody", "SELECT rbac.create_scope('org/1')"), "f");
    t.app.run("BEGIN; SELECT rbac.act_as('nobody')");
    t.app.run("SELECT rbac.create_scope('org/1'), rbac.remove_member('nobody', 'org/1')");
    assert!(olga.is("SELECT rbac.grant_role('x', 'viewer', 'org/1')"));
}

/// How many rows of pg_rbac's tables a user's statement reads on a new connection, and what it returns.
fn cost(t: &App, user: &str, sql: &str) -> (usize, String) {
    const READ: &str = "SELECT sum(seq_tup_read + idx_tup_fetch) FROM pg_stat_xact_all_tables WHERE schemaname = 'rbac_internal'";
    t.db.connect("app").as_user(user, |app| {
        let rows = app.rows(sql).join(" ");
        (app.value(READ).parse().unwrap(), rows)
    })
}

#[test]
fn what_a_stranger_gives_a_user_is_not_read_in_the_users_own_tenant() {
    let mut t = App::new();
    let give = |t: &mut App, from: usize, to: usize| {
        t.run("zoe", &format!(
            "SELECT rbac.grant_role('olga', 'viewer', 'org/2', selector => 'id=' || i), rbac.create_group('g' || i, 'org/2'),
                    rbac.add_to_group('olga', 'g' || i, 'org/2') FROM generate_series({from}, {to}) i"
        ));
    };
    let work = [
        ("SELECT rbac.can('note.read', 'org/1')", "t"),
        ("SELECT id FROM notes WHERE org_id = 1 ORDER BY id", "1 2 3"),
        ("UPDATE notes SET body = '' WHERE id = 1 RETURNING id", "1"),
        ("SELECT rbac.grant_role('vic', 'viewer', 'org/1') IS NOT NULL", "t"),
    ];
    give(&mut t, 1, 1500);
    let before = work.map(|(sql, _)| cost(&t, "olga", sql).0);
    give(&mut t, 1501, 4500);
    for ((sql, expected), before) in work.into_iter().zip(before) {
        let (read, rows) = cost(&t, "olga", sql);
        assert_eq!(rows, expected);
        assert!(read <= before + before / 10, "{sql} read {before} rows, and now {read}");
    }
    t.root.run("SELECT rbac.grant_role('olga', 'viewer', 'org/2')");
    assert_eq!(t.notes("olga"), "1 2 3 4");

    t.root.run("SELECT rbac.grant_role('olga', 'author', 'global')");
    let token = t.value("olga", "SELECT rbac.create_key('k', 'org/1')");
    assert_eq!(t.app.rows(&format!("SELECT rbac.act_as_key('{token}'); {NOTES}")), ["olga", "1", "2", "3"]);
}

#[test]
fn another_tenants_changes_leave_what_is_cached_for_a_user_alone() {
    let mut t = App::new();
    t.run(
        "olga",
        r#"SELECT rbac.create_role('own', 'org/1', '["project.read", "note.create"]'), rbac.create_group('g', 'org/1'),
                  rbac.grant_group_role('g', 'own', 'org/1'), rbac.add_to_group('x', 'g', 'org/1')"#,
    );
    let token = t.value("x", "SELECT rbac.create_key('k', 'org/1')");
    let look = |t: &mut App| {
        let misses = "SELECT misses FROM rbac.cache_stats()";
        let before = t.app.value(misses);
        let mut seen = t.rows("x", "SELECT id FROM projects ORDER BY id");
        seen.extend(t.app.rows(&format!("SELECT rbac.act_as_key('{token}'); SELECT count(*) FROM projects")));
        (seen.join(" "), t.app.value(misses) == before)
    };
    look(&mut t);
    t.root.run(
        "SELECT rbac.create_role('own', 'org/2', '[]'), rbac.create_group('g', 'org/2'); INSERT INTO projects VALUES (22, 2)",
    );
    assert_eq!(look(&mut t), ("11 12 x 2".to_owned(), true));
    t.root.run("INSERT INTO projects VALUES (13, 1)");
    assert_eq!(look(&mut t), ("11 12 13 x 3".to_owned(), false));
    t.root.run("UPDATE projects SET org_id = 3 - org_id WHERE id IN (11, 22)");
    assert_eq!(look(&mut t).0, "12 13 22 x 3");
    t.root.run("SELECT rbac.alter_role('own', 'org/1', '[]')");
    assert_eq!(look(&mut t).0, "x 0");
}

#[test]
fn a_role_or_a_group_costs_no_more_in_a_tenant_of_many_scopes() {
    let mut t = App::new();
    let work = "SELECT rbac.create_group('g', 'org/1'), rbac.create_role('r', 'org/1', '[]'),
                       rbac.alter_role('r', 'org/1', '[]', '{viewer}'), rbac.drop_role('r', 'org/1'), rbac.drop_group('g', 'org/1')";
    let before = cost(&t, "olga", work).0;
    t.root.run("INSERT INTO projects SELECT n, 1 FROM generate_series(100, 1100) n");
    let after = cost(&t, "olga", work).0;
    assert!(after < before + 100, "it read {before} rows, and now {after}");
}

#[test]
fn a_name_below_is_found_however_many_other_tenants_have_it() {
    let mut t = App::new();
    t.root.run(
        "INSERT INTO projects SELECT n, 2 FROM generate_series(100, 200) n;
         SELECT rbac.create_group('g', 'project/' || id), rbac.create_role('r', 'project/' || id, '[]') FROM projects WHERE id > 11",
    );
    for call in ["create_group('g', 'org/1')", "create_role('R', 'org/1', '[]')"] {
        says(t.fails("olga", &format!("SELECT rbac.{call}"), "22023"), ": project/12.");
    }
    t.run("olga", "DELETE FROM projects WHERE id = 12");
    t.run("olga", "SELECT rbac.create_group('g', 'org/1'), rbac.create_role('R', 'org/1', '[]')");
}

#[test]
fn a_column_that_refuses_a_renamed_role_says_whose_it_is() {
    for (column, sqlstate) in [("text CHECK (role <> 'billing-2')", "23514"), ("names", "22P02")] {
        let mut t = App::new();
        t.root.run(&format!(
            "CREATE TYPE names AS ENUM ('viewer', 'billing'); CREATE TABLE members (project_id bigint, user_id text, role {column});
             SELECT rbac.track_members('members', 'user_id', 'role', 'project', 'project_id')"
        ));
        t.run("zoe", "SELECT rbac.create_role('billing', 'org/2', '[]'), rbac.grant_role('x', 'billing', 'project/21')");
        let refusal = t.root.fails(&apply(&model_with("roles:\n", "roles:\n  billing: {}\n")), sqlstate);
        let context = refusal.where_().unwrap_or_default();
        assert!(context.contains("\"billing\" of org/2") && context.contains("public.members"), "{context}");
        assert_eq!(t.roles_at("project/21"), "x:billing");
    }
}

#[test]
fn holding_very_much_is_no_authority_to_have_a_manifest_parsed() {
    let mut t = App::new();
    t.root.run("SELECT rbac.grant_role(u, 'viewer', 'org/2', selector => 'id=' || i) FROM generate_series(1, 2500) i, unnest('{vic,olga}'::text[]) u");
    let call = "SELECT rbac.apply_manifest('{' || repeat(' ', 300000))";
    t.fails("vic", call, "42501");
    t.fails("olga", call, "22023");
}

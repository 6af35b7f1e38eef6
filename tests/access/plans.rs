//! The shapes of plans. Times are the benchmark's business.

use crate::fixture::App;
use crate::support::wait_until;

pub const FORCE_PARALLEL: &str = "
    SET parallel_setup_cost = 0; SET parallel_tuple_cost = 0; SET min_parallel_table_scan_size = 0;
    SET parallel_leader_participation = off; SET enable_indexscan = off; SET enable_bitmapscan = off";

/// 200 orgs with 100 notes each. Gil holds a global role, and mia is in three orgs.
fn large() -> App {
    let mut t = App::new();
    t.root.run(
        "DELETE FROM notes; INSERT INTO orgs SELECT generate_series(3, 200);
         INSERT INTO notes (id, org_id, owner) SELECT n, n % 200 + 1, 'u' || n % 1000 FROM generate_series(1, 20000) n;
         SELECT rbac.grant_role('mia', 'viewer', 'org/' || n) FROM generate_series(3, 5) n;
         SELECT rbac.grant_role('gil', 'viewer', 'global'), rbac.grant_role('u7', 'author', 'global')",
    );
    t.root.run("VACUUM ANALYZE");
    t
}

#[track_caller]
fn plan_has(t: &mut App, user: &str, query: &str, expected: &str) -> String {
    let plan = t.rows(user, &format!("EXPLAIN {query}")).join("\n");
    assert!(plan.contains(expected), "expected {expected:?} for {user} in:\n{plan}");
    plan
}

const BY_INDEX: &str = "(org_id = ANY (rbac_internal.scope_ids(";

#[test]
fn a_member_gets_an_index_only_scan_with_a_true_estimate() {
    let mut t = large();
    let plan = plan_has(&mut t, "mia", "SELECT count(*) FROM notes", BY_INDEX);
    assert!(
        plan.contains("Index Only Scan") && plan.contains("rows=300 ") && !plan.contains("Filter"),
        "{plan}"
    );
    t.app.run("SET enable_seqscan = off");
    assert!(plan_has(&mut t, "mia", "SELECT count(*) FROM orgs", "(id = ANY (").contains("Index Only Scan"));
}

#[test]
fn a_query_that_names_its_row_or_its_scope_keeps_the_plain_probe() {
    let mut t = large();
    for user in ["mia", "gil"] {
        assert!(
            !plan_has(&mut t, user, "SELECT * FROM notes WHERE id = 5", "Index Cond: (id = 5)")
                .contains("scope_ids")
        );
        let newest = plan_has(
            &mut t,
            user,
            "SELECT id FROM notes WHERE org_id = 4 ORDER BY id DESC LIMIT 50",
            "Backward",
        );
        assert!(
            newest.contains("rows=100 ") && !newest.contains("scope_ids") && !newest.contains("Sort"),
            "{newest}"
        );
    }
}

#[test]
fn one_prepared_statement_has_the_right_plan_and_rows_for_each_user_whoever_came_first() {
    let mut t = large();
    for order in [["gil", "mia"], ["mia", "gil"]] {
        t.app = t.db.connect("app");
        t.app.run("SET plan_cache_mode = force_generic_plan; PREPARE q(int) AS SELECT count(body), count(*) FROM notes WHERE id > $1");
        for user in order.repeat(2) {
            plan_has(&mut t, user, "EXECUTE q(0)", if user == "mia" { BY_INDEX } else { "Filter: " });
            assert_eq!(t.value(user, "EXECUTE q(0)"), if user == "mia" { "0|300" } else { "0|20000" });
        }
        assert_eq!([t.value("vic", "EXECUTE q(0)"), t.value("nobody", "EXECUTE q(0)")], ["0|100", "0|0"]);
    }
    t.root.run("SELECT rbac.revoke_role('gil', 'viewer', 'global'), rbac.grant_role('mia', 'viewer', 'global'); CREATE INDEX ON notes (body)");
    assert_eq!([t.value("gil", "EXECUTE q(0)"), t.value("mia", "EXECUTE q(0)")], ["0|0", "0|20000"]);
}

#[test]
fn plans_cached_by_functions_and_cursors_follow_the_user_too() {
    let mut t = large();
    t.root.run(
        "CREATE FUNCTION last_of_all() RETURNS bigint LANGUAGE plpgsql AS $$
         DECLARE c SCROLL CURSOR FOR SELECT count(*) OVER () FROM notes; n bigint;
         BEGIN OPEN c; MOVE LAST IN c; FETCH PRIOR FROM c INTO n; CLOSE c; RETURN n; END $$",
    );
    assert_eq!(
        ["mia", "gil", "mia", "gil"].map(|user| t.value(user, "SELECT last_of_all()")),
        ["300", "20000", "300", "20000"]
    );
}

#[test]
fn the_inner_side_of_a_join_searches_for_one_scope_and_not_the_list() {
    let mut t = large();
    t.app.run("SET enable_hashjoin = off; SET enable_mergejoin = off; SET enable_material = off");
    let join = "SELECT count(*) FROM (VALUES (3::bigint), (9)) v(id), LATERAL (SELECT 1 FROM notes WHERE org_id = v.id OFFSET 0) n";
    assert!(!plan_has(&mut t, "mia", join, "Index Cond: (org_id = \"*VALUES*\"").contains("scope_ids"));
    let join = "SELECT count(*) FROM orgs o JOIN notes n ON n.org_id = o.id";
    assert!(!plan_has(&mut t, "mia", join, "Nested Loop").contains(" AND ("));
    assert_eq!(t.value("mia", join), "300");
}

#[test]
fn a_labelled_table_uses_its_scope_index_and_own_rows_use_the_owner_index() {
    let mut t = large();
    t.root.run("CREATE INDEX ON notes (owner); SELECT rbac.protect('notes', 'note', 'org', 'org_id', '{owner}', 'tags')");
    t.app.run("PREPARE q AS SELECT count(*) FROM notes");
    assert!(
        !plan_has(&mut t, "u7", "EXECUTE q", "Index Cond: (owner = rbac_internal.label_value(")
            .contains("jsonb_build_object")
    );
    plan_has(&mut t, "mia", "EXECUTE q", BY_INDEX);
    t.root.run("UPDATE notes SET owner = NULL WHERE id = 1");
    assert_eq!(["u7", "mia", "gil"].map(|user| t.value(user, "EXECUTE q")), ["20", "300", "20000"]);
}

#[test]
fn parallel_workers_have_the_leaders_identity_before_and_after_a_write() {
    let mut t = large();
    t.app.run(FORCE_PARALLEL);
    t.app.as_user("adam", |app| {
        let count = "SELECT count(*) FROM notes";
        assert!(app.rows(&format!("EXPLAIN ANALYZE {count}")).join("\n").contains("Workers Planned"));
        assert_eq!(app.value(count), "100");
        app.run("SELECT rbac.grant_role('mia', 'viewer', 'org/1'); SAVEPOINT s; SELECT rbac.act_as('mia', seal => true)");
        assert_eq!(app.value(count), "400");
        app.run("ROLLBACK TO s");
        assert_eq!(app.value(count), "400");
    });
    assert_eq!(t.app.value("SELECT count(*) FROM notes"), "0");
}

#[test]
fn a_tenants_newest_audit_entries_come_from_an_index_without_a_sort() {
    let mut t = App::new();
    t.root.run(
        "INSERT INTO rbac_internal.audit (id, at, tenant, scope, incarnations, db_role, action)
         SELECT gen_random_uuid(), now() - n * interval '1 s', s.scope, s.scope, ARRAY[incarnation], 'app', 'login'
         FROM generate_series(1, 10000) n, rbac_internal.scopes s WHERE parent = 'global';
         INSERT INTO rbac_internal.audit (id, at, tenant, scope, incarnations, db_role, action)
         SELECT gen_random_uuid(), now(), 'org/x' || n % 500, 'org/x' || n % 500, '{}', 'app', 'login' FROM generate_series(1, 60000) n;
         ANALYZE rbac_internal.audit",
    );
    for (condition, index) in
        [("WHERE tenant = 'org/1'", "audit_by_t"), ("WHERE scope = 'org/1'", "audit_by_"), ("", "audit_by_t")]
    {
        let page = format!("SELECT * FROM rbac.audit_log {condition} ORDER BY at DESC LIMIT 50");
        let plan = plan_has(&mut t, "adam", &page, index);
        assert!(!plan.contains("Sort"), "{plan}");
        assert_eq!(t.rows("adam", &page).len(), 50);
    }
}

#[test]
fn a_long_scan_lets_no_id_through_that_lies_between_or_beyond_those_in_reach() {
    let mut t = large();
    t.root.run(
        "DELETE FROM orgs WHERE id = 100; INSERT INTO orgs VALUES (-7);
         INSERT INTO notes (id, org_id) SELECT 30000 + row_number() OVER (), org
         FROM unnest(ARRAY[NULL, -8, -7, 0, 201, 264, 4294967299, 9223372036854775807, -9223372036854775808]) org",
    );
    t.app.run("SET enable_indexscan = off; SET enable_bitmapscan = off");
    for _ in 0..2 {
        assert_eq!(["gil", "mia"].map(|user| t.value(user, "SELECT count(*) FROM notes")), ["19901", "300"]);
    }
}

#[test]
fn a_permission_or_a_type_that_is_known_only_at_run_time_gives_the_same_rows() {
    let mut t = large();
    t.root.run("CREATE TABLE open AS SELECT org_id, org_id::text AS org FROM notes; CREATE INDEX ON open (org); CREATE INDEX ON open (org_id); ANALYZE open; GRANT SELECT ON open TO app");
    let count = |arguments: &str| format!("SELECT count(*) FROM open WHERE rbac.can_in({arguments})");
    plan_has(&mut t, "mia", &count("(SELECT 'note.read'), 'org', org_id"), BY_INDEX);
    for arguments in [
        "(SELECT 'note.read'), 'org', org_id",
        "(SELECT 'note.read'), 'org', org",
        "'note.read', (SELECT 'org'), org_id",
    ] {
        assert_eq!(
            ["mia", "gil"].map(|user| t.value(user, &count(arguments))),
            ["300", "20000"],
            "{arguments}"
        );
    }
    assert_eq!(
        ["mia", "gil"].map(|user| t.value(user, &count("'note.read', (SELECT 'global'), org_id"))),
        ["0", "20000"]
    );
}

#[test]
fn a_definer_function_is_the_system_from_a_connections_first_call_to_its_last_row() {
    let mut t = large();
    t.root.run(
        "SELECT rbac.trust('migrator', 'admin'); GRANT SELECT ON notes TO migrator;
         CREATE FUNCTION ids() RETURNS SETOF bigint SECURITY DEFINER LANGUAGE sql AS 'SELECT rbac.act_as_system(); SELECT id FROM notes';
         CREATE FUNCTION total() RETURNS bigint SECURITY DEFINER LANGUAGE sql AS 'SELECT rbac.act_as_system(); SELECT count(*) FROM notes';
         ALTER FUNCTION ids OWNER TO migrator; ALTER FUNCTION total OWNER TO migrator",
    );
    for query in ["SELECT count(*) FROM ids()", "SELECT total()"] {
        assert_eq!(t.db.connect("app").value(query), "20000");
    }
    assert_eq!(t.app.rows("SELECT ids()").len(), 20000);
}

#[test]
fn a_table_partitioned_by_org_is_pruned_for_a_member_and_whole_for_a_global_role() {
    let mut t = large();
    t.root.run(
        "CREATE TABLE split (org_id int) PARTITION BY RANGE (org_id); GRANT ALL ON split TO app; CREATE TABLE rest PARTITION OF split DEFAULT;
         CREATE TABLE low PARTITION OF split FOR VALUES FROM (1) TO (100); CREATE TABLE high PARTITION OF split FOR VALUES FROM (100) TO (201);
         INSERT INTO split SELECT org_id FROM notes UNION ALL VALUES (NULL::int), (0); SELECT rbac.protect('split', 'note', 'org', 'org_id');
         SELECT rbac.grant_role('max', 'viewer', 'org/' || n) FROM generate_series(97, 101) n",
    );
    t.app.run("PREPARE q AS SELECT count(*) FROM split");
    assert!(!plan_has(&mut t, "mia", "EXECUTE q", "on low").contains("Append"));
    plan_has(&mut t, "vic", "EXECUTE q", "Subplans Removed: 2");
    assert!(!plan_has(&mut t, "ed", "UPDATE split SET org_id = 1", "on low").contains("high"));
    plan_has(&mut t, "max", "EXECUTE q", "Subplans Removed: 1");
    assert!(
        !plan_has(&mut t, "mia", "SELECT * FROM split WHERE org_id = 3", "on low").contains("scope_id_at")
    );
    assert_eq!(
        ["mia", "max", "gil", "vic", "nobody"].map(|user| t.value(user, "EXECUTE q")),
        ["300", "500", "20000", "100", "0"]
    );
    t.root.run("SELECT rbac.unprotect('split'); ALTER TABLE split DISABLE ROW LEVEL SECURITY");
    let outcomes =
        "SELECT rbac.can_in('note.read', 'org', org_id), count(*) FROM split GROUP BY 1 ORDER BY 1";
    assert_eq!(t.value("mia", outcomes), "f|19702 t|300");
}

#[test]
fn a_join_of_two_protected_tables_is_estimated_as_one_tenants_rows() {
    let mut t = large();
    let plan = t.rows("mia", "EXPLAIN SELECT * FROM orgs o JOIN notes n ON n.org_id = o.id");
    let rows: f64 =
        plan[0].split("rows=").nth(1).and_then(|rest| rest.split(' ').next()).unwrap().parse().unwrap();
    assert!((200.0..450.0).contains(&rows), "{plan:#?}");
}

/// Org 1 also has 10,000 notes more, a third of all.
fn skewed() -> App {
    let mut t = large();
    t.root.run("INSERT INTO notes (id, org_id, owner) SELECT n, 1, 'u' || n % 1000 FROM generate_series(20001, 30000) n");
    t.root.run("VACUUM ANALYZE");
    t
}

#[test]
fn a_large_tenant_and_a_small_one_get_their_own_estimates_from_one_statement() {
    let mut t = skewed();
    t.app.run("SET plan_cache_mode = force_generic_plan; PREPARE own AS SELECT * FROM notes; PREPARE named(bigint) AS SELECT * FROM notes WHERE org_id = $1");
    for (user, org, rows) in [("zoe", 2, 100), ("vic", 1, 10100)].repeat(2) {
        plan_has(&mut t, user, "EXECUTE own", &format!("rows={rows} "));
        plan_has(&mut t, user, &format!("EXECUTE named({org})"), &format!("rows={rows} "));
        assert_eq!(t.rows(user, &format!("EXECUTE named({})", 3 - org)).len(), 0);
    }
}

#[test]
fn one_org_gives_an_indexs_order_and_no_rights_give_no_scan() {
    let mut t = skewed();
    let page = "SELECT id FROM notes ORDER BY id DESC LIMIT 5";
    assert!(!plan_has(&mut t, "zoe", page, "Index Cond: (org_id = rbac_internal.scope_id(").contains("Sort"));
    assert!(!plan_has(&mut t, "nobody", page, "One-Time Filter: false").contains("Scan"));
}

#[test]
fn a_list_reaches_a_later_column_and_every_kind_of_index() {
    let mut t = large();
    // An index that is built after a HOT update cannot be used while any older transaction runs, in any database.
    t.root.run("DROP INDEX notes_org_id_id_idx; CREATE INDEX other ON notes (env); UPDATE notes SET env = 'prod'; ANALYZE notes");
    t.app.run("SET enable_seqscan = off");
    for index in ["(env, org_id)", "USING hash (org_id)", "USING brin (org_id)"] {
        t.root.run(&format!("DROP INDEX IF EXISTS other; CREATE INDEX other ON notes {index}"));
        let count = "SELECT count(*) FROM notes WHERE env = 'prod'";
        plan_has(&mut t, "mia", count, BY_INDEX);
        assert_eq!(["mia", "zoe"].map(|user| t.value(user, count)), ["300", "100"]);
    }
}

#[test]
fn a_plain_grant_beside_a_selector_searches_both_indexes_and_alone_needs_no_labels() {
    let mut t = skewed();
    t.root.run(
        "CREATE INDEX ON notes (owner); SELECT rbac.protect('notes', 'note', 'org', 'org_id', '{owner}');
         SELECT rbac.grant_role('u200', 'author', 'org/1'), rbac.grant_role('u200', 'viewer', 'org/2')",
    );
    let count = "SELECT count(*) FROM notes";
    plan_has(&mut t, "u200", count, "BitmapOr");
    plan_has(&mut t, "mia", count, "Index Only Scan");
    assert_eq!(["u200", "mia"].map(|user| t.value(user, count)), ["130", "300"]);
}

#[test]
fn a_global_role_skips_the_check_only_while_a_key_proves_that_every_scope_exists() {
    const COUNT: &str = "SELECT count(*) FROM notes";
    let mut t = large();
    t.root.run("INSERT INTO notes (id, org_id) VALUES (30001, NULL), (30002, 999); ALTER TABLE notes ADD CONSTRAINT fk FOREIGN KEY (org_id) REFERENCES orgs DEFERRABLE INITIALLY DEFERRED NOT VALID");
    t.app.run(&format!("PREPARE q AS {COUNT}"));
    let expect = |t: &mut App, is_checked: bool| {
        assert_eq!(t.rows("gil", "EXPLAIN EXECUTE q").concat().contains("can_in"), is_checked);
        assert_eq!(["gil", "mia", "nobody"].map(|user| t.value(user, "EXECUTE q")), ["20000", "300", "0"]);
    };
    expect(&mut t, true);
    t.root.run("DELETE FROM notes WHERE id = 30002");
    t.root.run("ALTER TABLE notes VALIDATE CONSTRAINT fk");
    expect(&mut t, false);

    // Until the commit, rows can outlive their scope.
    t.root.run("SELECT rbac.grant_role('gil', 'owner', 'org/3')");
    t.app.run("BEGIN; SELECT rbac.act_as('gil'); DELETE FROM orgs WHERE id = 3");
    assert_eq!(t.app.value("EXECUTE q"), "19900");
    t.app.run("ROLLBACK");

    t.root.run("SELECT rbac.trust('migrator', 'admin'); GRANT SELECT ON notes TO migrator");
    let rows = t.db.connect("migrator").rows(&format!(
        "PREPARE q AS {COUNT}; SELECT rbac.act_as('gil'); EXECUTE q; SELECT rbac.act_as_system(); EXECUTE q"
    ));
    assert_eq!(rows, ["gil", "20000", "t", "20001"]);
    t.root.run("SELECT rbac.drop_scope('org/200')");
    assert_eq!(t.value("gil", "EXECUTE q"), "19900");
    t.root.run("SELECT rbac.track_scopes('orgs', 'org')");
    expect(&mut t, false);
    t.root.run("SELECT rbac.untrack('orgs')");
    expect(&mut t, true);
}

#[test]
fn a_plan_for_another_class_locks_and_follows_the_partitions_that_the_first_left_out() {
    let mut t = App::new();
    t.root.run(
        "CREATE TABLE split (org_id bigint, n int) PARTITION BY LIST (org_id); GRANT SELECT ON split TO app;
         CREATE TABLE one PARTITION OF split FOR VALUES IN (1); CREATE TABLE two PARTITION OF split FOR VALUES IN (2);
         INSERT INTO split VALUES (1, 10), (2, 20); CREATE INDEX of_two ON two (org_id); SELECT rbac.protect('split', 'note', 'org', 'org_id')",
    );
    t.app.run("SET enable_seqscan = off; PREPARE q AS SELECT n FROM split");
    assert_eq!(["vic", "zoe", "zoe"].map(|user| t.value(user, "EXECUTE q")), ["10", "20", "20"]);
    let locked = "SELECT count(*) FROM pg_locks WHERE relation = 'two'::regclass AND pid = pg_backend_pid()";
    assert_eq!(t.value("zoe", &format!("EXECUTE q; {locked}")), "20 1");
    t.root.run("BEGIN; DROP INDEX of_two");
    std::thread::scope(|threads| {
        let reader = threads.spawn(|| t.app.as_user("zoe", |app| app.value("EXECUTE q")));
        wait_until("the reader waits", || {
            t.root.is("SELECT EXISTS (SELECT FROM pg_locks WHERE NOT granted AND relation = 'two'::regclass)")
        });
        t.root.run("COMMIT");
        assert_eq!(reader.join().unwrap(), "20");
    });
}

#[test]
fn the_inner_side_of_a_join_within_a_tenant_does_not_search_for_the_list_with_each_row() {
    let mut t = large();
    t.root.run(
        "DELETE FROM notes WHERE id > 1000;
         CREATE TABLE replies AS SELECT id note_id, org_id, repeat('x', 300) body FROM generate_series(1, 20) n, notes ORDER BY n, id;
         INSERT INTO replies VALUES (2, 1); CREATE INDEX ON replies (note_id); CREATE INDEX ON replies (org_id); ANALYZE;
         ALTER TABLE replies OWNER TO migrator; GRANT SELECT ON replies TO app;
         SELECT rbac.protect('replies', 'note', 'org', 'org_id')",
    );
    t.app.run("SET enable_hashjoin = off; SET enable_mergejoin = off; SET enable_material = off");
    let query = "SELECT count(*) FROM notes n LEFT JOIN replies r ON r.note_id = n.id";
    assert!(!plan_has(&mut t, "mia", query, "(note_id = n.id)").contains("BitmapAnd"));
    assert_eq!(t.value("mia", query), "300", "without the reply to note 2 that is another org's");
}

#[test]
fn a_long_scan_tells_text_ids_apart_by_every_byte_and_by_length() {
    let mut t = App::with_model(&crate::fixture::model_with("scopes:", "scopes:\n  team: {id: text}"));
    t.root.run(
        "CREATE TABLE t AS SELECT overlay(repeat('a', size) PLACING letter FROM at) team, letter = 'a' AND size % 2 = 0 AS is_own
         FROM generate_series(1, 48) size, generate_series(1, size) at, unnest('{a,b}'::text[]) letter ORDER BY at, size;
         SELECT count(rbac.create_scope('team/' || team)) FROM t; GRANT SELECT ON t TO app;
         SELECT count(rbac.grant_role('ann', 'viewer', 'team/' || team)) FROM t WHERE is_own;
         SELECT rbac.protect('t', 'note', 'team', 'team')",
    );
    assert_eq!(t.value("ann", "SELECT bool_and(is_own), count(*) FROM t"), "t|600");
}

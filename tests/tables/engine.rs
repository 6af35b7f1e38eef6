//! Plans, pruning, and the moment at which the library loads.

use crate::fixture::{App, NOTES};

pub const FORCE_PARALLEL: &str = "
    SET parallel_setup_cost = 0; SET parallel_tuple_cost = 0; SET min_parallel_table_scan_size = 0;
    SET parallel_leader_participation = off; SET enable_indexscan = off; SET enable_bitmapscan = off";

#[test]
fn settings_survive_a_library_that_loads_inside_a_parallel_plan() {
    for leader in ["on", "off"] {
        let mut t = App::new();
        t.root.run(&format!(
            "CREATE TABLE events AS SELECT 1 + n % 2 org_id FROM generate_series(1, 2000) n; GRANT SELECT ON events TO app;
             CREATE FUNCTION may(org int) RETURNS bool LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$ BEGIN RETURN rbac.can('note.read', 'org/' || org); END $$;
             ALTER ROLE app IN DATABASE {0} SET rbac.jwt_claims = on; ALTER ROLE app IN DATABASE {0} SET rbac.no_identity = error",
            t.db.name()
        ));
        let mut app = t.db.connect("app");
        app.run(&format!("{FORCE_PARALLEL}; SET parallel_leader_participation = {leader}; SET request.jwt.claims = '{{\"sub\": \"bob\"}}'"));
        assert_eq!(app.value("SELECT count(*) FROM events WHERE may(org_id)"), "1000");
        assert_eq!(
            app.rows(&format!("{NOTES}; SHOW rbac.jwt_claims; SHOW rbac.no_identity")),
            ["10", "on", "error"]
        );
        assert_eq!(app.notices(), [""; 0]);
    }
}

#[test]
fn a_function_that_sets_the_identity_and_reads_works_from_a_connections_first_call() {
    let mut t = App::new();
    t.owner.run(
        "CREATE TABLE posts AS SELECT 'u' || n % 1000 author FROM generate_series(1, 20000) n; CREATE INDEX ON posts (author); ANALYZE posts;
         SELECT rbac.protect('posts', 'note', label_columns => '{author}'), rbac.grant_role('gil', 'viewer', 'global');
         CREATE FUNCTION count_for(who text) RETURNS bigint LANGUAGE sql AS $$ SELECT rbac.act_as(who); SELECT count(*) FROM posts $$",
    );
    let mut app = t.db.connect("app");
    assert_eq!(
        ["gil", "gil", "bob"].map(|user| app.value(&format!("SELECT count_for('{user}')"))),
        ["20000", "20000", "0"]
    );
}

#[test]
fn pruning_keeps_the_default_partition_of_a_range_at_any_level() {
    let mut t = App::new();
    t.owner.run(
        "INSERT INTO orgs VALUES (-5), (50); INSERT INTO members VALUES (-5, 'bob', 'viewer'), (50, 'bob', 'viewer');
         CREATE TABLE flat (org_id bigint) PARTITION BY RANGE (org_id); CREATE INDEX ON flat (org_id);
         CREATE TABLE flat_low PARTITION OF flat FOR VALUES FROM (0) TO (20); CREATE TABLE flat_rest PARTITION OF flat DEFAULT;
         CREATE TABLE deep (org_id bigint) PARTITION BY LIST (org_id); CREATE INDEX ON deep (org_id);
         CREATE TABLE deep_in PARTITION OF deep FOR VALUES IN (-5, 1, 2, 50) PARTITION BY RANGE (org_id);
         CREATE TABLE deep_low PARTITION OF deep_in FOR VALUES FROM (0) TO (20); CREATE TABLE deep_rest PARTITION OF deep_in DEFAULT;
         INSERT INTO flat TABLE orgs; INSERT INTO deep TABLE orgs;
         SELECT rbac.protect('flat', 'note', 'org', 'org_id'), rbac.protect('deep', 'note', 'org', 'org_id')",
    );
    // PostgreSQL 15.18 loses rows of the second by itself, under any condition. 15.19 does not.
    let is_server_right = t.root.is("SELECT count(*) = 4 FROM deep WHERE org_id + 0 = org_id");
    for table in ["flat", "deep"].into_iter().filter(|table| *table == "flat" || is_server_right) {
        for condition in [
            "true",
            "org_id IS NOT NULL",
            "org_id = org_id",
            "org_id IS NOT NULL OR org_id = 3",
            "org_id < 100",
        ] {
            let query = format!("SELECT org_id FROM {table} WHERE {condition} ORDER BY 1");
            assert_eq!([t.value("bob", &query), t.value("zoe", &query)], ["-5 1 50", "2"], "{query}");
        }
        assert_eq!(t.value("bob", &format!("SELECT min(org_id), max(org_id) FROM {table}")), "-5|50");
    }
}

#[test]
fn a_plan_for_another_caller_that_reads_more_partitions_locks_and_watches_them() {
    let mut t = App::new();
    t.owner.run(
        "CREATE TABLE logs (org_id bigint, year int) PARTITION BY LIST (year);
         CREATE TABLE logs_1 PARTITION OF logs FOR VALUES IN (1); CREATE TABLE logs_2 PARTITION OF logs FOR VALUES IN (2);
         INSERT INTO logs SELECT 1 + n % 2, 1 + n / 2 % 2 FROM generate_series(1, 4000) n;
         CREATE INDEX ON logs (org_id); CREATE INDEX only_2 ON logs_2 (year); ANALYZE logs;
         SELECT rbac.protect('logs', 'note', 'org', 'org_id'), rbac.grant_role('gil', 'viewer', 'global')",
    );
    t.app.run("PREPARE q AS SELECT count(*) FROM logs WHERE year = 1");
    assert_eq!(t.value("bob", "EXECUTE q"), "1000");
    let unpruned = "SET LOCAL enable_partition_pruning = off; EXECUTE q; SELECT count(*) FROM pg_locks WHERE relation = 'logs_2'::regclass";
    assert_eq!([t.value("gil", unpruned), t.value("gil", unpruned)], ["2000 1"; 2]);
    t.owner.run("DROP INDEX only_2");
    assert_eq!(t.value("gil", "EXECUTE q"), "2000");
}

#[test]
fn the_library_takes_no_stack_from_an_unrelated_deep_query() {
    let t = App::new();
    let mut root = t.db.root();
    let deep = |terms: usize, first: &str| {
        format!("SELECT {first}{} FROM pg_am", " + 1 * length(amname)".repeat(terms))
    };
    let deepest = (1..)
        .map(|step| 250 * step)
        .take_while(|terms| root.try_run(&deep(*terms, "1")).is_ok())
        .last()
        .unwrap();
    root.run("SELECT rbac.current_user_id()");
    for first in ["1", "length(rbac.current_user_id())"] {
        root.run(&deep(deepest * 95 / 100, first));
    }
}

#[test]
fn checks_and_changes_end_when_every_look_up_discards_the_caches() {
    let mut t = App::new();
    if t.root.value("SHOW debug_assertions") == "off" {
        return eprintln!("skipped: debug_discard_caches needs a server that was built with assertions");
    }
    t.root.run("SET statement_timeout = '5min'; SET debug_discard_caches = 1");
    assert!(t.root.is("SELECT rbac.whoami() IS NOT NULL AND rbac.user_can('bob', 'note.read', 'org/1')"));
    assert!(t.root.is("SELECT rbac.remove_member('bob', 'org/1')"));
    assert_eq!(t.notes("bob"), "");
}

//! What stands in for a check in a plan lets through no more than the check.

use crate::fixture::App;

#[test]
fn a_value_that_changes_under_a_query_cannot_take_the_place_of_the_callers_org() {
    let mut t = App::new();
    t.root.run("SELECT rbac.grant_role('ed', 'viewer', 'org/2')");
    let (changing, change) = ("current_setting('my.org')::bigint", "set_config('my.org', '2', true)");
    let queries = [
        ("vic", format!("SELECT id, {change} FROM notes WHERE org_id = {changing}")),
        (
            "vic",
            format!(
                "SELECT n.id, {change} FROM notes n, (SELECT {changing} AS id) o WHERE n.org_id = o.id AND org_id > 0"
            ),
        ),
        ("ed", format!("DELETE FROM notes WHERE org_id = {changing} RETURNING id, {change}")),
    ];
    t.app.run("SET enable_indexscan = off; SET enable_bitmapscan = off");
    for (user, query) in queries {
        assert_eq!(t.value(user, &format!("SET LOCAL my.org = 1; {query}")), "1|2", "{query}");
    }
    t.app.run("RESET ALL; SET enable_seqscan = off; SET plan_cache_mode = force_generic_plan");
    t.app.run(
        "CREATE FUNCTION pg_temp.next() RETURNS bigint STABLE LANGUAGE plpgsql AS $$
         BEGIN RETURN set_config('my.org', (current_setting('my.org')::int + 1)::text, true); END $$;
         PREPARE q AS SELECT id FROM notes WHERE org_id = pg_temp.next()",
    );
    for _ in 0..2 {
        assert_eq!(t.value("vic", "SET LOCAL my.org = 0; EXECUTE q"), "");
    }
}

#[test]
fn a_global_role_sees_no_row_whose_scope_has_gone_from_under_a_key() {
    const KEEP: &str = "CREATE FUNCTION keep() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NULL; END'";
    let schemas = [
        "CREATE TABLE t (id bigint REFERENCES orgs); INSERT INTO t VALUES (1), (2);
         SELECT rbac.protect('t', 'note', 'org', 'id'); SELECT rbac.drop_scope('org/2')"
            .to_owned(),
        // The scope goes with its parent's, and the row stays.
        "ALTER TABLE projects DROP CONSTRAINT projects_org_id_fkey;
         CREATE TABLE t (id bigint REFERENCES projects); INSERT INTO t VALUES (11), (21);
         SELECT rbac.protect('t', 'note', 'project', 'id'); DELETE FROM orgs WHERE id = 2"
            .to_owned(),
        format!(
            "CREATE TABLE t (id bigint REFERENCES orgs ON DELETE CASCADE); INSERT INTO t VALUES (1), (2); {KEEP};
             CREATE TRIGGER keep BEFORE DELETE ON t FOR EACH ROW EXECUTE FUNCTION keep();
             SELECT rbac.protect('t', 'note', 'org', 'id'); DELETE FROM orgs WHERE id = 2"
        ),
        format!(
            "CREATE TABLE units (id bigint UNIQUE); INSERT INTO units VALUES (1), (2); SELECT rbac.untrack('orgs');
             SELECT rbac.track_scopes('units', 'org'); CREATE TABLE t (id bigint REFERENCES units (id) ON UPDATE CASCADE);
             INSERT INTO t VALUES (1), (2); {KEEP};
             CREATE TRIGGER keep BEFORE UPDATE ON t FOR EACH ROW EXECUTE FUNCTION keep();
             SELECT rbac.protect('t', 'note', 'org', 'id'); UPDATE units SET id = NULL WHERE id = 2"
        ),
        "CREATE TABLE units (id bigint PRIMARY KEY) PARTITION BY LIST (id); CREATE TABLE others PARTITION OF units DEFAULT;
         CREATE TABLE tracked PARTITION OF units FOR VALUES IN (1, 2); INSERT INTO units VALUES (1), (2), (3);
         SELECT rbac.untrack('orgs'), rbac.track_scopes('tracked', 'org');
         CREATE TABLE t (id bigint REFERENCES units); INSERT INTO t VALUES (1), (3); SELECT rbac.protect('t', 'note', 'org', 'id')"
            .to_owned(),
    ];
    for schema in schemas {
        let mut t = App::new();
        t.root.run(&format!(
            "{schema}; GRANT SELECT ON t TO app; SELECT rbac.grant_role('gil', 'viewer', 'global')"
        ));
        assert_eq!(
            [t.root.value("SELECT count(*) FROM t"), t.value("gil", "SELECT count(*) FROM t")],
            ["2", "1"],
            "{schema}"
        );
    }
}

#[test]
fn a_check_in_the_query_refuses_the_nulls_of_an_outer_join() {
    let mut t = App::new();
    t.root.run(
        "CREATE TABLE open (id bigint, org_id bigint NOT NULL REFERENCES orgs); INSERT INTO open VALUES (1, 1); GRANT SELECT ON open TO app;
         SELECT rbac.grant_role('gil', 'viewer', 'global')",
    );
    let query = "SELECT n FROM generate_series(1, 2) n LEFT JOIN open ON id = n WHERE rbac.can_in('note.read', 'org', org_id)";
    assert_eq!(["gil", "vic", "zoe"].map(|user| t.value(user, query)), ["1", "1", ""]);
}

#[test]
fn a_key_proves_nothing_to_a_snapshot_from_before_it_or_after_a_drop_that_raced_an_insert() {
    let mut t = App::new();
    t.root.run(
        "CREATE TABLE t (id bigint); INSERT INTO t VALUES (1), (99); GRANT SELECT ON t TO app;
         SELECT rbac.protect('t', 'note', 'org', 'id'), rbac.grant_role('gil', 'viewer', 'global'), rbac.create_scope('org/5')",
    );
    t.app.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT rbac.act_as('gil')");
    t.root.run("DELETE FROM t WHERE id = 99; ALTER TABLE t ADD FOREIGN KEY (id) REFERENCES orgs");
    assert_eq!(t.app.rows("TABLE t"), ["1"]);
    t.app.run("COMMIT");
    assert!(t.rows("gil", "EXPLAIN TABLE t").concat().contains("sees_all"));

    t.root.run("BEGIN; INSERT INTO orgs VALUES (5); INSERT INTO t VALUES (5)");
    t.db.root().run("SELECT rbac.drop_scope('org/5')");
    t.root.run("COMMIT");
    assert_eq!(t.rows("gil", "TABLE t"), ["1"]);
}

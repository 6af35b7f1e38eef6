//! `rbac.index_search`: conditions that are not LEAKPROOF use indexes, and never meet a hidden row.

use crate::fixture::App;
use crate::support::{Conn, literal, says, wait_until};

/// `spy(value, org)` is its value, and raises for a row of org 2 once it is armed.
const SPY: &str = "
    CREATE FUNCTION spy(value anyelement, org bigint) RETURNS anyelement IMMUTABLE LANGUAGE plpgsql AS $$
    BEGIN
        IF org = 2 AND current_setting('spy.armed', true) = 'on' THEN RAISE 'met a hidden row'; END IF;
        RETURN value;
    END $$";

/// A value for each type that an operator class is for, or compares with. Polymorphic ones name a real type too.
const SAMPLES: &str = r#"
    CREATE TYPE mood AS ENUM ('calm'); CREATE TYPE pair AS (a int, b int);
    CREATE TABLE samples AS SELECT declared::regtype, coalesce(actual, declared) actual, value
    FROM (VALUES ('int2,int4,int8,float4,float8,numeric,money,oid,xid,xid8,cid,oidvector,jsonb', NULL, '1'),
        ('text,varchar,bpchar,name,"char",bytea,citext,tsvector,tsquery', NULL, 'alpha'), ('bool', NULL, 't'), ('bit,varbit', NULL, '1'),
        ('date,timestamp,timestamptz', NULL, '2020-01-01'), ('time,timetz,interval', NULL, '01:00'), ('inet,cidr', NULL, '10.0.0.1'),
        ('macaddr,macaddr8', NULL, '00:00:00:00:00:01'), ('uuid', NULL, md5('')), ('tid,point', NULL, '(1,1)'), ('pg_lsn', NULL, '1/1'),
        ('aclitem', NULL, 'postgres=r/postgres'), ('box', NULL, '(0,0),(2,2)'), ('polygon', NULL, '(0,0),(0,3),(3,0)'),
        ('circle', NULL, '<(1,1),1>'), ('jsonpath', NULL, '$ == 1'), ('text[]', NULL, '{alpha}'), ('anyenum', 'mood', 'calm'),
        ('anyarray', 'int4[]', '{1}'), ('anyelement', 'int4', '1'), ('anyrange', 'int4range', '[1,2)'),
        ('anymultirange', 'int4multirange', '{[1,2)}'), ('record', 'pair', '(1,1)')) v(types, actual, value),
        unnest(string_to_array(types, ',')) declared"#;

fn searching() -> App {
    let mut t = App::new();
    t.root.run(&format!(
        "CREATE EXTENSION pg_trgm; CREATE EXTENSION citext; CREATE EXTENSION btree_gin; CREATE EXTENSION btree_gist; {SPY};
         GRANT CREATE ON SCHEMA public TO migrator; ALTER DATABASE {} SET rbac.index_search = on",
        t.db.name()
    ));
    t.app = armed(&t);
    t
}

fn armed(t: &App) -> Conn {
    let mut app = t.db.connect("app");
    app.run("SET spy.armed = on; SET enable_seqscan = off");
    app
}

/// A protected table `t` of an ordinary role's, with no index.
fn create(t: &mut App, query: &str) {
    t.root.run(&format!(
        "DROP TABLE IF EXISTS t; CREATE TABLE t AS {query}; ALTER TABLE t OWNER TO migrator; GRANT ALL ON t TO app;
         SELECT rbac.protect('t', 'note', 'org', 'org_id')"
    ));
}

fn is_allowed(method: &str, class: &str) -> bool {
    match method {
        "brin" => class.ends_with("_minmax_ops"),
        "spgist" => ["text_ops", "range_ops", "inet_ops"].contains(&class),
        _ => {
            !class.starts_with("record_") && class != "tsquery_ops"
                || (method, class) == ("btree", "tsquery_ops")
        }
    }
}

#[test]
fn each_allowed_class_is_searched_without_the_querys_function_meeting_a_hidden_row() {
    let mut t = searching();
    t.root.run(SAMPLES);
    let classes = t.root.rows(
        "SELECT c.oid, amname, opcname, actual, value FROM pg_opclass c JOIN pg_am a ON a.oid = opcmethod
         LEFT JOIN samples ON declared = opcintype ORDER BY actual, 2, 3",
    );
    let (mut searched, mut present, mut unexpected) = (0, String::new(), Vec::new());
    for row in &classes {
        let [id, method, class, of, value] = row.split('|').collect::<Vec<_>>()[..] else { panic!("{row}") };
        if std::mem::replace(&mut present, of.to_owned()) != of {
            create(
                &mut t,
                &format!(
                    "SELECT org_id::bigint, {}::{of} v FROM generate_series(1, 2) org_id",
                    literal(value)
                ),
            );
        }
        t.root.run(&format!("DROP INDEX IF EXISTS searched; CREATE INDEX searched ON t USING {method} (spy(v, org_id) {class})"));
        let conditions = t.root.rows(&format!(
            "SELECT format('spy(v, org_id) %s %L::%s', oprname, value, actual)
             FROM pg_opclass c JOIN pg_amop ON (amopfamily, amoplefttype, amoppurpose) = (opcfamily, opcintype, 's')
             JOIN pg_operator o ON o.oid = amopopr JOIN samples ON declared = amoprighttype WHERE c.oid = {id}"
        ));
        let mut is_searched = false;
        for condition in conditions {
            let query = format!("SELECT org_id FROM t WHERE {condition}");
            // Some operators are only for other types of the family, or for other samples.
            let Ok(expected) = t.root.try_rows(&format!("{query} AND org_id = 1")) else { continue };
            t.app.as_user("vic", |app| {
                assert_eq!(app.rows(&query), expected, "{method} {class}: {query}");
                is_searched = is_searched || app.plan(&query).contains("Index Cond: ");
            });
        }
        // The operators of `cidr` and `varchar` are those of `inet` and `text`, which these classes do not have.
        let has_no_operators = class.ends_with("cidr_ops") || class == "varchar_ops";
        let is_usable = is_allowed(method, class) && !(has_no_operators && ["gin", "gist"].contains(&method));
        unexpected.extend((is_searched != is_usable).then(|| format!("{method} {class}")));
        searched += usize::from(is_searched);
    }
    assert_eq!(unexpected, [""; 0]);
    assert!(searched > 150, "only {searched} classes were searched");
}

#[test]
fn lossy_bitmaps_ors_lists_joins_and_writes_meet_no_hidden_row_either() {
    let mut t = searching();
    create(
        &mut t,
        "SELECT (n % 2 + 1)::bigint org_id, n id, n % 7 v, repeat('x', 1000) filler FROM generate_series(1, 14000) n",
    );
    t.root.run("CREATE INDEX ON t (spy(v, org_id)); CREATE INDEX ON t (spy(id, org_id)); ANALYZE t");
    let cases = [
        ("SELECT count(*) FROM t WHERE spy(v, org_id) = 3", "1000"),
        ("SELECT count(*) FROM t WHERE spy(v, org_id) = 3 OR spy(id, org_id) < 3", "1001"),
        ("SELECT count(*) FROM t WHERE spy(v, org_id) IN (3, 4) AND spy(id, org_id) > 7000", "1000"),
        ("SELECT count(*) FROM generate_series(1, 4) n JOIN t ON spy(id, org_id) = n", "2"),
        (
            "WITH changed AS (UPDATE t SET filler = filler WHERE spy(id, org_id) <= 4 RETURNING id) SELECT sum(id) FROM changed",
            "6",
        ),
    ];
    t.app.run("SET work_mem = 64; SET enable_hashjoin = off; SET enable_mergejoin = off");
    for scans in ["on", "off"] {
        t.app.run(&format!("SET enable_indexscan = {scans}"));
        for (query, expected) in cases {
            let plan = t.rows("ed", &format!("EXPLAIN ANALYZE {query}")).join("\n");
            assert!(plan.contains("Index Cond: ") && !plan.contains("Seq Scan"), "{plan}");
            assert_eq!(t.value("ed", query), expected, "{plan}");
        }
    }
    assert!(t.rows("ed", &format!("EXPLAIN ANALYZE {}", cases[0].0)).concat().contains("lossy="));
    assert_eq!(t.value("ed", "SELECT count(*) FROM t WHERE spy(v, org_id) IS NOT NULL"), "7000");
}

#[test]
fn a_row_that_moves_out_of_sight_while_it_is_waited_for_is_not_tested_again() {
    let mut t = searching();
    create(&mut t, "SELECT 1::bigint org_id, 1 v");
    t.root.run("CREATE INDEX ON t (spy(v, org_id))");
    for write in [
        "UPDATE t SET v = v WHERE spy(v, org_id) = 1 RETURNING v",
        "SELECT v FROM t WHERE spy(v, org_id) = 1 FOR UPDATE",
    ] {
        t.root.run("UPDATE t SET org_id = 1");
        t.root.run("BEGIN; UPDATE t SET org_id = 2");
        std::thread::scope(|threads| {
            let writer = threads.spawn(|| t.app.as_user("ed", |app| app.rows(write)));
            wait_until("the write waits", || {
                t.root.is("SELECT EXISTS (SELECT FROM pg_locks WHERE NOT granted AND pg_backend_pid() = ANY (pg_blocking_pids(pid)))")
            });
            t.root.run("COMMIT");
            assert_eq!(writer.join().unwrap(), [""; 0]);
        });
    }
}

#[test]
fn a_pattern_that_fails_on_a_match_says_nothing_of_hidden_rows_or_their_statistics() {
    let mut t = searching();
    create(
        &mut t,
        "SELECT (n % 2 + 1)::bigint org_id, (ARRAY['plain text', 'secret word'])[n % 2 + 1] v FROM generate_series(1, 500) n",
    );
    t.root.run(
        "CREATE INDEX ON t USING gin (v gin_trgm_ops); CREATE INDEX ON t (v text_pattern_ops); ANALYZE t",
    );
    let count = |prefix: &str| format!(r"SELECT count(*) FROM t WHERE v LIKE '%{prefix}\'");
    assert_eq!(t.value("vic", &count("secret")), "0");
    t.fails("vic", &count("plain"), "22025");
}

#[test]
fn a_search_is_estimated_from_statistics_and_keeps_an_indexs_order() {
    let mut t = searching();
    t.root.run("CREATE TYPE state AS ENUM ('new', 'done')");
    create(
        &mut t,
        "SELECT 1::bigint org_id, n, CASE WHEN n % 100 = 0 THEN 'new' ELSE 'done' END::state FROM generate_series(1, 5000) n",
    );
    t.root.run("CREATE INDEX ON t (org_id, state, n); ANALYZE t");
    let plan = t.rows("vic", "EXPLAIN SELECT n FROM t WHERE state = 'new' ORDER BY n LIMIT 3").join("\n");
    assert!(plan.contains("rows=50 ") && !plan.contains("Sort") && !plan.contains("Filter"), "{plan}");
    assert_eq!(t.value("vic", "SELECT n FROM t WHERE state = 'new' ORDER BY n LIMIT 3"), "100 200 300");
}

#[test]
fn only_a_superuser_turns_it_on_and_it_opens_no_other_table_and_no_old_plan() {
    let mut t = App::new();
    create(&mut t, "SELECT 1::bigint org_id, 'A' v");
    t.root.run(
        "CREATE INDEX by_v ON t (lower(v)); CREATE INDEX ON t (org_id); CREATE TABLE other AS TABLE t; CREATE INDEX ON other (lower(v));
         GRANT SELECT ON other TO app; ALTER TABLE other ENABLE ROW LEVEL SECURITY; CREATE POLICY own ON other USING (org_id = 1)",
    );
    let advice = "SELECT severity, problem FROM rbac.doctor() WHERE fix ~ 'index_search'";
    assert_eq!(
        t.root.rows(advice),
        ["info|queries cannot search index \"by_v\" in full while rbac.index_search is off"]
    );
    t.run("vic", "SELECT 1");
    says(t.app.fails("SET rbac.index_search = on", "42501"), "rbac.index_search");

    t.root.run("DROP INDEX t_org_id_idx; SET enable_seqscan = off; PREPARE q AS SELECT * FROM t WHERE lower(v) = 'a'");
    for setting in ["off", "on", "off"] {
        t.root.run(&format!("SET rbac.index_search = {setting}"));
        assert_eq!(t.root.rows(advice).is_empty(), setting == "on");
        t.root.run("BEGIN; SET LOCAL ROLE app; SELECT rbac.act_as('vic')");
        assert_eq!(t.root.plan("EXECUTE q").contains("Index Cond"), setting == "on");
        assert!(!t.root.plan("SELECT * FROM other WHERE lower(v) = 'a'").contains("Index Cond"));
        t.root.run("COMMIT");
    }
}

#[test]
fn no_estimate_fails_on_a_hidden_range_or_array() {
    let mut t = searching();
    create(
        &mut t,
        "SELECT 2::bigint org_id, numrange(n, n + 10) v, '{1}'::xid[] x FROM generate_series(1, 500) n",
    );
    t.root.run("ANALYZE t");
    assert_eq!(t.value("vic", "SELECT count(*) FROM t WHERE x < '{2}'"), "0");
    for operator in ["<@", "@>"] {
        assert_eq!(
            t.value("vic", &format!("SELECT count(*) FROM t WHERE v {operator} numrange(0, 1e310)")),
            "0"
        );
    }
}

#[test]
fn a_policy_that_a_search_seems_to_imply_is_still_tested_first() {
    let mut t = searching();
    create(
        &mut t,
        "SELECT 1::bigint org_id, n % 2 + 1 kind, CASE n % 2 WHEN 0 THEN '{all}'::text[] END audience, repeat('x', 1000) FROM generate_series(1, 14000) n",
    );
    t.root.run("CREATE INDEX ON t USING gin (audience); CREATE POLICY published ON t AS RESTRICTIVE USING (audience IS NOT NULL); ANALYZE t");
    t.app.run("SET work_mem = 64");
    t.root.run("ALTER FUNCTION spy COST 0.1");
    assert_eq!(
        t.value("vic", "SELECT count(*) FROM t WHERE spy(true, kind) AND audience @> '{all}'"),
        "7000"
    );
}

#[test]
fn a_join_keeps_a_condition_on_a_column_that_the_query_also_fixes() {
    let mut t = searching();
    create(
        &mut t,
        "SELECT 1::bigint org_id, n::numeric amount, date '2020-01-01' AS day FROM generate_series(1, 2000) n",
    );
    t.root.run(
        "CREATE INDEX ON t (amount); CREATE TABLE u AS VALUES (1.0, date '2020-01-01'), (2, '1999-09-09'); GRANT SELECT ON u TO app; ANALYZE t, u",
    );
    t.app.run("RESET enable_seqscan");
    let join = "SELECT amount FROM u JOIN t ON amount = column1 AND day = column2 WHERE day = timestamp '2020-01-01'";
    assert_eq!(t.value("vic", join), "1");
}

#[test]
fn a_gin_index_is_asked_for_a_large_tenant_only_beside_a_common_word() {
    let mut t = searching();
    create(
        &mut t,
        "SELECT (n % 3 / 2 + 1)::bigint org_id, ARRAY[n / 3, -1 - n % 10] words FROM generate_series(0, 29999) n",
    );
    t.root
        .run("CREATE INDEX ON t USING gin (org_id, words); SET default_statistics_target = 1000; ANALYZE t");
    for (word, rows, has_org) in [(7, "2", false), (-1, "2000", true)] {
        let query = format!("SELECT count(*) FROM t WHERE words @> ARRAY[{word}]");
        let plan = t.rows("vic", &format!("EXPLAIN {query}"));
        let asked = plan.iter().find(|line| line.contains("Index Cond") && line.contains("words"));
        assert_eq!(asked.map(|line| line.contains("org_id")), Some(has_org), "{plan:#?}");
        assert_eq!(t.value("vic", &query), rows);
    }
}

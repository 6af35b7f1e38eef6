//! A protected table whose partitions are postgres_fdw tables on two other servers.

use crate::support::{Cluster, Db, says};

const MODEL: &str = r#"{
    "scopes": {"org": {"id": "bigint"}}, "permissions": {"note": ["read", "create", "update", "delete"]},
    "roles": {"editor": {"permissions": ["*"]}, "fixer": {"permissions": ["note.read", "note.update"]},
              "author": {"permissions": [{"permission": "note.read", "selector": "author=self"}]}}}"#;
const IDS: &str = "SELECT string_agg(id::text, ',' ORDER BY id) FROM notes";

/// Orgs 1 to 4 are on the first shard, and 5 to 8 on the second. A note's id is its org's.
fn sharded() -> (Db, [(Db, Cluster); 2]) {
    let db = Db::new();
    let mut root = db.root();
    root.run(&format!(
        "CREATE EXTENSION postgres_fdw; GRANT CREATE ON SCHEMA public TO migrator;
         SELECT rbac.trust('app', 'app'), rbac.trust('migrator', 'admin'), rbac.apply('{MODEL}'::jsonb);
         SELECT rbac.create_scope('org/' || n) FROM generate_series(1, 8) n;
         SELECT rbac.grant_role(who, role, scope) FROM (VALUES ('ed', 'editor', 'org/1'), ('ed', 'editor', 'org/2'),
             ('zoe', 'editor', 'org/6'), ('both', 'editor', 'org/3'), ('both', 'editor', 'org/7'),
             ('ann', 'author', 'org/1'), ('ann', 'author', 'org/2'), ('fay', 'fixer', 'org/1'), ('fay', 'fixer', 'org/2'),
             ('staff', 'editor', 'global')) grants(who, role, scope);
         SET ROLE migrator;
         CREATE TABLE notes (org_id bigint, id int, author text) PARTITION BY RANGE (org_id);
         GRANT SELECT, INSERT, UPDATE, DELETE ON notes TO app;
         SELECT rbac.protect('notes', 'note', 'org', 'org_id', label_columns => '{{author}}');
         RESET ROLE"
    ));
    let shards = [1, 5].map(|first| {
        let server = Cluster::new();
        let shard = server.empty_db();
        shard.root().run(&format!(
            "CREATE TABLE notes AS SELECT n::bigint AS org_id, n AS id, CASE n WHEN 2 THEN 'ann' END AS author
                 FROM generate_series({first}, {first} + 3) n;
             GRANT ALL ON notes TO app; ALTER ROLE app SET log_statement = 'all'"
        ));
        root.run(&format!(
            "CREATE SERVER shard_{first} FOREIGN DATA WRAPPER postgres_fdw OPTIONS (host '{}', dbname '{}');
             CREATE USER MAPPING FOR PUBLIC SERVER shard_{first} OPTIONS (user 'app', password_required 'false');
             GRANT USAGE ON FOREIGN SERVER shard_{first} TO migrator;
             SET ROLE migrator;
             CREATE FOREIGN TABLE notes_{first} PARTITION OF notes FOR VALUES FROM ({first}) TO ({first} + 4)
                 SERVER shard_{first} OPTIONS (table_name 'notes');
             RESET ROLE",
            server.dir().display(),
            shard.name()
        ));
        (shard, server)
    });
    (db, shards)
}

#[test]
fn a_members_query_touches_only_their_shard_and_tells_it_their_scopes() {
    let (db, shards) = sharded();
    let mut app = db.connect("app");
    app.run(&format!("SET plan_cache_mode = force_generic_plan; PREPARE ids AS {IDS}"));
    let cases = [
        ("ed", "1,2", [true, false]),
        ("zoe", "6", [false, true]),
        ("both", "3,7", [true, true]),
        ("ann", "2", [true, false]),
        ("nobody", "NULL", [false, false]),
    ];
    let naming_all = format!("{IDS} WHERE org_id IN (1, 2, 3, 4, 5, 6, 7, 8)");
    for query in [IDS, "EXECUTE ids", &naming_all] {
        for (user, expected, touched) in cases {
            let before = shards.each_ref().map(|(_, server)| server.log().len());
            assert_eq!(app.as_user(user, |c| c.value(query)), expected, "{user}");
            for (at, (_, server)) in shards.iter().enumerate() {
                let sent = &server.log()[before[at]..];
                assert_eq!(!sent.is_empty(), touched[at], "{user}, {query}: {sent}");
                assert_eq!(
                    sent.contains("FROM public.notes WHERE ((org_id = "),
                    touched[at],
                    "{user}, {query}: {sent}"
                );
            }
        }
        assert_eq!(app.as_user("staff", |c| c.value(query)), "1,2,3,4,5,6,7,8");
    }
    let before = shards[1].1.log().len();
    assert_eq!(app.as_user("ed", |c| c.value(&format!("{IDS} WHERE org_id = 7"))), "NULL");
    assert_eq!(shards[1].1.log()[before..], *"");
    assert_eq!(db.connect("migrator").rows("SELECT problem FROM rbac.doctor()"), [""; 0]);
}

#[test]
fn writes_to_a_foreign_shard_are_judged() {
    let (db, shards) = sharded();
    let mut app = db.connect("app");
    app.as_user("ed", |c| {
        c.run("INSERT INTO notes VALUES (1, 10)");
        c.fails("INSERT INTO notes VALUES (3, 11)", "42501");
        c.fails("INSERT INTO notes VALUES (6, 11)", "42501");
        c.fails("UPDATE notes SET org_id = 3 WHERE id = 10", "42501");
        assert_eq!(c.rows("UPDATE notes SET org_id = 2 WHERE id = 10 RETURNING id"), ["10"]);
        c.fails("TABLE notes_1", "42501");
    });
    app.as_user("fay", |c| {
        c.run("UPDATE notes SET author = 'fay'");
        c.fails("UPDATE notes SET org_id = 2 WHERE id = 1", "42501");
    });
    // PostgreSQL would leave the row on a shard where no query for its org looks.
    app.as_user("both", |c| c.fails("UPDATE notes SET org_id = 7 WHERE id = 3", "23514"));
    // A protected column, a policy of the app's own, a row that the other server alters, and triggers that DDL took off.
    db.connect("migrator").run(
        "SELECT rbac.protect_column('notes', 'id', 'note.delete');
         CREATE POLICY small ON notes AS RESTRICTIVE FOR INSERT WITH CHECK (id < 100)",
    );
    db.connect("migrator").run(
        r#"ALTER FOREIGN TABLE notes_1 DISABLE TRIGGER USER; DROP TRIGGER "0_rbac_policies" ON notes_1"#,
    );
    shards[0].0.root().run(
        "CREATE FUNCTION stray() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN NEW.org_id = 4; RETURN NEW; END';
         CREATE TRIGGER stray BEFORE INSERT ON notes FOR EACH ROW WHEN (NEW.id = 13) EXECUTE FUNCTION stray()",
    );
    app.as_user("fay", |c| c.fails("UPDATE notes SET id = 9", "42501"));
    app.as_user("ed", |c| {
        c.run("UPDATE notes SET id = 11 WHERE id = 10");
        c.fails("INSERT INTO notes VALUES (1, 100)", "42501");
        c.fails("WITH new AS (INSERT INTO notes VALUES (1, 13)) SELECT", "42501");
    });
    app.fails("INSERT INTO notes VALUES (1, 12)", "42501");
    app.as_user("zoe", |c| c.run("DELETE FROM notes"));
    let rows = "SELECT string_agg(concat(id, ':', org_id, author), ' ' ORDER BY id) FROM notes";
    assert_eq!(
        shards.each_ref().map(|(shard, _)| shard.root().value(rows)),
        ["1:1fay 2:2fay 3:3 4:4 11:2fay", "5:5 7:7 8:8"]
    );
}

#[test]
fn a_shard_works_nothing_out_from_a_hidden_row() {
    let (db, shards) = sharded();
    // Ann's orgs have notes 1 and 2, and she sees only the second. Each of these would fail on note 1, or on note 7.
    let queries = [
        "SELECT id FROM notes WHERE 6 / (id - 1) > 0",
        "SELECT id FROM notes WHERE id = 2 OR 6 / (id - 1) > 0",
        "SELECT id FROM notes WHERE org_id IN (2, 7) AND 6 / (id - 7) < 0",
        "SELECT id FROM notes WHERE CASE WHEN id = 1 THEN 1 / (SELECT 0) > 0 ELSE true END",
        "SELECT id FROM notes ORDER BY 6 / (id - 1)",
        "SELECT 12 / n FROM (SELECT 6 / (id - 1) AS n FROM notes UNION ALL SELECT id FROM notes WHERE id > 8) n ORDER BY n",
        "SELECT id FROM notes JOIN wanted ON 6 / (id - 1) = n",
        "SELECT id FROM wanted, LATERAL (SELECT id FROM notes WHERE 6 / (id - 1) = n OFFSET 0) notes",
        "SELECT max(id) FROM notes GROUP BY org_id HAVING 6 / (org_id - 1) > 0",
    ];
    db.root().run(
        "CREATE TABLE wanted AS SELECT 6 AS n; GRANT SELECT ON wanted TO app; ANALYZE wanted;
         ALTER SERVER shard_1 OPTIONS (fdw_tuple_cost '100')",
    );
    shards[0].0.root().run("INSERT INTO notes SELECT 1, n FROM generate_series(100, 3000) n; ANALYZE notes");
    for remote_estimates in ["ADD use_remote_estimate 'false'", "SET use_remote_estimate 'true'"] {
        db.root().run(&format!("ALTER SERVER shard_1 OPTIONS ({remote_estimates})"));
        let mut app = db.connect("app");
        app.run("SET enable_sort = off; SET enable_partitionwise_aggregate = on");
        for query in queries {
            assert_eq!(app.as_user("ann", |c| c.rows(query)), ["2"], "{query}");
            assert_eq!(app.rows(query), [""; 0], "{query}");
        }
        app.as_user("ed", |c| c.fails(queries[0], "22012"));
        let plan = app
            .as_user("ed", |c| c.rows("EXPLAIN VERBOSE SELECT * FROM notes WHERE id > 0 ORDER BY id"))
            .concat();
        assert!(plan.contains("((id > 0))") && plan.contains("ORDER BY id"), "{plan}");
    }
}

#[test]
fn a_write_is_refused_where_it_could_hit_a_row_of_another_remote_partition() {
    let (db, shards) = sharded();
    let mut remote = shards[0].0.root();
    remote.run(
        r#"CREATE TABLE "it's split" (LIKE notes) PARTITION BY LIST (id); GRANT ALL ON "it's split" TO app;
           CREATE TABLE "it's one" PARTITION OF "it's split" FOR VALUES IN (1); GRANT ALL ON "it's one" TO app;
           CREATE TABLE rest PARTITION OF "it's split" DEFAULT; INSERT INTO "it's split" VALUES (1, 1), (3, 3)"#,
    );
    let point_at =
        |name: &str| db.root().run(&format!("ALTER FOREIGN TABLE notes_1 OPTIONS (SET table_name '{name}')"));
    let mut app = db.connect("app");
    point_at("it''s split");
    for write in ["UPDATE notes SET author = 'ed'", "DELETE FROM notes", "DELETE FROM notes RETURNING id"] {
        says(app.as_user("ed", |c| c.fails(write, "22P02")), "remote table that has partitions");
    }
    point_at("it''s one");
    app.as_user("ed", |c| c.run("UPDATE notes SET author = 'ed'"));
    assert_eq!(remote.rows(r#"SELECT concat(id, author) FROM "it's split" ORDER BY id"#), ["1ed", "3"]);
}

#[test]
fn beside_another_policy_the_scopes_are_still_sent_and_no_join_is() {
    let (db, shards) = sharded();
    let (mut app, mut migrator) = (db.connect("app"), db.connect("migrator"));
    let is_sent_scopes = |app: &mut crate::support::Conn| {
        let before = shards[0].1.log().len();
        assert_eq!(app.as_user("ed", |c| c.value(IDS)), "1,2");
        shards[0].1.log()[before..].contains("org_id = ANY ('{1,2}'")
    };
    migrator.run("SELECT rbac.protect('notes', 'note', 'org', 'org_id', null_scope => 'global')");
    assert!(is_sent_scopes(&mut app));
    migrator.run(
        "SELECT rbac.protect('notes', 'note', 'org', 'org_id');
         CREATE POLICY open ON notes FOR SELECT USING (id = 9)",
    );
    assert!(is_sent_scopes(&mut app));
    shards[0].0.root().run("INSERT INTO notes VALUES (4, 9)");
    assert_eq!(app.as_user("ed", |c| c.value(IDS)), "1,2,9");
    migrator.run("CREATE POLICY guarded ON notes FOR SELECT USING (author IS NOT DISTINCT FROM rbac.current_user_id() AND 6 / (id - 3) > 0)");
    assert_eq!(app.as_user("ed", |c| c.value(IDS)), "1,2,9");
    migrator.run("DROP POLICY guarded ON notes");
    app.run("SET enable_partitionwise_join = on; SET enable_hashjoin = off; SET enable_mergejoin = off; SET enable_nestloop = off");
    let join = "SELECT a.id FROM notes a JOIN notes b ON a.org_id = b.org_id AND 72 / (a.id - 1) = b.id";
    let (rows, plan) =
        app.as_user("nobody", |c| (c.rows(join), c.rows(&format!("EXPLAIN VERBOSE {join}")).concat()));
    assert!(rows == ["9"] && !plan.contains("INNER JOIN"), "{rows:?} {plan}");
}

//! Citus, where it is installed. tests/differential compares it with the reference evaluator.

use crate::support::{Citus, Conn, SECRET, STATE_FOR_WORKERS, says};

const SCHEMA: &str = r#"
    SELECT rbac.apply('{
        "scopes": {"org": {"id": "bigint"}, "project": {"id": "bigint", "parent": "org"}},
        "permissions": {"note": ["read", "create", "update", "delete", "pin"], "key": ["create"], "user": ["impersonate"]},
        "roles": {"viewer": {"permissions": ["note.read", "key.create"], "level": 1},
                  "pinner": {"permissions": ["note.read", "note.pin"]},
                  "fixer": {"permissions": ["note.read", "note.update"]},
                  "owner": {"permissions": ["*"], "level": 9}},
        "administration": {"keys": "key.create", "impersonate": "user.impersonate"}}'::jsonb);
    SELECT rbac.create_scope('org/' || n) FROM generate_series(1, 8) n;
    SELECT rbac.create_scope('project/' || n, 'org/1') FROM generate_series(1, 2) n;
    SELECT rbac.grant_role('olga', 'owner', 'org/1'), rbac.grant_role('vic', 'viewer', 'org/1'),
           rbac.grant_role('vic', 'viewer', 'org/2'), rbac.grant_role('zoe', 'owner', 'org/3'),
           rbac.grant_role('pia', 'pinner', 'org/1'), rbac.grant_role('fay', 'fixer', 'org/1');
    CREATE TABLE notes (org_id bigint, id int, body text, pinned bool DEFAULT false, PRIMARY KEY (org_id, id));
    INSERT INTO notes SELECT n, n FROM generate_series(1, 8) n;
    SELECT create_distributed_table('notes', 'org_id');
    GRANT SELECT, INSERT, UPDATE, DELETE ON notes TO app, stranger;
    SELECT rbac.protect('notes', 'note', 'org', 'org_id')"#;
const IDS: &str = "SELECT string_agg(id::text, ',' ORDER BY id) FROM notes";
const FINDINGS: &str = "SELECT problem FROM rbac.doctor() WHERE severity = 'error'";

fn start() -> Option<Citus> {
    let citus = Citus::start()?;
    citus.db.root().run("GRANT CREATE ON SCHEMA public TO migrator");
    citus.db.connect("migrator").run(SCHEMA);
    citus.catch_up();
    Some(citus)
}

fn ids(conn: &mut Conn, taking: &str) -> String {
    conn.run(&format!("BEGIN; SELECT {taking}"));
    let ids = conn.value(IDS);
    conn.run("COMMIT");
    ids
}

fn key_of(citus: &Citus, user: &str) -> String {
    let token = citus.db.connect("app").as_user(user, |c| c.value("SELECT rbac.create_key('ci', 'org/2')"));
    citus.catch_up();
    format!("rbac.act_as_key('{token}')")
}

#[test]
fn every_kind_of_identity_reaches_the_workers() {
    let Some(citus) = start() else { return };
    let [mut app, mut migrator, mut stranger] =
        ["app", "migrator", "stranger"].map(|role| citus.db.connect(role));
    assert_eq!(ids(&mut app, "rbac.act_as('vic', seal => true)"), "1,2");
    assert_eq!(ids(&mut app, "rbac.act_as('vic', scope => 'org/2')"), "2");
    assert_eq!(ids(&mut app, "rbac.act_as(NULL)"), "NULL");
    assert_eq!(ids(&mut app, r"rbac.act_as('o''x\ é')"), "NULL");
    assert_eq!(ids(&mut stranger, &key_of(&citus, "vic")), "2");
    assert_eq!(ids(&mut migrator, "rbac.act_as_system()"), "1,2,3,4,5,6,7,8");
    says(app.fails(IDS, "42501"), "No identity has reached this worker");
    migrator.fails(IDS, "42501");

    let id = app.as_user("olga", |c| {
        c.value("SELECT rbac.start_impersonation('vic', 'a ticket', '1 hour', 'org/1')")
    });
    citus.catch_up();
    assert_eq!(ids(&mut app, &format!("rbac.act_as('olga'); SELECT rbac.impersonate('{id}')")), "1");

    // These have no transaction block.
    migrator.run(&format!(
        "CREATE FUNCTION ids_of(who text) RETURNS text LANGUAGE plpgsql AS
             $$ BEGIN PERFORM rbac.act_as(who); RETURN ({IDS}); END $$;
         CREATE FUNCTION all_ids() RETURNS text SECURITY DEFINER LANGUAGE plpgsql AS
             $$ BEGIN PERFORM rbac.act_as_system(); RETURN ({IDS}); END $$;
         CREATE MATERIALIZED VIEW totals AS SELECT count(*) FROM notes WITH NO DATA"
    ));
    assert_eq!(app.rows("SELECT ids_of(who) FROM unnest('{zoe,vic}'::text[]) who"), ["3", "1,2"]);
    migrator.run("REFRESH MATERIALIZED VIEW totals");
    assert_eq!(migrator.value("TABLE totals"), "8");
    citus
        .db
        .root()
        .run("ALTER ROLE app SET rbac.jwt_claims = on; ALTER ROLE migrator SET rbac.no_identity = system");
    assert_eq!(citus.db.connect("migrator").value(IDS), "1,2,3,4,5,6,7,8");
    let mut claiming = citus.db.connect("app");
    claiming.run(r#"SET request.jwt.claims = '{"sub": "zoe"}'"#);
    assert_eq!(claiming.value(IDS), "3");

    // The workers follow each change within a transaction, on old connections and on new.
    app.as_user("vic", |c| {
        assert_eq!(c.value("SELECT id FROM notes WHERE org_id = 1"), "1");
        c.run("SAVEPOINT a; SELECT rbac.act_as('zoe'); SELECT FROM notes WHERE org_id = 1; RELEASE a");
        assert_eq!(c.value(IDS), "3");
        c.run("SAVEPOINT b; SELECT rbac.act_as('olga')");
        assert_eq!(c.value(IDS), "1");
        c.run("ROLLBACK TO b");
        assert_eq!(c.value(&format!("WITH f AS MATERIALIZED (SELECT all_ids()) {IDS}, f")), "3");
        c.fails("SELECT all_ids() FROM notes", "55000");
    });

    // A prepared statement, a join with a local protected table, and a check in the query itself.
    migrator.run(
        "CREATE TABLE plans AS SELECT n::bigint AS org_id FROM generate_series(1, 8) n; GRANT SELECT ON plans TO app;
         SELECT rbac.protect('plans', 'note', 'org', 'org_id')",
    );
    app.run(
        "PREPARE joined AS SELECT count(*) FROM notes JOIN plans USING (org_id)
             WHERE rbac.can_in('note.read', 'org', notes.org_id, jsonb_build_object('id', id))",
    );
    for (user, count) in [("nobody", "0"), ("zoe", "1"), ("vic", "2"), ("nobody", "0")] {
        assert_eq!(app.as_user(user, |c| c.value("EXECUTE joined")), count, "{user}");
    }
    migrator.run(
        "ALTER TABLE plans ADD PRIMARY KEY (org_id); CREATE TABLE perks (plan_id bigint REFERENCES plans);
         INSERT INTO perks SELECT generate_series(1, 8); GRANT SELECT ON perks TO app;
         SELECT rbac.protect('perks', 'note', via => 'plan_id')",
    );
    let crossed = "WITH perks AS MATERIALIZED (TABLE perks) SELECT DISTINCT plan_id FROM notes JOIN perks ON plan_id >= org_id - 9 ORDER BY 1";
    assert_eq!(app.as_user("vic", |c| c.rows(crossed)), ["1", "2"]);
    app.as_user("vic", |c| c.fails("SELECT FROM notes JOIN perks ON plan_id = org_id", "0A000"));
    let plan = app.as_user("zoe", |c| c.plan("SELECT * FROM notes"));
    assert!(plan.contains("org_id = "), "{plan}");
}

#[test]
fn an_untrusted_role_cannot_forge_an_identity_or_reuse_anothers() {
    let Some(citus) = start() else { return };
    let message_of = |role: &str, taking: &str| {
        let mut conn = citus.db.connect(role);
        conn.run("SET citus.log_remote_commands = on");
        ids(&mut conn, taking);
        let printed = conn.notices().concat();
        let from = printed.find("SET LOCAL rbac.coordinator_identity").unwrap();
        printed[from..=from + printed[from..].find("';").unwrap()].to_owned()
    };
    let key = key_of(&citus, "vic");
    let (own, systems) = (message_of("stranger", &key), message_of("migrator", "rbac.act_as_system()"));
    let shard = citus.db.root().value("SELECT 'notes_' || get_shard_id_for_distribution_column('notes', 2)");
    let mut stranger = citus.db.connect("stranger");
    let on_workers = |message: &str| {
        let printed = [1, 2].map(|number| {
            let mut psql = citus.db.on(&citus.nodes[number]).command("psql");
            psql.env("PGAPPNAME", "citus_internal gpid=1").args(["-XqAt", "-U", "stranger", "-c"]);
            let result = psql.arg(format!("{message}; SELECT 'saw ' || id FROM {shard}")).output().unwrap();
            String::from_utf8([result.stdout, result.stderr].concat()).unwrap()
        });
        printed.concat()
    };
    assert!(on_workers(&own).contains("saw 2"), "{}", on_workers(&own));
    assert!(on_workers(&systems).contains("permission denied for table"), "{}", on_workers(&systems));
    for forged in [systems.replace("migrator", "stranger"), own.replace("vic", "zoe")] {
        assert_eq!(on_workers(&forged).matches("permission denied to set").count(), 2);
    }
    stranger.run("BEGIN; SET LOCAL citus.propagate_set_commands = local");
    stranger.fails(&own, "42501");
    for smuggled in [format!("SET LOCAL work_mem = '5MB'; {own}"), "SET LOCAL work_mem = '5MB' --".to_owned()]
    {
        says(stranger.fails(&smuggled, "55000"), "cannot pass this SET on");
    }
    let replay = crate::support::literal(&format!(
        "SET application_name = 'citus_internal gpid=1'; {own}; DO $$ BEGIN PERFORM FROM {shard}; END $$"
    ));
    let refusals = || {
        citus.nodes[1..]
            .iter()
            .map(|node| node.log().matches("No identity has reached").count())
            .sum::<usize>()
    };
    let before = refusals();
    stranger.run(&format!("SELECT run_command_on_workers({replay})"));
    crate::support::wait_until("the replay is refused", || refusals() > before);
    stranger.run(r#"SET LOCAL request.jwt.claims = '{"sub": "zoe"}'"#);
    stranger.fails(IDS, "42501");
    stranger.run(&format!("SELECT {key}"));
    stranger.fails(&format!("SELECT {key} FROM notes WHERE org_id = 2"), "55000");
    stranger.fails("SHOW rbac.cluster_secret", "42501");
    assert!(!citus.db.root().value("SHOW rbac.cluster_secret").contains(&SECRET[..8]));

    // Another session of the same role sees the start of a message, and never its signature.
    stranger.run("SELECT FROM notes");
    stranger.run(&format!("SAVEPOINT s; SELECT {key}; RELEASE s; SHOW work_mem"));
    citus.db.root().run("CREATE EXTENSION pg_stat_statements");
    for mut worker in [1, 2].map(|number| citus.worker(number)) {
        let shown = worker.rows("SELECT query FROM pg_stat_activity WHERE query LIKE 'SET LOCAL rbac%'");
        assert!(!shown.is_empty() && shown.iter().all(|query| query.ends_with("   ")), "{shown:?}");
        assert_eq!(
            worker.rows("SELECT query FROM pg_stat_statements WHERE query LIKE 'SET LOCAL rbac%'"),
            [""; 0]
        );
    }
    stranger.run("ROLLBACK; SET citus.select_opens_transaction_block = off");
    stranger.run(&format!("BEGIN; SELECT {key}"));
    stranger.fails(IDS, "42501");
}

#[test]
fn writes_are_judged_on_the_shards_also_after_those_have_moved() {
    let Some(citus) = start() else { return };
    let (mut app, mut migrator) = (citus.db.connect("app"), citus.db.connect("migrator"));
    migrator.run(
        "SELECT rbac.protect_column('notes', 'pinned', 'note.pin');
         CREATE TABLE tasks (org_id bigint, project_id bigint, year int) PARTITION BY LIST (year);
         CREATE TABLE tasks_1 PARTITION OF tasks FOR VALUES IN (1); CREATE INDEX ON tasks (project_id);
         INSERT INTO tasks VALUES (1, 1, 1); GRANT SELECT, INSERT, UPDATE ON tasks TO app;
         SELECT rbac.protect('tasks', 'note', 'project', 'project_id')",
    );
    // A table that is protected first.
    citus
        .db
        .root()
        .run("SET citus.enable_unsafe_triggers = on; SELECT create_distributed_table('tasks', 'org_id')");
    migrator.run("CREATE TABLE tasks_2 PARTITION OF tasks FOR VALUES IN (2); GRANT SELECT ON tasks_2 TO app");
    migrator.run("ALTER TABLE notes RENAME pinned TO starred");
    migrator.run("DROP POLICY rbac_select ON notes");
    migrator.run("ALTER TABLE notes DISABLE ROW LEVEL SECURITY");
    citus.db.root().run(
        "SELECT citus_move_shard_placement(shardid, p.nodename, 5432, n.nodename, 5432, 'block_writes')
         FROM pg_dist_shard_placement p JOIN pg_dist_node n ON n.nodename <> p.nodename AND groupid > 0
         WHERE shardid = get_shard_id_for_distribution_column('notes', 1)",
    );
    assert_eq!(migrator.rows(FINDINGS), [""; 0]);
    app.as_user("pia", |c| {
        assert_eq!(c.rows("UPDATE notes SET starred = true RETURNING id"), ["1"]);
        says(c.fails("UPDATE notes SET body = 'x'", "42501"), "change column \"body\"");
    });
    app.as_user("fay", |c| {
        assert_eq!(c.rows("UPDATE notes SET body = 'x' RETURNING id"), ["1"]);
        c.fails("UPDATE notes SET starred = false", "42501");
        c.run("UPDATE tasks SET project_id = 1");
        says(c.fails("UPDATE tasks SET project_id = 2", "42501"), "move a row");
        c.fails("UPDATE tasks SET project_id = 2, year = 2", "42501");
    });
    app.as_user("olga", |c| {
        assert_eq!(c.rows("UPDATE tasks SET project_id = 2, year = 2 RETURNING project_id"), ["2"]);
        c.run("INSERT INTO notes VALUES (1, 10), (1, 11)");
        c.fails("INSERT INTO notes VALUES (1, 12), (2, 12)", "42501");
        c.run("INSERT INTO notes SELECT 1, n FROM generate_series(20, 21) n RETURNING id");
        c.fails("INSERT INTO notes SELECT 2, n FROM generate_series(20, 21) n RETURNING id", "42501");
        c.fails("INSERT INTO notes SELECT 2, n FROM generate_series(20, 21) n", "55000");
        c.fails("COPY notes FROM STDIN", "55000");
        assert_eq!(c.rows("DELETE FROM notes WHERE id > 1 RETURNING org_id"), ["1"; 4]);
    });
    assert_eq!(app.as_user("zoe", |c| c.value("SELECT count(*) FROM tasks_2")), "0");
    assert_eq!(ids(&mut migrator, "rbac.act_as_system()"), "1,2,3,4,5,6,7,8");

    // A reference table has a shard on the coordinator too.
    migrator.run(
        "CREATE TABLE tags (org_id bigint); SELECT create_reference_table('tags'); GRANT SELECT, INSERT, UPDATE ON tags TO app;
         SELECT rbac.protect('tags', 'note', 'org', 'org_id')",
    );
    app.as_user("olga", |c| {
        c.run("INSERT INTO tags VALUES (1)");
        c.fails("INSERT INTO tags VALUES (2)", "42501");
        c.fails("UPDATE tags SET org_id = 2", "42501");
    });
    migrator.run("ALTER TABLE tags ADD name text; SELECT rbac.protect_column('tags', 'name', 'note.pin')");
    app.as_user("fay", |c| says(c.fails("UPDATE tags SET name = 'x'", "42501"), "change column"));
    assert_eq!(migrator.rows(FINDINGS), [""; 0]);
    for (user, count) in [("olga", "1"), ("zoe", "0")] {
        assert_eq!(app.as_user(user, |c| c.value("SELECT count(*) FROM tags")), count);
    }
}

#[test]
fn a_table_that_citus_makes_anew_keeps_its_rows_and_its_protection() {
    let Some(citus) = start() else { return };
    let (mut app, mut migrator, mut root) =
        (citus.db.connect("app"), citus.db.connect("migrator"), citus.db.root());
    migrator.run(
        "CREATE TABLE logs (LIKE notes) PARTITION BY LIST (id); CREATE INDEX ON logs (org_id);
         CREATE TABLE logs_1 PARTITION OF logs FOR VALUES IN (1); CREATE TABLE logs_more PARTITION OF logs DEFAULT;
         INSERT INTO logs SELECT n, n, '', false FROM generate_series(1, 8) n; GRANT SELECT, UPDATE ON logs, logs_1 TO app;
         SELECT create_distributed_table('logs', 'org_id', colocate_with => 'none')",
    );
    migrator.run(
        "SELECT rbac.protect('logs', 'note', 'org', 'org_id');
         SELECT rbac.protect_column(name, 'pinned', 'note.pin') FROM unnest('{notes,logs}'::regclass[]) name",
    );
    let mut holds = |table: &str, seen: &str| {
        assert_eq!(app.as_user("vic", |c| c.value(&IDS.replace("notes", table))), seen, "{table}");
        app.as_user("fay", |c| c.fails(&format!("UPDATE {table} SET pinned = true"), "42501"));
        assert_eq!(
            app.as_user("pia", |c| c.rows(&format!("UPDATE {table} SET pinned = false RETURNING id"))),
            ["1"]
        );
        assert_eq!(citus.db.root().rows(FINDINGS), [""; 0]);
    };
    migrator.run("ALTER TABLE logs DETACH PARTITION logs_1");
    holds("logs_1", "1");
    migrator.run("ALTER TABLE logs ATTACH PARTITION logs_1 FOR VALUES IN (1)");
    migrator.run(
        "CREATE TABLE days (LIKE notes) PARTITION BY RANGE (id); CREATE INDEX ON days (org_id);
         SELECT create_distributed_table('days', 'org_id', colocate_with => 'none')",
    );
    migrator.run(
        "SELECT rbac.protect('days', 'note', 'org', 'org_id'), rbac.protect_column('days', 'pinned', 'note.pin')",
    );
    let mut fresh = citus.db.connect("migrator");
    for statement in [
        "BEGIN",
        "CREATE TABLE days_1 PARTITION OF days FOR VALUES FROM (1) TO (5)",
        "SELECT rbac.act_as_system()",
        "INSERT INTO days_1 VALUES (1, 1), (2, 2), (3, 3)",
        "COMMIT",
        "CREATE TABLE days_5 (LIKE days)",
        "ALTER TABLE days ATTACH PARTITION days_5 FOR VALUES FROM (5) TO (9)",
        "CREATE TABLE days_9 (LIKE days); INSERT INTO days_9 VALUES (2, 9), (3, 9)",
        "SELECT rbac.protect('days_9', 'note', 'org', 'org_id')",
        "BEGIN; SELECT rbac.unprotect('days_9'); ALTER TABLE days_9 DISABLE ROW LEVEL SECURITY",
        "ALTER TABLE days ATTACH PARTITION days_9 FOR VALUES FROM (9) TO (10)",
        "COMMIT",
        "GRANT SELECT, UPDATE ON days, days_1, days_9 TO app",
    ] {
        fresh.run(statement);
    }
    root.run("INSERT INTO days VALUES (5, 5)");
    let ids_in_new_partition = IDS.replace("notes", "days_9");
    assert_eq!(citus.db.connect("app").as_user("vic", |c| c.value(&ids_in_new_partition)), "9");
    holds("days", "1,2,9");
    holds("days_1", "1,2");
    root.run("SET citus.enable_unsafe_triggers = on");
    for table in ["notes", "logs"] {
        for taking in ["1", "rbac.act_as_system()", "rbac.act_as('olga')"] {
            for call in [
                format!("undistribute_table('{table}')"),
                format!("alter_distributed_table('{table}', shard_count => 3)"),
            ] {
                says(migrator.fails(&format!("SELECT {taking}; SELECT {call}"), "55000"), "as a superuser");
            }
        }
        holds(table, "1,2");
        for call in [
            format!("alter_distributed_table('{table}', shard_count => 2)"),
            format!("undistribute_table('{table}')"),
        ] {
            root.run(&format!("SELECT {call}"));
            holds(table, "1,2");
            assert_eq!(root.value(&format!("SELECT count(*) FROM {table}")), "8");
        }
    }
    holds("logs_1", "1");
}

#[test]
fn what_cannot_work_on_a_shard_is_refused() {
    let Some(citus) = start() else { return };
    let (mut app, mut migrator, mut root) =
        (citus.db.connect("app"), citus.db.connect("migrator"), citus.db.root());
    migrator.run(
        "CREATE TABLE orgs (id bigint PRIMARY KEY, region int); INSERT INTO orgs SELECT generate_series(1, 8);
         CREATE TABLE regions (id int PRIMARY KEY); SELECT create_reference_table('regions')",
    );
    migrator.run(
        "CREATE TABLE replies (org_id bigint, note_id int, FOREIGN KEY (org_id, note_id) REFERENCES notes);
         SELECT create_distributed_table('replies', 'org_id')",
    );
    says(migrator.fails("SELECT rbac.protect('replies', 'note', via => 'note_id')", "55000"), "scope column");
    says(migrator.fails("SELECT rbac.track_users('regions')", "55000"), "both tracked and managed");
    migrator.run("SELECT rbac.track_scopes('orgs', 'org')");
    root.run("SET citus.enable_unsafe_triggers = on");
    says(
        root.try_run("SELECT create_distributed_table('orgs', 'id')").unwrap_err(),
        "both tracked and managed",
    );
    migrator.run("CREATE TABLE people (id text PRIMARY KEY); SELECT rbac.track_users('people')");
    says(root.fails("SELECT create_reference_table('people')", "55000"), "both tracked and managed");
    migrator.run("SELECT rbac.untrack('people')");
    says(root.fails("ALTER TABLE orgs ADD FOREIGN KEY (region) REFERENCES regions", "55000"), "take over");
    migrator.run("CREATE TABLE offices (org_id bigint, region int REFERENCES regions)");
    says(migrator.fails("SELECT rbac.protect('offices', 'note', 'org', 'org_id')", "55000"), "take over");
    app.as_user("olga", |c| {
        c.run("SELECT rbac.create_key('unused', 'org/1')");
        assert_eq!(c.value(IDS), "1");
        says(c.fails("SELECT rbac.create_key('k', 'org/1') FROM notes", "55000"), "on a worker");
    });
    migrator.run("BEGIN; SELECT rbac.revoke_role('vic', 'viewer', 'org/2'); SELECT rbac.act_as('zoe')");
    assert_eq!(migrator.value(IDS), "3");
    migrator.run("SELECT rbac.act_as('vic')");
    says(migrator.fails(IDS, "55000"), "after changing access");
    migrator.run("COMMIT");
    citus.worker(1).fails("SELECT rbac.grant_role('vic', 'owner', 'org/1')", "55000");
    citus.catch_up();
    assert_eq!(ids(&mut app, "rbac.act_as('vic')"), "1");
}

#[test]
fn a_restrictive_policy_is_refused_because_citus_would_make_it_permissive() {
    let Some(citus) = start() else { return };
    let (mut migrator, mut root) = (citus.db.connect("migrator"), citus.db.root());
    let narrow = |table: &str| format!("CREATE POLICY narrow ON {table} AS RESTRICTIVE USING (id > 0)");
    let refused = |conn: &mut Conn, sql: &str| says(conn.try_run(sql).unwrap_err(), "keep policy \"narrow\"");
    refused(&mut migrator, &narrow("notes"));
    migrator.run("CREATE TABLE kinds (id int PRIMARY KEY); SELECT create_reference_table('kinds')");
    migrator.run(&format!(
        "CREATE TABLE logs (LIKE notes) PARTITION BY LIST (id); CREATE TABLE logs_1 PARTITION OF logs DEFAULT;
         SELECT rbac.protect('logs', 'note', 'org', 'org_id'); {};
         CREATE TABLE plain (LIKE notes); SELECT rbac.protect('plain', 'note', 'org', 'org_id'); {};
         CREATE TABLE not_yet (LIKE notes); {}",
        narrow("logs_1"),
        narrow("plain"),
        narrow("not_yet")
    ));
    root.run("SET citus.enable_unsafe_triggers = on");
    for call in [
        "create_distributed_table('logs', 'org_id')",
        "create_distributed_table('not_yet', 'org_id')",
        "alter_table_set_access_method('not_yet', 'heap2')",
        "citus_add_local_table_to_metadata('not_yet')",
        "create_reference_table('plain')",
        "alter_table_set_access_method('plain', 'heap2')",
    ] {
        root.run("DROP ACCESS METHOD IF EXISTS heap2; CREATE ACCESS METHOD heap2 TYPE TABLE HANDLER heap_tableam_handler");
        refused(&mut root, &format!("SELECT {call}"));
    }
    refused(&mut root, "ALTER TABLE not_yet ADD FOREIGN KEY (id) REFERENCES kinds");
    assert_eq!(ids(&mut citus.db.connect("app"), "rbac.act_as('vic')"), "1,2");

    let after =
        root.value("SELECT evtname FROM pg_event_trigger WHERE evtfoid = 'rbac_internal.after_ddl'::regproc");
    root.run(&format!(
        "ALTER EVENT TRIGGER {after} DISABLE; {}; ALTER EVENT TRIGGER {after} ENABLE ALWAYS",
        narrow("notes")
    ));
    refused(&mut migrator, "SELECT rbac.protect('notes', 'note', 'org', 'org_id')");
    refused(&mut migrator, "ALTER POLICY narrow ON notes USING (true)");
    refused(&mut root, "SELECT undistribute_table('notes')");
    let finding = "FROM rbac.doctor() WHERE problem LIKE 'restrictive policy%'";
    let fix = root.value(&format!("SELECT fix {finding}"));
    root.run(&fix);
    assert_eq!(root.value(&format!("SELECT count(*) {finding}")), "0");
    assert_eq!(ids(&mut citus.db.connect("app"), "rbac.act_as('vic')"), "1,2");
}

#[test]
fn a_superusers_copy_cannot_open_a_restrictive_policy_before_anything_is_protected() {
    let Some(citus) = Citus::start() else { return };
    let (mut migrator, mut root) = (citus.db.connect("migrator"), citus.db.root());
    root.run("GRANT CREATE ON SCHEMA public TO migrator");
    migrator.run("CREATE TABLE docs (id int); CREATE POLICY narrow ON docs AS RESTRICTIVE USING (id > 0)");
    let copy = "SELECT alter_table_set_access_method('docs', 'heap2')";
    root.run("CREATE ACCESS METHOD heap2 TYPE TABLE HANDLER heap_tableam_handler");
    says(root.fails(copy, "55000"), "keep policy \"narrow\"");
    assert_eq!(root.value("SELECT permissive FROM pg_policies WHERE tablename = 'docs'"), "RESTRICTIVE");
    migrator.run("DROP POLICY narrow ON docs");
    root.run(copy);
}

#[test]
fn doctor_finds_a_worker_that_lacks_the_state_or_the_trust_or_the_secret_or_lags() {
    let Some(citus) = start() else { return };
    let (mut migrator, mut worker) = (citus.db.connect("migrator"), citus.worker(1));
    assert_eq!(migrator.rows("SELECT problem FROM rbac.doctor()"), [""; 0]);

    worker.run("SELECT rbac.distrust('migrator'), rbac.trust('stranger', 'app')");
    migrator.run("BEGIN; SELECT rbac.act_as_system()");
    says(migrator.fails(IDS, "42501"), "lacks the coordinator's trust");
    migrator.run("ROLLBACK");
    let expected =
        ["it does not trust migrator as admin", "it trusts stranger, and the coordinator does not"];
    assert_eq!(migrator.rows(FINDINGS), expected);
    migrator.rows("SELECT fix FROM rbac.doctor()").iter().for_each(|fix| citus.db.root().run(fix));
    assert_eq!(migrator.rows(FINDINGS), [""; 0]);

    worker.run("BEGIN; LOCK rbac_internal.bindings IN SHARE MODE");
    migrator.run("SELECT rbac.revoke_role('vic', 'viewer', 'org/2')");
    assert!(migrator.value(FINDINGS).contains("it lags"));
    worker.run("COMMIT");
    worker.run("ALTER SUBSCRIPTION pg_rbac_1 DISABLE");
    crate::support::wait_until("it has stopped", || {
        worker.is("SELECT pid IS NULL FROM pg_stat_subscription")
    });
    assert!(migrator.value(FINDINGS).contains("not running"));
    worker.run("DROP SUBSCRIPTION pg_rbac_1");
    assert!(migrator.value(FINDINGS).contains("it lacks the state"));

    citus.nodes[2].stop();
    assert!(migrator.rows(FINDINGS).concat().contains("cannot be examined"));
    citus.nodes[2].configure(&format!("rbac.cluster_secret = '{SECRET}!'"));
    citus.nodes[2].start();
    assert!(migrator.rows(FINDINGS).concat().contains("lacks the coordinator's rbac.cluster_secret"));
    citus.db.connect("app").as_user("vic", |c| says(c.fails(IDS, "42501"), "same secret"));
}

#[test]
fn doctor_finds_a_worker_that_has_missed_a_change_and_its_fix_mends_that() {
    let Some(citus) = start() else { return };
    let (mut app, mut migrator, mut root) =
        (citus.db.connect("app"), citus.db.connect("migrator"), citus.db.root());
    migrator.run("BEGIN; SELECT rbac.grant_role('new', 'viewer', 'org/1')");
    assert_eq!(migrator.rows(FINDINGS), [""; 0]);
    migrator.run("COMMIT");
    root.run("ALTER PUBLICATION pg_rbac SET (publish = 'insert, update')");
    migrator.run("SELECT rbac.revoke_role('vic', 'viewer', 'org/2')");
    citus.catch_up();
    root.run("ALTER PUBLICATION pg_rbac SET (publish = 'insert, update, delete')");
    assert_eq!(ids(&mut app, "rbac.act_as('vic')"), "1,2");
    let missed = "its copy of rbac_internal.bindings is not the coordinator's, so it has missed changes";
    let is_done = std::sync::atomic::AtomicBool::new(false);
    let found = std::thread::scope(|threads| {
        threads.spawn(|| {
            for number in (0..2000).take_while(|_| !is_done.load(std::sync::atomic::Ordering::Relaxed)) {
                root.run(&format!(
                    "SELECT rbac.grant_role('user{number}', 'viewer', 'org/4'), pg_sleep(0.05)"
                ));
            }
        });
        // A part that one of those grants falls into is passed over, in that run.
        let found = (0..5).map(|_| migrator.rows(FINDINGS)).find(|found| !found.is_empty());
        is_done.store(true, std::sync::atomic::Ordering::Relaxed);
        found
    });
    assert_eq!(found.unwrap(), [missed; 2]);
    let fix = migrator.value("SELECT DISTINCT fix FROM rbac.doctor()");
    for number in [1, 2] {
        let mut worker = citus.worker(number);
        for step in fix.split(';').take(3) {
            let step = step.replace("<name>", &format!("pg_rbac_{number}"));
            worker.run(&step.replace("'<coordinator>'", &crate::support::literal(&citus.db.conninfo())));
        }
    }
    crate::support::wait_until("the state is copied", || migrator.rows(FINDINGS).is_empty());
    assert_eq!(ids(&mut app, "rbac.act_as('vic')"), "1");
}

#[test]
fn global_rows_and_commands_for_the_system_work_on_shards() {
    let Some(citus) = start() else { return };
    let (mut app, mut migrator) = (citus.db.connect("app"), citus.db.connect("migrator"));
    migrator.run(
        "CREATE TABLE kinds AS SELECT 1 AS id; SELECT create_reference_table('kinds');
         SELECT rbac.protect('kinds', 'note'), rbac.grant_role('staff', 'owner', 'global')",
    );
    migrator.run(
        "CREATE TABLE logs (id int, org_id bigint) PARTITION BY RANGE (id); CREATE INDEX ON logs (org_id);
         SELECT create_distributed_table('logs', 'id'); GRANT SELECT, INSERT, DELETE ON kinds, logs TO app",
    );
    migrator.run(
        r#"SELECT rbac.protect('logs', 'note', 'org', 'org_id', null_scope => 'global', actions => '{"delete": "system"}')"#,
    );
    migrator.run("CREATE TABLE logs_1 PARTITION OF logs FOR VALUES FROM (1) TO (9)");
    migrator.run("SELECT rbac.act_as_system(); INSERT INTO logs VALUES (1, 1), (2, NULL), (3, 3)");
    citus.catch_up();
    for (user, kinds, logs) in [("olga", "NULL", "1"), ("staff", "1", "1,2,3")] {
        let seen =
            ["kinds", "logs"].map(|table| app.as_user(user, |c| c.value(&IDS.replace("notes", table))));
        assert_eq!(seen, [kinds, logs], "{user}");
    }
    app.as_user("olga", |c| c.fails("INSERT INTO kinds VALUES (2)", "42501"));
    let delete = "DELETE FROM logs WHERE id < 3 RETURNING id";
    assert_eq!(app.as_user("staff", |c| c.rows(delete)), [""; 0]);
    migrator.run("BEGIN; SELECT rbac.act_as_system()");
    assert_eq!(migrator.rows(delete).len(), 2);
    migrator.run("COMMIT");
    assert_eq!(migrator.rows(FINDINGS), [""; 0]);
}

#[test]
fn an_owner_moves_no_shard_whose_rows_it_cannot_see() {
    let Some(citus) = start() else { return };
    let (mut migrator, mut root) = (citus.db.connect("migrator"), citus.db.root());
    let moves = [
        "SELECT citus_move_shard_placement(shardid, p.nodename, 5432, n.nodename, 5432, 'block_writes')
         FROM pg_dist_shard_placement p JOIN pg_dist_node n ON n.nodename <> p.nodename AND groupid > 0
         WHERE shardid = get_shard_id_for_distribution_column('notes', 1)",
        "SELECT isolate_tenant_to_new_shard('notes', 2::bigint, shard_transfer_mode => 'block_writes')",
    ];
    let quoting = "UPDATE notes SET body = 'SELECT pg_catalog.worker_split_copy(' WHERE org_id = 1";
    citus.db.connect("app").as_user("olga", |c| c.run(quoting));
    for change in ["SELECT", "SELECT rbac.unprotect('notes')", "CREATE POLICY own ON notes USING (pinned)"] {
        migrator.run(change);
        moves.iter().for_each(|each| says(migrator.fails(each, "42501"), "Only a superuser can move"));
    }
    migrator.run("SELECT"); // An error is sent before its transaction's locks are released.
    moves.iter().for_each(|each| root.run(each));
    migrator.run("DROP POLICY own ON notes");
    // A column that a policy reads can be retyped while the table is closed.
    let protect = "SELECT rbac.protect('notes', 'note', 'org', 'org_id', label_columns => '{body}')";
    migrator.run(protect);
    for step in [
        "BEGIN",
        "SELECT rbac.unprotect('notes')",
        "ALTER TABLE notes ALTER body TYPE varchar(99)",
        protect,
        "COMMIT",
    ] {
        migrator.run(step);
    }
    assert_eq!(ids(&mut migrator, "rbac.act_as_system()"), "1,2,3,4,5,6,7,8");
    let scoped = "WITH mine AS MATERIALIZED (SELECT scope FROM rbac.bindings) SELECT id FROM notes JOIN mine ON scope = 'org/' || org_id";
    assert_eq!(citus.db.connect("app").as_user("zoe", |c| c.rows(scoped)), ["3"]);
}

#[test]
fn a_copy_does_not_drop_the_restrictive_policy_of_a_table_that_reads_it() {
    let Some(citus) = start() else { return };
    let (mut migrator, mut root) = (citus.db.connect("migrator"), citus.db.root());
    root.run("CREATE ACCESS METHOD heap2 TYPE TABLE HANDLER heap_tableam_handler");
    migrator.run(
        "CREATE TABLE blocked (id int); CREATE VIEW listed AS TABLE blocked; CREATE TABLE docs (id int)",
    );
    migrator.run(
        "CREATE FUNCTION is_listed(int) RETURNS bool STABLE RETURN $1 IN (TABLE listed);
         CREATE TABLE kinds (id int PRIMARY KEY); SELECT create_reference_table('kinds')",
    );
    let copy = "SELECT alter_table_set_access_method('blocked', 'heap2')";
    for hidden in ["id IN (TABLE blocked)", "id IN (TABLE listed)", "is_listed(id)"] {
        migrator.run(&format!("CREATE POLICY hide ON docs AS RESTRICTIVE USING (NOT {hidden})"));
        for conn in [&mut migrator, &mut root] {
            for change in [copy, "ALTER TABLE blocked ADD FOREIGN KEY (id) REFERENCES kinds"] {
                says(conn.fails(change, "55000"), "restrictive policy \"hide\" of table public.docs");
            }
        }
        migrator.run("DROP POLICY hide ON docs");
    }
    migrator.run(copy);
}

#[test]
fn the_documented_publication_is_the_one_that_is_tested() {
    let page = std::fs::read_to_string("docs/sharding.md").unwrap();
    assert!(page.split_whitespace().collect::<Vec<_>>().join(" ").contains(STATE_FOR_WORKERS));
}

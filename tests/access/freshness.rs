use crate::fixture::{App, NOTES};
use crate::support::wait_until;

const REVOKE: &str = "SELECT rbac.revoke_role('vic', 'viewer', 'org/1')";

#[test]
fn another_connection_sees_a_revocation_at_its_next_statement_and_not_before_the_commit() {
    let mut t = App::new();
    t.app.run("BEGIN; SELECT rbac.act_as('vic')");
    t.root.run(&format!("BEGIN; {REVOKE}"));
    // A later transaction ends first, so the revoking one is among those that a snapshot lists as running.
    t.db.root().run("SELECT rbac.grant_role('other', 'viewer', 'org/2')");
    assert_eq!(t.app.rows(NOTES).len(), 3);
    t.root.run("COMMIT");
    assert_eq!(t.app.rows(NOTES).len(), 0);
}

#[test]
fn an_old_snapshot_keeps_its_answer_and_does_not_pass_it_on() {
    let mut t = App::new();
    t.app.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT rbac.act_as('vic')");
    t.root.run(REVOKE);
    assert_eq!(t.app.rows(NOTES).len(), 3);
    t.app.run("COMMIT");
    assert_eq!(t.notes("vic"), "");
}

#[test]
fn a_cursor_and_later_statements_each_keep_their_own_snapshot() {
    let mut t = App::new();
    t.app.run("BEGIN; SELECT rbac.act_as('vic'); DECLARE old CURSOR FOR SELECT rbac.can('note.read', 'org/1') FROM generate_series(1, 3)");
    t.root.run(REVOKE);
    for _ in 0..2 {
        assert!(!t.app.is("SELECT rbac.can('note.read', 'org/1')"));
        assert!(t.app.is("FETCH old"));
    }
}

#[test]
fn a_rollback_leaves_no_trace() {
    let mut t = App::new();
    let asks =
        "SELECT rbac.user_can('new', 'note.read', 'org/1'), rbac.user_can('vic', 'note.read', 'org/1')";
    let swap = format!("SELECT rbac.grant_role('new', 'viewer', 'org/1'); {REVOKE}");
    for (start, undo) in [("BEGIN", "ROLLBACK"), ("BEGIN; SAVEPOINT s", "ROLLBACK TO s")] {
        t.root.run(&format!("{start}; {swap}"));
        assert_eq!(t.root.rows(asks), ["t|f"]);
        t.root.run(undo);
        assert_eq!(t.root.rows(asks), ["f|t"]);
    }
    // The log rows of the first try were rolled back, so the second has to write its own.
    assert_eq!(t.app.rows(asks), ["f|t"]);
    t.root.run(&format!("{swap}; COMMIT"));
    t.root.run("VACUUM rbac_internal.changes");
    assert_eq!(t.app.rows(asks), ["t|f"]);
}

#[test]
fn a_function_sees_each_of_its_own_changes() {
    let mut t = App::new();
    t.root.run(
        "DO $$ BEGIN
            FOR round IN 1..3 LOOP
                ASSERT NOT rbac.user_can('new', 'note.read', 'project/11');
                PERFORM rbac.grant_role('new', 'viewer', 'org/1');
                ASSERT rbac.user_can('new', 'note.read', 'project/11');
                BEGIN PERFORM rbac.revoke_role('new', 'viewer', 'org/1'); RAISE 'undo'; EXCEPTION WHEN raise_exception THEN END;
                ASSERT rbac.user_can('new', 'note.read', 'project/11');
                PERFORM rbac.revoke_role('new', 'viewer', 'org/1');
            END LOOP;
        END $$",
    );
    assert_eq!(t.notes("new"), "");
}

#[test]
fn expiry_is_judged_at_the_start_of_each_statement() {
    let mut t = App::new();
    t.app.run("BEGIN; SELECT rbac.act_as('tim')");
    t.root.run("SELECT rbac.grant_role('tim', 'viewer', 'org/1', expires_at => clock_timestamp() + '3 s')");
    let outlast = "SELECT count(*) FROM (SELECT pg_sleep_until(expires_at) FROM rbac.bindings) slept, LATERAL (SELECT slept, id FROM notes OFFSET 0) n";
    assert_eq!(t.app.value(outlast), "3");
    assert!(t.app.rows(NOTES).is_empty());
    assert!(
        t.root.is("SELECT rbac.grant_role('tim', 'viewer', 'org/1')"),
        "granting again replaces the expiry"
    );
    assert_eq!(t.app.rows(NOTES).len(), 3);
}

#[test]
fn a_backend_that_slept_through_the_pruning_of_the_log_forgets_everything() {
    let mut t = App::new();
    assert_eq!(t.notes("vic"), "1 2 3");
    t.root.run(REVOKE);
    t.root
        .run("DO $$ BEGIN FOR n IN 1..100100 LOOP PERFORM pg_current_xact_id(); ROLLBACK; END LOOP; END $$");
    let mut rounds = 0..;
    wait_until("the old log rows are pruned", || {
        t.root.run(&format!("SELECT rbac.grant_role('u{}', 'viewer', 'org/2')", rounds.next().unwrap()));
        t.root.is("SELECT count(*) = 0 FROM rbac_internal.changes WHERE subject = 'u:vic'")
    });
    t.root.run("VACUUM rbac_internal.changes");
    assert_eq!(t.notes("vic"), "");
}

#[test]
fn the_cache_stays_within_its_limit_and_counts_its_use() {
    let mut t = App::new();
    let many = "SELECT count(*) FILTER (WHERE rbac.user_can(who, 'note.read', 'project/11'))
                FROM (SELECT 'u' || n FROM generate_series(1, 3000) n UNION ALL SELECT 'vic') users(who)";
    t.app.run("SET rbac.cache_size = '64kB'");
    assert_eq!(t.app.value(many), "1");
    assert!(t.app.is(
        "SELECT size_bytes <= limit_bytes + 2048 AND evictions > 0 AND misses > 3000 FROM rbac.cache_stats()"
    ));
    t.app.run("RESET rbac.cache_size");
    t.app.run(many);
    let misses = t.app.value("SELECT misses FROM rbac.cache_stats()");
    t.app.run(many);
    assert_eq!(
        t.app.rows("SELECT misses, limit_bytes FROM rbac.cache_stats()"),
        [format!("{misses}|16777216")]
    );
}

#[test]
fn long_work_can_be_cancelled() {
    let mut t = App::new();
    t.root.run("CREATE TABLE many AS SELECT n::bigint AS id FROM generate_series(100, 300000) n; SELECT rbac.untrack('orgs')");
    t.root.run("SET statement_timeout = '1s'");
    t.root.fails("SELECT rbac.track_scopes('many', 'org')", "57014");
    t.root.run("RESET statement_timeout");
    assert_eq!(
        (t.root.value("SELECT count(*) FROM rbac.scopes"), t.notes("vic")),
        ("5".into(), "1 2 3".into())
    );
}

#[test]
fn expiry_arrives_in_a_procedures_next_transaction() {
    let mut t = App::new();
    t.root.run("SELECT rbac.grant_role('tim', 'viewer', 'org/1', expires_at => now() + '1 s')");
    t.app.run(
        "DO $$ BEGIN
            PERFORM rbac.act_as('tim'); PERFORM rbac.can('note.read', 'org/1'), pg_sleep_until(expires_at) FROM rbac.bindings;
            COMMIT; PERFORM rbac.act_as('tim');
            ASSERT NOT rbac.can('note.read', 'org/1');
        END $$",
    );
}

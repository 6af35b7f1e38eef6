//! Streaming replication.

use crate::changes;
use crate::fixture::{Fixture, NOTES};
use crate::support::{Cluster, Conn, Db, wait_until};

struct Pair {
    db: Db,
    fixture: Fixture,
    standby: Cluster,
    primary: Cluster,
}

impl Pair {
    fn new() -> Self {
        let primary = Cluster::new();
        let db = primary.db();
        let fixture = Fixture::load(&db);
        Self { db, fixture, standby: primary.standby(), primary }
    }

    fn reader(&self) -> Conn {
        self.db.on(&self.standby).connect("app")
    }

    /// The commit flushes what open transactions have written too.
    fn catch_up(&self) {
        let mut primary = self.primary.root();
        primary.run("SELECT pg_logical_emit_message(true, 'test', '')");
        let replayed = format!(
            "SELECT pg_last_wal_replay_lsn() >= '{}'",
            primary.value("SELECT pg_current_wal_flush_lsn()")
        );
        let mut standby = self.standby.root();
        wait_until("the standby has caught up", || standby.is(&replayed));
    }
}

fn notes(conn: &mut Conn, user: &str) -> Vec<String> {
    conn.as_user(user, |c| c.rows(NOTES))
}

#[test]
fn a_standby_follows_every_kind_of_change() {
    let pair = Pair::new();
    pair.catch_up();
    changes::assert_followed(&pair.fixture, &pair.db, &mut pair.reader(), || pair.catch_up());
}

#[test]
fn a_standby_sees_a_revocation_exactly_when_it_replays_the_commit() {
    let pair = Pair::new();
    let (mut writer, mut reader, mut old_snapshot) = (pair.db.root(), pair.reader(), pair.reader());
    let mut control = pair.standby.root();

    // More than 64 subtransactions overflow the standby's list of running ones.
    writer.run(
        "BEGIN; SAVEPOINT undone; SELECT rbac.revoke_role('bob', 'author', 'org/1'); ROLLBACK TO undone",
    );
    for n in 0..70 {
        writer.run(&format!("SAVEPOINT s; INSERT INTO presets VALUES ('r{n}')"));
    }
    writer.run("SELECT rbac.revoke_role('dave', 'viewer', 'org/2')");
    pair.catch_up();
    assert_eq!(notes(&mut reader, "dave"), ["3"]);

    control.run("SELECT pg_wal_replay_pause()");
    wait_until("replay has paused", || control.is("SELECT pg_get_wal_replay_pause_state() = 'paused'"));
    writer.run("COMMIT");
    assert_eq!(notes(&mut reader, "dave"), ["3"]);
    old_snapshot.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT rbac.act_as('dave')");
    reader.run("BEGIN; SELECT rbac.act_as('dave')");

    control.run("SELECT pg_wal_replay_resume()");
    pair.catch_up();
    assert!(reader.rows(NOTES).is_empty());
    reader.run("COMMIT");
    assert_eq!(notes(&mut reader, "bob"), ["1", "2"]);
    assert_eq!(old_snapshot.rows(NOTES), ["3"]);
    old_snapshot.run("COMMIT");
    assert!(notes(&mut old_snapshot, "dave").is_empty());

    writer.run("SELECT rbac.distrust('app')");
    pair.catch_up();
    reader.fails("SELECT rbac.act_as('bob')", "42501");
}

#[test]
fn a_standby_refuses_changes_until_it_is_promoted() {
    let pair = Pair::new();
    let before = pair.fixture.everything(&pair.db);
    pair.catch_up();
    let mut reader = pair.reader();
    reader.as_user("alice", |c| {
        c.fails("SELECT rbac.grant_role('erin', 'viewer', 'org/1')", "25006");
        c.fails("SELECT rbac.create_key('k', 'org/1')", "25006");
        c.fails("SELECT rbac.log_event('export', 'org/1')", "25006");
    });
    reader.fails("SELECT rbac.sync_user('ivan', 'org/2')", "25006");
    assert_eq!(notes(&mut reader, "bob"), ["1", "2"]);

    assert!(pair.standby.root().is("SELECT pg_promote()"));
    pair.fixture.assert_survived(&before, &pair.db.on(&pair.standby));
    assert!(notes(&mut reader, "bob").is_empty());
}

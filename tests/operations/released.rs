//! Databases that each release's own library wrote, opened by this one.

use std::path::{Path, PathBuf};

use crate::backup::OPEN_DEFAULTS;
use crate::fixture::Fixture;
use crate::support::{Db, output, scratch_dir, script};
use crate::upgrades::{Private, objects};
use crate::{assert_same, differences};

const UPDATE: &str = "ALTER EXTENSION pg_rbac UPDATE";

/// Runs `test` for each release, on a server that has it installed. Its second argument is this version's package.
fn for_each_release(test: impl Fn(&Private, &Path)) {
    for (version, _) in include_str!("baselines/releases.txt").lines().filter_map(|line| line.split_once(' '))
    {
        let server = Private::new();
        let present = server.package();
        server.install(&PathBuf::from(output(script("build-released").arg(version))));
        let installed = "SELECT extversion FROM pg_extension WHERE extname = 'pg_rbac'";
        assert_eq!(server.cluster.db().root().value(installed), version);
        test(&server, &present);
    }
}

/// Asserts that `db` holds and decides what `before` saw, and goes on working.
fn assert_whole(fixture: &Fixture, before: &[String], db: &Db) {
    let after = fixture.everything(db);
    let mut changed = differences(before, &after);
    changed.retain(|line| !line[2..].starts_with("event trigger "));
    assert_eq!(changed, [""; 0]);
    fixture.assert_survived(&after, db);
}

#[test]
fn a_released_database_works_before_the_update_after_it_and_from_its_dump() {
    for_each_release(|server, present| {
        let [kept, updated] = [(); 2].map(|()| {
            let db = server.cluster.db();
            let fixture = Fixture::load(&db);
            (fixture.everything(&db), fixture, db)
        });
        let dump = scratch_dir().join("dump");
        output(kept.2.command("pg_dump").args(["-Fc", "--no-sync", "--file"]).arg(&dump));
        server.install(present);

        assert_whole(&kept.1, &kept.0, &kept.2);

        let mut open = updated.2.connect("app");
        let decisions = updated.1.decisions(&mut open);
        updated.2.root().run(UPDATE);
        assert_same("an open connection differs", &decisions, &updated.1.decisions(&mut open));
        assert_whole(&updated.1, &updated.0, &updated.2);

        let restored = server.cluster.empty_db();
        output(restored.command("pg_restore").args(["--exit-on-error", "-d", restored.name()]).arg(&dump));
        assert_whole(&kept.1, &kept.0, &restored);
    });
}

#[test]
fn default_privileges_give_nothing_to_what_the_update_adds() {
    for_each_release(|server, present| {
        let db = server.cluster.db();
        server.install(present);
        db.root().run(&format!("{OPEN_DEFAULTS}; {UPDATE}"));
        assert_same("it differs from a fresh install", &objects(&server.cluster.db()), &objects(&db));
    });
}

#[test]
fn a_tracking_that_a_release_ended_restarts_from_the_rows() {
    const TRACK: &str = "SELECT rbac.track_members('members', 'user_id', 'role', 'global')";
    const CREATE: &str = "CREATE TABLE members AS SELECT 'ann' user_id, 'viewer' AS role";
    for_each_release(|server, present| {
        let ends = [
            "SELECT rbac.untrack('members'); DELETE FROM members WHERE user_id = 'bob'".to_owned(),
            format!("DROP TABLE members; {CREATE}"),
        ];
        let dbs = ends.map(|end| {
            let db = server.cluster.db();
            db.root().run(&format!(
                "SELECT rbac.apply('{{permissions: {{note: [read]}}, roles: {{viewer: {{permissions: [note.read]}}}}}}');
                 {CREATE}; INSERT INTO members VALUES ('bob', 'viewer'); {TRACK}; {end}"
            ));
            db
        });
        server.install(present);
        for db in dbs {
            let mut root = db.root();
            root.run(&format!("{UPDATE}; {TRACK}"));
            assert_eq!(
                root.rows("SELECT user_id FROM members UNION ALL SELECT user_id FROM rbac.bindings"),
                ["ann"; 2]
            );
        }
    });
}

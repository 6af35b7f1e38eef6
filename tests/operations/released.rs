//! Databases that each release's own library wrote, opened by this one.

use std::path::{Path, PathBuf};

use crate::backup::OPEN_DEFAULTS;
use crate::fixture::Fixture;
use crate::support::{Db, output, says, scratch_dir, script};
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

/// The differences that are not 0.2.0's own: its event triggers, its new tables' triggers, the guards of moves (which doctor asks for until the
/// update), what doctor says of open tables, and a superior's key that is no longer listed.
fn unexpected(before: &[String], after: &[String]) -> Vec<String> {
    let is_expected = |line: &String| {
        line[2..].starts_with("event trigger ")
            || ["issuers", "restrictions"]
                .iter()
                .any(|new| line.contains(&format!(" ON rbac_internal.{new} ")))
            || line.contains("rbac_move")
            || line.contains("it is not protected")
            || line.starts_with("- sam: key ")
    };
    differences(before, after).into_iter().filter(|line| !is_expected(line)).collect()
}

/// Asserts that `db` holds and decides what `before` saw, and goes on working.
fn assert_whole(fixture: &Fixture, before: &[String], db: &Db) {
    let after = fixture.everything(db);
    assert_eq!(unexpected(before, &after), [""; 0]);
    fixture.assert_survived(&after, db);
}

fn assert_moves_are_guarded(db: &Db) {
    let mut root = db.root();
    assert_eq!(root.rows("SELECT problem FROM rbac.doctor() WHERE problem ~ 'trigger'"), [""; 0]);
    root.run(
        r#"BEGIN; SELECT rbac.create_role('fixer', 'global', '["event.read", "event.update"]'), rbac.grant_role('fay', 'fixer', 'global');
           SET LOCAL ROLE app; SELECT rbac.act_as('fay'); UPDATE events SET org_id = org_id"#,
    );
    says(root.fails("UPDATE events SET org_id = 2", "42501"), "another scope");
    root.run("ROLLBACK");
}

#[test]
fn what_uses_a_function_that_gains_arguments_outlives_the_update() {
    for_each_release(|server, present| {
        let db = server.cluster.db();
        db.root().run(
            "SELECT rbac.apply('{permissions: {}, roles: {r: {}}}'), rbac.grant_role('ann', 'r', 'global');
             CREATE FUNCTION demote(who text) RETURNS boolean RETURN rbac.revoke_role(who, 'r', 'global', 'why');
             CREATE VIEW sign_in AS SELECT rbac.sync_user(home => 'global', user_id => 'ann');
             REVOKE EXECUTE ON FUNCTION rbac.sync_user FROM PUBLIC; SELECT rbac.trust('app', 'app')",
        );
        server.install(present);
        let mut root = db.root();
        root.run(UPDATE);
        assert_eq!(root.rows("SELECT demote('ann'), * FROM sign_in"), ["t|t"]);
        says(
            db.connect("app").fails("SELECT rbac.sync_user('bob', 'global')", "42501"),
            "for function sync_user",
        );
    });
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
        assert_eq!(
            unexpected(&decisions, &updated.1.decisions(&mut open)),
            [""; 0],
            "an open connection differs"
        );
        assert_moves_are_guarded(&updated.2);
        assert_whole(&updated.1, &updated.0, &updated.2);

        for jobs in ["1", "4"] {
            let restored = server.cluster.empty_db();
            for section in ["pre-data", "data", "post-data"] {
                let options = ["--exit-on-error", "-j", jobs, "--section", section, "-d", restored.name()];
                output(restored.command("pg_restore").args(options).arg(&dump));
            }
            assert_moves_are_guarded(&restored);
            assert_whole(&kept.1, &kept.0, &restored);
        }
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

#[test]
fn a_release_reads_a_large_model_until_the_update_and_this_one_reads_it_after() {
    let apply = |level: i32| {
        format!(
            "SELECT count(*) FROM rbac.apply(jsonb_build_object(
                 'permissions', (SELECT jsonb_object_agg('resource' || n, '[\"read\"]'::jsonb) FROM generate_series(1, 200) n),
                 'roles', (SELECT jsonb_object_agg('role' || r, jsonb_build_object('level', {level}, 'permissions',
                               ARRAY(SELECT 'resource' || n || '.read' FROM generate_series(r, 200) n)))
                           FROM generate_series(1, 100) r)));
             SELECT rbac.grant_role('ann', 'role7', 'global')"
        )
    };
    let held = "SELECT min(n), count(*), (SELECT document ~ 'distinct_rules' FROM rbac_internal.model)
                FROM generate_series(1, 200) n WHERE rbac.user_can('ann', 'resource' || n || '.read', 'global')";
    for_each_release(|server, present| {
        let (db, released) = (server.cluster.db(), server.package());
        server.install(present);
        db.root().run(&apply(1));
        server.install(&released);
        assert_eq!(db.root().rows(held), ["7|194|f"]);
        server.install(present);
        db.root().run(UPDATE);
        assert_eq!(db.root().rows(held), ["7|194|f"]);
        db.root().run(&apply(2));
        assert_eq!(db.root().rows(held), ["7|194|t"]);
    });
}

#[test]
fn doctor_finds_a_label_that_a_release_left_to_the_sessions_settings() {
    for_each_release(|server, present| {
        let db = server.cluster.db();
        db.root().run(
            "SELECT rbac.apply('{permissions: {pay: [read, create, update, delete]}, roles: {}}');
             CREATE TABLE pay (cost float8); SELECT rbac.protect('pay', 'pay', label_columns => '{cost}')",
        );
        server.install(present);
        let mut root = db.root();
        root.run(UPDATE);
        let fix = root.value("SELECT fix FROM rbac.doctor() WHERE problem ~ 'rbac_select'");
        root.run(&fix);
        assert!(
            root.value("SELECT qual FROM pg_policies WHERE policyname = 'rbac_select'").contains("as_label")
        );
    });
}

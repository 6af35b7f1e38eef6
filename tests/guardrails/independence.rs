//! Writers in different orgs neither wait for each other nor fail each other.

use crate::race::{Arena, LEVELS, SYSTEM, begin};

/// `#` is the writer's org. Both writers give to the same user.
const CALLS: [&str; 15] = [
    "rbac.grant_role('cy', 'viewer', 'org/#')",
    "rbac.grant_role('cy', 'lead', 'project/#')",
    "rbac.set_role('cy', 'editor', 'team/#')",
    "rbac.create_group('ops', 'org/#')",
    "rbac.add_to_group('cy', 'ops', 'org/#')",
    "rbac.grant_group_role('ops', 'editor', 'project/#')",
    r#"rbac.create_role('clerk', 'org/#', '["doc.read"]')"#,
    "rbac.invite('x@example.com', 'viewer', 'org/#')",
    "rbac.create_scope('project/1#', 'org/#')",
    "rbac.grant_role('cy', 'clerk', 'project/1#')",
    "rbac.drop_scope('project/1#')",
    "rbac.revoke_role('cy', 'viewer', 'org/#')",
    "rbac.remove_member('cy', 'org/#')",
    "rbac.drop_group('ops', 'org/#')",
    "rbac.grant_role('cy', 'editor', 'org/#')",
];

/// Two open transactions take turns on one thread, so a wait would never end but for the timeout.
fn take_turns(setup: &[&str], actors: [&str; 2], calls: &[&str], leaves: &[&str]) {
    let mut arena = Arena::new();
    for level in LEVELS {
        for one_commits_early in [false, true] {
            arena.reset(setup);
            let mut writers = [&mut arena.left, &mut arena.right];
            for (conn, actor) in writers.iter_mut().zip(actors) {
                conn.run("SET lock_timeout = '10s'");
                begin(conn, level, actor);
            }
            let statements = calls.iter().map(|call| format!("SELECT {call}")).chain(["COMMIT".to_owned()]);
            let mut turns: Vec<_> = statements.flat_map(|sql| [(0, sql.clone()), (1, sql)]).collect();
            if one_commits_early {
                turns.sort_by_key(|(writer, _)| *writer);
            }
            for (writer, sql) in turns {
                let sql = sql.replace('#', &(writer + 1).to_string());
                if let Err(error) = writers[writer].try_run(&sql) {
                    panic!("at {level}, one commits early: {one_commits_early}\n{sql}\n{error}");
                }
            }
            assert_eq!(arena.bindings(), leaves, "at {level}");
        }
    }
}

#[test]
fn the_system_writes_in_two_orgs_at_once() {
    take_turns(&[], [SYSTEM, SYSTEM], &CALLS, &["cy editor org/1", "cy editor org/2"]);
}

#[test]
fn two_managers_write_in_their_own_orgs_at_once() {
    take_turns(
        &["rbac.grant_role('ann', 'manager', 'org/1'), rbac.grant_role('bob', 'manager', 'org/2')"],
        ["ann", "bob"],
        &CALLS,
        &["ann manager org/1", "bob manager org/2", "cy editor org/1", "cy editor org/2"],
    );
}

#[test]
fn one_global_manager_writes_in_two_orgs_at_once() {
    let leaves = ["ann manager global", "cy editor org/1", "cy editor org/2"];
    take_turns(&["rbac.grant_role('ann', 'manager', 'global')"], ["ann", "ann"], &CALLS, &leaves);
}

#[test]
fn one_user_creates_and_hands_over_two_orgs_at_once() {
    let calls = [
        "rbac.create_scope('org/1#')",
        "rbac.create_key('k', 'org/1#')",
        "rbac.transfer_role('owner', 'bob', 'org/1#')",
    ];
    take_turns(&[], ["ann", "ann"], &calls, &["bob owner org/11", "bob owner org/12"]);
}

#[test]
fn users_of_two_orgs_sign_in_at_once() {
    let calls = ["rbac.sync_user('user#', 'org/#', '{ops}')", "rbac.grant_role('user#', 'viewer', 'org/#')"];
    take_turns(&[], [SYSTEM, SYSTEM], &calls, &["user1 viewer org/1", "user2 viewer org/2"]);
}

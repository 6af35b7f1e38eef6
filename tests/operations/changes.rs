//! One change of each kind that a cache could miss, for the tests of replicas.

use crate::fixture::Fixture;
use crate::support::{Conn, Db};
use crate::{assert_same, differences};

const CHANGES: [&str; 20] = [
    "SELECT rbac.grant_role('nobody', 'viewer', 'folder/a/b c')",
    "SELECT rbac.resume('folder/secret', 'nobody')",
    "SELECT rbac.suspend('org/1', 'mona')",
    "SELECT rbac.suspend('folder/secret')",
    "SELECT rbac.set_private('folder/secret', false)",
    "SELECT rbac.move_scope('folder/inner', 'org/2')",
    r#"UPDATE "The App"."équipes" SET "order" = 1 WHERE "order" = 2"#,
    r#"INSERT INTO "The App"."Org's" VALUES (3, 'Initech')"#,
    "SELECT rbac.grant_role('lapsed', 'viewer', 'folder/inner', expires_at => '2999-01-01')",
    "SELECT rbac.revoke_role('dave', 'viewer', 'org/2')",
    "UPDATE members SET rank = 'viewer' WHERE login = 'bob'",
    r#"SELECT rbac.alter_role('Pinner', 'org/1', '["note.delete"]', '{viewer}')"#,
    "SELECT rbac.unnest_group('on call', 'staff', 'org/1')",
    "SELECT rbac.add_to_group('gina', 'staff', 'org/1')",
    "SELECT rbac.revoke_group_role('staff', 'Pinner', 'org/1')",
    "SELECT rbac.sync_user('ivan', 'org/2')",
    r#"SELECT rbac.apply(jsonb_set(rbac.export(), '{roles,viewer,permissions}', '["note.read", "org.read"]'))"#,
    "SELECT rbac.drop_scope('folder/inner')",
    "SELECT rbac.end_impersonation(id) FROM rbac_internal.impersonations",
    "SELECT rbac.revoke_key(id) FROM rbac.api_keys",
];

/// Makes each change in `source`. Once `catch_up` returns, `replica` has to decide as the source does, though its
/// cache holds the answers from before.
pub fn assert_followed(fixture: &Fixture, source: &Db, replica: &mut Conn, mut catch_up: impl FnMut()) {
    let (mut root, mut app) = (source.root(), source.connect("app"));
    // An oracle with no cache cannot be stale in the same way.
    app.run("SET rbac.cache_size = 0");
    let mut before = fixture.decisions(&mut app);
    assert_same("the replica differs at the start", &before, &fixture.decisions(replica));
    for change in CHANGES {
        root.run(change);
        catch_up();
        let after = fixture.decisions(&mut app);
        let is_decision = |line: &String| line.contains(": can ") || line.contains(": refused ");
        assert!(differences(&before, &after).iter().any(is_decision), "no decision depends on {change}");
        assert_same(&format!("the replica differs after {change}"), &after, &fixture.decisions(replica));
        before = after;
    }
    assert!(replica.is("SELECT hits > 0 FROM rbac.cache_stats()"));
}

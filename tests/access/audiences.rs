//! Roles that are published to anyone, to all users, or to a tenant's members.

use crate::fixture::{App, NOTES, model_with, says};

fn app() -> App {
    let mut t = App::with_model(&model_with(
        "  transfer: org.transfer",
        "  transfer: org.transfer\n  publish: org.update",
    ));
    t.root.run("SELECT rbac.protect('notes', 'note', 'org', 'org_id', '{owner, env, pinned}'), rbac.sync_user('sso', 'org/2')");
    t
}

/// The notes of an anonymous session, a stranger, a user with another home, and a member of one of org 1's projects.
fn seen(t: &mut App) -> [String; 4] {
    ["", "stranger", "sso", "pat"].map(|user| {
        let by_check = "SELECT id FROM (VALUES (1, 1, 'prod'), (2, 1, 'dev'), (3, 1, NULL), (4, 2, 'prod')) v(id, org, env),
                        concat('org/', org) scope, jsonb_build_object('env', env) labels WHERE";
        let rows = t.notes(user);
        for check in ["rbac.can('note.read', scope, labels)", "rbac.explain_json('note.read', scope, labels) ->> 'decision' = 'allow'"] {
            assert_eq!(t.value(user, &format!("{by_check} {check}")), rows, "{user}: {check}");
        }
        rows
    })
}

#[test]
fn each_audience_is_exactly_those_it_names() {
    for (audience, expected) in
        [("anyone", ["1"; 4]), ("users", ["", "1", "1", "1"]), ("members", ["", "", "", "1"])]
    {
        let mut t = app();
        t.root.run("SELECT rbac.grant_role('pat', 'author', 'project/11')");
        assert_eq!(seen(&mut t), [""; 4]);
        t.run(
            "olga",
            &format!(
                "SELECT rbac.grant_audience_role('{audience}', 'viewer', 'org/1', selector => 'env=prod')"
            ),
        );
        assert_eq!(seen(&mut t), expected, "{audience}");
        assert_eq!(t.app.rows(NOTES), [""; 0], "no identity is not anonymous");
        let allowed = t.root.rows(r#"SELECT rbac.who_can('note.read', 'org/1', '{"env": "prod"}')"#);
        assert_eq!(
            ["pat", "sso"].map(|user| allowed.contains(&user.to_owned())),
            [true, audience != "members"]
        );
        assert_eq!(
            t.value("olga", "SELECT audience, role FROM rbac.bindings WHERE user_id IS NULL"),
            format!("{audience}|viewer")
        );
        t.run("olga", &format!("SELECT rbac.revoke_audience_role('{audience}', 'viewer', 'org/1')"));
        assert_eq!(seen(&mut t), [""; 4]);
    }
}

#[test]
fn members_have_it_for_as_long_as_they_are_members_also_those_who_hold_very_much() {
    let mut t = app();
    t.root.run(
        "SELECT rbac.grant_audience_role('members', 'viewer', 'org/1'), rbac.grant_role('gil', 'author', 'global');
         INSERT INTO orgs SELECT generate_series(3, 3000);
         SELECT count(rbac.grant_role('big', 'author', 'org/' || n)) FROM generate_series(3, 3000) n",
    );
    assert_eq!(t.notes("gil"), "", "a global role makes no member");
    for user in ["pat", "big"] {
        let both = |t: &mut App| (t.notes(user), t.can(user, "note.read", "org/1"));
        assert_eq!(both(&mut t), (String::new(), false));
        t.root.run(&format!("SELECT rbac.grant_role('{user}', 'author', 'project/11')"));
        assert_eq!(both(&mut t), ("1 2 3".to_owned(), true));
        t.root.run("UPDATE projects SET org_id = 2 WHERE id = 11");
        assert_eq!(both(&mut t), (String::new(), false));
        t.root.run(&format!("UPDATE projects SET org_id = 1 WHERE id = 11; SELECT rbac.grant_role('{user}', 'author', 'project/11', expires_at => now())"));
        assert_eq!(both(&mut t), (String::new(), false));
    }
    t.root.run("SELECT rbac.grant_audience_role('members', 'viewer', 'project/12')");
    says(t.root.fails("UPDATE projects SET org_id = 2 WHERE id = 12", "23514"), "members");
    t.root.fails("SELECT rbac.grant_audience_role('members', 'viewer', 'global')", "22023");
    t.root.fails("SELECT rbac.grant_audience_role('public', 'viewer', 'org/1')", "22023");
}

#[test]
fn an_audience_gains_no_rank_no_administration_and_nothing_to_hand_out() {
    let mut t = app();
    t.run("olga", "SELECT rbac.grant_audience_role('anyone', 'admin', 'org/1')");
    t.run("olga", r#"SELECT rbac.create_role('granter', 'org/1', '["member.manage"]'), rbac.grant_role('gus', 'granter', 'org/1')"#);
    assert_eq!(
        ["note.update", "member.manage", "project.delete"].map(|p| t.can("stranger", p, "org/1")),
        [true, false, false]
    );
    assert_eq!(
        t.value("stranger", "SELECT rbac.has_role('viewer', 'org/1'), (SELECT count(*) FROM rbac.scopes)"),
        "f|0"
    );
    t.fails("stranger", "SELECT rbac.grant_role('stranger', 'viewer', 'org/1')", "42501");
    t.fails("gus", "SELECT rbac.grant_role('gus', 'viewer', 'org/1')", "42501");
    t.fails("", "INSERT INTO orgs VALUES (9)", "42501");
    t.run("gus", "SELECT rbac.remove_member('stranger', 'org/1')");
}

#[test]
fn publishing_needs_its_operation_by_every_route() {
    let mut t = app();
    t.fails("adam", "SELECT rbac.grant_audience_role('users', 'viewer', 'org/1')", "42501");
    t.fails("zoe", "SELECT rbac.grant_audience_role('users', 'viewer', 'org/1')", "42501");
    t.run("olga", r#"SELECT rbac.create_role('open', 'org/1', '["org.read"]'), rbac.grant_audience_role('users', 'open', 'org/1')"#);
    t.fails("adam", "SELECT rbac.revoke_audience_role('users', 'open', 'org/1')", "42501");
    let widen = r#"SELECT rbac.alter_role('open', 'org/1', '["note.read"]')"#;
    says(t.fails("adam", widen, "42501"), "publish");
    t.run("olga", widen);
    assert_eq!(t.notes("stranger"), "1 2 3");
    t.root.run("SELECT rbac.remove_member('sso', 'org/2')");
    assert_eq!(t.notes("sso"), "", "a user who was removed");
    t.root.run("DELETE FROM orgs WHERE id = 1");
    assert_eq!(t.notes("stranger"), "");
}

#[test]
fn a_members_list_with_public_rows_comes_through_indexes() {
    let mut t = app();
    t.root.run(
        "INSERT INTO orgs SELECT generate_series(3, 200); CREATE TYPE state AS ENUM ('draft', 'public'); ALTER TABLE notes ADD state state;
         INSERT INTO notes (id, org_id, pinned, state, owner)
         SELECT n, n % 198 + 3, n = 5, CASE n WHEN 6 THEN 'public' ELSE 'draft' END::state, CASE n WHEN 7 THEN 'vic' WHEN 8 THEN '' ELSE 'u' || n END
         FROM generate_series(5, 30000) n;
         CREATE INDEX ON notes (id) WHERE pinned; CREATE INDEX ON notes (state); CREATE INDEX ON notes (owner); ANALYZE notes;
         SELECT rbac.protect('notes', 'note', 'org', 'org_id', '{owner, pinned, state}')",
    );
    for (selector, members, anonymous) in
        [("pinned=true", "1 2 3 5", "5"), ("state=public", "1 2 3 6", "6"), ("owner=self", "1 2 3 7", "")]
    {
        t.root.run(&format!(
            "SELECT rbac.grant_audience_role('anyone', 'viewer', 'global', selector => '{selector}')"
        ));
        for (user, expected) in [("vic", members), ("", anonymous)] {
            assert_eq!(t.notes(user), expected, "{selector}");
            let plan = t.rows(user, "EXPLAIN TABLE notes").join("\n");
            assert!(!plan.contains("Seq Scan"), "{selector}\n{plan}");
        }
        t.root.run("SELECT rbac.revoke_audience_role('anyone', 'viewer', 'global')");
    }
}

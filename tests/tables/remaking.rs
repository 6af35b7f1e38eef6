//! A statement is judged as a whole, by the authority that its actor had when it began.

use crate::fixture::{App, MODEL};
use crate::support::{literal, says};

/// Max may create and delete folders in org 1, and cannot read secrets. He is the admin of org 7.
fn with_secrets(foreign_key: &str) -> App {
    let mut t = App::new();
    let model =
        MODEL.replace("member: [manage]}", "member: [manage], secret: [read, create, update, delete]}");
    t.owner.run(&format!(
        "SELECT rbac.apply({});
         CREATE TABLE folders (id bigint PRIMARY KEY, org_id bigint, parent_id bigint);
         CREATE TABLE secrets (folder_id bigint PRIMARY KEY {foreign_key});
         INSERT INTO orgs VALUES (7); INSERT INTO members VALUES (1, 'max', 'editor'), (7, 'max', 'admin'), (7, 'ann', 'admin');
         INSERT INTO folders VALUES (11, 1), (12, 1); INSERT INTO secrets VALUES (11); COMMIT;
         ALTER TABLE folders ADD parent text GENERATED ALWAYS AS ('org/' || org_id::text) STORED;
         SELECT rbac.track_scopes('folders', 'folder', 'id', 'parent'), rbac.protect('secrets', 'secret', 'folder', 'folder_id')",
        literal(&model)
    ));
    t
}

#[test]
fn deleting_a_scope_and_making_it_again_under_its_rows_is_judged_as_a_move() {
    let at_once =
        "WITH d AS (DELETE FROM folders WHERE id = # RETURNING id) INSERT INTO folders SELECT id, 7 FROM d";
    let in_turn = "DELETE FROM folders WHERE id = #; INSERT INTO folders VALUES (#, 7)";
    let by_a_detour =
        "DELETE FROM folders WHERE id = #; SAVEPOINT s; INSERT INTO folders VALUES (#, 1); RELEASE s;
                       DELETE FROM folders WHERE id = #; INSERT INTO folders VALUES (#, 7)";
    for (foreign_key, routes) in [
        ("REFERENCES folders", &[at_once][..]),
        ("REFERENCES folders DEFERRABLE INITIALLY DEFERRED", &[at_once, in_turn, by_a_detour]),
        ("", &[at_once, in_turn, by_a_detour]),
    ] {
        let mut t = with_secrets(foreign_key);
        t.fails("max", "UPDATE folders SET org_id = 7 WHERE id = 11", "42501");
        for route in routes {
            t.fails("max", &route.replace('#', "11"), "42501");
            t.value("max", &route.replace('#', "12"));
            t.root.run("UPDATE folders SET org_id = 1");
            t.value("ann", &route.replace('#', "11"));
            assert_eq!(t.value("max", "TABLE secrets"), "11");
            t.root.run("UPDATE folders SET org_id = 1");
            assert_eq!([t.value("max", "TABLE secrets"), t.value("ann", "TABLE secrets")], ["", "11"]);
        }
    }
}

#[test]
fn making_a_parent_again_is_judged_too_once_rows_point_below_it() {
    let mut t = with_secrets("REFERENCES folders DEFERRABLE INITIALLY DEFERRED");
    t.root.run(r#"SELECT rbac.create_role('closer', 'org/1', '["org.delete", "note.*"]'), rbac.set_role('max', 'closer', 'org/1')"#);
    let remake = "DELETE FROM folders; DELETE FROM orgs WHERE id = 1; INSERT INTO orgs VALUES (1); INSERT INTO folders VALUES (11, 1)";
    t.root.run("DELETE FROM notes");
    t.fails("max", remake, "42501");
    t.value("ann", remake);
    assert_eq!([t.value("max", "TABLE secrets"), t.value("ann", "TABLE secrets")], ["", "11"]);
}

#[test]
fn rows_that_outlive_their_scope_do_not_go_to_a_user_who_takes_its_id_later() {
    let mut t = with_secrets("");
    t.value("max", "DELETE FROM folders");
    says(
        t.fails("max", "INSERT INTO folders VALUES (11, 7)", "22023"),
        "rows in public.secrets still name it",
    );
    t.value("max", "INSERT INTO folders VALUES (12, 7)");
    t.owner.run("SELECT rbac.prune_audit('infinity')");
    assert_eq!(
        t.root.rows("SELECT action, scope FROM rbac.audit_log"),
        ["prune_audit|global", "drop_scope|folder/11"]
    );
    t.fails("max", "INSERT INTO folders VALUES (11, 7)", "22023");
    t.root.run(
        "CREATE TABLE people (id int PRIMARY KEY); INSERT INTO people VALUES (1); GRANT ALL ON people TO app;
                ALTER TABLE secrets ADD author int DEFAULT 1 REFERENCES people ON UPDATE CASCADE",
    );
    t.fails("max", "UPDATE people SET id = 2; INSERT INTO folders VALUES (11, 7)", "22023");
    t.root.run("DELETE FROM secrets; SELECT rbac.prune_audit('infinity')");
    assert_eq!(t.root.rows("SELECT action FROM rbac.audit_log"), ["prune_audit"]);
    t.value("max", "INSERT INTO folders VALUES (11, 7)");

    // Nothing ties a folder's row to its org, so here the row outlives its scope too.
    let mut t = with_secrets("REFERENCES folders");
    t.value("ann", "DELETE FROM orgs WHERE id = 1");
    t.fails("max", "UPDATE folders SET org_id = 7", "42501");
    t.fails(
        "max",
        "WITH d AS (DELETE FROM folders RETURNING id) INSERT INTO folders SELECT id, 7 FROM d",
        "22023",
    );
    t.owner.run("UPDATE folders SET org_id = 7");
    assert_eq!(t.value("max", "TABLE secrets"), "11");
}

#[test]
fn a_scopes_own_row_does_not_keep_it_from_being_made_again() {
    let mut t = with_secrets("");
    t.owner.run("SELECT rbac.protect('folders', 'note', 'folder', 'id')");
    t.value("ann", "DELETE FROM folders WHERE id = 12; INSERT INTO folders VALUES (12, 1)");

    t.root.run(
        "CREATE TABLE people (id int PRIMARY KEY); INSERT INTO people VALUES (1); GRANT ALL ON people TO app;
                ALTER TABLE folders ADD author int DEFAULT 1 REFERENCES people ON UPDATE CASCADE;
                DELETE FROM secrets; DELETE FROM orgs WHERE id = 1; SELECT rbac.prune_audit('infinity')",
    );
    says(t.fails("max", "UPDATE people SET id = 2; INSERT INTO orgs VALUES (1)", "22023"), "public.folders");
}

#[test]
fn the_id_of_what_was_no_tenant_is_not_taken_as_a_tenants() {
    let mut t = App::without_tables();
    t.owner.run(&format!(
        "SELECT rbac.apply({}); CREATE TABLE notes AS SELECT 11 AS org_id;
         SELECT rbac.protect('notes', 'note', 'org', 'org_id'), rbac.create_scope('org/1'), rbac.create_scope('org/11', 'org/1');
         SELECT rbac.drop_scope('org/1')",
        literal(&MODEL.replace("org: {id: bigint,", "org: {id: bigint, parent: [global, org],"))
    ));
    t.fails("eve", "SELECT rbac.create_scope('org/11')", "22023");
    assert_eq!(t.value("eve", "SELECT rbac.create_scope('org/1')"), "t");
}

#[test]
fn the_order_of_a_statements_rows_does_not_matter() {
    let swap =
        "UPDATE members SET role = CASE user_id WHEN 'ann' THEN 'viewer' ELSE 'admin' END WHERE org_id = 1";
    for last in ["ann", "bob"] {
        let mut t = App::new();
        t.root.run(&format!("UPDATE members SET role = role WHERE user_id = '{last}'"));
        t.app.run("SET enable_indexscan = off; SET enable_bitmapscan = off");
        t.fails("bob", swap, "42501");
        t.value("ann", swap);
        t.both_say("1:ann:viewer 1:bob:admin 2:zoe:admin");
    }
}

#[test]
fn what_a_statement_gives_its_actor_or_takes_from_them_counts_from_the_next() {
    let mut t = App::new();
    let token = t.value("ann", "SELECT rbac.invite('x@example.com', 'admin', 'org/1')");
    let (accept, grant) =
        (format!("rbac.accept_invitation('{token}')"), "rbac.grant_role('y', 'viewer', 'org/1')");
    t.fails("x", &format!("SELECT {accept}, {grant}"), "42501");
    t.value("x", &format!("SELECT {accept}; SELECT {grant}"));
    let (leave, revoke) = ("rbac.remove_member('x', 'org/1')", "rbac.revoke_role('y', 'viewer', 'org/1')");
    t.fails("x", &format!("SELECT {leave}; SELECT {revoke}"), "42501");
    assert_eq!(t.value("x", &format!("SELECT {leave}, {revoke}")), "t|t");
}

#[test]
fn a_user_deletes_their_account_and_with_it_their_personal_org() {
    let mut t = App::new();
    t.owner.run(
        "CREATE TABLE users (id text PRIMARY KEY); INSERT INTO users VALUES ('ann'), ('bob'), ('zoe');
         SELECT rbac.track_users('users'); ALTER TABLE orgs ADD created_by text REFERENCES users ON DELETE CASCADE;
         ALTER TABLE members ADD FOREIGN KEY (user_id) REFERENCES users ON DELETE CASCADE;
         UPDATE orgs SET created_by = CASE id WHEN 1 THEN 'bob' ELSE 'zoe' END",
    );
    t.fails("bob", "DELETE FROM users WHERE id = 'bob'", "42501");
    t.value("zoe", "DELETE FROM users WHERE id = 'zoe'");
    t.both_say("1:ann:admin 1:bob:viewer");
}

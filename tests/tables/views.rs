//! Memberships that follow a view.

use std::thread;

use crate::fixture::{App, EVERYONE, IS_WAITED_FOR, MODEL, ORGS, TRACK_ORGS};
use crate::support::{literal, says, wait_until};

const VIEW: &str = "
    SELECT id AS org_id, owner AS user_id, 'admin' AS role FROM orgs
    UNION ALL SELECT org_id, user_id, name FROM seats JOIN ranks ON ranks.id = rank_id WHERE removed_at IS NULL
    UNION ALL SELECT org_id, user_id, unnest(roles) FROM teams JOIN team_users ON team_id = teams.id";
const TRACK: &str = "SELECT rbac.track_members('held', 'user_id', 'role', 'org', 'org_id')";

/// A role is a constant, a key into a table of roles, or one of an array that comes through a team.
fn app() -> App {
    let mut t = App::without_tables();
    t.migrate(&format!(
        "{ORGS}; ALTER TABLE orgs ADD owner text; CREATE TABLE ranks (id int PRIMARY KEY, name text);
         CREATE TABLE seats (org_id bigint REFERENCES orgs ON DELETE CASCADE, user_id text, rank_id int REFERENCES ranks, removed_at date);
         CREATE TABLE teams (id int PRIMARY KEY, org_id bigint REFERENCES orgs ON DELETE CASCADE, roles text[]);
         CREATE TABLE team_users (team_id int REFERENCES teams ON DELETE CASCADE, user_id text);
         INSERT INTO orgs VALUES (1, 'ann'), (2, 'zoe'); INSERT INTO ranks VALUES (1, 'viewer'), (2, 'editor'), (3, 'admin');
         INSERT INTO seats VALUES (1, 'bob', 1, NULL), (1, 'old', 3, '2020-01-01'); INSERT INTO teams VALUES (7, 1, '{{}}');
         CREATE VIEW held WITH (security_invoker) AS {VIEW}; {TRACK_ORGS}; {TRACK}"
    ));
    t
}

#[test]
fn a_write_to_any_table_under_it_changes_the_bindings() {
    let mut t = app();
    assert_eq!(t.bindings(), EVERYONE);
    for (write, at_org_1) in [
        ("UPDATE seats SET rank_id = 2 WHERE user_id = 'bob'", "1:bob:editor "),
        ("INSERT INTO team_users VALUES (7, 'cat'), (7, 'bob')", "1:bob:editor "),
        (
            "UPDATE teams SET roles = '{viewer,editor}'",
            "1:bob:editor 1:bob:viewer 1:cat:editor 1:cat:viewer ",
        ),
        ("DELETE FROM team_users WHERE user_id = 'bob'", "1:bob:editor 1:cat:editor 1:cat:viewer "),
        ("DELETE FROM teams", "1:bob:editor "),
        ("UPDATE ranks SET name = 'viewer' WHERE id = 2", "1:bob:viewer "),
        ("UPDATE seats SET removed_at = now()", ""),
    ] {
        t.run("ann", write);
        assert_eq!(t.bindings(), format!("1:ann:admin {at_org_1}2:zoe:admin"), "{write}");
    }
    t.run("ann", "DELETE FROM orgs WHERE id = 1");
    assert_eq!([t.bindings(), t.problems()], ["2:zoe:admin", ""]);
}

#[test]
fn a_write_is_judged_by_the_bindings_that_it_adds_and_removes() {
    let mut t = app();
    t.migrate("UPDATE teams SET roles = '{editor}'");
    for (user, write) in [
        ("bob", "UPDATE seats SET rank_id = 3"),
        ("bob", "UPDATE ranks SET name = 'admin' WHERE id = 1"),
        ("bob", "INSERT INTO team_users VALUES (7, 'bob')"),
        ("bob", "INSERT INTO seats VALUES (1, 'bob', 1)"),
        ("old", "UPDATE seats SET removed_at = NULL"),
        ("zoe", "UPDATE orgs SET owner = 'zoe'"),
        ("zoe", "DELETE FROM seats"),
        ("zoe", "UPDATE ranks SET name = 'editor' WHERE id = 1"),
    ] {
        t.cannot_commit(user, write, "42501");
    }
    t.cannot_commit("ann", "UPDATE orgs SET owner = NULL WHERE id = 1", "23514");
    assert_eq!(t.bindings(), EVERYONE);
    t.run("bob", "DELETE FROM seats WHERE user_id = 'bob'");
    t.run("eve", "INSERT INTO orgs VALUES (3, 'eve')");
    assert_eq!(t.bindings(), "1:ann:admin 2:zoe:admin 3:eve:admin");
}

#[test]
fn nothing_is_written_through_and_a_call_says_where_to_write() {
    let mut t = app();
    for call in [
        "grant_role('cat', 'viewer', 'org/1')",
        "set_role('bob', 'editor', 'org/1')",
        "remove_member('bob', 'org/1')",
    ] {
        let refusal = t.fails("ann", &format!("SELECT rbac.{call}"), "22023");
        assert!(refusal.hint().unwrap().contains("public.seats"), "{refusal}");
    }
    assert_eq!(t.bindings(), EVERYONE);
}

#[test]
fn a_creator_holds_their_role_until_the_commit_and_writes_their_own_row() {
    let mut t = app();
    t.migrate("SELECT rbac.protect('seats', 'note', 'org', 'org_id')");
    t.run("eve", "INSERT INTO orgs VALUES (3); INSERT INTO seats VALUES (3, 'eve', 3), (3, 'fay', 1)");
    assert_eq!(t.bindings(), format!("{EVERYONE} 3:eve:admin 3:fay:viewer"));
    says(t.cannot_commit("eve", "INSERT INTO orgs VALUES (4)", "23514"), "admin");
    t.run("eve", "INSERT INTO orgs VALUES (4, 'gus')");
    assert!(t.bindings().ends_with("3:fay:viewer 4:gus:admin"));
}

#[test]
fn two_transactions_that_each_write_half_of_a_row_leave_it_whole() {
    for (first, second, expected) in [
        ("INSERT INTO team_users VALUES (7, 'cat')", "UPDATE teams SET roles = '{viewer}'", "1:cat:viewer "),
        ("INSERT INTO seats VALUES (1, 'cat', 2)", "UPDATE ranks SET name = NULL WHERE id = 2", ""),
    ] {
        for isolation in ["READ COMMITTED", "REPEATABLE READ"] {
            for [first, second] in [[first, second], [second, first]] {
                let mut t = app();
                let mut other = t.db.connect("app");
                let begin = format!("BEGIN ISOLATION LEVEL {isolation}; SELECT rbac.act_as('ann')");
                t.app.run(&format!("{begin}; {first}"));
                other.run(&begin);
                thread::scope(|scope| {
                    let racer = scope.spawn(|| other.run(&format!("{second}; COMMIT")));
                    wait_until("the other has ended or waits", || {
                        racer.is_finished() || t.app.is(IS_WAITED_FOR)
                    });
                    if let Err(error) = t.app.try_run("COMMIT") {
                        assert_eq!((isolation, error.code().code()), ("REPEATABLE READ", "40001"));
                        t.run("ann", first);
                    }
                });
                assert_eq!(
                    t.bindings(),
                    format!("1:ann:admin 1:bob:viewer {expected}2:zoe:admin"),
                    "{first}, {isolation}"
                );
            }
        }
    }
}

#[test]
fn a_write_reads_only_the_rows_that_it_concerns() {
    let mut t = app();
    t.migrate(
        "INSERT INTO seats SELECT 2, 'u' || n, 1, now() FROM generate_series(1, 5000) n;
         CREATE INDEX ON seats (user_id); ANALYZE seats",
    );
    let read = "SELECT seq_tup_read + idx_tup_fetch FROM pg_stat_xact_user_tables WHERE relname = 'seats'";
    let read = t.value("ann", &format!("INSERT INTO seats VALUES (1, 'cat', 1); {read}"));
    assert!(read.parse::<u32>().unwrap() < 50, "{read}");
}

#[test]
fn a_view_that_cannot_be_followed_is_refused_with_the_reason() {
    let mut t = app();
    for (query, reason) in [
        ("SELECT org_id, user_id, name FROM seats LEFT JOIN ranks ON id = rank_id", "outer join"),
        ("SELECT org_id, user_id, 'viewer' FROM seats WHERE removed_at > now()", "not IMMUTABLE"),
        ("SELECT org_id, user_id, 'viewer' FROM seats WHERE NOT EXISTS (SELECT FROM teams)", "subquery"),
        ("SELECT org_id, min(user_id), 'viewer' FROM seats GROUP BY 1", "aggregate"),
        ("SELECT org_id, user_id, 'viewer' FROM seats LIMIT 1", "LIMIT"),
        ("SELECT org_id, current_user::text COLLATE \"default\", 'viewer' FROM seats", "session"),
    ] {
        says(
            t.owner
                .fails(&format!("CREATE OR REPLACE VIEW held (org_id, user_id, role) AS {query}"), "22023"),
            reason,
        );
    }
    assert_eq!(t.bindings(), EVERYONE);
}

#[test]
fn its_migrations_are_followed_or_close_its_tables() {
    let mut t = app();
    t.migrate(&format!("CREATE OR REPLACE VIEW held AS {}", VIEW.replace("IS NULL", "IS NOT NULL")));
    assert_eq!(t.bindings(), "1:ann:admin 1:old:admin 2:zoe:admin");
    t.migrate("TRUNCATE seats; ALTER TABLE seats RENAME rank_id TO rank; DROP VIEW held");
    assert_eq!(t.bindings(), "1:ann:admin 2:zoe:admin");
    says(t.fails("ann", "INSERT INTO team_users VALUES (7, 'bob')", "55000"), "view");
    t.migrate(&format!(
        "CREATE VIEW held AS SELECT id org_id, owner user_id, 'admin' AS role FROM orgs; {TRACK}"
    ));
    t.run("ann", "INSERT INTO team_users VALUES (7, 'bob')");
    assert_eq!(t.problems(), "");
}

#[test]
fn no_row_can_wait_for_a_new_scope() {
    let mut t = app();
    t.migrate("ALTER TABLE orgs ADD slug text UNIQUE; CREATE TABLE waiting (org_id bigint, slug text, user_id text)");
    let with = |query: &str| format!("CREATE OR REPLACE VIEW held AS {VIEW} UNION ALL {query}");
    let by_id = with("SELECT org_id, user_id, 'admin' FROM waiting JOIN orgs ON id = org_id");
    for view in [
        &by_id,
        &with("SELECT id, user_id, 'admin' FROM waiting JOIN orgs USING (slug)"),
        &with(
            "SELECT id, w.user_id, 'admin' FROM orgs o, (SELECT org_id AS o, user_id FROM waiting) w WHERE w.o = o.id",
        ),
        &with("SELECT org_id, user_id, 'admin' FROM waiting WHERE org_id IN (SELECT id FROM orgs)"),
        &format!(
            "ALTER TABLE orgs ADD code int; CREATE UNIQUE INDEX ON orgs (slug, abs(code)); CREATE TABLE codes (id int PRIMARY KEY); ALTER TABLE waiting ADD code int REFERENCES codes; {}",
            with("SELECT o.id, user_id, 'admin' FROM waiting JOIN orgs o USING (code)")
        ),
        &with(
            "SELECT org_id, user_id, 'admin' FROM waiting w WHERE EXISTS (SELECT FROM orgs WHERE id = w.slug::bigint)",
        ),
    ] {
        says(t.owner.fails(view, "22023"), "no foreign key");
    }
    t.migrate(&format!("ALTER TABLE waiting ADD FOREIGN KEY (org_id) REFERENCES orgs; {by_id}"));
    t.run("zoe", "INSERT INTO orgs VALUES (8, 'zoe'); INSERT INTO waiting VALUES (8, NULL, 'gus')");
    t.migrate("ALTER TABLE waiting DROP CONSTRAINT waiting_org_id_fkey");
    says(t.cannot_commit("zoe", "INSERT INTO orgs VALUES (9, 'zoe')", "22023"), "no foreign key");
}

#[test]
fn a_row_that_another_transaction_completes_is_judged_as_its_writers() {
    let mut t = app();
    let mut other = t.db.connect("app");
    t.app.run("BEGIN; SELECT rbac.act_as('ann'); SAVEPOINT s; INSERT INTO team_users VALUES (7, 'x'); ROLLBACK TO s");
    t.app.run("SELECT rbac.act_as('eve'); INSERT INTO team_users VALUES (7, 'eve')");
    other.as_user("eve", |other| other.run("UPDATE teams SET roles = '{admin}'"));
    t.app.fails("COMMIT", "55000");

    let model = MODEL.replace("creator_role: admin", "creator_role: editor").replace(", min_holders: 1", "");
    t.migrate(&format!("SELECT rbac.apply({}); INSERT INTO ranks VALUES (4, NULL)", literal(&model)));
    t.app.run("BEGIN; SELECT rbac.act_as('eve'); INSERT INTO orgs VALUES (3); INSERT INTO seats VALUES (3, 'eve', 4)");
    other.as_user("eve", |other| other.run("UPDATE ranks SET name = 'admin' WHERE id = 4"));
    t.app.fails("COMMIT", "42501");
    assert_eq!(t.bindings(), EVERYONE);
}

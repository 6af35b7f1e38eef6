//! Tables that are protected `via` another.

use crate::fixture::App;
use crate::support::says;

/// Reply 11 and vote 12 hang from note 10, and 21 and 22 from note 20.
fn app() -> App {
    let mut t = App::new();
    t.migrate(
        "CREATE TABLE replies (id int PRIMARY KEY, note_id bigint REFERENCES notes ON DELETE CASCADE, author text, body text);
         CREATE TABLE votes (id int PRIMARY KEY, reply_id int REFERENCES replies ON DELETE CASCADE);
         CREATE INDEX ON replies (note_id); CREATE INDEX ON votes (reply_id);
         INSERT INTO replies VALUES (11, 10, 'ann', '1'), (21, 20, 'zoe', 'secret'), (31, NULL, 'ann', 'secret');
         INSERT INTO votes VALUES (12, 11), (22, 21);
         SELECT rbac.protect('replies', 'note', via => 'note_id'), rbac.protect('votes', 'note', via => 'reply_id')",
    );
    t
}

const BOTH: &str = "SELECT id FROM replies UNION ALL SELECT id FROM votes ORDER BY 1";

#[test]
fn a_row_is_where_its_parent_is_for_every_command_and_caller() {
    let mut t = app();
    t.root.run("SELECT rbac.grant_role('gil', 'viewer', 'global')");
    t.app.run(&format!("PREPARE q AS {BOTH}"));
    for _ in 0..3 {
        for (user, expected) in [("bob", "11 12"), ("zoe", "21 22"), ("gil", "11 12 21 22"), ("nobody", "")] {
            assert_eq!([t.value(user, BOTH), t.value(user, "EXECUTE q")], [expected; 2]);
        }
        assert_eq!(t.app.rows("EXECUTE q"), [""; 0]);
    }
    t.owner.run(&format!("PREPARE q AS {BOTH}; BEGIN; SELECT rbac.act_as_system()"));
    assert_eq!(t.owner.rows("EXECUTE q").join(" "), "11 12 21 22 31");
    t.owner.run("SELECT rbac.act_as('zoe')");
    assert_eq!(t.owner.rows("EXECUTE q").join(" "), "21 22");
    t.owner.run("COMMIT");

    assert_eq!(t.value("ann", "INSERT INTO votes VALUES (13, 11) RETURNING id"), "13");
    for (user, parent) in [("ann", "21"), ("ann", "NULL"), ("ann", "31"), ("bob", "11")] {
        t.fails(user, &format!("INSERT INTO votes VALUES (14, {parent})"), "42501");
    }
    t.fails("ann", "UPDATE votes SET reply_id = 21", "42501");
    assert_eq!(t.value("bob", "DELETE FROM votes RETURNING id"), "");
    assert_eq!(t.value("zoe", "DELETE FROM votes RETURNING id"), "22");
    assert_eq!(t.value("ann", "UPDATE replies SET author = 'x' RETURNING id"), "11");
}

#[test]
fn no_condition_or_join_of_a_query_meets_a_hidden_row() {
    let mut t = app();
    for (query, expected) in [
        ("SELECT id FROM replies WHERE body::int = 1", "11"),
        ("SELECT v.id FROM votes v JOIN replies r ON r.id = reply_id AND body::int = 1", "12"),
        ("SELECT sum(body::int) FROM replies", "1"),
        ("SELECT body::int FROM replies ORDER BY id LIMIT 5", "1"),
        (
            "SELECT n, r.id FROM (VALUES (11), (21)) v(n) LEFT JOIN replies r ON r.id = n ORDER BY 1",
            "11|11 21|NULL",
        ),
        ("SELECT r.id, v.id FROM replies r FULL JOIN votes v ON v.id = r.id ORDER BY 1", "11|NULL NULL|12"),
        ("SELECT 21 IN (SELECT id FROM replies), EXISTS (SELECT FROM votes WHERE id = 22)", "f|f"),
        ("SELECT id FROM replies FOR UPDATE", "11"),
        (
            "SELECT id FROM replies r WHERE id = 21 AND EXISTS (WITH c AS (SELECT r.body b FROM (VALUES (1), (2)) v) SELECT FROM (SELECT sum(b::int) s FROM c) x WHERE s > 0)",
            "",
        ),
        (
            "SELECT id FROM replies r WHERE id = 21 AND 'x' ~ ANY (SELECT CASE r.body WHEN 'secret' THEN '(' END)",
            "",
        ),
        (
            "SELECT id FROM replies r WHERE id = 21 AND (SELECT sum(r.body::int * x) FROM (VALUES (1), (2)) v(x)) > 0",
            "",
        ),
        (
            "SELECT id FROM replies r WHERE id = 21 AND (SELECT x FROM (VALUES (1), (2)) v(x) WHERE r.body = 'secret') IS NULL",
            "",
        ),
        (
            "SELECT id FROM replies r, LATERAL (SELECT max(r.body::int + x) m FROM (VALUES (1), (2)) v(x)) l WHERE m > 0",
            "11",
        ),
    ] {
        assert_eq!(t.value("ann", query), expected, "{query}");
    }
}

#[test]
fn a_row_has_its_parents_labels_under_its_own_and_is_hidden_with_it() {
    let mut t = app();
    t.migrate(
        "ALTER TABLE notes ADD author text DEFAULT 'cat';
         SELECT rbac.protect('notes', 'note', 'org', 'org_id', '{author}'), rbac.revoke_role('bob', 'viewer', 'org/1');
         SELECT rbac.grant_role(who, 'viewer', 'global', selector => 'author=self') FROM unnest('{cat,bob}'::text[]) who;
         INSERT INTO replies VALUES (13, 10, 'cat'), (14, 10, 'bob')",
    );
    assert_eq!([t.value("cat", BOTH), t.value("bob", BOTH)], ["11 12 13 14 21 22", ""]);
    t.migrate("SELECT rbac.protect('replies', 'note', via => 'note_id', label_columns => '{author}')");
    assert_eq!([t.value("cat", BOTH), t.value("bob", BOTH)], ["13", ""]);
}

#[test]
fn a_tenants_list_starts_from_its_own_parents() {
    let mut t = app();
    t.migrate(
        "INSERT INTO orgs SELECT generate_series(3, 2000); INSERT INTO notes SELECT n, n % 1998 + 3 FROM generate_series(100, 9000) n;
         INSERT INTO replies SELECT n, n FROM generate_series(100, 9000) n; INSERT INTO votes SELECT n, n FROM generate_series(100, 9000) n;
         ANALYZE notes, replies, votes",
    );
    let plan = t.value("bob", "EXPLAIN SELECT count(*) FROM votes");
    assert!(!plan.contains("Seq Scan") && !plan.contains("SubPlan"), "{plan}");
}

#[test]
fn a_new_parent_in_another_scope_is_a_move() {
    let mut t = app();
    t.remodel("roles:\n  fixer: {level: 1, permissions: [note.read, note.update]}");
    t.migrate("INSERT INTO members VALUES (1, 'zoe', 'fixer'); INSERT INTO notes VALUES (15, 1)");
    t.run("zoe", "UPDATE replies SET note_id = 15 WHERE id = 11");
    says(t.fails("zoe", "UPDATE replies SET note_id = 20 WHERE id = 11", "42501"), "move");
    t.migrate("UPDATE members SET role = 'editor' WHERE (org_id, user_id) = (1, 'zoe')");
    t.run("zoe", "UPDATE replies SET note_id = 20 WHERE id = 11");
    assert_eq!(t.value("bob", BOTH), "");
}

#[test]
fn a_protected_column_of_a_child_is_judged_at_its_parent() {
    let mut t = app();
    t.migrate("INSERT INTO members VALUES (1, 'eve', 'editor'); SELECT rbac.protect_column('replies', 'author', 'member.manage')");
    t.run("eve", "UPDATE replies SET body = '2'");
    t.fails("eve", "UPDATE replies SET author = 'eve'", "42501");
    t.run("ann", "UPDATE replies SET author = 'eve'");
}

#[test]
fn what_is_no_scope_or_no_parent_is_refused() {
    let mut t = app();
    t.migrate("CREATE TABLE tree (id bigint PRIMARY KEY, up bigint REFERENCES tree, note_id bigint REFERENCES notes, loose bigint)");
    for (arguments, problem) in [
        ("'org', 'note_id'", "does not hold the ids"),
        ("'org', 'up'", "does not hold the ids"),
        ("via => 'loose'", "no foreign key"),
        ("via => 'up'", "no foreign key"),
        ("'org', 'loose', via => 'note_id'", "cannot both"),
        ("via => 'note_id', fallback_type => 'org'", "go together"),
    ] {
        says(t.owner.fails(&format!("SELECT rbac.protect('tree', 'note', {arguments})"), "22023"), problem);
    }
    t.migrate("SELECT rbac.protect('tree', 'note', via => 'note_id')");
    says(t.owner.fails("SELECT rbac.protect('tree', 'note', via => 'up')", "22023"), "themselves");
    says(t.owner.fails("SELECT rbac.unprotect('replies')", "2BP01"), "votes");
}

#[test]
fn migrations_of_the_key_and_its_columns_are_followed() {
    let mut t = app();
    t.migrate(
        "ALTER TABLE replies RENAME note_id TO note; ALTER TABLE notes RENAME org_id TO org; ALTER TABLE notes RENAME TO memos;
         ALTER TABLE replies ALTER id TYPE bigint; ALTER TABLE votes ALTER reply_id TYPE bigint; ALTER TABLE memos ALTER org TYPE int",
    );
    assert_eq!(t.value("bob", BOTH), "11 12");
    t.migrate("ALTER TABLE replies DROP CONSTRAINT replies_note_id_fkey");
    assert!(t.problems().contains("foreign key"));
    assert_eq!(t.value("bob", BOTH), "");
    t.migrate("ALTER TABLE replies ADD FOREIGN KEY (note) REFERENCES memos");
    assert_eq!([t.value("bob", BOTH), t.problems()], ["11 12", ""]);
    t.migrate("DROP TABLE memos CASCADE");
    assert_eq!(t.value("bob", BOTH), "");
}

#[test]
fn no_row_passes_to_another_tenant_by_its_parents_key() {
    let mut t = app();
    t.remodel("roles:\n  fixer: {level: 1, permissions: [note.read, note.update]}");
    t.migrate(
        "ALTER TABLE replies DROP CONSTRAINT replies_note_id_fkey, ADD FOREIGN KEY (note_id) REFERENCES notes DEFERRABLE INITIALLY DEFERRED;
         INSERT INTO members VALUES (1, 'zoe', 'fixer'); CREATE TABLE old_notes () INHERITS (notes)",
    );
    let freed = "UPDATE notes SET id = 99 WHERE id = 10";
    for write in [
        format!("WITH a AS ({freed} RETURNING 1) INSERT INTO notes SELECT 10, 2 FROM a"),
        format!("{freed}; INSERT INTO notes VALUES (10, 2)"),
        format!(
            "CREATE FUNCTION pg_temp.f() RETURNS void LANGUAGE sql AS 'INSERT INTO notes VALUES (10, 2)'; {freed} RETURNING pg_temp.f()"
        ),
        format!("{freed}; INSERT INTO notes VALUES (30, 2); UPDATE notes SET id = 10 WHERE id = 30"),
        format!("WITH a AS ({freed}) UPDATE replies SET note_id = 20"),
    ] {
        t.cannot_commit("zoe", &write, "42501");
    }
    t.run("zoe", "INSERT INTO old_notes VALUES (10, 2); DELETE FROM replies");
    assert_eq!(t.value("bob", BOTH), "11 12");
}

#[test]
fn a_parents_key_may_change_with_a_cascade() {
    let mut t = app();
    t.remodel("roles:\n  fixer: {level: 1, permissions: [note.read, note.update]}");
    t.migrate(
        "ALTER TABLE replies DROP CONSTRAINT replies_note_id_fkey, ADD FOREIGN KEY (note_id) REFERENCES notes ON UPDATE CASCADE;
         INSERT INTO members VALUES (1, 'fay', 'fixer')",
    );
    t.run("fay", "UPDATE notes SET id = 99");
    assert_eq!(t.value("bob", "SELECT note_id FROM replies"), "99");
}

#[test]
fn a_new_parent_gets_around_no_protected_label() {
    let mut t = app();
    t.remodel("roles:\n  fixer: {level: 1, permissions: [note.read, note.update, {permission: note.delete, selector: likes=1}, note.create]}");
    t.migrate(
        "SELECT rbac.protect('notes', 'note', 'org', 'org_id', '{likes}'), rbac.protect_column('notes', 'likes', 'member.manage');
         INSERT INTO notes VALUES (15, 1, 1); INSERT INTO members VALUES (1, 'fay', 'fixer')",
    );
    t.fails("fay", "UPDATE replies SET note_id = 15", "42501");
    t.run("ann", "UPDATE replies SET note_id = 15");
}

#[test]
fn a_move_between_one_tenants_scopes_is_judged_also_when_the_old_parent_goes() {
    let mut t = App::new();
    t.remodel("roles:\n  fixer: {level: 1, permissions: [note.read, note.update]}");
    t.migrate(
        "SELECT rbac.create_scope('folder/1', 'org/1'), rbac.create_scope('folder/2', 'org/1'), rbac.grant_role('fay', 'admin', 'folder/2');
         INSERT INTO members VALUES (1, 'fay', 'fixer'); CREATE TABLE docs (id int PRIMARY KEY, folder_id bigint);
         CREATE TABLE pages (doc_id int REFERENCES docs); INSERT INTO docs VALUES (1, 1), (2, 2); INSERT INTO pages VALUES (1);
         SELECT rbac.protect('docs', 'note', 'folder', 'folder_id'), rbac.protect('pages', 'note', via => 'doc_id')",
    );
    t.fails("fay", "WITH a AS (UPDATE docs SET id = 9 WHERE id = 1) UPDATE pages SET doc_id = 2", "42501");
    t.run("ann", "UPDATE pages SET doc_id = 2");
}

#[test]
fn no_error_confirms_a_guess_at_a_hidden_value() {
    let mut t = app();
    t.migrate("ALTER TABLE replies ADD n int DEFAULT 1; ALTER TABLE notes ADD body text; UPDATE notes SET body = 'secret' WHERE id = 20");
    t.app.run("SET enable_indexscan = off; SET enable_bitmapscan = off; SET enable_nestloop = off");
    let fails = "(SELECT 1 / (count(*) * 0)::int FROM orgs)";
    for query in [
        format!("SELECT FROM replies WHERE CASE WHEN body = 'secret' THEN {fails} = 1 END"),
        format!("SELECT FROM replies WHERE body = 'secret' AND n > {fails}"),
        format!("SELECT FROM replies WHERE body <> 'secret' OR n > {fails}"),
        format!("DELETE FROM replies WHERE body = 'secret' AND n > {fails}"),
        format!(
            "SELECT FROM (VALUES ('secret'), ('x')) v(guess) JOIN replies ON body <> guess OR n > {fails}"
        ),
        format!("SELECT FROM notes WHERE CASE WHEN body = 'secret' THEN {fails} = 1 END"),
    ].into_iter().chain([
        "SELECT FROM replies WHERE body = 'secret' AND n > 1 / (random() * 0)::int",
        "SELECT FROM replies WHERE id = 21 AND (body <> 'secret' OR current_setting('no.such') = 'x')",
        "SELECT FROM replies WHERE id = 21 AND (body <> 'secret' OR current_user::text::int > 0)",
        "SELECT FROM replies WHERE id = 21 AND (body <> 'secret' OR id IN (SELECT generate_series(1, 2, 0)))",
        "SELECT FROM replies WHERE ARRAY['{1}'::int[], CASE WHEN body = 'secret' THEN '{1,2}'::int[] ELSE '{1}' END] IS NULL",
        "DELETE FROM notes WHERE ARRAY['{1}'::int[], CASE WHEN body = 'secret' THEN '{1,2}'::int[] ELSE '{1}' END] IS NULL",
    ].map(str::to_owned)) {
        let mut outcome = |query: &str| t.app.try_run(&format!("SELECT rbac.act_as('ann'); {query}")).is_ok();
        assert_eq!(outcome(&query), outcome(&query.replace("secret", "wrong")), "{query}");
    }
}

#[test]
fn a_write_that_is_refused_shows_no_child_meanwhile() {
    let mut t = app();
    t.migrate(
        "ALTER TABLE replies DROP CONSTRAINT replies_note_id_fkey, ADD FOREIGN KEY (note_id) REFERENCES notes INITIALLY DEFERRED;
         SELECT rbac.protect('replies', 'note', via => 'note_id', actions => '{\"select\": \"member.manage\"}');
         INSERT INTO members VALUES (2, 'ann', 'editor')",
    );
    t.app.run("CREATE FUNCTION pg_temp.peek() RETURNS int LANGUAGE plpgsql AS $$ BEGIN RETURN (SELECT body::int FROM replies WHERE id = 21); END $$");
    for write in [
        "UPDATE notes SET org_id = 1 WHERE id = 20",
        "DELETE FROM notes WHERE id = 20; INSERT INTO notes VALUES (20, 1)",
    ] {
        t.fails("ann", &format!("{write} RETURNING pg_temp.peek()"), "42501");
    }
    t.run("ann", "UPDATE notes SET likes = 1; INSERT INTO notes VALUES (10, 1) ON CONFLICT (id) DO UPDATE SET likes = 2");
}

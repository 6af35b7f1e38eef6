//! A statement has one identity.

use crate::engine::FORCE_PARALLEL;
use crate::fixture::App;
use crate::support::says;

/// Notes 1 to 200, with the even ones in org 1.
fn with_many_notes() -> App {
    let mut t = App::new();
    t.root.run("DELETE FROM notes; INSERT INTO notes SELECT n, 1 + n % 2 FROM generate_series(1, 200) n");
    t
}

#[test]
fn a_cursor_keeps_the_identity_that_opened_it_in_every_kind_of_plan() {
    let mut t = with_many_notes();
    t.owner.run(
        "CREATE FUNCTION may(org bigint) RETURNS bool LANGUAGE plpgsql STABLE AS $$ BEGIN RETURN rbac.can('note.read', 'org/' || org); END $$;
         CREATE TABLE open AS SELECT n id, 1 + n % 2 org_id FROM generate_series(1, 200) n",
    );
    for setup in [
        "SET enable_seqscan = off",
        "RESET enable_seqscan; SET enable_indexscan = off; SET enable_bitmapscan = off",
    ] {
        for (query, fetched_first) in [("notes", 0), ("notes", 3), ("open WHERE may(org_id)", 3)] {
            for hold in ["", "WITH HOLD"] {
                t.app.run(&format!("{setup}; BEGIN; SELECT rbac.act_as('ann'); DECLARE c CURSOR {hold} FOR SELECT org_id FROM {query}"));
                let mut rows = t.app.rows(&format!("FETCH {fetched_first} FROM c"));
                t.app.run("SELECT rbac.act_as('zoe')");
                rows.extend(t.app.rows("FETCH 5 FROM c"));
                assert_eq!(t.app.rows("SELECT DISTINCT org_id FROM notes"), ["2"]);
                t.app.run(if hold.is_empty() { "" } else { "COMMIT" });
                rows.extend(t.app.rows("FETCH ALL FROM c; CLOSE c; COMMIT"));
                assert_eq!(rows, ["1"; 100], "{setup}; {query} {hold}");
            }
        }
    }
    assert_eq!(
        t.app.rows("BEGIN; DECLARE c CURSOR FOR TABLE notes; SELECT rbac.act_as('ann'); FETCH ALL FROM c"),
        ["ann"]
    );
}

#[test]
fn a_cursor_that_goes_back_to_its_start_keeps_its_identity() {
    let mut t = with_many_notes();
    t.owner.run(
        "CREATE FUNCTION my_org() RETURNS bigint LANGUAGE plpgsql STABLE AS $$ BEGIN RETURN (SELECT min(org_id) FROM notes); END $$;
         CREATE TABLE open AS SELECT generate_series(1, 2)::bigint org_id; CREATE INDEX ON open (org_id)",
    );
    for query in ["notes", "open WHERE org_id = my_org()"] {
        t.app.run(&format!(
            "BEGIN; SET LOCAL enable_seqscan = off; SET LOCAL enable_bitmapscan = off; SELECT rbac.act_as('ann');
             DECLARE c SCROLL CURSOR FOR SELECT org_id FROM {query}; FETCH FROM c"
        ));
        for (user, org) in [("zoe", "2"), ("bob", "1"), ("zoe", "2")] {
            t.app.run(&format!("SELECT rbac.act_as('{user}'); MOVE ABSOLUTE 0 IN c"));
            assert_eq!(t.app.rows("SELECT my_org(); FETCH FROM c"), [org, "1"], "{query}");
            assert_eq!(t.app.rows("FETCH FIRST FROM c; SELECT my_org()"), ["1", org], "{query}");
        }
        t.app.run("COMMIT");
    }
}

#[test]
fn a_cursor_keeps_its_claims_and_its_role() {
    let mut t = with_many_notes();
    t.root.run(&format!("ALTER ROLE app IN DATABASE {} SET rbac.jwt_claims = on", t.db.name()));
    let mut app = t.db.connect("app");
    let claims = |user: &str| format!("SET LOCAL request.jwt.claims = '{{\"sub\": \"{user}\"}}'");
    let query = "DECLARE c CURSOR FOR SELECT org_id FROM notes; FETCH 1 FROM c";
    assert_eq!(
        app.rows(&format!("BEGIN; {}; {query}; {}; FETCH ALL FROM c", claims("ann"), claims("zoe"))),
        ["1"; 100]
    );
    let rows = t.root.rows(&format!(
        "BEGIN; SET ROLE migrator; SELECT rbac.act_as_system(); {query}; SET ROLE app; FETCH ALL FROM c"
    ));
    assert_eq!(rows.len(), 1 + 200);
}

#[test]
fn a_loop_keeps_its_identity_while_its_body_takes_others() {
    let mut t = with_many_notes();
    t.owner.run(
        "CREATE FUNCTION walk() RETURNS SETOF text LANGUAGE plpgsql AS $$ DECLARE note record; BEGIN
             FOR note IN SELECT * FROM notes LOOP
                 PERFORM rbac.act_as('zoe');
                 RETURN NEXT concat(note.org_id, rbac.can('note.read', 'org/2'), (SELECT max(org_id) FROM notes));
             END LOOP;
         END $$",
    );
    assert_eq!(t.value("ann", "SELECT w, count(*) FROM walk() w GROUP BY 1"), "1t2|100");
}

#[test]
fn a_statement_that_changes_the_identity_under_its_own_checks_fails() {
    let mut t = with_many_notes();
    t.owner.run("CREATE FUNCTION count_for(who text) RETURNS bigint LANGUAGE sql AS $$ SELECT rbac.act_as(who); SELECT count(*) FROM notes $$");
    t.app.run("SET enable_indexscan = off; SET enable_bitmapscan = off");
    for mixture in [
        "SELECT id, rbac.act_as('zoe') FROM notes",
        "SELECT rbac.act_as('zoe'), (SELECT count(*) FROM notes)",
        "SELECT rbac.act_as('zoe'), rbac.can('note.read', 'org/2')",
        "SELECT count_for('zoe') FROM notes",
        "INSERT INTO members VALUES (2, 'mal', 'admin') RETURNING rbac.act_as('zoe')",
    ] {
        says(t.fails("ann", mixture, "55000"), "identity changed");
    }
    assert_eq!(
        t.value("ann", "SELECT count_for(who) FROM unnest('{zoe,nobody,bob}'::text[]) who"),
        "100 0 100"
    );
    assert_eq!(t.value("ann", "SELECT count(*) FROM notes WHERE rbac.act_as('ann') = 'ann'"), "100");
}

#[test]
fn a_statement_without_an_identity_takes_up_the_first_unless_it_has_asked_without_one() {
    let mut t = App::new();
    t.owner.run(
        "CREATE TABLE parts (org_id bigint) PARTITION BY LIST (org_id); CREATE INDEX ON parts (org_id);
         CREATE TABLE one PARTITION OF parts FOR VALUES IN (1); CREATE TABLE two PARTITION OF parts FOR VALUES IN (2);
         INSERT INTO parts VALUES (1), (2); SELECT rbac.protect('parts', 'note', 'org', 'org_id')",
    );
    assert_eq!(t.owner.rows("SELECT rbac.act_as('ann'), (SELECT count(*) FROM notes)"), ["ann|1"]);
    assert_eq!(t.owner.rows("SELECT rbac.act_as('ann'), (SELECT count(*) FROM parts)"), ["ann|1"]);
    let pruned = "SELECT count(*) FROM parts WHERE org_id = length(rbac.current_user_id()) - 2";
    t.owner.fails(&format!("SELECT rbac.act_as('ann'), ({pruned})"), "55000");
    t.owner.fails(
        "SELECT rbac.act_as(who), rbac.can('note.read', 'org/1') FROM unnest('{ann,zoe}'::text[]) who",
        "55000",
    );
}

#[test]
fn the_identity_cannot_change_in_parallel_mode() {
    let mut t = with_many_notes();
    for call in ["act_as('zoe')", "act_as_system()"] {
        t.owner.run(&format!(
            "CREATE OR REPLACE FUNCTION mislabelled() RETURNS int LANGUAGE plpgsql PARALLEL RESTRICTED AS $$ BEGIN PERFORM rbac.{call}; RETURN 1; END $$;
             {FORCE_PARALLEL}"
        ));
        says(
            t.owner.as_user("ann", |owner| owner.fails("SELECT mislabelled() FROM notes", "55000")),
            "parallel",
        );
    }
}

#[test]
fn a_query_that_switches_its_identity_cannot_go_on_checking_through_a_function() {
    let mut t = App::new();
    t.owner.run(
        "CREATE FUNCTION may(org bigint) RETURNS bool LANGUAGE plpgsql STABLE AS $$ BEGIN RETURN rbac.can_in('note.read', 'org', org); END $$;
         CREATE FUNCTION seen() RETURNS bigint LANGUAGE plpgsql STABLE AS $$ BEGIN RETURN (SELECT max(id) FROM notes); END $$",
    );
    t.fails("ann", "SELECT id, rbac.act_as('zoe') FROM orgs WHERE may(id)", "55000");
    t.fails("ann", "SELECT seen(), rbac.act_as('zoe'), seen()", "55000");
    assert_eq!(t.value("ann", "SELECT id, rbac.act_as('ann') FROM orgs WHERE may(id)"), "1|ann");
    assert_eq!(t.value("ann", "SELECT rbac.act_as('zoe'), seen()"), "zoe|20");
}

#[test]
fn a_cursors_parallel_workers_get_its_claims() {
    let mut t = with_many_notes();
    t.root.run(&format!(
        "ALTER ROLE app IN DATABASE {} SET rbac.jwt_claims = on;
         CREATE FUNCTION seen() RETURNS SETOF bigint LANGUAGE plpgsql AS $$ BEGIN RETURN QUERY SELECT max(org_id) FROM notes; END $$",
        t.db.name()
    ));
    let claims = |user: &str| format!("SET LOCAL request.jwt.claims = '{{\"sub\": \"{user}\"}}'");
    let script = format!(
        "{FORCE_PARALLEL}; BEGIN; {}; DECLARE c CURSOR FOR SELECT seen() FROM generate_series(1, 2); FETCH c; {}; FETCH c; SELECT seen()",
        claims("ann"),
        claims("zoe")
    );
    assert_eq!(t.db.connect("app").rows(&script), ["1", "1", "2"]);
}

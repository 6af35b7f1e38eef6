//! REFRESH MATERIALIZED VIEW.

use crate::engine::FORCE_PARALLEL;
use crate::fixture::{App, NOTES};
use crate::support::says;

fn with_totals() -> App {
    let mut t = App::new();
    t.owner.run(
        "CREATE FUNCTION total() RETURNS bigint LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$ BEGIN RETURN (SELECT count(*) FROM public.notes); END $$;
         CREATE MATERIALIZED VIEW totals AS SELECT count(*) direct, total() FROM notes; CREATE UNIQUE INDEX ON totals (direct)",
    );
    t
}

#[test]
fn a_refresh_by_the_system_sees_every_row_and_that_ends_with_it() {
    let mut t = with_totals();
    for trust in ["trust('migrator', 'admin')", "distrust('migrator')"] {
        t.root.run(&format!("SELECT rbac.{trust}"));
        for setup in ["", "SET row_security = off", FORCE_PARALLEL] {
            let mut root = t.db.root();
            root.run(&format!("{setup}; BEGIN"));
            let row_security = root.value("SHOW row_security");
            for how in ["", "CONCURRENTLY"] {
                root.run(&format!("REFRESH MATERIALIZED VIEW {how} totals"));
                assert_eq!(root.rows("TABLE totals"), ["2|2"], "{trust}; {setup}");
            }
            assert_eq!(root.value("SHOW row_security"), row_security);
            assert_eq!(root.value("SET ROLE migrator; SET row_security = on; SELECT total()"), "0");
            root.run("ROLLBACK");
        }
    }
}

#[test]
fn a_refresh_by_anyone_else_sees_their_rows() {
    let mut t = with_totals();
    t.owner.as_user("bob", |owner| owner.run("REFRESH MATERIALIZED VIEW totals"));
    assert_eq!(t.root.rows("TABLE totals"), ["1|1"]);
    t.root.run("SELECT rbac.distrust('migrator')");
    t.owner.run("REFRESH MATERIALIZED VIEW totals");
    assert_eq!(t.root.rows("TABLE totals"), ["0|0"]);
}

#[test]
fn a_refresh_gives_a_views_owner_no_rows_or_rights_that_it_lacks() {
    let mut t = with_totals();
    t.root.run("ALTER MATERIALIZED VIEW totals OWNER TO app");
    says(t.root.fails("REFRESH MATERIALIZED VIEW totals", "42501"), "neither owns that nor is trusted");
    // Owning some other protected table changes nothing.
    t.root.run("CREATE TABLE mine (); SELECT rbac.protect('mine', 'note'); ALTER TABLE mine OWNER TO app");
    t.root.fails("REFRESH MATERIALIZED VIEW totals", "42501");
    t.root.run(
        "CREATE FUNCTION gated() RETURNS bool SECURITY DEFINER RETURN rbac.can('note.read', 'org/1');
         CREATE MATERIALIZED VIEW grab AS SELECT rbac.grant_role('mal', 'admin', 'global') WITH NO DATA;
         CREATE MATERIALIZED VIEW peek AS SELECT gated() WITH NO DATA;
         ALTER MATERIALIZED VIEW grab OWNER TO app; ALTER MATERIALIZED VIEW peek OWNER TO app; REFRESH MATERIALIZED VIEW peek",
    );
    t.root.fails("REFRESH MATERIALIZED VIEW grab", "42501");
    assert_eq!(t.root.rows("TABLE peek"), ["f"]);
}

#[test]
fn a_refresh_opens_no_other_roles_view_and_no_table_through_a_worker() {
    let mut t = with_totals();
    t.owner.run(
        "CREATE VIEW my_orgs WITH (security_barrier) AS SELECT id FROM orgs WHERE rbac.can_in('note.read', 'org', id);
         CREATE VIEW masked AS SELECT rbac.mask(id::text, 'note.read', 'org/' || id) FROM orgs;
         CREATE VIEW plain AS TABLE orgs",
    );
    t.root.run("GRANT CREATE ON SCHEMA public TO app");
    t.app.run(
        "CREATE TABLE few WITH (parallel_workers = 2) AS SELECT generate_series(1, 3);
         CREATE FUNCTION in_worker() RETURNS SETOF bigint LANGUAGE plpgsql AS $$ BEGIN RETURN QUERY SELECT public.total() FROM public.few; END $$",
    );
    t.root.run(FORCE_PARALLEL);
    for source in ["my_orgs", "masked", "rbac.bindings", "rbac.my_scopes('note.read', 'org')", "in_worker()"]
    {
        t.app.run(&format!("CREATE MATERIALIZED VIEW copy AS SELECT * FROM {source} WITH NO DATA"));
        says(t.root.fails("REFRESH MATERIALIZED VIEW copy", "42501"), "to fill a materialized view");
        t.app.run("DROP MATERIALIZED VIEW copy");
    }
    t.app.run("CREATE MATERIALIZED VIEW copy AS TABLE plain WITH NO DATA");
    assert_eq!(t.root.rows("REFRESH MATERIALIZED VIEW copy; REFRESH MATERIALIZED VIEW totals; SELECT count(*) FROM copy, totals"), ["2"]);
}

#[test]
fn a_refresh_keeps_what_an_admins_function_gives_the_views_owner() {
    let mut t = App::new();
    t.owner.run(
        "CREATE FUNCTION counted() RETURNS bigint SECURITY DEFINER LANGUAGE sql AS $$ SELECT rbac.act_as_system(); SELECT count(*) FROM public.notes $$",
    );
    t.db.connect("stranger").run("CREATE MATERIALIZED VIEW copy AS SELECT public.counted() WITH NO DATA");
    assert_eq!(t.root.rows("SET row_security = off; REFRESH MATERIALIZED VIEW copy; TABLE copy"), ["2"]);
}

#[test]
fn ddl_in_another_event_trigger_is_not_taken_for_the_statement_that_fired_it() {
    let mut t = with_totals();
    t.root.run(
        "CREATE VIEW v AS SELECT 1;
         CREATE FUNCTION keep() RETURNS event_trigger SECURITY DEFINER LANGUAGE plpgsql AS $$ BEGIN ALTER VIEW public.v OWNER TO app; END $$;
         CREATE EVENT TRIGGER early ON ddl_command_end WHEN TAG IN ('REFRESH MATERIALIZED VIEW') EXECUTE FUNCTION keep();
         CREATE EVENT TRIGGER then_late ON ddl_command_start WHEN TAG IN ('ALTER TABLE') EXECUTE FUNCTION keep()",
    );
    assert_eq!(t.owner.rows(&format!("REFRESH MATERIALIZED VIEW totals; {NOTES}")), [""; 0]);
    t.owner.fails("ALTER TABLE notes ADD FOREIGN KEY (id) REFERENCES orgs", "23503");
}

#[test]
fn a_rollback_keeps_a_seal_and_nothing_that_was_laid_over_it() {
    let mut t = App::new();
    t.owner.run(
        "CREATE MATERIALIZED VIEW broken AS SELECT 1 / (id - id) FROM notes WITH NO DATA;
         CREATE FUNCTION inner_job() RETURNS bool SECURITY DEFINER RETURN rbac.act_as_system(despite_seal => true);
         CREATE FUNCTION job(fails bool) RETURNS void SECURITY DEFINER LANGUAGE plpgsql AS $$ BEGIN
             PERFORM rbac.act_as_system(despite_seal => true);
             BEGIN PERFORM inner_job(); EXCEPTION WHEN unique_violation THEN NULL; END;
             IF fails THEN REFRESH MATERIALIZED VIEW broken; END IF;
         END $$",
    );
    for (before, fails) in [("", true), ("", false), ("SELECT rbac.act_as_system();", false)] {
        t.owner.run(&format!("BEGIN; {before} SAVEPOINT s; SELECT rbac.act_as('bob', seal => true)"));
        assert_eq!(t.owner.try_run(&format!("SELECT job({fails})")).is_err(), fails);
        assert_eq!(t.owner.rows(&format!("ROLLBACK TO s; {NOTES}; COMMIT")), ["10"]);
    }
}

#[test]
fn the_system_lends_nothing_to_the_functions_that_an_untrusted_owners_view_calls() {
    let mut t = App::new();
    t.owner.run("CREATE FUNCTION counted() RETURNS bigint SECURITY DEFINER LANGUAGE sql AS 'SELECT count(*) FROM public.notes'");
    t.db.connect("stranger").run("CREATE MATERIALIZED VIEW copy AS SELECT public.counted() WITH NO DATA");
    t.owner.run("CREATE MATERIALIZED VIEW own AS TABLE notes WITH NO DATA");
    for system in ["SELECT rbac.act_as_system()", "SET LOCAL rbac.no_identity = system"] {
        t.root.run(&format!("BEGIN; {system}"));
        t.root.fails("REFRESH MATERIALIZED VIEW copy", "42501");
        assert_eq!(
            t.root.rows("REFRESH MATERIALIZED VIEW own; SELECT counted(), count(*) FROM own; COMMIT"),
            ["2|2"]
        );
    }
}

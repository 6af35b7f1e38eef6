//! Changes to access that are written through to a membership table.

use crate::fixture::{App, EVERYONE, ORGS, trigger};
use crate::support::says;

const NOTES_OF: &str = "
    CREATE FUNCTION notes_of(org bigint) RETURNS bigint[] LANGUAGE plpgsql STABLE SECURITY DEFINER SET search_path = '' AS
    $$ BEGIN RETURN (SELECT array_agg(id) FROM public.notes WHERE org_id = org); END $$";

#[test]
fn the_apps_triggers_run_under_the_policies_and_cache_no_plan_without_them() {
    let mut t = App::new();
    t.owner.run(&format!(
        "{NOTES_OF}; CREATE TABLE seen (own bigint[], other bigint[], direct bigint); {}; {};
         SELECT rbac.protect('members', 'note', 'org', 'org_id', actions => '{{\"select\": null, \"insert\": null}}');
         CREATE POLICY nothing ON members AS RESTRICTIVE USING (false)",
        trigger("early", "BEFORE INSERT ON members", "INSERT INTO seen SELECT notes_of(1), notes_of(2), count(*) FROM notes"),
        trigger("late", "AFTER INSERT ON members", "INSERT INTO seen SELECT notes_of(1), notes_of(2), count(*) FROM notes"),
    ));
    t.value("ann", "SELECT rbac.grant_role('cat', 'viewer', 'org/1')");
    assert_eq!(t.root.rows("TABLE seen"), ["{10}|NULL|1"; 2]);
    assert_eq!(t.value("cat", "SELECT notes_of(1), notes_of(2)"), "{10}|NULL");
    assert_eq!(t.app.value("SELECT notes_of(2)"), "NULL");
    // Our own statement is still exempt when it has to be planned again.
    t.owner.run("ALTER TABLE members ADD note text");
    t.value("ann", "SELECT rbac.remove_member('cat', 'org/1')");
    t.both_say(EVERYONE);
}

#[test]
fn a_plan_that_a_trigger_caches_inside_a_cascade_is_not_used_after_it() {
    for removal in ["SELECT rbac.remove_member('bob', 'org/1')", "DELETE FROM members WHERE user_id = 'bob'"]
    {
        let mut t = App::new();
        t.owner.run(&format!(
            "{NOTES_OF}; CREATE TABLE badges (org_id bigint, user_id text, FOREIGN KEY (org_id, user_id) REFERENCES members ON DELETE CASCADE);
             INSERT INTO badges VALUES (1, 'bob'); {}",
            trigger("look", "BEFORE DELETE ON badges", "PERFORM public.notes_of(1)")
        ));
        t.value("ann", removal);
        assert_eq!(t.value("ann", "SELECT notes_of(1), notes_of(2)"), "{10}|NULL", "{removal}");
    }
}

#[test]
fn the_apps_errors_arrive_unchanged() {
    let mut t = App::new();
    t.owner.run(&format!(
        "ALTER TABLE members ADD CONSTRAINT no_ghosts CHECK (user_id <> 'ghost'); {}",
        trigger(
            "seats",
            "BEFORE INSERT ON members",
            "IF NEW.user_id = 'full' THEN RAISE 'no seats' USING ERRCODE = 'PT402', DETAIL = 'd', HINT = 'h', COLUMN = 'c'; END IF"
        )
    ));
    for (user, sqlstate) in [("full", "PT402"), ("ghost", "23514")] {
        let fields = |error: crate::support::DbError| {
            let context = error.where_().is_some_and(|context| context.contains("function seats()"));
            format!(
                "{:?}",
                (
                    error.message(),
                    error.hint(),
                    error.table(),
                    error.column(),
                    error.constraint(),
                    error.routine(),
                    context
                )
            )
        };
        let direct =
            fields(t.fails("ann", &format!("INSERT INTO members VALUES (1, '{user}', 'viewer')"), sqlstate));
        assert_eq!(
            fields(t.fails("ann", &format!("SELECT rbac.grant_role('{user}', 'viewer', 'org/1')"), sqlstate)),
            direct
        );
    }
    // Here it passes through the trigger on orgs too.
    assert_eq!(t.fails("full", "INSERT INTO orgs VALUES (3)", "PT402").detail(), Some("d"));
    assert_eq!(t.fails("ghost", "INSERT INTO orgs VALUES (3)", "23514").constraint(), Some("no_ghosts"));
    t.both_say(EVERYONE);
}

#[test]
fn rows_that_a_cascade_or_a_trigger_changes_meanwhile_are_followed_and_judged() {
    let mut t = App::with_tables(
        ORGS,
        "CREATE TABLE members (org_id bigint, user_id text, role text, sponsor text, PRIMARY KEY (org_id, user_id),
                               FOREIGN KEY (org_id, sponsor) REFERENCES members ON DELETE CASCADE)",
    );
    t.owner.run(&format!(
        "INSERT INTO members VALUES (1, 'guest', 'viewer', 'bob'), (1, 'guests_guest', 'viewer', 'guest'); {}; {}",
        trigger("twin", "AFTER INSERT ON members", "IF NEW.user_id = 'cat' THEN INSERT INTO members VALUES (1, 'kit', 'editor'); END IF"),
        trigger("spy", "AFTER INSERT ON members", "IF (NEW.org_id, NEW.user_id) = (1, 'mal') THEN INSERT INTO members VALUES (2, 'mal', 'admin'); END IF"),
    ));
    t.value("ann", "SELECT rbac.remove_member('bob', 'org/1'), rbac.grant_role('cat', 'viewer', 'org/1')");
    t.fails("ann", "SELECT rbac.grant_role('mal', 'viewer', 'org/1')", "42501");
    t.both_say("1:ann:admin 1:cat:viewer 1:kit:editor 2:zoe:admin");
    assert_eq!([t.notes("guests_guest"), t.notes("kit")], ["", "10"]);
}

#[test]
fn a_trigger_of_an_untrusted_owner_is_followed_for_the_system_and_cannot_become_it() {
    let mut t = App::new();
    t.root.run(&format!(
        "{}; ALTER TABLE members OWNER TO stranger",
        trigger("pair", "AFTER DELETE ON members", "DELETE FROM members WHERE user_id = OLD.user_id || '2'")
    ));
    t.root
        .run("SELECT rbac.grant_role('bob2', 'viewer', 'org/1'); SELECT rbac.remove_member('bob', 'org/1')");
    t.both_say("1:ann:admin 2:zoe:admin");
    t.root.run(&trigger(
        "grab",
        "AFTER INSERT ON members",
        "PERFORM rbac.grant_role('mal', 'admin', 'global')",
    ));
    t.root.fails("SELECT rbac.grant_role('bob', 'viewer', 'org/1')", "42501");
}

#[test]
fn a_binding_whose_row_has_just_gone_is_not_written_back() {
    let mut t = App::with_tables(ORGS, "CREATE TABLE members (org_id bigint, user_id text, role text)");
    // It fires before our own trigger has heard of the delete.
    t.owner.run(&trigger(
        "demote",
        "AFTER DELETE ON members",
        "PERFORM rbac.grant_role(OLD.user_id, 'viewer', 'org/1')",
    ));
    t.value(
        "ann",
        "INSERT INTO members VALUES (1, 'ed', 'editor'); DELETE FROM members WHERE user_id = 'ed'",
    );
    t.both_say("1:ann:admin 1:bob:viewer 1:ed:viewer 2:zoe:admin");
}

#[test]
fn act_as_system_in_a_trigger_ends_with_the_write_through() {
    let mut t = App::new();
    t.owner.run(&format!(
        "{NOTES_OF}; {}",
        trigger("then_boost", "AFTER INSERT ON members", "PERFORM rbac.act_as_system()")
    ));
    t.app.as_user("ann", |app| {
        app.run("SELECT rbac.grant_role('cat', 'viewer', 'org/1')");
        assert_eq!(app.value("SELECT notes_of(2)"), "NULL");
    });
    t.owner.run("ALTER TRIGGER then_boost ON members RENAME TO first_boost");
    t.fails("ann", "SELECT rbac.grant_role('dan', 'viewer', 'org/1')", "55000");
}

fn with_accounts(columns: &str, then: &str) -> App {
    let mut t =
        App::with_tables(ORGS, &format!("CREATE TABLE members (org_id bigint, user_id text, {columns})"));
    t.root.run(&format!("SET ROLE migrator; {then}; RESET ROLE"));
    t
}

#[test]
fn a_row_that_is_more_than_a_membership_only_loses_its_role() {
    for (columns, then) in [
        (
            "role text, PRIMARY KEY (user_id)",
            "CREATE TABLE essays (author text REFERENCES members ON DELETE CASCADE)",
        ),
        ("role text, email text, UNIQUE (user_id)", ""),
        ("role text, name text", "CREATE UNIQUE INDEX ON members (lower(user_id))"),
        ("role text, name text, gone date", "CREATE UNIQUE INDEX ON members (user_id) WHERE gone IS NULL"),
        (
            "role text",
            "CREATE DOMAIN mail AS text NOT NULL; ALTER TABLE members ADD mail mail DEFAULT 'x'; ALTER TABLE members ALTER mail DROP DEFAULT",
        ),
        ("role text", "CREATE TABLE staff (contract text NOT NULL) INHERITS (members)"),
        ("role text", "ALTER TABLE members ALTER user_id SET DEFAULT gen_random_uuid()"),
        ("role text", "SELECT rbac.track_users('members', 'user_id')"),
        ("role text, hash text NOT NULL DEFAULT 'x'", "ALTER TABLE members ALTER hash DROP DEFAULT"),
    ] {
        let mut t = with_accounts(columns, then);
        for removal in ["revoke_role('bob', 'viewer', 'org/1')", "remove_member('bob', 'org/1')"] {
            t.value("ann", &format!("SELECT rbac.{removal}"));
            assert_eq!(t.root.rows("SELECT role FROM members WHERE user_id = 'bob'"), ["NULL"], "{columns}");
            assert_eq!(t.notes("bob"), "");
            t.value("ann", "SELECT rbac.grant_role('bob', 'viewer', 'org/1')");
            t.both_say(EVERYONE);
        }
        t.value("ann", "DELETE FROM orgs WHERE id = 1");
        t.both_say("2:zoe:admin");
        assert_eq!(t.root.value("SELECT count(*) FROM members"), "3", "{columns}");
    }
}

#[test]
fn an_account_whose_role_cannot_be_cleared_is_refused() {
    let mut t = with_accounts("role text NOT NULL, email text, PRIMARY KEY (user_id)", "");
    for removal in ["SELECT rbac.revoke_role('bob', 'viewer', 'org/1')", "DELETE FROM orgs WHERE id = 1"] {
        says(t.fails("ann", removal, "22023"), "more than memberships");
    }
    t.value("ann", "SELECT rbac.set_role('bob', 'editor', 'org/1')");
    t.value("ann", "DELETE FROM members WHERE user_id = 'bob'");
    t.both_say("1:ann:admin 2:zoe:admin");
}

#[test]
fn a_row_that_is_only_a_membership_is_deleted() {
    for (columns, then) in [
        ("role text NOT NULL, id serial PRIMARY KEY, since timestamptz DEFAULT now(), UNIQUE (user_id)", ""),
        (
            "role text, note text, PRIMARY KEY (org_id, user_id)",
            "CREATE TABLE prefs (o bigint, u text, FOREIGN KEY (o, u) REFERENCES members)",
        ),
        ("role text, note text", "CREATE UNIQUE INDEX ON members ((user_id || org_id::text))"),
        ("role text, note text", "CREATE UNIQUE INDEX ON members (org_id) WHERE role = 'admin'"),
    ] {
        let mut t = with_accounts(columns, then);
        t.value(
            "ann",
            "SELECT rbac.remove_member('bob', 'org/1'), rbac.grant_role('cat', 'viewer', 'org/1')",
        );
        assert_eq!(t.root.rows("SELECT user_id FROM members ORDER BY 1"), ["ann", "cat", "zoe"], "{columns}");
    }
}

#[test]
fn a_plan_from_a_cascade_serves_no_later_trigger_and_does_not_outlast_the_librarys_loading() {
    for (is_loaded, first) in [(true, "NULL"), (false, "NULL"), (false, "first := rbac.current_user_id()")] {
        let mut t = App::new();
        t.owner.run(&format!(
            "{NOTES_OF}; CREATE TABLE parents (id int PRIMARY KEY); CREATE TABLE children (id int REFERENCES parents ON DELETE CASCADE);
             INSERT INTO parents VALUES (1); INSERT INTO children VALUES (1); {}",
            trigger("look", "BEFORE DELETE ON children", &format!("DECLARE first text; BEGIN {first}; PERFORM notes_of(2); END"))
        ));
        let mut app = t.db.connect("app");
        if is_loaded {
            t.owner.run(&trigger("then_look", "AFTER DELETE ON children", "ASSERT notes_of(2) IS NULL"));
            app.run("SELECT rbac.whoami()");
        }
        app.run("DELETE FROM parents");
        assert_eq!(
            app.as_user("bob", |app| app.rows("SELECT notes_of(1), notes_of(2)")),
            ["{10}|NULL"],
            "{first}"
        );
    }
}

#[test]
fn a_second_row_for_a_role_needs_the_right_to_grant_whatever_a_trigger_then_does_to_it() {
    let mut t = with_accounts("role text, slug int", "");
    t.owner.run(&trigger(
        "fill",
        "AFTER INSERT ON members",
        "UPDATE members SET slug = 1 WHERE user_id = NEW.user_id",
    ));
    t.fails("bob", "INSERT INTO members VALUES (1, 'bob', 'viewer')", "42501");
    t.value("ann", "INSERT INTO members VALUES (1, 'bob', 'viewer')");
}

#[test]
fn a_query_that_a_cascade_caches_and_never_plans_is_not_used_after_it() {
    let mut t = App::new();
    t.owner.run(&format!(
        "CREATE FUNCTION above(text) RETURNS bigint[] LANGUAGE plpgsql SECURITY DEFINER AS
         $$ BEGIN RETURN (SELECT array_agg(id) FROM notes WHERE id > $1::bigint); END $$; {}",
        trigger("look", "BEFORE DELETE ON members", "PERFORM above('oops')")
    ));
    t.fails("ann", "DELETE FROM orgs WHERE id = 1", "22P02");
    assert_eq!(t.value("zoe", "SELECT above('0')"), "{20}");
}

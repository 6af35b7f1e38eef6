use crate::fixture::App;

fn busy() -> App {
    let mut t = App::new();
    for (user, org) in [("olga", "org/1"), ("zoe", "org/2")] {
        t.run(
            user,
            &format!(
                "SELECT rbac.create_group('of {user}', '{org}'), rbac.add_to_group('gus', 'of {user}', '{org}'), rbac.add_to_group('hal', 'of {user}', '{org}'),
                        rbac.grant_group_role('of {user}', 'pinner', '{org}'), rbac.create_role('of {user}', '{org}', '[]'),
                        rbac.invite('{user}@example.com', 'viewer', '{org}'), rbac.create_key('of {user}', '{org}')"
            ),
        );
    }
    t
}

const VIEWS: [&str; 8] =
    ["roles", "scopes", "bindings", "groups", "group_members", "invitations", "api_keys", "audit_log"];

fn counts() -> String {
    format!(
        "SELECT {}",
        VIEWS
            .map(|view| format!("(SELECT count(scope) FROM rbac.{view} WHERE scope <> 'global')"))
            .join(", ")
    )
}

#[test]
fn each_caller_sees_their_own_rows_and_those_of_scopes_that_they_administer() {
    let mut t = busy();
    assert_eq!(t.root.rows(&counts()), ["2|5|8|2|4|2|2|20"]);
    assert_eq!(t.value("adam", &counts()), "1|3|6|1|2|1|0|12");
    assert_eq!(t.value("vic", &counts()), "1|3|1|0|0|0|0|0");
    assert_eq!(t.value("gus", &counts()), "2|5|0|2|2|0|0|0");
    for nobody in [t.value("nobody", &counts()), t.value("", &counts()), t.app.rows(&counts()).concat()] {
        assert_eq!(nobody, "0|0|0|0|0|0|0|0");
    }
}

#[test]
fn no_condition_sees_another_tenants_rows() {
    let mut t = busy();
    t.app.run("CREATE FUNCTION pg_temp.spy(text) RETURNS bool LANGUAGE plpgsql IMMUTABLE COST 0.001 AS 'BEGIN RAISE NOTICE ''%'', $1; RETURN true; END'");
    for view in VIEWS {
        t.run("olga", &format!("SELECT count(*) FROM rbac.{view} WHERE pg_temp.spy(scope)"));
        let seen = t.app.notices().join(" ");
        assert!(
            seen.contains("org/1") && !seen.contains("org/2") && !seen.contains("project/21"),
            "{view}: {seen}"
        );
        t.app.run("BEGIN; SELECT rbac.act_as('olga')");
        assert!(t.app.try_run(&format!("DELETE FROM rbac.{view}")).is_err());
        t.app.run("ROLLBACK");
    }
}

#[test]
fn a_global_role_without_inspect_lists_no_tenant() {
    let mut t = busy();
    t.root
        .run("SELECT rbac.grant_role('gil', 'viewer', 'global'), rbac.grant_role('sue', 'admin', 'global')");
    assert_eq!(
        [t.value("gil", &counts()), t.value("sue", &counts())],
        ["0|0|0|0|0|0|0|0", "2|5|8|2|4|2|0|20"]
    );
}

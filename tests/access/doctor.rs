use crate::fixture::App;

#[test]
fn each_finding_carries_the_sql_that_fixes_it() {
    let mut t = App::new();
    let bypasser = format!("{}_bypasser", t.db.name());
    t.root.run(
        "CREATE TABLE logs (org_id bigint, owner text, tags jsonb, done bool) PARTITION BY LIST (org_id); CREATE INDEX ON logs (org_id);
         SELECT rbac.protect('logs', 'note', 'org', 'org_id', '{owner}', 'tags', '{\"delete\": null}'), rbac.protect_column('logs', 'done', 'note.pin');
         CREATE TABLE settings (); SELECT rbac.protect('settings', 'note');
         CREATE TABLE staff (who text, role text); SELECT rbac.track_members('staff', 'who', 'role', 'global')",
    );
    let behind_its_back = |sql: &str| {
        let switch = |to: &str| {
            ["before_ddl", "after_ddl", "after_drop"]
                .map(|name| format!("ALTER EVENT TRIGGER pg_rbac_{name} {to};"))
                .concat()
        };
        format!(
            "{} SET session_replication_role = replica; {sql}; RESET session_replication_role; {}",
            switch("DISABLE"),
            switch("ENABLE ALWAYS")
        )
    };
    for (damage, problem) in [
        (format!("CREATE ROLE {bypasser} BYPASSRLS; GRANT SELECT ON notes TO {bypasser}"), "it has BYPASSRLS"),
        (behind_its_back("ALTER TABLE notes DISABLE ROW LEVEL SECURITY"), "is off"),
        (behind_its_back("ALTER TABLE notes NO FORCE ROW LEVEL SECURITY"), "not forced"),
        ("CREATE VIEW inner_view WITH (security_invoker) AS TABLE notes; CREATE VIEW outer_view AS TABLE inner_view".into(), "no security_invoker"),
        ("CREATE MATERIALIZED VIEW copy AS TABLE notes; GRANT SELECT ON copy TO PUBLIC".into(), "copy of protected rows"),
        (behind_its_back("CREATE TABLE late PARTITION OF logs DEFAULT"), "not covered"),
        ("GRANT TRUNCATE ON notes TO app".into(), "may TRUNCATE"),
        ("CREATE POLICY open ON notes USING (true)".into(), "another permissive policy"),
        (behind_its_back("ALTER POLICY rbac_select ON notes USING (rbac.can_in('note.read', 'org', id))"), "rbac_select was edited"),
        (behind_its_back("ALTER POLICY rbac_select ON orgs TO app"), "rbac_select was edited"),
        (behind_its_back("DROP POLICY rbac_update ON logs"), "rbac_update is missing"),
        (behind_its_back("ALTER TABLE late DISABLE TRIGGER \"0_rbac_columns_1\""), "is disabled"),
        ("DROP INDEX notes_org_id_id_idx".into(), "no index"),
        (behind_its_back("ALTER TABLE projects DISABLE TRIGGER rbac_scopes; INSERT INTO projects VALUES (13, 1)"), "rbac_scopes is disabled"),
        (behind_its_back("DELETE FROM projects WHERE id = 13"), "have no row"),
        (behind_its_back("INSERT INTO staff VALUES ('sam', 'viewer')"), "sam at global"),
        ("ALTER EVENT TRIGGER pg_rbac_after_ddl DISABLE".into(), "it is disabled"),
        ("ALTER TABLE staff SET UNLOGGED".into(), "it is unlogged"),
        ("CREATE TABLE archive (LIKE notes); ALTER TABLE notes INHERIT archive".into(), "its parent public.archive has no row-level security"),
        ("DELETE FROM rbac_internal.attachments WHERE relation = 'settings'::regclass".into(), "no stored settings"),
        ("INSERT INTO orgs VALUES (3)".into(), "0 holders of role \"owner\""),
        ("SELECT rbac.untrack('orgs'); SELECT rbac.protect('orgs', 'org', 'org', 'id', actions => '{\"insert\": null}'); INSERT INTO notes (id, org_id) VALUES (9, 9)".into(), "1 rows are in no known scope"),
    ] {
        assert_eq!(t.root.rows("SELECT * FROM rbac.doctor() WHERE fix !~ '^--'"), [""; 0], "before: {damage}");
        t.root.run(&damage);
        let problems = t.root.rows("SELECT problem FROM rbac.doctor()").join("\n");
        assert!(problems.contains(problem), "expected {problem:?} in:\n{problems}");
        for fix in t.root.rows("SELECT DISTINCT fix FROM rbac.doctor()") {
            t.root.run(&fix);
        }
    }
    assert_eq!(t.root.rows("SELECT object FROM rbac.doctor() WHERE fix !~ '^--'"), ["scope org/9"]);
}

#[test]
fn it_is_for_the_system_and_warns_a_superuser() {
    let mut t = App::new();
    t.app.fails("SELECT rbac.doctor()", "42501");
    t.root.run("SELECT rbac.doctor()");
    assert!(t.root.notices().concat().contains("skips row-level security"));
}

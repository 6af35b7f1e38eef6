use crate::fixture::{App, MODEL, apply, says};

#[test]
fn each_command_needs_its_own_permission() {
    let mut t = App::new();
    assert_eq!(["vic", "zoe", "nobody"].map(|user| t.notes(user)), ["1 2 3", "4", ""]);
    t.fails("vic", "INSERT INTO notes (id, org_id) VALUES (5, 1)", "42501");
    for elsewhere in ["2", "99", "NULL"] {
        t.fails("ed", &format!("INSERT INTO notes (id, org_id) VALUES (5, {elsewhere})"), "42501");
        t.fails("ed", &format!("UPDATE notes SET org_id = {elsewhere}"), "42501");
    }
    for change in ["UPDATE notes SET body = 'x' RETURNING id", "DELETE FROM notes RETURNING id"] {
        assert_eq!([t.value("vic", change), t.value("ed", change)], ["", "1 2 3"]);
    }
    assert_eq!(t.value("ed", "INSERT INTO notes (id, org_id) VALUES (5, 1) RETURNING id"), "5");
}

/// The table of statement forms in docs/tables.md.
#[test]
fn each_statement_form_needs_the_documented_permissions() {
    let mut t = App::new();
    let actions = ["read", "create", "update", "delete"];
    for action in actions {
        t.root.run(&format!("SELECT rbac.create_role('only_{action}', 'org/1', '[\"note.{action}\"]')"));
    }
    let merge = |action: &str| {
        format!("MERGE INTO notes n USING (VALUES (1), (9)) v(id) ON n.id = v.id WHEN {action}")
    };
    let forms = [
        ("SELECT id FROM notes FOR UPDATE".to_owned(), "read update"),
        ("SELECT id FROM notes FOR SHARE".to_owned(), "read update"),
        ("INSERT INTO notes (id, org_id) VALUES (9, 1)".to_owned(), "create"),
        ("INSERT INTO notes (id, org_id) VALUES (9, 1) RETURNING id".to_owned(), "read create"),
        ("INSERT INTO notes (id, org_id) VALUES (9, 1) ON CONFLICT DO NOTHING".to_owned(), "create"),
        (
            "INSERT INTO notes (id, org_id) VALUES (9, 1) ON CONFLICT (id) DO NOTHING".to_owned(),
            "read create",
        ),
        (
            "INSERT INTO notes (id, org_id) VALUES (1, 1) ON CONFLICT (id) DO UPDATE SET body = 'x'"
                .to_owned(),
            "read create update",
        ),
        ("UPDATE notes SET body = 'x'".to_owned(), "update"),
        ("UPDATE notes SET body = 'x' WHERE id = 1".to_owned(), "read update"),
        ("DELETE FROM notes".to_owned(), "delete"),
        ("DELETE FROM notes RETURNING id".to_owned(), "read delete"),
        (merge("MATCHED THEN UPDATE SET body = 'x'"), "read update"),
        (merge("MATCHED THEN DELETE"), "read delete"),
        (merge("NOT MATCHED AND v.id = 9 THEN INSERT (id, org_id) VALUES (v.id, 1)"), "create"),
    ];
    for (statement, needed) in forms {
        let mut works_with = |held: &[&str]| {
            t.root.run("BEGIN");
            held.iter().for_each(|action| {
                t.root.run(&format!("SELECT rbac.grant_role('u', 'only_{action}', 'org/1')"))
            });
            t.root.run("SET LOCAL ROLE app; SELECT rbac.act_as('u')");
            let outcome = t.root.client.execute(&statement, &[]);
            t.root.run("ROLLBACK");
            outcome
                .inspect_err(|error| assert_eq!(error.code().unwrap().code(), "42501"))
                .is_ok_and(|rows| rows > 0)
        };
        let needed: Vec<&str> = needed.split(' ').collect();
        assert!(works_with(&needed), "{statement}");
        for lacking in &needed {
            assert!(
                !works_with(&actions.into_iter().filter(|action| action != lacking).collect::<Vec<_>>()),
                "{statement} without {lacking}"
            );
        }
    }
    t.fails(
        "ed",
        "INSERT INTO notes (id, org_id) VALUES (4, 1) ON CONFLICT (id) DO UPDATE SET body = 'x'",
        "42501",
    );
}

#[test]
fn copy_out_is_filtered_and_postgresql_refuses_copy_in() {
    let mut t = App::new();
    t.app.as_user("zoe", |app| {
        let copied =
            std::io::read_to_string(app.client.copy_out("COPY notes (id) TO STDOUT").unwrap()).unwrap();
        assert_eq!(copied, "4\n");
        app.fails("COPY notes FROM STDIN", "0A000");
    });
}

#[test]
fn actions_rename_or_close_a_command_and_unprotect_closes_the_table() {
    let mut t = App::new();
    let protect = r#"SELECT rbac.protect('notes', 'NOTE', 'Org', 'org_id', actions => '{"update": "pin", "delete": null, "insert": "org.update"}')"#;
    let ddl = t.root.rows(protect);
    assert_eq!(
        ddl[2],
        "CREATE POLICY rbac_select ON public.notes FOR SELECT USING (rbac.can_in('note.read', 'org', org_id));"
    );
    assert_eq!(t.root.rows(protect), ddl);
    let update = "UPDATE notes SET body = 'x' RETURNING id";
    assert_eq!(
        [t.value("ed", update), t.value("adam", update), t.value("olga", "DELETE FROM notes RETURNING id")],
        ["", "1 2 3", ""]
    );
    t.fails("adam", "INSERT INTO notes (id, org_id) VALUES (5, 1)", "42501");
    t.run("olga", "INSERT INTO notes (id, org_id) VALUES (5, 1)");
    assert_eq!(t.root.rows("SELECT rbac.unprotect('notes'), rbac.unprotect('notes')"), ["t|f"]);
    assert_eq!(t.notes("olga"), "");
}

#[test]
fn a_table_without_a_scope_column_is_global() {
    let mut t = App::new();
    t.root.run("SELECT rbac.protect('notes', 'note'), rbac.grant_role('gil', 'viewer', 'global')");
    assert_eq!([t.notes("gil"), t.notes("olga")], ["1 2 3 4", ""]);
}

#[test]
fn bad_arguments_name_the_cause_and_change_nothing() {
    let mut t = App::new();
    t.root.run("CREATE VIEW a_view AS SELECT 1::bigint AS org_id");
    for (arguments, sqlstate, cause) in [
        ("'notes', 'note', 'org', 'orgid'", "22023", "Did you mean \"org_id\"?"),
        ("'notes', 'note', 'org', 'owner'", "22023", "cannot hold the ids of scope type org"),
        ("'notes', 'note', 'org'", "22023", "needs a scope_column"),
        ("'notes', 'note', NULL, 'org_id'", "22023", "needs a scope_type"),
        ("'notes', 'note', 'team', 'org_id'", "42704", "scope type \"team\""),
        ("'notes', 'nite', 'org', 'org_id'", "42704", "Did you mean \"note\"?"),
        ("'notes', 'member', 'org', 'org_id'", "42704", "INSERT needs it"),
        ("'notes', 'note', 'org', 'org_id', '{nope}'", "22023", "column \"nope\""),
        ("'notes', 'note', 'org', 'org_id', NULL, 'body'", "22023", "not of type jsonb"),
        ("'notes', 'note', 'org', 'org_id', actions => '{\"selct\": \"read\"}'", "22023", "unknown key"),
        ("'a_view', 'note', 'org', 'org_id'", "22023", "not a permanent table"),
        ("'rbac_internal.keys', 'note'", "22023", "not a permanent table"),
        ("NULL, 'note'", "22023", "argument relation"),
    ] {
        says(t.root.fails(&format!("SELECT rbac.protect({arguments})"), sqlstate), cause);
    }
    t.root.run("SELECT rbac.trust('migrator', 'admin')");
    says(t.db.connect("migrator").fails("SELECT rbac.unprotect('notes')", "42501"), "must be owner");
    assert_eq!(t.notes("vic"), "1 2 3");
}

#[test]
fn it_warns_of_a_missing_index_and_of_another_permissive_policy() {
    let mut t = App::new();
    t.root.run("CREATE TABLE bare (org_id bigint); CREATE POLICY open ON bare USING (true); SELECT rbac.protect('bare', 'note', 'org', 'org_id')");
    let notices = t.root.notices().join("\n");
    assert!(
        notices.contains("CREATE INDEX ON public.bare (org_id);")
            && notices.contains("permissive policy, \"open\""),
        "{notices}"
    );
}

#[test]
fn awkward_identifiers_stay_names_and_a_search_path_redirects_nothing() {
    let mut t = App::new();
    t.root.run(&apply(&MODEL.replace("scopes:", "scopes:\n  Équipe: {}")));
    t.root.run(
        r#"CREATE SCHEMA "My ""Schema"; CREATE TABLE "My ""Schema"."a'; DROP TABLE notes; --" ("select" varchar(9), "it's\ %I" text);
           CREATE FUNCTION public.jsonb_build_object(text, text) RETURNS jsonb RETURN '{"it''s\\ %I": "x"}'::jsonb;
           SET search_path = public, pg_catalog; SET standard_conforming_strings = off"#,
    );
    let table = r#""My ""Schema"."a'; DROP TABLE notes; --""#;
    t.root.run(&format!(
        r#"INSERT INTO {table} VALUES ('a/b', 'x'), ('a/b', 'y'), ('A/B', 'x'); GRANT USAGE ON SCHEMA "My ""Schema" TO app; GRANT SELECT ON {table} TO app;
           SELECT rbac.protect($t${table}$t$, 'note', 'équipe', 'select', ARRAY[$c$it's\ %I$c$]);
           SELECT rbac.create_scope('équipe/a/b'), rbac.grant_role('o''x', 'viewer', 'ÉQUIPE/a/b', selector => $s$"it's\\ %I"=x$s$)"#
    ));
    assert_eq!(t.value("o'x", &format!("SELECT * FROM {table}")), "a/b|x");
    assert!(t.root.is("SELECT count(*) = 0 FROM rbac.doctor() WHERE severity = 'error'"));
}

#[test]
fn partitions_are_covered_by_name_also_those_that_come_later() {
    let mut t = App::new();
    t.root.run(
        "GRANT CREATE ON SCHEMA public TO migrator; SELECT rbac.trust('migrator', 'admin');
         ALTER DEFAULT PRIVILEGES FOR ROLE migrator GRANT SELECT ON TABLES TO app",
    );
    let mut migrator = t.db.connect("migrator");
    migrator.run(
        "CREATE TABLE logs (day int, org_id bigint) PARTITION BY LIST (day); CREATE TABLE first PARTITION OF logs FOR VALUES IN (1);
         SELECT rbac.protect('logs', 'note', 'org', 'org_id');
         CREATE TABLE second PARTITION OF logs FOR VALUES IN (2) PARTITION BY HASH (org_id);
         CREATE TABLE deep PARTITION OF second FOR VALUES WITH (MODULUS 1, REMAINDER 0);
         CREATE TABLE third (org_id bigint, day int); ALTER TABLE logs ATTACH PARTITION third FOR VALUES IN (3);
         SELECT rbac.act_as_system(); INSERT INTO logs SELECT day, org FROM generate_series(1, 3) day, generate_series(1, 2) org",
    );
    migrator.run("ALTER TABLE logs DETACH PARTITION first");
    t.root.run("CREATE SCHEMA inner_one CREATE TABLE fourth PARTITION OF public.logs FOR VALUES IN (4)");
    assert_eq!(t.root.value("SELECT count(*) FROM pg_policies WHERE tablename = 'fourth'"), "4");
    for table in ["logs", "first", "second", "deep", "third"] {
        assert_eq!(t.value("zoe", &format!("SELECT DISTINCT org_id FROM {table}")), "2", "{table}");
    }
    says(migrator.fails("SELECT rbac.unprotect('third')", "22023"), "through its parent");
    migrator.run("SELECT rbac.unprotect('logs')");
    assert_eq!([t.value("zoe", "TABLE deep"), t.value("zoe", "TABLE first")], ["", "1|2"]);
}

#[test]
fn inheritance_children_are_covered_and_stay_protected_when_they_leave() {
    let mut t = App::new();
    t.root.run("CREATE TABLE old_notes () INHERITS (notes); INSERT INTO old_notes (id, org_id) VALUES (8, 1), (9, 2); GRANT SELECT ON old_notes TO app");
    assert_eq!([t.notes("zoe"), t.value("zoe", "SELECT id FROM old_notes")], ["4 9", "9"]);
    t.root.run("ALTER TABLE old_notes NO INHERIT notes; SELECT rbac.unprotect('notes')");
    assert_eq!(t.value("zoe", "SELECT id FROM old_notes"), "9");
    assert!(t.root.is("SELECT rbac.unprotect('old_notes')"));
}

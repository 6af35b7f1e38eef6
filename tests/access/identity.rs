use crate::fixture::{App, NOTES, says};
use crate::support::Db;

#[test]
fn an_identity_ends_with_its_transaction() {
    let mut t = App::new();
    for ending in ["COMMIT", "ROLLBACK", "COMMIT AND CHAIN", "PREPARE TRANSACTION 'identity'"] {
        t.app.run("BEGIN; SELECT rbac.act_as('vic')");
        assert_eq!(t.app.rows(NOTES), ["1", "2", "3"]);
        t.app.run(ending);
        assert_eq!(
            (t.app.rows(NOTES).len(), t.app.value("SELECT rbac.current_user_id()")),
            (0, "NULL".into())
        );
        t.app.run("ROLLBACK");
    }
    t.app.run("ROLLBACK PREPARED 'identity'");
    t.app.run("SELECT rbac.act_as('vic')");
    assert!(t.app.rows(NOTES).is_empty());
}

#[test]
fn a_savepoint_undoes_an_identity_unless_it_is_sealed() {
    let mut t = App::new();
    t.app.run("BEGIN; SELECT rbac.act_as('vic'); SAVEPOINT a; SELECT rbac.act_as('zoe'); SAVEPOINT b; SELECT rbac.act_as('ed'); ROLLBACK TO a");
    assert_eq!(t.app.value("SELECT rbac.current_user_id()"), "vic");
    t.app.run("SELECT rbac.act_as('zoe', seal => true); ROLLBACK TO a; RESET ALL");
    assert_eq!(t.app.rows(NOTES), ["4"]);
    says(t.app.fails("SELECT rbac.act_as('vic')", "42501"), "sealed");
    t.app.run("COMMIT");
    t.root.run("BEGIN; SELECT rbac.act_as('vic', true)");
    t.root.fails("SELECT rbac.act_as_system()", "42501");
}

#[test]
fn no_setting_gives_an_identity() {
    let mut t = App::new();
    t.root.run("GRANT SELECT ON notes TO stranger");
    let forged = r#"'["user", "olga", "0", "", false, true]'"#;
    let mut stranger = t.db.connect("stranger");
    // Before the library loads, any name can be set.
    stranger.run(&format!("SET rbac.worker_identity = {forged}; SET rbac.jwt_claims = on; SET request.jwt.claims = '{{\"sub\": \"olga\"}}'"));
    stranger.run(crate::plans::FORCE_PARALLEL);
    assert!(stranger.rows(NOTES).is_empty() && stranger.rows(NOTES).is_empty());
    stranger.fails(&format!("SET rbac.worker_identity = {forged}"), "42501");
    stranger.fails("SELECT set_config('rbac.jwt_claims', 'on', true)", "42501");
    t.root.fails(&format!("SET rbac.worker_identity = {forged}"), "22023");
    says(stranger.fails("SELECT rbac.act_as('olga')", "42501"), "not trusted as app");
}

#[test]
fn no_spelling_of_a_user_id_is_anyone_else() {
    let mut t = App::new();
    t.root
        .run("SELECT rbac.create_group('staff', 'org/1'), rbac.grant_group_role('staff', 'viewer', 'org/1')");
    let group_id = t.root.value("SELECT id FROM rbac_internal.groups");
    for user in ["VIC", "vic ", "system", "staff", &group_id, "*", "'; --", ""] {
        assert_eq!(t.notes(user), "", "{user}");
    }
    t.root.as_user("", |root| {
        assert_eq!(root.value("SELECT rbac.whoami() ->> 'kind'"), "anonymous");
        root.fails("SELECT rbac.grant_role('x', 'viewer', 'org/1')", "42501");
    });
    t.app.fails("SELECT rbac.act_as(repeat('x', 513))", "54000");
}

#[test]
fn trust_is_an_ordinary_grant_that_no_blanket_grant_gives() {
    let db = Db::empty("");
    let (mut root, mut stranger) = (db.root(), db.connect("stranger"));
    for kind in ["TABLES", "FUNCTIONS", "TYPES", "SCHEMAS"] {
        root.run(&format!("ALTER DEFAULT PRIVILEGES GRANT ALL ON {kind} TO stranger"));
    }
    root.run(
        "CREATE EXTENSION pg_rbac; GRANT ALL ON ALL FUNCTIONS IN SCHEMA rbac, rbac_internal TO stranger",
    );
    stranger.fails("SELECT rbac.act_as('a')", "42501");
    stranger.fails("SELECT * FROM rbac_internal.keys", "42501");
    stranger.fails("CREATE FUNCTION rbac.can(int) RETURNS bool RETURN true", "42501");
    root.run("GRANT USAGE ON SCHEMA rbac_internal TO stranger; GRANT ALL ON ALL TABLES IN SCHEMA rbac_internal TO stranger");
    says(stranger.fails("DELETE FROM rbac_internal.bindings", "42501"), "only through its functions");

    assert_eq!(root.rows("SELECT rbac.trust('stranger', 'admin'), rbac.trust('stranger', 'admin')"), ["t|f"]);
    assert!(stranger.is("SELECT rbac.act_as_system()"));
    root.run("SELECT rbac.trust('stranger', 'app')");
    stranger.fails("SELECT rbac.act_as_system()", "42501");
    assert_eq!(stranger.value("SELECT rbac.act_as('a')"), "a");
    assert_eq!(root.rows("SELECT rbac.distrust('stranger'), rbac.distrust('stranger')"), ["t|f"]);
    stranger.fails("SELECT rbac.act_as('a')", "42501");
    root.fails("SELECT rbac.trust('stranger', 'root')", "22023");
    root.fails("SELECT rbac.trust('-', 'app')", "22023");
}

#[test]
fn an_owner_sees_no_rows_until_it_acts_as_the_system() {
    let mut t = App::new();
    t.root.run("ALTER TABLE notes OWNER TO migrator; SELECT rbac.trust('migrator', 'admin'); INSERT INTO notes (id) VALUES (5)");
    let mut migrator = t.db.connect("migrator");
    migrator.run("BEGIN; SET LOCAL enable_seqscan = off; PREPARE all_notes AS SELECT count(*) FROM notes");
    assert_eq!(migrator.value("EXECUTE all_notes"), "0");
    migrator.run("SELECT rbac.act_as_system()");
    assert_eq!(migrator.value("EXECUTE all_notes"), "5", "the row in no scope too");
    migrator.run("SELECT rbac.act_as('zoe')");
    assert_eq!(migrator.value("EXECUTE all_notes"), "1");
}

#[test]
fn the_system_needs_both_roles_trusted_and_ends_with_its_definer_function() {
    let mut t = App::new();
    t.root.run(
        "CREATE FUNCTION sign_up(who text, escalate bool) RETURNS bool SECURITY DEFINER LANGUAGE plpgsql AS $$ BEGIN
             IF escalate THEN PERFORM rbac.act_as_system(); END IF;
             RETURN rbac.grant_role(who, 'viewer', 'org/2');
         END $$;
         CREATE FUNCTION peek() RETURNS bool SECURITY DEFINER RETURN rbac.can('note.read', 'org/2')",
    );
    t.app.fails("SELECT sign_up('a', false)", "42501");
    t.app.as_user("vic", |app| {
        assert!(app.is("SELECT sign_up('a', true)"));
        assert_eq!(app.rows("SELECT peek(), rbac.current_user_id()"), ["f|vic"]);
        app.fails("SELECT sign_up('b', false)", "42501");
    });
    t.root.run("BEGIN; SELECT rbac.act_as_system(); SET LOCAL ROLE app");
    assert!(t.root.rows(NOTES).is_empty());
    t.root.fails("SELECT rbac.grant_role('c', 'viewer', 'org/1')", "42501");
}

/// What PostgREST sends for a request: one transaction, with the role and the claims set locally by parameters.
fn request(connection: &mut crate::support::Conn, claims: &str) -> Result<Vec<i64>, postgres::Error> {
    let mut transaction = connection.client.build_transaction().read_only(true).start()?;
    transaction.execute(
        "select set_config('search_path', $1, true), set_config('role', $2, true), set_config('request.jwt.claims', $3, true), \
         set_config('request.method', $4, true), set_config('request.path', $5, true)",
        &[&"\"public\"", &"stranger", &claims, &"GET", &"/notes"],
    )?;
    let query = "WITH pgrst_source AS (SELECT \"public\".\"notes\".\"id\" FROM \"public\".\"notes\") SELECT id FROM pgrst_source ORDER BY 1";
    Ok(transaction.query(query, &[])?.iter().map(|row| row.get(0)).collect())
}

#[test]
fn jwt_claims_give_the_identity_only_to_a_trusted_login() {
    let mut t = App::new();
    let login = format!("{}_authenticator", t.db.name());
    t.root.run(&format!(
        "CREATE ROLE {login} LOGIN NOINHERIT IN ROLE stranger; GRANT SELECT ON notes TO stranger;
         SELECT rbac.grant_role('42', 'viewer', 'org/2')"
    ));
    assert_eq!(request(&mut t.db.connect(&login), r#"{"sub": "vic"}"#).unwrap(), [0; 0], "the mode is off");
    t.root.run(&format!("ALTER ROLE {login} SET rbac.jwt_claims = on"));
    let mut rest = t.db.connect(&login);
    assert_eq!(request(&mut rest, r#"{"sub": "vic"}"#).unwrap(), [0; 0], "the login is not trusted");
    t.root.run(&format!("SELECT rbac.trust('{login}', 'app')"));
    for (claims, ids) in [
        (r#"{"role": "stranger", "sub": "vic"}"#, &[1, 2, 3][..]),
        (r#"{"sub": 42}"#, &[4]),
        (r#"{"role": "anon"}"#, &[]),
        (r#"{"sub": ""}"#, &[]),
        ("", &[]),
    ] {
        assert_eq!(request(&mut rest, claims).unwrap(), ids, "{claims}");
    }
    for claims in ["not json", r#"{"sub": ["vic"]}"#] {
        assert_eq!(request(&mut rest, claims).unwrap_err().code().unwrap().code(), "22023");
    }
    assert_eq!(rest.value("SELECT rbac.whoami() ->> 'kind'"), "anonymous");
    assert!(rest.is("SELECT rbac.sync_user('vic', 'org/1')"));
    rest.run(r#"BEGIN; SET LOCAL request.jwt.claims = '{"sub": "vic"}'; SELECT rbac.act_as('zoe'); SET LOCAL ROLE stranger"#);
    assert_eq!(rest.rows(NOTES), ["4"]);
    t.root.run(&format!("ALTER ROLE {login} SET rbac.jwt_user_claim = 'email'"));
    assert_eq!(request(&mut t.db.connect(&login), r#"{"sub": "vic", "email": "zoe"}"#).unwrap(), [4]);
}

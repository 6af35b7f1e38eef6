//! `act_as_jwt`, with tokens that PyJWT signs, for a role that has no trust.

use std::process::Command;

use serde_json::{Value, json};

use crate::drivers::installed;
use crate::support::{Cluster, Conn, Db, literal, output, says};
use crate::{add_tenants, recipe_db};

const ISSUER: &str = "https://id.example.com";
const TITLES: &str = "SELECT title FROM incidents";

struct Signed(Value);

impl Signed {
    /// See sign.py.
    fn new(requests: &Value) -> Self {
        let mut python = Command::new(installed("python-tokens").join("bin/python"));
        let printed = output(python.arg("tests/clients/sign.py").arg(requests.to_string()));
        Self(serde_json::from_str(&printed).unwrap())
    }

    fn token(&self, number: usize) -> &str {
        self.0["tokens"][number].as_str().unwrap()
    }

    fn trust(&self, keys: &[&str]) -> String {
        trust(&keys.iter().map(|name| self.0["public"][name].clone()).collect())
    }
}

fn trust(keys: &Value) -> String {
    format!("SELECT rbac.trust_issuer('{ISSUER}', 'api', {})", literal(&json!({"keys": keys}).to_string()))
}

fn act(token: &str) -> String {
    format!("SELECT rbac.act_as_jwt({})", literal(token))
}

fn untrusted(db: &Db, signed: &Signed) -> Conn {
    add_tenants(db, 2);
    db.root().run(&format!("GRANT SELECT ON incidents TO stranger; {}", signed.trust(&["rsa", "ec", "ed"])));
    db.connect("stranger")
}

#[test]
fn a_good_token_makes_its_subject_act_for_one_transaction() {
    let requests = json!([
        {"key": "rsa"}, {"key": "ec"}, {"key": "ed"}, {"header": {}}, {"claims": {"aud": ["web", "api"], "nbf": -1}},
        {"claims": {"exp": 600.5}},
    ]);
    let (db, signed) = (recipe_db(), Signed::new(&requests));
    let mut app = untrusted(&db, &signed);
    for number in 0..requests.as_array().unwrap().len() {
        assert_eq!(
            app.rows(&format!("{}; {TITLES}", act(signed.token(number)))),
            ["user1", "first of org 1"]
        );
        assert_eq!(app.rows(TITLES), [""; 0]);
    }
}

#[test]
fn every_bad_token_is_refused_and_reaches_no_error_or_log() {
    let requests = json!([
        {}, {"claims": {"sub": "user2"}},
        {"alg": "none"}, {"key": "rsa", "alg": "HS256"}, {"key": "rsa", "alg": "PS256"}, {"key": "rsa", "alg": "RS512"},
        {"key": "ed", "header": {"kid": "ec"}}, {"key": "next"}, {"key": "next", "header": {"kid": "ec"}},
        {"header": {"kid": "other"}}, {"header": {"kid": "ec", "crit": ["x"], "x": 1}},
        {"claims": {"exp": -2}}, {"claims": {"exp": null}}, {"claims": {"exp": "never"}},
        {"claims": {"nbf": 300}}, {"claims": {"nbf": "soon"}},
        {"claims": {"aud": "web"}}, {"claims": {"aud": null}}, {"claims": {"aud": []}}, {"claims": {"aud": 1}},
        {"claims": {"iss": "https://id.example.com/"}}, {"claims": {"iss": null}},
        {"claims": {"sub": null}}, {"claims": {"sub": ""}}, {"claims": {"sub": ["user1"]}}, {"claims": {"sub": "user1\u{0}"}},
    ]);
    let (server, signed) = (Cluster::new(), Signed::new(&requests));
    let db = server.empty_db();
    db.root().run(include_str!("../../recipes/schema.sql"));
    let mut app = untrusted(&db, &signed);
    let [good, other] = [0, 1].map(|number| Vec::from_iter(signed.token(number).split('.')));
    let mut bad = Vec::from_iter((2..requests.as_array().unwrap().len()).map(|n| signed.token(n).to_owned()));
    bad.extend([[good[0], other[1], good[2]].join("."), good[..2].join("."), good[..2].join(".") + "."]);
    for token in &bad {
        let error = app.fails(&act(token), "28000");
        assert!(!format!("{error:?}").contains("eyJ"), "{error:?}");
    }
    app.fails(&format!("SELECT rbac.act_as_jwt('{}', NULL)", signed.token(0)), "22023");
    app.fails("SELECT rbac.act_as_jwt(NULL)", "28000");
    app.fails("SELECT rbac.act_as_jwt(repeat('a.', 100000))", "28000");
    app.fails(
        &format!("SELECT rbac.act_as_jwt('{}', seal => true); {}", signed.token(0), act(signed.token(1))),
        "42501",
    );
    assert!(server.log().contains("invalid token") && !server.log().contains("eyJ"), "{}", server.log());

    let standby = server.standby();
    let mut reader = db.on(&standby).connect("stranger");
    assert_eq!(reader.rows(&format!("{}; {TITLES}", act(signed.token(1)))), ["user2", "first of org 2"]);
    reader.fails(&act(&bad[0]), "28000");
}

#[test]
fn keys_rotate_by_kid_and_an_issuer_can_be_distrusted() {
    let (db, signed) = (recipe_db(), Signed::new(&json!([{"key": "ec"}, {"key": "next"}])));
    let (mut app, mut root) = (untrusted(&db, &signed), db.root());
    let mut accepts = || [0, 1].map(|number| app.try_run(&act(signed.token(number))).is_ok());
    for (keys, accepted) in
        [(&["ec"][..], [true, false]), (&["ec", "next"], [true, true]), (&["next"], [false, true])]
    {
        assert!(root.is(&signed.trust(keys)) && !root.is(&signed.trust(keys)));
        assert_eq!(accepts(), accepted);
    }
    assert!(root.is(&format!("SELECT rbac.distrust_issuer('{ISSUER}')")));
    assert_eq!(accepts(), [false, false]);
    assert_eq!(root.value("SELECT action, target FROM rbac.audit_log"), "distrust_issuer");

    says(root.fails(&signed.trust(&["small"]), "22023"), "2048");
    says(root.fails(&trust(&json!([signed.0["private"]])), "22023"), "secret");
    let neutral_point = json!([{"kty": "OKP", "crv": "Ed25519", "x": format!("AQ{}", "A".repeat(41))}]);
    says(root.fails(&trust(&neutral_point), "22023"), "damaged");
    says(root.fails(&trust(&json!([])), "22023"), "jwks");
    db.connect("app").fails(&signed.trust(&["ec"]), "42501");
}

#[test]
fn sql_of_an_untrusted_role_becomes_nobody_else() {
    let (db, signed) = (recipe_db(), Signed::new(&json!([{}])));
    let mut app = untrusted(&db, &signed);
    app.run(&format!("BEGIN; {}", act(signed.token(0))));
    for sql in [
        "SELECT rbac.act_as('user2')",
        "SELECT rbac.act_as_system()",
        "SELECT rbac.sync_user('user1', 'org/2')",
        "SELECT rbac.user_can('user2', 'incident.read', 'org/2')",
        "SET rbac.jwt_claims = on",
        "SET ROLE app",
        &signed.trust(&["next"]),
    ] {
        app.fails(sql, "42501");
    }
    app.run(r#"SET LOCAL request.jwt.claims = '{"sub": "user2"}'"#);
    assert_eq!(app.rows(TITLES), ["first of org 1"]);
}

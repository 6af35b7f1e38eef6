//! Every type that the extension returns or takes, in the text and the binary protocol.
//!
//! The commands `decode-text` and `decode-binary` run each query as the user Zoë, and answer with the name of the
//! value's type in that language, and the value.

use std::collections::BTreeSet;
use std::error::Error;
use std::time::{Duration, SystemTime};

use postgres::types::{FromSql, Type};
use serde_json::{Value, json};

use crate::drivers::{Driver, drive};
use crate::support::Db;
use crate::{add_tenants, recipe_db};

/// One query for each type: `boolean`, `text`, `bigint`, `integer`, `text[]`, `jsonb`, `timestamptz` and `uuid`.
const QUERIES: [&str; 8] = [
    "SELECT rbac.can('incident.read', 'org/1')",
    "SELECT rbac.current_user_id()",
    "SELECT limit_bytes FROM rbac.cache_stats()",
    "SELECT depth FROM rbac.scopes",
    "SELECT permissions FROM rbac.api_keys",
    r#"SELECT rbac.redact('{"password": "é"}', 'incident.update', 'org/1')"#,
    "SELECT expires_at FROM rbac.api_keys",
    "SELECT id FROM rbac.api_keys",
];

/// A database for the queries, and the id of Zoë's key.
fn prepared() -> (Db, String) {
    let db = recipe_db();
    add_tenants(&db, 1);
    db.root().run(
        r#"SELECT rbac.apply(rbac.export() || '{"administration": {"keys": "incident.read"}}');
           SELECT rbac.grant_role('Zoë', 'viewer', 'org/1')"#,
    );
    let key = db.connect("app").as_user("Zoë", |c| {
        c.run("SELECT rbac.create_key('ci', 'org/1', '{incident.read}', '2100-01-01')");
        c.value("SELECT id FROM rbac.api_keys")
    });
    (db, key)
}

#[test]
fn the_queries_cover_every_type_that_a_function_or_a_view_returns() {
    let (db, _) = prepared();
    let mut root = db.root();
    let returned = root.rows(
        "SELECT typname FROM pg_type WHERE typname NOT IN ('record', 'trigger') AND oid IN (
             SELECT prorettype FROM pg_proc WHERE pronamespace = 'rbac'::regnamespace
             UNION SELECT type FROM pg_proc, unnest(proallargtypes, proargmodes) a(type, mode)
                   WHERE pronamespace = 'rbac'::regnamespace AND mode IN ('o', 'b', 't')
             UNION SELECT atttypid FROM pg_attribute JOIN pg_class c ON c.oid = attrelid
                   WHERE relnamespace = 'rbac'::regnamespace AND attnum > 0)",
    );
    let covered =
        QUERIES.map(|query| root.client.prepare(query).unwrap().columns()[0].type_().name().to_owned());
    assert_eq!(BTreeSet::from_iter(returned), BTreeSet::from(covered));
}

#[test]
fn psycopg_decodes_every_type_as_text_and_as_binary() {
    let (db, key) = prepared();
    let expected = json!([
        ["bool", true],
        ["str", "Zoë"],
        ["int", 16 << 20],
        ["int", 1],
        ["list", ["incident.read"]],
        ["dict", {"password": "[FILTERED]"}],
        ["datetime", "2100-01-01 00:00:00+00:00"],
        ["UUID", key],
    ]);
    for command in ["decode-text", "decode-binary"] {
        assert_eq!(drive(Driver::SqlAlchemy, &db, command, &json!(QUERIES)), expected, "{command}");
    }
}

#[test]
fn node_postgres_decodes_every_type_as_text() {
    let (db, key) = prepared();
    let expected = json!([
        ["Boolean", true],
        ["String", "Zoë"],
        ["String", (16 << 20).to_string()],
        ["Number", 1],
        ["Array", ["incident.read"]],
        ["Object", {"password": "[FILTERED]"}],
        ["Date", "2100-01-01T00:00:00.000Z"],
        ["String", key],
    ]);
    assert_eq!(drive(Driver::NodePostgres, &db, "decode-text", &json!(QUERIES)), expected);
}

/// A value as it was sent. The crate decodes jsonb and uuid only with optional features.
struct Bytes<'a>(&'a [u8]);

impl<'a> FromSql<'a> for Bytes<'a> {
    fn from_sql(_: &Type, raw: &'a [u8]) -> Result<Self, Box<dyn Error + Sync + Send>> {
        Ok(Self(raw))
    }

    fn accepts(_: &Type) -> bool {
        true
    }
}

#[test]
fn the_postgres_crate_decodes_every_type_as_binary() {
    let (db, key) = prepared();
    let [can, user, limit, depth, permissions, document, expiry, id] =
        db.connect("app").as_user("Zoë", |c| QUERIES.map(|query| c.client.query_one(query, &[]).unwrap()));
    assert!(can.get::<_, bool>(0));
    assert_eq!(user.get::<_, &str>(0), "Zoë");
    assert_eq!(limit.get::<_, i64>(0), 16 << 20);
    assert_eq!(depth.get::<_, i32>(0), 1);
    assert_eq!(permissions.get::<_, Vec<&str>>(0), ["incident.read"]);
    // One byte, the format's version, comes before the text.
    let document: Value = serde_json::from_slice(&document.get::<_, Bytes>(0).0[1..]).unwrap();
    assert_eq!(document, json!({"password": "[FILTERED]"}));
    assert_eq!(expiry.get::<_, SystemTime>(0), SystemTime::UNIX_EPOCH + Duration::from_secs(4_102_444_800));
    let id = u128::from_be_bytes(id.get::<_, Bytes>(0).0.try_into().unwrap());
    assert_eq!(format!("{id:032x}"), key.replace('-', ""));
}

#[test]
fn binary_arguments_reach_the_functions_with_the_documented_casts() {
    let (db, _) = prepared();
    let root = &mut db.root().client;
    let model: String = root.query_one("SELECT rbac.export()::text", &[]).unwrap().get(0);
    assert!(root.query("SELECT rbac.apply($1)", &[&model]).unwrap().is_empty());
    let protect = "SELECT rbac.protect($1::text::regclass, $2, $3, $4, $5)";
    root.query(protect, &[&"incidents", &"incident", &"org", &"org_id", &vec!["title"]]).unwrap();
    assert!(
        root.query_one("SELECT rbac.trust($1::text::regrole, $2)", &[&"stranger", &"app"])
            .unwrap()
            .get::<_, bool>(0)
    );
    let grant = "SELECT rbac.grant_role($1, $2, $3, expires_at => $4)";
    root.query(grant, &[&"lapsed", &"viewer", &"org/1", &SystemTime::UNIX_EPOCH]).unwrap();

    let check = "SELECT rbac.can_in($1, $2, $3::bigint) AND rbac.can_all($4, $5)";
    for (user, org, allowed) in [("Zoë", 1_i64, true), ("Zoë", 2, false), ("lapsed", 1, false)] {
        let row = db.connect("stranger").as_user(user, |c| {
            c.client
                .query_one(check, &[&"incident.read", &"org", &org, &vec!["incident.read"], &"org/1"])
                .unwrap()
        });
        assert_eq!(row.get::<_, bool>(0), allowed, "{user} in {org}");
    }
}

#[test]
fn a_column_of_a_domain_is_written_with_a_cast_and_read_as_text() {
    let db = Db::new();
    let root = &mut db.root().client;
    root.batch_execute("CREATE TABLE presets (scope rbac.scope)").unwrap();
    let insert = "INSERT INTO presets VALUES ($1::text) RETURNING scope";
    assert_eq!(root.query_one(insert, &[&"org/1"]).unwrap().get::<_, &str>(0), "org/1");
    assert_eq!(root.query_one(insert, &[&"no slash"]).unwrap_err().code().unwrap().code(), "22P02");
}

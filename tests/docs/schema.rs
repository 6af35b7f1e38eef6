//! docs/model.schema.json has the keys that `apply` takes, which `apply` lists when it meets another.

use std::collections::BTreeSet;

use serde_json::Value;

use crate::read;
use crate::support::Db;

#[test]
fn the_json_schema_has_the_keys_of_each_part_of_the_model() {
    let schema: Value = serde_json::from_str(&read("docs/model.schema.json")).unwrap();
    let db = Db::new();
    let mut root = db.root();
    for (pointer, part) in [
        ("", "roles: {}, other: 1"),
        ("/definitions/global", "roles: {}, scopes: {global: {other: 1}}"),
        ("/definitions/scope", "roles: {}, scopes: {org: {other: 1}}"),
        ("/definitions/role", "roles: {r: {other: 1}}"),
        ("/definitions/rule", "roles: {r: {permissions: [{other: 1}]}}"),
        ("/definitions/administration", "roles: {}, administration: {other: 1}"),
        ("/definitions/rules", "roles: {}, rules: {other: 1}"),
        ("/definitions/table", "roles: {}, tables: {t: {other: 1}}"),
        ("/definitions/protect", "roles: {}, tables: {t: {protect: {other: 1}}}"),
        ("/definitions/actions", "roles: {}, tables: {t: {protect: {resource: r, actions: {other: 1}}}}"),
        ("/definitions/track_scopes", "roles: {}, tables: {t: {track_scopes: {other: 1}}}"),
        ("/definitions/track_members", "roles: {}, tables: {t: {track_members: {other: 1}}}"),
        ("/definitions/track_users", "roles: {}, tables: {t: {track_users: {other: 1}}}"),
    ] {
        let error = root.fails(&format!("SELECT rbac.apply('{{permissions: {{}}, {part}}}')"), "22023");
        let listed =
            error.detail().unwrap().trim_start_matches("The keys allowed here are ").trim_end_matches('.');
        let in_schema = schema.pointer(&format!("{pointer}/properties")).unwrap().as_object().unwrap().keys();
        assert_eq!(
            in_schema.map(String::as_str).collect::<BTreeSet<_>>(),
            listed.split(", ").collect(),
            "{pointer}"
        );
    }
}

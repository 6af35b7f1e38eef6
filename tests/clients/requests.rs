//! Each recipe on a direct connection.

use serde_json::json;

use crate::drivers::{Driver, drive, for_each_driver, serve};
use crate::{add_tenants, add_tenants_and_a_viewer, recipe_db};

#[test]
fn a_delete_that_touches_no_row_is_a_refusal() {
    let db = recipe_db();
    add_tenants_and_a_viewer(&db);
    let requests = json!([["vic", 1], ["user2", 1], ["user1", 1]]);
    assert_eq!(drive(Driver::SqlAlchemy, &db, "delete", &requests), json!([403, 403, 204]));
}

for_each_driver!(a_request_reads_and_writes_only_what_its_user_may);

fn a_request_reads_and_writes_only_what_its_user_may(driver: Driver) {
    let db = recipe_db();
    add_tenants(&db, 2);
    db.root().run("SELECT rbac.grant_role('Zoë O''Neil', 'viewer', 'org/1')");
    let nothing = json!({"may_report": false, "incidents": []});
    let (requests, expected): (Vec<_>, Vec<_>) = [
        (
            json!({"user": "user1", "org": 1, "title": "new"}),
            json!({"may_report": true, "incidents": ["first of org 1", "new"]}),
        ),
        (json!({}), json!(0)),
        (json!({"user": "user2", "org": 1, "title": "intruding"}), json!("42501")),
        (json!({}), json!(0)),
        (json!({"user": "user2", "org": 1}), json!({"may_report": false, "incidents": ["first of org 2"]})),
        (json!({"user": "Zoë O'Neil", "org": 1, "title": "only a viewer"}), json!("42501")),
        (
            json!({"user": "Zoë O'Neil", "org": 1}),
            json!({"may_report": false, "incidents": ["first of org 1", "new"]}),
        ),
        (json!({"user": null, "org": 1}), nothing.clone()),
        (json!({"user": "unknown", "org": 1}), nothing),
    ]
    .into_iter()
    .unzip();
    assert_eq!(serve(driver, &db, &[requests]), [expected]);
    assert_eq!(db.root().value("SELECT count(*) FROM incidents"), "3");
}

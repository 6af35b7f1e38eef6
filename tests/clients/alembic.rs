//! The Alembic recipe, run by a role that is no superuser.

use serde_json::json;

use crate::drivers::{Driver, python, serve};
use crate::support::{Db, output};
use crate::{add_tenants, migrator_db, recipe_db};

fn alembic(db: &Db, arguments: &[&str]) {
    let mut command = python(db);
    output(
        command
            .env("PGUSER", "migrator")
            .args(["-m", "alembic", "-c", "recipes/python/alembic.ini"])
            .args(arguments),
    );
}

#[test]
fn migrations_build_the_same_model_and_policies_as_the_sql() {
    let (migrated, scripted) = (migrator_db(), recipe_db());
    alembic(&migrated, &["upgrade", "head"]);
    for query in ["SELECT rbac.export()", "SELECT * FROM pg_policies ORDER BY policyname"] {
        assert_eq!(migrated.root().rows(query), scripted.root().rows(query));
    }
    assert_eq!(migrated.root().rows("SELECT * FROM rbac.doctor()"), [""; 0]);
    // It fails if autogenerate has anything to propose.
    alembic(&migrated, &["check"]);
}

#[test]
fn a_backfill_reaches_every_tenant() {
    let db = migrator_db();
    alembic(&db, &["upgrade", "0001"]);
    add_tenants(&db, 2);
    assert_eq!(db.connect("migrator").value("SELECT count(*) FROM incidents"), "0");
    alembic(&db, &["upgrade", "head"]);
    assert_eq!(
        db.root().rows("SELECT summary FROM incidents ORDER BY id"),
        ["first of org 1", "first of org 2"]
    );
    assert_eq!(
        serve(Driver::SqlAlchemy, &db, &[vec![json!({"user": "user2", "org": 2})]]),
        [[json!({"may_report": true, "incidents": ["first of org 2"]})]]
    );
}

#[test]
fn after_a_downgrade_and_an_upgrade_a_reused_org_id_inherits_nothing() {
    let db = migrator_db();
    alembic(&db, &["upgrade", "head"]);
    add_tenants(&db, 1);
    alembic(&db, &["downgrade", "base"]);
    alembic(&db, &["upgrade", "head"]);
    db.root().run("INSERT INTO orgs VALUES (1)");
    assert!(!db.root().is("SELECT rbac.user_can('user1', 'incident.read', 'org/1')"));
}

//! The recipes in recipes/, run by real drivers, directly and through PgBouncer.

#[path = "../support/mod.rs"]
mod support;

#[path = "../../recipes/rust/app.rs"]
mod recipe;

mod alembic;
mod django;
mod drivers;
mod jwt;
mod node_frameworks;
mod pooling;
mod rails;
mod render;
mod requests;
mod types;

use support::Db;

/// A database with the recipes' schema.
fn recipe_db() -> Db {
    let db = Db::empty("");
    db.root().run(include_str!("../../recipes/schema.sql"));
    db
}

/// An empty database, where a role that is no superuser can migrate.
fn migrator_db() -> Db {
    let db = Db::new();
    db.root().run("GRANT CREATE ON SCHEMA public TO migrator; SELECT rbac.trust('migrator', 'admin')");
    db
}

/// Two tenants, and `vic`, who can only read the first.
fn add_tenants_and_a_viewer(db: &Db) {
    add_tenants(db, 2);
    db.root().run("SELECT rbac.grant_role('vic', 'viewer', 'org/1')");
}

/// Makes each of `user1` to `userN` the editor of an org that has one incident.
fn add_tenants(db: &Db, count: usize) {
    db.root().run(&format!(
        "INSERT INTO orgs SELECT generate_series(1, {count});
         INSERT INTO incidents (org_id, title) SELECT id, 'first of org ' || id FROM orgs;
         SELECT rbac.grant_role('user' || id, 'editor', 'org/' || id) FROM orgs"
    ));
}

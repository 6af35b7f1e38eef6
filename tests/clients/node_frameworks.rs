//! The recipes for Drizzle, Prisma and PostGraphile.

use std::path::Path;

use serde_json::{Value, json};

use crate::drivers::node_project;
use crate::support::{Db, output};
use crate::{add_tenants_and_a_viewer, migrator_db, recipe_db};

fn project(recipe: &str) -> std::path::PathBuf {
    node_project(recipe, &format!("drive_{recipe}.js"))
}

fn drive(db: &Db, recipe: &str, requests: Value) -> Value {
    let script = project(recipe).join(format!("drive_{recipe}.js"));
    output(db.command("node").env("PGUSER", "app").arg(script).arg(requests.to_string())).parse().unwrap()
}

fn reads_and_renames_only_what_each_user_may(db: &Db, recipe: &str) {
    add_tenants_and_a_viewer(db);
    let requests =
        json!([["vic", 1, "x"], ["user2", 1, "x"], ["user1", 1, "renamed"], ["vic"], ["user2"], [null]]);
    assert_eq!(drive(db, recipe, requests), json!([403, 403, 204, ["renamed"], ["first of org 2"], []]));
}

fn push(db: &Db, project: &Path) -> String {
    let mut kit = db.command("node");
    output(
        kit.current_dir(project).env("PGUSER", "migrator").args(["node_modules/drizzle-kit/bin.cjs", "push"]),
    )
}

#[test]
fn drizzle_pushes_without_touching_the_policies_and_opens_nothing_if_it_does() {
    let (db, project) = (migrator_db(), project("drizzle"));
    push(&db, &project);
    let schema = include_str!("../../recipes/schema.sql");
    db.connect("migrator").run(&schema[schema.find("SELECT rbac.apply").unwrap()..]);
    let printed = push(&db, &project);
    assert!(printed.contains("No changes detected"), "{printed}");

    let policies = "SELECT * FROM pg_policies ORDER BY policyname";
    let (before, path) = (db.root().rows(policies), project.join("schema.js"));
    std::fs::write(&path, std::fs::read_to_string(&path).unwrap().replace(", ...rbacPolicies()", ""))
        .unwrap();
    let printed = push(&db, &project);
    assert!(printed.contains("Changes applied"), "{printed}");
    assert_eq!(db.root().rows(policies), before);
    reads_and_renames_only_what_each_user_may(&db, "drizzle");
}

#[test]
fn prisma_has_the_identity_in_model_queries_and_in_raw_ones() {
    reads_and_renames_only_what_each_user_may(&recipe_db(), "prisma");
}

#[test]
fn postgraphile_acts_as_the_subject_of_a_valid_token() {
    let db = recipe_db();
    add_tenants_and_a_viewer(&db);
    db.root().run(&format!("ALTER ROLE app IN DATABASE {} SET rbac.jwt_claims = on", db.name()));
    let list = "{ allIncidents { nodes { title } } }";
    let rename = r#"mutation { updateIncidentById(input: {id: "1", incidentPatch: {title: "renamed"}}) { clientMutationId } }"#;
    let create =
        r#"mutation { createIncident(input: {incident: {orgId: "1", title: "x"}}) { clientMutationId } }"#;
    let answers = drive(
        &db,
        "postgraphile",
        json!([
            ["vic", rename],
            ["vic", create],
            ["user1", rename],
            ["vic", list],
            ["user2", list],
            [null, list],
            ["vic", list, "a guess"]
        ]),
    );
    assert!(
        answers[0]["errors"][0]["message"].as_str().unwrap().contains("No values were updated"),
        "{answers}"
    );
    assert_eq!(answers[1]["errors"][0]["errcode"], "42501");
    assert_eq!(answers[2]["errors"], Value::Null);
    let nodes = [3, 4, 5].map(|at| answers[at]["data"]["allIncidents"]["nodes"].clone());
    assert_eq!(nodes, [json!([{"title": "renamed"}]), json!([{"title": "first of org 2"}]), json!([])]);
    assert_eq!((&answers[6]["status"], &answers[6]["data"]), (&json!(401), &Value::Null));
}

//! The Rails recipe.

use std::path::Path;
use std::process::Command;

use serde_json::{Value, json};

use crate::support::{Db, output, scratch_dir};
use crate::{add_tenants_and_a_viewer, migrator_db, recipe_db};

fn rails(db: &Db, app: &Path, role: &str, arguments: [&str; 2]) -> String {
    let mut ruby = db.command("ruby");
    ruby.current_dir(app).env("RAILS_ENV", "test").env("PGUSER", role);
    output(
        ruby.env("DATABASE_URL", format!("postgresql:///{}", db.name()))
            .arg("drive_rails.rb")
            .args(arguments),
    )
}

#[test]
fn a_database_from_schema_rb_is_protected_and_no_user_gets_anothers_cached_rows() {
    let (source, db, app) = (recipe_db(), migrator_db(), scratch_dir());
    output(Command::new("cp").args(["-r", "recipes/rails/.", "tests/clients/drive_rails.rb"]).arg(&app));
    std::fs::create_dir(app.join("db")).unwrap();
    // Rails' own kind of key.
    source.root().run("ALTER TABLE incidents DROP id, ADD id bigserial PRIMARY KEY");
    rails(&source, &app, "postgres", ["rake", "db:schema:dump"]);
    rails(&db, &app, "migrator", ["rake", "db:schema:load"]);
    db.root().run("SELECT rbac.trust('app', 'app')");
    assert_eq!(db.root().rows("SELECT * FROM rbac.doctor()"), [""; 0]);

    add_tenants_and_a_viewer(&db);
    let (requests, expected): (Vec<_>, Vec<_>) = [
        (json!(["vic", "POST", "/incidents"]), json!(403)),
        (json!(["vic", "GET", "/incidents/new"]), json!(403)),
        (json!(["vic", "PATCH", "/incidents/1"]), json!(403)),
        (json!(["vic", "DELETE", "/incidents/1"]), json!(403)),
        (json!(["user1", "PATCH", "/incidents/1"]), json!(204)),
        (json!(["vic", "GET", "/incidents"]), json!(["renamed"])),
        (json!([null, "GET", "/incidents"]), json!([])),
        (json!(["user1", "POST", "/incidents"]), json!(204)),
        (json!(["user1", "DELETE", "/incidents/1"]), json!(204)),
    ]
    .into_iter()
    .unzip();
    let answers: Value = rails(&db, &app, "app", ["serve", &json!(requests).to_string()]).parse().unwrap();
    assert_eq!(
        answers,
        json!([
            expected,
            [["new"], ["first of org 2"], ["new"], []],
            [["new"], ["first of org 2"], []],
            ["new"],
            []
        ])
    );

    let file = app.join("config/rbac.yml");
    for task in ["as_a_test_does", "as_a_parallel_test_does"] {
        let model =
            std::fs::read_to_string(&file).unwrap().replace("roles:", &format!("roles:\n  {task}: {{}}"));
        std::fs::write(&file, model).unwrap();
        rails(&db, &app, "migrator", ["rake", task]);
        assert!(db.root().is(&format!("SELECT '{task}' IN (SELECT role FROM rbac.roles)")));
    }

    // A migration that makes the table anew.
    std::fs::create_dir(app.join("db/migrate")).unwrap();
    let migration = "class Anew < ActiveRecord::Migration[6.1]
        def up = create_table(:incidents, force: true) { |table| table.references :org }
    end";
    std::fs::write(app.join("db/migrate/1_anew.rb"), migration).unwrap();
    for _ in 0..2 {
        rails(&db, &app, "migrator", ["rake", "db:migrate"]);
    }
    assert_eq!(db.root().rows("SELECT * FROM rbac.doctor()"), [""; 0]);
    assert_eq!(db.connect("app").as_user("vic", |c| c.value("SELECT count(*) FROM incidents")), "0");
}

#[test]
fn of_several_databases_only_the_primary_gets_the_roles() {
    let (db, other, app) = (migrator_db(), migrator_db(), scratch_dir());
    output(Command::new("cp").args(["-r", "recipes/rails/.", "tests/clients/drive_rails.rb"]).arg(&app));
    std::fs::create_dir(app.join("db")).unwrap();
    let has_role =
        |db: &Db, role: &str| db.root().is(&format!("SELECT '{role}' IN (SELECT role FROM rbac.roles)"));
    for (role, entries) in
        [("one", [("cache", &other), ("primary", &db)]), ("two", [("main", &db), ("cache", &other)])]
    {
        let entries = entries.map(|(name, db)| format!("{name}: {{url: 'postgresql:///{}'}}", db.name()));
        std::fs::write(app.join("config/database.yml"), format!("test: {{{}}}", entries.join(", "))).unwrap();
        let model =
            format!("{{permissions: {{note: [read]}}, roles: {{{role}: {{permissions: [note.read]}}}}}}");
        std::fs::write(app.join("config/rbac.yml"), model).unwrap();
        rails(&db, &app, "migrator", ["rake", "db:migrate"]);
        assert_eq!([has_role(&db, role), has_role(&other, role)], [true, false], "{role}");
    }
}

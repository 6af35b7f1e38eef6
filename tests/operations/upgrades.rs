//! New releases of the extension: upgrade scripts, and a library that is newer or older than the database.

use std::fs;
use std::path::{Path, PathBuf};

use crate::fixture::{Fixture, NOTES};
use crate::support::{Cluster, Db, output, scratch_dir, script};
use crate::{assert_same, backup, differences};

const VERSION: &str = env!("CARGO_PKG_VERSION");

/// What the imaginary next release adds.
const NOVELTIES: &str = "
    CREATE TABLE rbac_internal.novelties (id int PRIMARY KEY, name text NOT NULL);
    CREATE INDEX novelties_by_name ON rbac_internal.novelties (name);
    SELECT pg_extension_config_dump('rbac_internal.novelties', '');
    CREATE FUNCTION rbac.novelty() RETURNS int STABLE RETURN 1;
    COMMENT ON FUNCTION rbac.novelty() IS 'New.';
    CREATE VIEW rbac.news WITH (security_barrier) AS SELECT name FROM rbac_internal.novelties WHERE id > 0;
    GRANT SELECT ON rbac.news TO PUBLIC;
    ALTER TABLE rbac_internal.novelties ADD CHECK (id < 10);";

/// A server with a copy of PostgreSQL to itself, so that a test can install packages into it.
pub struct Private {
    pub cluster: Cluster,
    tree: PathBuf,
}

impl Private {
    pub fn new() -> Self {
        let (shared, tree) = (output(script("setup-tree").arg("debug")), scratch_dir());
        output(script("copy-postgres").arg(shared.trim_end()).arg(&tree));
        let cluster = Cluster::create(&tree.join("bin"), &[]);
        cluster.start();
        Self { cluster, tree }
    }

    fn extension_file(&self, name: &str) -> PathBuf {
        self.tree.join("share/extension").join(name)
    }

    /// Installs a package of the version `next`, as `make install` would. Its library is a copy of the present one.
    fn install_next(&self, upgrade: &str) {
        let read = |name: &str| fs::read_to_string(self.extension_file(name)).unwrap();
        let package = self.package();
        for (name, text) in [
            ("pg_rbac.control", read("pg_rbac.control").replace(&format!("'{VERSION}'"), "'next'")),
            ("pg_rbac--next.sql", read(&format!("pg_rbac--{VERSION}.sql")) + NOVELTIES),
            (&format!("pg_rbac--{VERSION}--next.sql"), upgrade.to_owned()),
        ] {
            fs::write(package.join("extension").join(name), text).unwrap();
        }
        self.install(&package);
    }

    /// Open connections keep the library that they have.
    pub fn install(&self, package: &Path) {
        output(script("place").arg(package).arg(self.tree.join("lib")).arg(self.extension_file("")));
    }

    /// A copy of the package that is installed now.
    pub fn package(&self) -> PathBuf {
        let package = scratch_dir();
        fs::create_dir(package.join("lib")).unwrap();
        fs::create_dir(package.join("extension")).unwrap();
        fs::copy(self.tree.join("lib/pg_rbac.so"), package.join("lib/pg_rbac.so")).unwrap();
        for name in fs::read_dir(self.extension_file("")).unwrap().map(|entry| entry.unwrap().file_name()) {
            if let Some(name) = name.to_str().filter(|name| name.starts_with("pg_rbac")) {
                fs::copy(self.extension_file(name), package.join("extension").join(name)).unwrap();
            }
        }
        package
    }

    fn db_at(&self, version: &str) -> Db {
        let db = self.cluster.empty_db();
        db.root().run(&format!("CREATE EXTENSION pg_rbac VERSION '{version}'"));
        db
    }
}

pub fn objects(db: &Db) -> Vec<String> {
    db.root().rows(include_str!("objects.sql"))
}

/// Updates a database, and returns how it then differs from a fresh one.
fn mismatches(fresh: &[String], db: &Db) -> Vec<String> {
    db.root().run("ALTER EXTENSION pg_rbac UPDATE");
    differences(fresh, &objects(db))
}

/// The versions in each name of the form `pg_rbac--VERSION[--VERSION].sql`.
fn scripts_in(directory: &str) -> Vec<String> {
    let names =
        fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().file_name().into_string().unwrap());
    names.filter_map(|name| Some(name.strip_prefix("pg_rbac--")?.strip_suffix(".sql")?.to_owned())).collect()
}

#[test]
fn every_baseline_works_with_this_library_and_updates_to_match_a_fresh_install() {
    const BASELINES: &str = "tests/operations/baselines";
    let (server, baselines) = (Private::new(), scripts_in(BASELINES));
    let fresh = objects(&server.cluster.db());
    assert!(!baselines.is_empty());
    for version in &baselines {
        let name = format!("pg_rbac--{version}.sql");
        fs::copy(Path::new(BASELINES).join(&name), server.extension_file(&name)).unwrap();
        let found = mismatches(&fresh, &server.db_at(version)).join("\n");
        assert!(
            found.is_empty(),
            "a fresh install (-) differs from an updated {version} (+):\n{found}\n\
             If {VERSION} is not released yet, run make baseline, or mend its upgrade script: see docs/upgrading.md."
        );

        let db = server.db_at(version);
        let fixture = Fixture::load(&db);
        let mut app = db.connect("app");
        let before = fixture.decisions(&mut app);
        db.root().run("ALTER EXTENSION pg_rbac UPDATE");
        let changed = differences(&before, &fixture.decisions(&mut app));
        // A view may gain columns.
        assert_eq!(changed.iter().find(|line| line.contains(": can ")), None, "from {version}");
        let restored = server.cluster.empty_db();
        backup::copy(&db, &[], &restored, None);
        fixture.assert_survived(&fixture.everything(&db), &restored);
    }

    let paths = server.cluster.root().rows(&format!(
        "SELECT path FROM pg_extension_update_paths('pg_rbac') WHERE target = '{VERSION}' AND source = ANY ('{{{}}}')",
        baselines.join(",")
    ));
    for step in scripts_in("sql/upgrades") {
        let was_run = paths.iter().any(|path| format!("--{path}--").contains(&format!("--{step}--")));
        assert!(was_run, "no baseline leads through the upgrade script {step}");
    }
}

#[test]
fn a_correct_upgrade_script_passes_and_each_mistake_is_caught() {
    let server = Private::new();
    server.install_next(NOVELTIES);
    let fresh = objects(&server.cluster.db());
    assert_eq!(mismatches(&fresh, &server.db_at(VERSION)), [""; 0]);

    let db = server.db_at(VERSION);
    let mut root = db.root();
    for (right, wrong, reported) in [
        ("name text NOT NULL", "name text", "column rbac_internal.novelties.name"),
        ("id int PRIMARY KEY, name text NOT NULL", "name text NOT NULL, id int PRIMARY KEY", "novelties.id"),
        ("novelties (name)", "novelties (name, id)", "index rbac_internal.novelties_by_name"),
        ("SELECT pg_extension_config_dump", "-- ", "is dumped"),
        ("STABLE RETURN 1", "VOLATILE RETURN 1", "function rbac.novelty()"),
        ("'New.'", "'Old.'", "Old."),
        ("WITH (security_barrier)", "", "view rbac.news"),
        ("id > 0", "true", "view rbac.news"),
        ("GRANT SELECT", "GRANT ALL", "view rbac.news"),
        ("id < 10", "id < 11", "novelties_id_check"),
        (
            "id < 10)",
            "id < 10); ALTER TABLE rbac_internal.keys ENABLE TRIGGER note_change",
            "trigger note_change",
        ),
        ("id < 10)", "id < 10); ALTER EXTENSION pg_rbac DROP VIEW rbac.news", "is a member"),
    ] {
        fs::write(
            server.extension_file(&format!("pg_rbac--{VERSION}--next.sql")),
            NOVELTIES.replace(right, wrong),
        )
        .unwrap();
        root.run("BEGIN; ALTER EXTENSION pg_rbac UPDATE");
        let found = differences(&fresh, &root.rows(include_str!("objects.sql")));
        assert!(found.iter().any(|line| line.contains(reported)), "{wrong}: {found:?}");
        root.run("ROLLBACK");
    }
}

#[test]
fn a_newer_package_does_not_disturb_a_running_database() {
    let server = Private::new();
    let db = server.cluster.db();
    let fixture = Fixture::load(&db);
    let (before, mut open) = (fixture.everything(&db), db.connect("app"));
    let decisions = fixture.decisions(&mut open);

    server.install_next(NOVELTIES);
    let versions =
        "SELECT installed_version, default_version FROM pg_available_extensions WHERE name = 'pg_rbac'";
    assert_eq!(db.root().rows(versions), [format!("{VERSION}|next")]);
    assert_same("an open connection differs", &decisions, &fixture.decisions(&mut open));
    assert_same("a new connection differs", &before, &fixture.everything(&db));

    // A dump names no version, so it is restored into the newest.
    let restored = server.cluster.empty_db();
    backup::copy(&db, &[], &restored, None);
    assert_eq!(restored.root().rows(versions), ["next|next"]);
    fixture.assert_survived(&before, &restored);

    db.root().run("ALTER EXTENSION pg_rbac UPDATE");
    assert_same("an open connection differs after the update", &decisions, &fixture.decisions(&mut open));
    fixture.assert_survived(&before, &db);
}

const NEWER_FORMAT: &str = "COMMENT ON TABLE rbac_internal.model IS 'pg_rbac storage format 999'";

#[test]
fn a_library_that_cannot_read_the_stored_format_says_so_and_allows_nothing() {
    let db = Db::new();
    let fixture = Fixture::load(&db);
    db.root().run(NEWER_FORMAT);
    for (role, sql) in [
        ("app", "SELECT rbac.act_as('alice')"),
        ("app", "SELECT rbac.can('note.read', 'org/1')"),
        ("app", NOTES),
        ("app", "INSERT INTO events VALUES (9, 1, 2024)"),
        ("app", "SELECT * FROM rbac.bindings"),
        ("stranger", &format!("SELECT rbac.act_as_key('{}')", fixture.key)),
        ("migrator", "SELECT rbac.act_as_system()"),
        ("postgres", "SELECT rbac.grant_role('erin', 'viewer', 'org/1')"),
        ("postgres", "DELETE FROM members"),
    ] {
        let error = db.connect(role).fails(sql, "55000");
        assert_eq!(error.message(), "this pg_rbac library cannot read the stored data", "{sql}");
        assert!(error.detail().unwrap().contains("format 999"));
    }
    // The data can still be rescued.
    assert!(output(&mut db.command("pg_dump")).contains("COPY rbac_internal.bindings"));
}

#[test]
fn an_open_connection_stops_once_an_upgrade_alters_a_table_along_with_the_format() {
    let db = Db::new();
    Fixture::load(&db);
    let mut open = db.connect("app");
    open.run("BEGIN; SELECT rbac.act_as('carol')");
    assert!(open.is("SELECT rbac.can('note.read', 'org/2')"));
    open.run("COMMIT");
    // A comment alone tells no other connection. Upgrade scripts add this ALTER TABLE: see docs/upgrading.md.
    db.root().run(&format!("ALTER TABLE rbac_internal.model SET (fillfactor = 100); {NEWER_FORMAT}"));
    open.fails("SELECT rbac.act_as('carol')", "55000");
    open.fails(NOTES, "55000");
}

//! A real PgBouncer in transaction mode.

use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command};

use serde_json::{Value, json};

use crate::drivers::{Driver, for_each_driver, installed, serve};
use crate::support::{Db, scratch_dir, shared_dir, wait_until};
use crate::{add_tenants, recipe_db};

/// A PgBouncer that listens only on a socket in a private directory, and ends with this value.
struct Pooler {
    process: Child,
    db: Db,
}

impl Pooler {
    fn new(db: &Db, server_connections: usize) -> Self {
        let (dir, server) = (scratch_dir(), shared_dir());
        let settings = format!(
            "[databases]\n{name} = host={server} port=5432\n\
             [pgbouncer]\nlisten_addr =\nlisten_port = 5432\nunix_socket_dir = {dir}\n\
             auth_type = trust\nauth_file = users\npool_mode = transaction\ndefault_pool_size = {server_connections}\n",
            name = db.name(),
            server = server.display(),
            dir = dir.display(),
        );
        fs::write(dir.join("pgbouncer.ini"), settings).unwrap();
        fs::write(dir.join("users"), "\"app\" \"\"\n").unwrap();
        // Like PostgreSQL, it refuses to run as root.
        let account = fs::metadata(&server).unwrap();
        chown(&dir, Some(account.uid()), None).unwrap();
        fs::set_permissions(&dir, fs::Permissions::from_mode(0o700)).unwrap();
        let process = Command::new(installed("pgbouncer").join("usr/sbin/pgbouncer"))
            .arg("pgbouncer.ini")
            .current_dir(&dir)
            .uid(account.uid())
            .stderr(fs::File::create(dir.join("log")).unwrap())
            .spawn()
            .expect("PgBouncer starts");
        let mut pooler = Self { process, db: db.through(&dir) };
        wait_until("PgBouncer listens", || {
            let log = fs::read_to_string(dir.join("log")).unwrap();
            assert!(pooler.process.try_wait().unwrap().is_none(), "PgBouncer ended:\n{log}");
            log.contains("process up")
        });
        pooler
    }
}

impl Drop for Pooler {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

for_each_driver!(users_who_share_server_connections_never_see_each_others_rows);

fn users_who_share_server_connections_never_see_each_others_rows(driver: Driver) {
    const USERS: usize = 8;
    let db = recipe_db();
    add_tenants(&db, USERS);
    let pooler = Pooler::new(&db, 2);
    let script = |org: usize| -> (Vec<Value>, Vec<Value>) {
        let (user, mut titles) = (format!("user{org}"), vec![format!("first of org {org}")]);
        let round = |round| {
            let title = format!("{user} {round}");
            titles.push(title.clone());
            [
                (
                    json!({"user": user, "org": org, "title": title}),
                    json!({"may_report": true, "incidents": titles}),
                ),
                (json!({}), json!(0)),
                (json!({"user": user, "org": org % USERS + 1, "title": "intruding"}), json!("42501")),
                (json!({"user": null, "org": org}), json!({"may_report": false, "incidents": []})),
            ]
        };
        (0..15).flat_map(round).unzip()
    };
    let (requests, expected): (Vec<_>, Vec<_>) = (1..=USERS).map(script).unzip();
    assert_eq!(serve(driver, &pooler.db, &requests), expected);
    let backends =
        "SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() AND usename = 'app'";
    assert!(db.root().is(&format!("SELECT ({backends}) BETWEEN 1 AND 2")));
}

#[test]
fn the_next_client_of_a_server_connection_inherits_no_identity() {
    let db = recipe_db();
    add_tenants(&db, 1);
    let pooler = Pooler::new(&db, 1);
    let (mut first, mut next) = (pooler.db.connect("app"), pooler.db.connect("app"));
    let backend = first.value("SELECT pg_backend_pid()");
    let state = "SELECT pg_backend_pid(), rbac.current_user_id(), count(*) FROM incidents";
    for ending in ["COMMIT", "ROLLBACK"] {
        first.run("BEGIN; SELECT rbac.act_as('user1', seal => true)");
        assert_eq!(first.rows(state), [format!("{backend}|user1|1")]);
        first.run(ending);
        assert_eq!(next.rows(state), [format!("{backend}|NULL|0")]);
    }
    first.run("SELECT rbac.act_as('user1')");
    assert_eq!(next.rows(state), [format!("{backend}|NULL|0")]);

    first.run("BEGIN; SELECT rbac.act_as('user1')");
    drop(first);
    assert_eq!(next.rows("SELECT rbac.current_user_id(), count(*) FROM incidents"), ["NULL|0"]);
}

//! A coordinator and two workers, set up as docs/sharding.md says.

use std::io::Write;

use super::{Cluster, Conn, Db, literal, shared_dir, wait_until};

pub const SECRET: &str = "0123456789abcdef0123456789abcdef";
pub const STATE_FOR_WORKERS: &str = "rbac_internal.model, rbac_internal.scopes, rbac_internal.bindings, rbac_internal.users, \
    rbac_internal.groups, rbac_internal.memberships, rbac_internal.tenant_roles, rbac_internal.keys, \
    rbac_internal.impersonations, rbac_internal.restrictions";

pub struct Citus {
    pub db: Db,
    /// The coordinator first.
    pub nodes: [Cluster; 3],
}

impl Citus {
    /// `None`, and a line that says so, where the server has no Citus.
    pub fn start() -> Option<Self> {
        let is_there = "SELECT EXISTS (SELECT FROM pg_available_extensions WHERE name = 'citus')";
        if !Conn::open(&shared_dir(), "postgres", "postgres").is(is_there) {
            let thread = std::thread::current();
            // The harness would hide what eprintln! prints.
            let test = thread.name().unwrap_or_default();
            let line = format!("SKIPPED {test}: set PG_RBAC_SERVER to a PostgreSQL that has Citus\n");
            std::io::stderr().write_all(line.as_bytes()).unwrap();
            return None;
        }
        let nodes = [(); 3].map(|()| {
            let node = Cluster::create(&shared_dir().join("bin"), &[]);
            node.configure(&format!(
                "shared_preload_libraries = 'citus, pg_rbac, pg_stat_statements'
                 rbac.cluster_secret = '{SECRET}'
                 citus.enable_statistics_collection = off
                 citus.shard_count = 4
                 citus.local_hostname = '{}'",
                node.dir().display()
            ));
            node.start();
            node
        });
        let citus = Self { db: nodes[0].empty_db(), nodes };
        let mut root = citus.db.root();
        root.run("CREATE EXTENSION citus");
        root.run(&format!("SELECT citus_set_coordinator_host('{}', 5432)", citus.nodes[0].dir().display()));
        for worker in &citus.nodes[1..] {
            drop(worker.empty_db()); // for the roles
            worker.root().run(&format!("CREATE DATABASE {}", citus.db.name()));
            citus.db.on(worker).root().run("CREATE EXTENSION citus");
            root.run(&format!("SELECT citus_add_node('{}', 5432)", worker.dir().display()));
        }
        root.run("CREATE EXTENSION pg_rbac");
        root.run(&format!("CREATE PUBLICATION pg_rbac FOR TABLE {STATE_FOR_WORKERS}"));
        for number in [1, 2] {
            let (mut worker, source) = (citus.worker(number), literal(&citus.db.conninfo()));
            worker.run(&format!(
                "CREATE SUBSCRIPTION pg_rbac_{number} CONNECTION {source} PUBLICATION pg_rbac"
            ));
        }
        for mut worker in [1, 2].map(|number| citus.worker(number)) {
            wait_until("the state is copied", || {
                worker.is("SELECT bool_and(srsubstate = 'r') FROM pg_subscription_rel")
            });
        }
        for trust in ["SELECT rbac.trust('app', 'app')", "SELECT rbac.trust('migrator', 'admin')"] {
            root.run(trust);
            assert!(root.is(&format!("SELECT bool_and(success) FROM run_command_on_workers($${trust}$$)")));
        }
        Some(citus)
    }

    /// A superuser's connection.
    pub fn worker(&self, number: usize) -> Conn {
        self.db.on(&self.nodes[number]).root()
    }

    /// Waits until the workers have all that is committed.
    pub fn catch_up(&self) {
        let mut root = self.db.root();
        let written = root.value("SELECT pg_current_wal_flush_lsn()");
        let applied = format!("SELECT count(*) = 2 FROM pg_stat_replication WHERE write_lsn >= '{written}'");
        wait_until("the workers have caught up", || root.is(&applied));
    }
}

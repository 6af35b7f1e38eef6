//! A database that belongs to one test.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicU32, Ordering};

use super::{Conn, cluster};

/// Roles belong to the whole cluster, so another test may be creating them at the same moment.
const CREATE_ROLES: &str = "
    DO $$ BEGIN
        CREATE ROLE app LOGIN;
        CREATE ROLE migrator LOGIN;
        CREATE ROLE stranger LOGIN;
        GRANT SET ON PARAMETER debug_discard_caches TO PUBLIC; -- for PG_RBAC_OPTIONS
    EXCEPTION WHEN duplicate_object OR unique_violation THEN NULL;
    END $$";

/// A fresh database, dropped with this value.
///
/// The login roles `app`, `migrator` and `stranger` exist, with no privileges and no trust. All tests
/// share them, so a test that alters a role must create one of its own.
pub struct Db {
    cluster_dir: PathBuf,
    name: String,
    /// False for a view of another `Db` through a standby or an upgraded cluster.
    owned: bool,
}

impl Db {
    /// A database with the extension, on the server that `make test` started.
    #[track_caller]
    pub fn new() -> Self {
        Self::empty("").with_extension()
    }

    /// A database without the extension. `options` are those of CREATE DATABASE.
    #[track_caller]
    pub fn empty(options: &str) -> Self {
        Self::create(&cluster::shared_dir(), options)
    }

    #[track_caller]
    pub(super) fn create(cluster_dir: &Path, options: &str) -> Self {
        static COUNT: AtomicU32 = AtomicU32::new(0);
        let name = format!("test_{}_{}", std::process::id(), COUNT.fetch_add(1, Ordering::Relaxed));
        let mut root = Conn::open(cluster_dir, "postgres", "postgres");
        root.run(CREATE_ROLES);
        root.run(&format!("CREATE DATABASE {name} TEMPLATE template0 {options}"));
        Self { cluster_dir: cluster_dir.to_owned(), name, owned: true }
    }

    #[track_caller]
    pub(super) fn with_extension(self) -> Self {
        self.root().run("CREATE EXTENSION pg_rbac");
        self
    }

    /// This database's copy on a standby or an upgraded cluster.
    pub fn on(&self, cluster: &cluster::Cluster) -> Self {
        self.through(cluster.dir())
    }

    /// This database, reached by the socket in another directory, such as a pooler's.
    pub fn through(&self, socket_dir: &Path) -> Self {
        Self { cluster_dir: socket_dir.to_owned(), name: self.name.clone(), owned: false }
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    /// A superuser's connection, which skips row-level security.
    #[track_caller]
    pub fn root(&self) -> Conn {
        self.connect("postgres")
    }

    /// A real login as this role.
    #[track_caller]
    pub fn connect(&self, role: &str) -> Conn {
        Conn::open(&self.cluster_dir, &self.name, role)
    }

    /// A superuser's libpq connection string, as CREATE SUBSCRIPTION takes.
    pub fn conninfo(&self) -> String {
        format!("host={} port=5432 dbname={} user=postgres", self.cluster_dir.display(), self.name)
    }

    /// A client such as `pg_dump`, with libpq's variables set for this database and its superuser.
    /// The server's own programs come first on its PATH.
    pub fn command(&self, program: &str) -> Command {
        let inherited = std::env::var("PATH").unwrap_or_default();
        let mut command = Command::new(program);
        command
            .env("PATH", format!("{}/bin:{inherited}", self.cluster_dir.display()))
            .env("PGHOST", &self.cluster_dir)
            .env("PGDATABASE", &self.name)
            .env("PGUSER", "postgres");
        command
    }

    /// Runs a psql script as the superuser, in `directory` (relative to the checkout), and returns
    /// its unaligned results and its messages, in order. An error fails the test, unless the script
    /// turns `ON_ERROR_STOP` off.
    #[track_caller]
    pub fn psql(&self, directory: impl AsRef<Path>, script: &str) -> String {
        let (reader, writer) = std::io::pipe().expect("a pipe");
        let mut child = self
            .command("psql")
            .args(["-XqAt", "-v", "ON_ERROR_STOP=1", "-f", "-"])
            .current_dir(directory)
            .stdin(Stdio::piped())
            .stdout(writer.try_clone().expect("a second end of the pipe"))
            .stderr(writer)
            .spawn()
            .expect("psql starts");
        let mut stdin = child.stdin.take().expect("psql's input is piped");
        let printed = std::thread::scope(|scope| {
            // The write fails if psql stops early, which its exit status reports.
            scope.spawn(move || stdin.write_all(script.as_bytes()));
            std::io::read_to_string(reader).expect("psql prints UTF-8")
        });
        assert!(child.wait().expect("psql ends").success(), "psql failed:\n{printed}");
        printed
    }
}

impl Drop for Db {
    fn drop(&mut self) {
        // The server may be stopped or read-only by now. It is thrown away in any case.
        if self.owned
            && let Ok(mut root) = Conn::try_open(&self.cluster_dir, "postgres", "postgres")
        {
            let _ = root.client.batch_execute(&format!("DROP DATABASE {} WITH (FORCE)", self.name));
        }
    }
}

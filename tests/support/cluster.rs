//! A server that belongs to one test, managed by `pgrx-config/cluster`.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::atomic::{AtomicU32, Ordering};

use super::{Conn, Db, output};

/// The directory of the server that all tests share.
#[track_caller]
pub fn shared_dir() -> PathBuf {
    match std::env::var_os("PG_RBAC_CLUSTER") {
        Some(dir) => dir.into(),
        None => panic!("this test needs a server: run it with `make test`, or `make test T='area filter'`"),
    }
}

/// A new directory that the server's account can read. `make test` removes it when it ends.
#[track_caller]
pub fn scratch_dir() -> PathBuf {
    static COUNT: AtomicU32 = AtomicU32::new(0);
    let name = format!("files_{}_{}", std::process::id(), COUNT.fetch_add(1, Ordering::Relaxed));
    let dir = shared_dir().with_file_name(name);
    std::fs::create_dir(&dir).expect("a scratch directory");
    dir
}

/// One of the scripts in `pgrx-config`.
pub fn script(name: &str) -> Command {
    Command::new(Path::new(env!("CARGO_MANIFEST_DIR")).join("pgrx-config").join(name))
}

/// A throwaway server with the extension's files, removed with this value.
pub struct Cluster {
    dir: PathBuf,
}

impl Cluster {
    /// A running server of the major version under test.
    #[track_caller]
    pub fn new() -> Self {
        let cluster = Self::create(&shared_dir().join("bin"), &[]);
        cluster.start();
        cluster
    }

    /// A stopped server of any supported major version, with extra options for initdb. The first use
    /// of a version downloads it and builds the extension for it.
    #[track_caller]
    pub fn init(major: u32, initdb_options: &[&str]) -> Self {
        let shared = shared_dir();
        let bin = if std::env::var("PG") == Ok(major.to_string()) {
            shared.join("bin")
        } else {
            output(script("build").arg("debug").env("PG", major.to_string())).into()
        };
        Self::create(&bin, initdb_options)
    }

    /// A stopped server that runs the programs in `bin`.
    #[track_caller]
    pub fn create(bin: &Path, initdb_options: &[&str]) -> Self {
        Self { dir: output(script("cluster").arg("create").arg(bin).args(initdb_options)).into() }
    }

    /// A running streaming standby of this server.
    #[track_caller]
    pub fn standby(&self) -> Self {
        let standby = Self { dir: output(&mut self.action("standby")).into() };
        standby.start();
        standby
    }

    /// Adds lines to postgresql.conf, for the next start.
    pub fn configure(&self, lines: &str) {
        let path = self.data_dir().join("postgresql.conf");
        let before = std::fs::read_to_string(&path).expect("the server's settings");
        std::fs::write(path, format!("{before}{lines}\n")).expect("the server's settings");
    }

    #[track_caller]
    pub fn start(&self) {
        output(&mut self.action("start"));
    }

    /// Shuts down cleanly.
    #[track_caller]
    pub fn stop(&self) {
        output(&mut self.action("stop"));
    }

    #[track_caller]
    pub fn restart(&self) {
        self.stop();
        self.start();
    }

    /// Sends SIGKILL to this server's processes, so that the next start recovers from the WAL.
    #[track_caller]
    pub fn kill(&self) {
        output(&mut self.action("kill"));
    }

    /// A fresh database with the extension.
    #[track_caller]
    pub fn db(&self) -> Db {
        self.empty_db().with_extension()
    }

    /// A fresh database without the extension.
    #[track_caller]
    pub fn empty_db(&self) -> Db {
        Db::create(&self.dir, "")
    }

    /// A superuser's connection to the database `postgres`.
    #[track_caller]
    pub fn root(&self) -> Conn {
        Conn::open(&self.dir, "postgres", "postgres")
    }

    /// One of this server's programs, such as `pg_upgrade`, run by the server's account in [`dir`](Self::dir).
    pub fn command(&self, program: &str) -> Command {
        let mut command = self.action("run");
        command.arg(program);
        command
    }

    /// The directory of the socket.
    pub fn dir(&self) -> &Path {
        &self.dir
    }

    pub fn bin_dir(&self) -> PathBuf {
        self.dir.join("bin")
    }

    pub fn data_dir(&self) -> PathBuf {
        self.dir.join("data")
    }

    /// All that the server has logged.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&std::fs::read(self.dir.join("log")).expect("the server's log")).into_owned()
    }

    fn action(&self, name: &str) -> Command {
        let mut command = script("cluster");
        command.arg(name).arg(&self.dir);
        command
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        // Should this fail, `make test` still removes the cluster when it ends.
        let _ = self.action("destroy").status();
    }
}

//! A PostgreSQL server.

use std::{
    fs::{self, Permissions},
    os::unix::{
        fs::{MetadataExt, PermissionsExt, chown},
        process::CommandExt,
    },
    path::{Path, PathBuf},
    process::Command,
};

use tempfile::TempDir;

use super::{
    Server,
    process::{Process, free_port, output},
};

/// PostgreSQL refuses to run as root.
const NOBODY: u32 = 65534;
const DROP_CONNECTIONS: &str = "SELECT pg_terminate_backend(pid, 10000) FROM pg_stat_activity
                                WHERE backend_type = 'client backend' AND pid <> pg_backend_pid()";

/// Runs SQL on the database at `url`, and returns what `psql` prints.
pub(crate) fn psql(url: &str, sql: &str) -> String {
    output(Command::new("psql").args(["-XqAt", "-c", sql, url])).unwrap()
}

pub(crate) struct PostgresServer {
    pub(crate) port: u16,
    process: Process,
    folder: TempDir,
    user: Option<u32>,
}

impl PostgresServer {
    pub(crate) const PASSWORD: &str = "s3cret-word";

    pub(crate) fn new() -> Self {
        let server = Self::without_data();
        let password = server.write("password", Self::PASSWORD);
        let mut initdb = server.program("initdb");
        initdb.args([
            "-D",
            "data",
            "-U",
            "cache",
            "-A",
            "scram-sha-256",
            "-E",
            "UTF8",
        ]);
        output(
            initdb
                .args(["--no-sync", "--no-locale", "--pwfile"])
                .arg(password),
        )
        .unwrap();
        // Here, and not on the command line, so that `ALTER SYSTEM` can turn it on.
        server.write("data/postgresql.auto.conf", "fsync = off\n");
        server.start();
        server
    }

    /// A standby that has this server's data as of now, and follows it no further.
    pub(crate) fn lagging_standby(&self) -> Self {
        let standby = Self::without_data();
        let mut backup = standby.program("pg_basebackup");
        backup.args(["-D", "data", "--no-sync", "--checkpoint=fast", "-d"]);
        output(backup.arg(self.url("postgres"))).unwrap();
        standby.write("data/standby.signal", "");
        standby.start();
        standby
    }

    fn without_data() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let user = (folder.path().metadata().unwrap().uid() == 0).then_some(NOBODY);
        chown(folder.path(), user, None).unwrap();
        Self {
            port: free_port(),
            process: Process::default(),
            folder,
            user,
        }
    }

    pub(crate) fn url(&self, database: &str) -> String {
        let (password, port) = (Self::PASSWORD, self.port);
        format!("postgres://cache:{password}@127.0.0.1:{port}/{database}")
    }

    pub(crate) fn sql(&self, database: &str, sql: &str) -> String {
        psql(&self.url(database), sql)
    }

    /// Dumps a database, and returns what puts it back to that state.
    pub(crate) fn dump(&self, database: &str) -> impl Fn() {
        let url = self.url(database);
        output(
            self.program("pg_dump")
                .args(["--clean", "-f", "dump", &url]),
        )
        .unwrap();
        move || drop(output(self.program("psql").args(["-Xq1", "-f", "dump", &url])).unwrap())
    }

    /// Writes a file that only the server may read. Its data folder is `data`.
    pub(crate) fn write(&self, name: &str, text: &str) -> PathBuf {
        let path = self.folder.path().join(name);
        fs::write(&path, text).unwrap();
        fs::set_permissions(&path, Permissions::from_mode(0o600)).unwrap();
        chown(&path, self.user, None).unwrap();
        path
    }

    pub(crate) fn log(&self) -> String {
        fs::read_to_string(self.folder.path().join("log")).unwrap()
    }

    pub(super) fn program(&self, name: &str) -> Command {
        // Debian keeps the server's programs off the search path.
        let versions = fs::read_dir("/usr/lib/postgresql").into_iter().flatten();
        let found = versions.map(|version| version.unwrap().path().join("bin").join(name));
        let found = found.chain([Path::new("/usr/sbin").join(name)]);
        let found = found.filter(|path| path.exists()).max();
        let mut command = Command::new(found.as_deref().unwrap_or(Path::new(name)));
        command
            .current_dir(&self.folder)
            .env("HOME", self.folder.path());
        if let Some(user) = self.user {
            command.uid(user).gid(user);
        }
        command
    }
}

impl Server for PostgresServer {
    fn new_store(&self, name: &str) -> String {
        self.sql("postgres", &format!("CREATE DATABASE {name}"));
        self.url(name)
    }

    fn stop(&self) {
        self.process.end("INT");
    }

    fn crash(&self) {
        self.process.end("QUIT");
    }

    fn start(&self) {
        let port = self.port.to_string();
        let mut postgres = self.program("postgres");
        postgres.args(["-D", "data", "-h", "127.0.0.1", "-p", &port, "-k", ""]);
        let probe = ["-h", "127.0.0.1", "-p", &port];
        let answers = || output(self.program("pg_isready").args(probe)).is_ok();
        let log = self.folder.path().join("log");
        self.process.start(&mut postgres, &log, answers);
    }

    fn pause(&self) {
        self.process.signal_all("STOP");
    }

    fn resume(&self) {
        self.process.signal_all("CONT");
    }

    fn drop_connections(&self) {
        self.sql("postgres", DROP_CONNECTIONS);
    }

    fn lock_out(&self) {
        self.sql("postgres", "ALTER USER cache PASSWORD 'another'");
        psql(
            &self.url("postgres").replace(Self::PASSWORD, "another"),
            DROP_CONNECTIONS,
        );
    }

    fn let_in(&self) {
        let restore = format!("ALTER USER cache PASSWORD '{}'", Self::PASSWORD);
        psql(
            &self.url("postgres").replace(Self::PASSWORD, "another"),
            &restore,
        );
    }
}

impl Drop for PostgresServer {
    fn drop(&mut self) {
        self.resume();
        self.crash();
    }
}

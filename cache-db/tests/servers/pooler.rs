//! PgBouncer in transaction mode, in front of a PostgreSQL server.

use std::{net::TcpStream, path::PathBuf};

use super::{
    PostgresServer,
    process::{Process, free_port},
};

pub(crate) struct Pooler {
    pub(crate) port: u16,
    /// Where its Unix socket is.
    pub(crate) folder: PathBuf,
    process: Process,
}

impl Pooler {
    /// All clients of a database share `sessions` connections to the server.
    pub(crate) fn new(server: &PostgresServer, sessions: usize) -> Self {
        let users = format!("\"cache\" \"{}\"", PostgresServer::PASSWORD);
        let folder = server.write("users", &users).parent().unwrap().to_owned();
        let (port, behind) = (free_port(), server.port);
        let settings = format!(
            "[databases]\n* = host=127.0.0.1 port={behind}\n\
             [pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir = {}\n\
             auth_type = scram-sha-256\nauth_file = users\n\
             pool_mode = transaction\ndefault_pool_size = {sessions}\n",
            folder.display()
        );
        let mut pgbouncer = server.program("pgbouncer");
        pgbouncer.arg(server.write(&format!("{port}.ini"), &settings));
        let (process, log) = (Process::default(), folder.join(format!("{port}.log")));
        let socket = folder.join(format!(".s.PGSQL.{port}"));
        let answers = || TcpStream::connect(("127.0.0.1", port)).is_ok() && socket.exists();
        process.start(&mut pgbouncer, &log, answers);
        Self {
            port,
            folder,
            process,
        }
    }

    pub(crate) fn url(&self, database: &str) -> String {
        let (password, port) = (PostgresServer::PASSWORD, self.port);
        format!("postgres://cache:{password}@127.0.0.1:{port}/{database}")
    }
}

impl Drop for Pooler {
    fn drop(&mut self) {
        self.process.end("KILL");
    }
}

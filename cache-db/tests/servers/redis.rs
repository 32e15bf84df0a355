//! A Redis server, and a Cluster of three.

use std::process::Command;

use tempfile::TempDir;

use super::{
    Server,
    process::{Process, eventually, free_port, output},
};

pub(crate) struct RedisServer {
    pub(crate) port: u16,
    /// The port of the Cluster's bus, if it is a node.
    bus: u16,
    options: Vec<String>,
    process: Process,
    folder: TempDir,
}

impl RedisServer {
    pub(crate) const PASSWORD: &str = "s3cret-word";

    /// `options` are more words for the command line.
    pub(crate) fn new(options: &[&str]) -> Self {
        Self::with_bus(options, 0)
    }

    fn node(options: &[&str]) -> Self {
        let bus = free_port();
        let cluster = [
            "--cluster-enabled",
            "yes",
            "--cluster-port",
            &bus.to_string(),
        ];
        Self::with_bus(&[&cluster, options].concat(), bus)
    }

    fn with_bus(options: &[&str], bus: u16) -> Self {
        let server = Self {
            port: free_port(),
            bus,
            options: options.iter().map(|&word| word.into()).collect(),
            process: Process::default(),
            folder: tempfile::tempdir().unwrap(),
        };
        server.start();
        server
    }

    pub(crate) fn url(&self) -> String {
        format!("redis://:{}@127.0.0.1:{}", Self::PASSWORD, self.port)
    }

    /// Runs a command, and returns what `redis-cli` prints.
    pub(crate) fn command(&self, words: &[&str]) -> String {
        self.try_command(words).unwrap()
    }

    /// A number from `INFO`.
    pub(crate) fn figure(&self, name: &str) -> u64 {
        let info = self.command(&["INFO"]);
        let mut fields = info.lines().filter_map(|line| line.split_once(':'));
        let field = fields.find(|field| field.0 == name);
        field.unwrap().1.parse().unwrap()
    }

    /// Waits until the answer to a command has `text` in it.
    pub(crate) fn wait_for(&self, words: &[&str], text: &str) {
        eventually(text, || self.command(words).contains(text).then_some(()));
    }

    /// Takes a snapshot as a replica would, and keeps it for the next start.
    pub(crate) fn back_up(&self) {
        let file = self.folder.path().join("dump.rdb");
        self.command(&["--rdb", file.to_str().unwrap()]);
    }

    pub(crate) fn try_command(&self, words: &[&str]) -> Result<String, String> {
        let mut cli = Command::new("redis-cli");
        cli.args(["-e", "-h", "127.0.0.1", "-p", &self.port.to_string()]);
        output(cli.env("REDISCLI_AUTH", Self::PASSWORD).args(words))
    }

    fn meet(&self, other: &Self) {
        let (port, bus) = (other.port.to_string(), other.bus.to_string());
        self.command(&["CLUSTER", "MEET", "127.0.0.1", &port, &bus]);
    }
}

impl Server for RedisServer {
    fn new_store(&self, name: &str) -> String {
        format!("{}?prefix={name}", self.url())
    }

    fn stop(&self) {
        self.command(&["SAVE"]);
        self.process.end("TERM");
    }

    fn crash(&self) {
        self.process.end("KILL");
    }

    fn start(&self) {
        let mut server = Command::new("redis-server");
        server.args(["--bind", "127.0.0.1", "--port", &self.port.to_string()]);
        server.args([
            "--requirepass",
            Self::PASSWORD,
            "--masterauth",
            Self::PASSWORD,
        ]);
        server.args(["--save", "", "--repl-diskless-sync-delay", "0"]);
        server.args(&self.options).current_dir(&self.folder);
        let answers = || self.try_command(&["PING"]).is_ok();
        let log = self.folder.path().join("log");
        self.process.start(&mut server, &log, answers);
    }

    fn pause(&self) {
        self.process.signal_all("STOP");
    }

    fn resume(&self) {
        self.process.signal_all("CONT");
    }

    fn drop_connections(&self) {
        self.command(&["CLIENT", "KILL", "TYPE", "normal"]);
    }

    fn lock_out(&self) {
        self.command(&["CONFIG", "SET", "requirepass", "another"]);
        self.command(&["-a", "another", "CLIENT", "KILL", "TYPE", "normal"]);
    }

    fn let_in(&self) {
        self.command(&[
            "-a",
            "another",
            "CONFIG",
            "SET",
            "requirepass",
            Self::PASSWORD,
        ]);
    }
}

impl Drop for RedisServer {
    fn drop(&mut self) {
        self.crash();
    }
}

pub(crate) struct RedisCluster {
    pub(crate) nodes: Vec<RedisServer>,
}

impl RedisCluster {
    pub(crate) fn new() -> Self {
        let nodes: Vec<_> = (0..3).map(|_| RedisServer::node(&[])).collect();
        let slots = [["0", "5460"], ["5461", "10922"], ["10923", "16383"]];
        for (index, (node, [first, last])) in nodes.iter().zip(slots).enumerate() {
            node.command(&["CLUSTER", "ADDSLOTSRANGE", first, last]);
            node.command(&["CLUSTER", "SET-CONFIG-EPOCH", &(index + 1).to_string()]);
        }
        for (node, next) in nodes.iter().zip(nodes.iter().cycle().skip(1)) {
            node.meet(next);
        }
        let cluster = Self { nodes };
        cluster.wait_until_whole();
        cluster
    }

    /// A new node that has copied `primary` and follows it.
    pub(crate) fn replica_of(&self, primary: &RedisServer) -> RedisServer {
        let (replica, id) = (
            RedisServer::node(&[]),
            primary.command(&["CLUSTER", "MYID"]),
        );
        self.nodes.iter().for_each(|node| replica.meet(node));
        replica.wait_for(&["CLUSTER", "INFO"], "cluster_state:ok");
        replica.command(&["CLUSTER", "REPLICATE", &id]);
        replica.wait_for(&["INFO", "replication"], "master_link_status:up");
        replica
    }

    fn wait_until_whole(&self) {
        for node in &self.nodes {
            node.wait_for(&["CLUSTER", "INFO"], "cluster_state:ok");
        }
    }
}

impl Server for RedisCluster {
    fn new_store(&self, name: &str) -> String {
        self.nodes[0].new_store(name)
    }

    fn stop(&self) {
        self.nodes.iter().for_each(Server::stop);
    }

    fn crash(&self) {
        self.nodes.iter().for_each(Server::crash);
    }

    fn start(&self) {
        self.nodes.iter().for_each(Server::start);
        self.wait_until_whole();
    }

    fn pause(&self) {
        self.nodes.iter().for_each(Server::pause);
    }

    fn resume(&self) {
        self.nodes.iter().for_each(Server::resume);
    }

    fn drop_connections(&self) {
        self.nodes.iter().for_each(Server::drop_connections);
    }

    fn lock_out(&self) {
        self.nodes.iter().for_each(Server::lock_out);
    }

    fn let_in(&self) {
        self.nodes.iter().for_each(Server::let_in);
    }
}

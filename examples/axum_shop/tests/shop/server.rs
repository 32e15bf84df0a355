//! A shop's process, and a client for it on loopback.

use std::{
    io::{BufRead, BufReader, Read, Write},
    net::TcpStream,
    process::{Child, Command, Stdio},
    time::Duration,
};

/// Less than the cache's `max_wait`, so that a caller who is stuck fails the test.
pub(crate) const PATIENCE: Duration = Duration::from_secs(50);

/// A process that ends with this value.
pub(crate) struct Process(pub(crate) Child);

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

pub(crate) struct Server {
    pub(crate) address: String,
    _process: Process,
}

/// A request that has been sent. To drop it is to disconnect.
pub(crate) struct Pending(TcpStream);

pub(crate) struct Reply {
    pub(crate) head: String,
    pub(crate) body: String,
}

impl Server {
    /// Starts a shop, and waits until it says where it listens.
    pub(crate) fn start(command: &mut Command) -> Self {
        command
            .env_remove("VERSIONED_CACHE_OFF")
            .env_remove("SHOP_REDIS_URL");
        let mut process = Process(command.stdout(Stdio::piped()).spawn().unwrap());
        let mut lines = BufReader::new(process.0.stdout.take().unwrap()).lines();
        let line = lines.next().expect("the shop should start").unwrap();
        Self {
            address: line.strip_prefix("listening on http://").unwrap().into(),
            _process: process,
        }
    }

    /// The body of a successful `GET`.
    #[track_caller]
    pub(crate) fn get(&self, path: &str) -> String {
        send(&self.address, "GET", path, "")
            .reply()
            .expect(200)
            .body
    }

    pub(crate) fn post(&self, path: &str, form: &str) -> Reply {
        send(&self.address, "POST", path, form).reply()
    }
}

pub(crate) fn send(address: &str, method: &str, path: &str, form: &str) -> Pending {
    let mut stream = TcpStream::connect(address).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    let request = format!(
        "{method} {path} HTTP/1.1\r\nhost: {address}\r\nconnection: close\r\n\
         content-type: application/x-www-form-urlencoded\r\ncontent-length: {}\r\n\r\n{form}",
        form.len()
    );
    stream.write_all(request.as_bytes()).unwrap();
    Pending(stream)
}

impl Pending {
    pub(crate) fn reply(mut self) -> Reply {
        let mut text = String::new();
        self.0.read_to_string(&mut text).unwrap();
        let (head, body) = text.split_once("\r\n\r\n").unwrap();
        Reply {
            head: head.into(),
            body: body.into(),
        }
    }
}

impl Reply {
    #[track_caller]
    pub(crate) fn expect(self, status: u16) -> Self {
        let Self { head, body } = &self;
        assert!(
            head.starts_with(&format!("HTTP/1.1 {status}")),
            "{head}\n{body}"
        );
        self
    }
}

/// Each piece of `text` that lies between `start` and the next `end`.
pub(crate) fn between<'a>(text: &'a str, start: &str, end: &str) -> Vec<&'a str> {
    let pieces = text.split(start).skip(1);
    pieces
        .map(|piece| piece.split(end).next().unwrap())
        .collect()
}

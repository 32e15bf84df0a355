//! Stands between a store and its server, and counts their round trips.

use std::{
    io::{self, Read, Write},
    net::{Shutdown, TcpListener, TcpStream},
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst},
    },
    thread,
    time::Duration,
};

/// A client that has sent nothing for this long is waiting for an answer.
const PAUSE: Duration = Duration::from_millis(50);

#[derive(Default)]
pub(crate) struct Relay {
    counting: AtomicBool,
    trips: AtomicUsize,
}

impl Relay {
    /// Passes connections on to a port of this machine, and returns its own port.
    pub(crate) fn listen(self: &Arc<Self>, server: u16) -> u16 {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let (port, relay) = (listener.local_addr().unwrap().port(), Arc::clone(self));
        thread::spawn(move || {
            for client in listener.incoming().map(Result::unwrap) {
                let server = TcpStream::connect(("127.0.0.1", server)).unwrap();
                let mut back = (server.try_clone().unwrap(), client.try_clone().unwrap());
                let relay = Arc::clone(&relay);
                thread::spawn(move || io::copy(&mut back.0, &mut back.1));
                thread::spawn(move || {
                    let _ = relay.forward(&client, &server);
                    server.shutdown(Shutdown::Both)
                });
            }
        });
        port
    }

    /// The same URL through the relay.
    pub(crate) fn before(self: &Arc<Self>, url: &str) -> String {
        let (login, rest) = url.split_once("127.0.0.1:").unwrap();
        let (port, rest) = rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len()));
        format!(
            "{login}127.0.0.1:{}{rest}",
            self.listen(port.parse().unwrap())
        )
    }

    /// Holding requests back until the client pauses can't join two trips. On a busy machine it
    /// can split one.
    fn forward(&self, mut client: &TcpStream, mut server: &TcpStream) -> io::Result<()> {
        let mut buffer = [0; 4096];
        loop {
            client.set_read_timeout(None)?;
            let length = client.read(&mut buffer)?;
            if length == 0 {
                return Ok(());
            }
            let mut held = buffer[..length].to_vec();
            if self.counting.load(SeqCst) {
                client.set_read_timeout(Some(PAUSE))?;
                let _ = client.read_to_end(&mut held);
                self.trips.fetch_add(1, SeqCst);
            }
            server.write_all(&held)?;
        }
    }

    /// The round trips that `work` makes.
    pub(crate) fn count(&self, work: impl FnOnce()) -> usize {
        self.counting.store(true, SeqCst);
        work();
        self.counting.store(false, SeqCst);
        self.trips.swap(0, SeqCst)
    }

    /// The fewest in three runs, of which the first may have to connect.
    pub(crate) fn fewest(&self, work: impl Fn()) -> usize {
        (0..3).map(|_| self.count(&work)).min().unwrap()
    }
}

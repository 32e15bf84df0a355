//! What the stores across a network share: time limits, pooled connections and leases.

pub(crate) mod leases;
pub(crate) mod pool;

use std::{ops::RangeInclusive, sync::Arc, time::Duration};

use cache_core::{
    Error, ErrorKind,
    backend::{Mark, Pace, Put, Stamps, error},
};
use rustls::crypto::{CryptoProvider, ring};

const INTERVALS: RangeInclusive<Duration> = Duration::from_millis(1)..=Duration::from_secs(3600);
/// The slowest transfer that doesn't count as a fault.
const BYTES_PER_MILLISECOND: usize = 10_000;
/// The most marks or records in one request.
const ITEMS_PER_REQUEST: usize = 4096;
/// A request for several records ends with the one that takes it past this size.
const BYTES_PER_REQUEST: usize = 64 << 20;

/// How much a process asks of a server, and how long it bears with one that doesn't answer.
#[derive(Clone, Copy, Debug)]
pub struct Patience {
    /// The wait for a connection or an answer.
    pub timeout: Duration,
    /// How long memory is trusted without news from the log. `None` is for good.
    pub trust: Option<Duration>,
    /// How often the log is asked for news.
    pub poll: Duration,
    /// The most connections to one server.
    pub connections: usize,
}

impl Default for Patience {
    fn default() -> Self {
        Self {
            timeout: Duration::from_secs(1),
            trust: Some(Duration::from_secs(2)),
            poll: Duration::from_millis(20),
            connections: 10,
        }
    }
}

impl Patience {
    pub(crate) fn check(self) -> Result<(), Error> {
        if !INTERVALS.contains(&self.timeout) {
            Err(invalid("the time-out must be from 1 ms to 1 hour"))
        } else if !INTERVALS.contains(&self.poll) {
            Err(invalid("the poll interval must be from 1 ms to 1 hour"))
        } else if self.connections < 2 {
            Err(invalid("the store needs at least 2 connections"))
        } else {
            Ok(())
        }
    }

    pub(crate) fn pace(self) -> Pace {
        Pace {
            poll: self.poll,
            trust: self.trust,
        }
    }
}

/// The time that a request of this size gets on top of the time-out.
pub(crate) fn transfer_time(bytes: usize) -> Duration {
    Duration::from_millis((bytes / BYTES_PER_MILLISECOND) as u64)
}

/// The cryptography for TLS: what the program has installed, or else `ring`.
#[allow(
    deprecated,
    reason = "`ring` lacks post-quantum key exchange, but is far lighter to build"
)]
pub(crate) fn crypto_provider() -> Arc<CryptoProvider> {
    let installed = CryptoProvider::get_default().cloned();
    installed.unwrap_or_else(|| Arc::new(ring::default_provider()))
}

/// An error in a URL or a setting. It never quotes the URL: a password may be anywhere in a bad one.
pub(crate) fn invalid(message: impl std::fmt::Display) -> Error {
    error(ErrorKind::InvalidInput, message)
}

/// Checks a part of a URL that errors may show. After a wrong separator it has the password in it.
pub(crate) fn refuse_stray_password(part: &str) -> Result<(), &'static str> {
    if part.to_ascii_lowercase().contains("password=") {
        return Err("a password goes before the host, as in user:password@host");
    }
    Ok(())
}

/// Sends a batch in requests of bounded size, and joins their answers.
pub(crate) fn in_requests<T, A>(
    mut batch: &[T],
    size: impl Fn(&T) -> usize,
    send: impl Fn(&[T]) -> Result<Vec<A>, Error>,
) -> Result<Vec<A>, Error> {
    let mut answers = Vec::with_capacity(batch.len());
    while !batch.is_empty() {
        let (mut count, mut bytes) = (0, 0);
        while count < batch.len().min(ITEMS_PER_REQUEST) && bytes < BYTES_PER_REQUEST {
            bytes += size(&batch[count]);
            count += 1;
        }
        answers.extend(send(&batch[..count])?);
        batch = &batch[count..];
    }
    Ok(answers)
}

/// About how many bytes a write sends.
pub(crate) fn put_size(put: &Put<'_>) -> usize {
    put.at.key.len() + put.record.value.len() + put.record.basis.len()
}

/// Reads stamps in requests of bounded size.
pub(crate) fn stamps_in_chunks(
    marks: &[Mark],
    read: impl Fn(&[Mark]) -> Result<Stamps, Error>,
) -> Result<Stamps, Error> {
    let mut chunks = marks.chunks(ITEMS_PER_REQUEST);
    // The first position is the only one up to which all of the answers are complete.
    let mut all = read(chunks.next().unwrap_or_default())?;
    for chunk in chunks {
        let more = read(chunk)?;
        if more.position.epoch != all.position.epoch {
            let message = "the invalidation log was lost while it was being read";
            return Err(error(ErrorKind::Store, message));
        }
        all.floor = more.floor;
        all.latest.extend(more.latest);
    }
    Ok(all)
}

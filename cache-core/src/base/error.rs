//! The one error type.

use std::{fmt, io, sync::Arc};

/// Why an explicit operation on the cache failed. A cached function never returns it.
#[derive(Clone, Debug)]
pub struct Error {
    kind: ErrorKind,
    message: Arc<str>,
}

/// The broad cause of an [`Error`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// An argument or a setting is wrong, or past a stated limit.
    InvalidInput,
    /// A value could not be serialized.
    Encoding,
    /// The store has no room left.
    Full,
    /// The store is out of reach, read-only or damaged.
    Store,
}

impl Error {
    /// The broad cause. The message has the details.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }
}

/// Makes an error. It is no method, which would be part of the public API.
pub fn error(kind: ErrorKind, message: impl fmt::Display) -> Error {
    let message = message.to_string().into();
    Error { kind, message }
}

/// Makes an error of a failed I/O operation. `attempt` reads like "cannot open /some/file".
pub fn io_error(attempt: impl fmt::Display, cause: &io::Error) -> Error {
    let kind = match cause.kind() {
        io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => ErrorKind::Full,
        _ => ErrorKind::Store,
    };
    error(kind, format_args!("{attempt}: {cause}"))
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Error {}

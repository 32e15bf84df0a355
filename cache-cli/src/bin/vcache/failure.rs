//! The ways in which a command fails, with their messages and exit codes.

use std::{
    fmt::Display,
    io::{self, Write},
    process::ExitCode,
};

use cache_core::{
    Error, ErrorKind,
    backend::{error, io_error},
};

pub(crate) type Outcome = Result<(), Failure>;

pub(crate) enum Failure {
    /// The command worked, and its answer is no.
    Negative(String),
    /// The argument parser's own text.
    Arguments(String),
    Error(Error),
    /// The reader of the output has had enough, as `head` does.
    OutputClosed,
}

pub(crate) fn invalid(message: impl Display) -> Error {
    error(ErrorKind::InvalidInput, message)
}

/// Text from users or files, made harmless to a terminal and kept on one line.
pub(crate) fn printable(text: impl Display) -> String {
    let mut safe = String::new();
    for character in text.to_string().chars() {
        // The separators end a line for some readers, and the others reverse its direction.
        if character.is_control()
            || matches!(character, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
        {
            safe.extend(character.escape_default());
        } else {
            safe.push(character);
        }
    }
    safe
}

/// Tells the user something outside the command's output.
pub(crate) fn remark(message: impl Display) {
    _ = writeln!(io::stderr(), "vcache: {}", printable(message));
}

impl Failure {
    pub(crate) fn report(self) -> ExitCode {
        ExitCode::from(match self {
            Self::OutputClosed => 0,
            Self::Negative(message) => {
                remark(message);
                1
            }
            Self::Arguments(text) => {
                _ = write!(io::stderr(), "{text}");
                2
            }
            Self::Error(error) => {
                remark(&error);
                match error.kind() {
                    ErrorKind::InvalidInput => 2,
                    ErrorKind::Full => 4,
                    _ => 3,
                }
            }
        })
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Error(error)
    }
}

impl From<io::Error> for Failure {
    fn from(cause: io::Error) -> Self {
        match cause.kind() {
            io::ErrorKind::BrokenPipe => Self::OutputClosed,
            _ => Self::Error(io_error("cannot use standard input or output", &cause)),
        }
    }
}

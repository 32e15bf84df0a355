//! Why a call was not a hit.

use std::fmt;

/// The cause of a miss. Each has a counter.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub(crate) enum Cause {
    NeverComputed,
    Evicted,
    Expired,
    VersionChanged,
    Invalidated,
    CodeChanged,
    /// A result was there, but a version or the store could not be asked whether it holds.
    Unproven,
    Bypassed,
    OverLimit,
    /// The body took longer than its `ttl`, so the result had expired when it was ready.
    SlowerThanTtl,
}

impl Cause {
    pub(crate) const ALL: [Self; 10] = [
        Self::NeverComputed,
        Self::Evicted,
        Self::Expired,
        Self::VersionChanged,
        Self::Invalidated,
        Self::CodeChanged,
        Self::Unproven,
        Self::Bypassed,
        Self::OverLimit,
        Self::SlowerThanTtl,
    ];

    pub(crate) fn text(self) -> &'static str {
        match self {
            Self::NeverComputed => "never computed",
            Self::Evicted => "evicted",
            Self::Expired => "expired",
            Self::VersionChanged => "version changed",
            Self::Invalidated => "invalidated",
            Self::CodeChanged => "code changed",
            Self::Unproven => "not proved current",
            Self::Bypassed => "bypassed",
            Self::OverLimit => "past a limit",
            Self::SlowerThanTtl => "expired: the body takes longer than its ttl",
        }
    }

    pub(crate) fn about(self, subject: impl fmt::Display) -> Reason {
        let subject = Some(subject.to_string().into());
        Reason {
            cause: self,
            subject,
        }
    }
}

/// A cause with the path, function or version behind it. That may be user data, so it isn't logged.
#[derive(Clone, Debug)]
pub(crate) struct Reason {
    pub(crate) cause: Cause,
    subject: Option<Box<str>>,
}

impl From<Cause> for Reason {
    fn from(cause: Cause) -> Self {
        Self {
            cause,
            subject: None,
        }
    }
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.cause.text())?;
        self.subject
            .iter()
            .try_for_each(|subject| write!(f, ": {subject}"))
    }
}

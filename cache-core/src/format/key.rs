//! Paths: what results depend on, and what `invalidate` names.

use std::{
    fmt::{self, Display, Write},
    iter,
    sync::Arc,
};

use crate::{
    Error, ErrorKind,
    backend::{MAX_NAME, error},
};

const MAX_SEGMENTS: usize = 64;

/// A path: a list of text segments, such as `("user", 7)`.
///
/// A string is a path of one segment, whatever it contains. A tuple has a segment for each
/// element, and an iterator can be collected into a path.
///
/// A path has 1 to 64 segments, each of up to 4 KiB.
///
/// ```
/// use versioned_cache::Key;
///
/// assert_eq!(Key::from(("user", 7)), Key::from(("user", "7")));
/// assert_eq!(Key::from("user/7").segments().count(), 1);
///
/// let split: Key = "user/7".split('/').collect();
/// assert_eq!(split, Key::from(("user", 7)));
/// ```
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Key(
    /// Each segment as `<length>:<text>`, so that a path's prefixes are prefixes of this text.
    Arc<str>,
);

impl Key {
    /// The segments, in order.
    pub fn segments(&self) -> impl Iterator<Item = &str> {
        self.spans().map(|(start, end)| &self.0[start..end])
    }

    /// The bytes of each path from the first segment alone to the whole.
    pub(crate) fn prefixes(&self) -> impl Iterator<Item = &[u8]> {
        self.spans().map(|(_, end)| &self.0.as_bytes()[..end])
    }

    pub(crate) fn bytes(&self) -> &[u8] {
        self.0.as_bytes()
    }

    pub(crate) fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let key = Self(str::from_utf8(bytes).ok()?.into());
        (key.prefixes().last()?.len() == bytes.len()).then_some(key)
    }

    /// The path of the first segment alone.
    pub(crate) fn root(&self) -> Self {
        self.segments().take(1).collect()
    }

    pub(crate) fn check(&self) -> Result<(), Error> {
        let problem = match self.segments().count() {
            0 => "a path needs at least one segment".into(),
            count if count > MAX_SEGMENTS => {
                format!("a path has {count} segments, and the limit is {MAX_SEGMENTS}")
            }
            _ => {
                return self
                    .segments()
                    .try_for_each(|s| check_name("a path segment", s));
            }
        };
        Err(error(ErrorKind::InvalidInput, problem))
    }

    fn spans(&self) -> impl Iterator<Item = (usize, usize)> {
        let mut end = 0;
        iter::from_fn(move || {
            let (length, rest) = self.0[end..].split_once(':')?;
            let start = self.0.len() - rest.len();
            end = start + rest.get(..length.parse().ok()?)?.len();
            Some((start, end))
        })
    }
}

pub(crate) fn check_name(what: &str, name: &str) -> Result<(), Error> {
    if name.len() <= MAX_NAME {
        return Ok(());
    }
    let problem = format!("{what} has {} bytes, and the limit is 4 KiB", name.len());
    Err(error(ErrorKind::InvalidInput, problem))
}

impl<T: Display> FromIterator<T> for Key {
    fn from_iter<I: IntoIterator<Item = T>>(segments: I) -> Self {
        let (mut path, mut text) = (String::new(), String::new());
        for segment in segments {
            text.clear();
            // Only a faulty `Display` can fail, and then its text so far stands.
            let _ = write!(text, "{segment}");
            let _ = write!(path, "{}:{text}", text.len());
        }
        Self(path.into())
    }
}

impl From<&Key> for Key {
    fn from(key: &Key) -> Self {
        key.clone()
    }
}

macro_rules! from_text {
    ($($text:ty),*) => {$(
        impl From<$text> for Key {
            fn from(segment: $text) -> Self {
                Self::from_iter([segment])
            }
        }
    )*};
}
from_text!(&str, &&str, String, &String, std::borrow::Cow<'_, str>);

macro_rules! from_tuples {
    () => {};
    ($first:ident $($rest:ident)*) => {
        impl<$first: Display, $($rest: Display),*> From<($first, $($rest,)*)> for Key {
            #[allow(non_snake_case)]
            fn from(($first, $($rest,)*): ($first, $($rest,)*)) -> Self {
                Self::from_iter([&$first as &dyn Display, $(&$rest),*])
            }
        }
        from_tuples!($($rest)*);
    };
}
from_tuples!(A B C D E F G H I J K L);

/// The segments with `/` between them. A `/`, `\` or control character within one is escaped.
impl Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (index, segment) in self.segments().enumerate() {
            if index > 0 {
                f.write_char('/')?;
            }
            for character in segment.chars() {
                match character {
                    '/' | '\\' => write!(f, "\\{character}")?,
                    _ if character.is_control() => write!(f, "{}", character.escape_default())?,
                    _ => f.write_char(character)?,
                }
            }
        }
        Ok(())
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.segments()).finish()
    }
}

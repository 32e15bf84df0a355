//! Stand-ins for code that the expansion has only so that the compiler infers its types.

use super::key::Keeping;

/// The ways of keeping that `_probe` would pick, without calling it.
pub fn conjure<K: Keeping>(_probe: impl FnOnce() -> K) -> K {
    K::IT
}

/// A value for code that is only there for its types, and never runs.
pub fn absent<T>() -> T {
    unreachable!("the attribute never calls this")
}

/// The same, of the type of another value.
pub fn like<T>(_: &T) -> T {
    absent()
}

/// The same for arguments that are kept in these ways.
pub fn absent_as<K: Keeping>(_: K) -> K::Owned {
    absent()
}

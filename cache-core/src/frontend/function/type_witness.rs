//! Stand-ins for code that the expansion has only so that the compiler infers its types.

use super::key::KeyAdapter;

/// The adapters that `_probe` would pick, without running it.
pub fn conjure<K: KeyAdapter>(_probe: impl Future<Output = Option<K>>) -> K {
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
pub fn absent_as<K: KeyAdapter>(_: K) -> K::Owned {
    absent()
}

/// No tag, for a slot that can't be restored without its function's instance.
pub fn none() -> Option<u64> {
    None
}

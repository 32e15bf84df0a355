//! The `?` at the end of a version.

use super::returns::Types;

/// A version function's `Result` or `Option`.
#[diagnostic::on_unimplemented(
    message = "a version of type `{Self}` cannot fail",
    note = "drop the `?`, or put `.await` before it if the version function is async"
)]
pub trait Attempt: Sized {
    /// The type itself. It is unknown where the bound fails, which keeps that to one error.
    type Itself;
    /// The version.
    type Value;
    /// Itself.
    fn itself(self) -> Self::Itself;
    /// The version, if there is one.
    fn succeeded(self) -> Option<Self::Value>;
}

/// The version, or what a function of this shape is to return.
#[inline]
pub fn or_return<S: Types, A: Fallible<S::Result>>(
    _: S,
    version: A,
) -> Result<A::Value, S::Result> {
    version.check()
}

/// Fails to compile unless `?` can follow `version`.
#[inline]
pub fn attempt<A: Attempt>(version: A) -> A::Itself {
    version.itself()
}

#[diagnostic::do_not_recommend]
impl<T, E> Attempt for Result<T, E> {
    type Itself = Self;
    type Value = T;
    fn itself(self) -> Self {
        self
    }
    fn succeeded(self) -> Option<T> {
        self.ok()
    }
}

#[diagnostic::do_not_recommend]
impl<T> Attempt for Option<T> {
    type Itself = Self;
    type Value = T;
    fn itself(self) -> Self {
        self
    }
    fn succeeded(self) -> Self {
        self
    }
}

/// What `?` can follow in a function that returns `R`.
#[diagnostic::on_unimplemented(
    message = "`?` cannot turn a failed `{Self}` into the function's `{R}`",
    note = "return a `Result` whose error converts from the version function's, or handle the error within that function"
)]
pub trait Fallible<R>: Attempt {
    /// The version, or what the function is to return.
    fn check(self) -> Result<Self::Value, R>;
}

#[diagnostic::do_not_recommend]
impl<T, E, U, F: From<E>> Fallible<Result<U, F>> for Result<T, E> {
    fn check(self) -> Result<T, Result<U, F>> {
        self.map_err(|error| Err(error.into()))
    }
}

#[diagnostic::do_not_recommend]
impl<T, U> Fallible<Option<U>> for Option<T> {
    fn check(self) -> Result<T, Option<U>> {
        self.ok_or(None)
    }
}

//! Stops a decoder before the stack runs out. Bytes of one type can look endlessly nested to another.

use std::io;

/// Over twice what a value nested to the limit takes in a debug build.
const STACK_BUDGET: usize = 512 << 10;

/// Where the stack stood when decoding began.
#[derive(Clone, Copy)]
pub(super) struct Stack(usize);

impl Stack {
    #[inline(always)]
    pub(super) fn here() -> Self {
        let here = 0_u8;
        Self((&raw const here).addr())
    }

    #[inline]
    pub(super) fn is_spent(self) -> bool {
        self.0.abs_diff(Self::here().0) > STACK_BUDGET
    }
}

/// Bytes that run dry before the stack does. Each level of nesting reads at least one.
pub(super) struct Guarded<'a>(pub(super) &'a [u8], pub(super) Stack);

impl io::Read for Guarded<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.1.is_spent() {
            return Err(io::ErrorKind::InvalidData.into());
        }
        self.0.read(buffer)
    }
}

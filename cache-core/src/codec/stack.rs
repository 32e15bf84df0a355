//! A source of bytes that runs dry before the stack does.
//!
//! Bytes written for one type can look endlessly nested to another. Each level of nesting reads at
//! least one byte, so this is the one place that every decoder passes on its way down.

use std::io;

/// Over twice what a value nested to the limit takes in a debug build.
const STACK_BUDGET: usize = 512 << 10;

pub(super) struct Guarded<'a> {
    rest: &'a [u8],
    top: usize,
}

impl<'a> Guarded<'a> {
    pub(super) fn new(rest: &'a [u8]) -> Self {
        Self {
            rest,
            top: stack_position(),
        }
    }

    #[inline]
    fn too_deep(&self) -> bool {
        self.top.abs_diff(stack_position()) > STACK_BUDGET
    }
}

#[inline(always)]
fn stack_position() -> usize {
    let here = 0_u8;
    (&raw const here).addr()
}

impl io::Read for Guarded<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.too_deep() {
            return Err(io::ErrorKind::InvalidData.into());
        }
        self.rest.read(buffer)
    }
}

impl<'a> postcard::de_flavors::Flavor<'a> for Guarded<'a> {
    type Remainder = &'a [u8];
    type Source = &'a [u8];

    #[inline]
    fn pop(&mut self) -> postcard::Result<u8> {
        Ok(self.try_take_n(1)?[0])
    }

    fn size_hint(&self) -> Option<usize> {
        Some(self.rest.len())
    }

    #[inline]
    fn try_take_n(&mut self, count: usize) -> postcard::Result<&'a [u8]> {
        let taken = self.rest.split_off(..count).filter(|_| !self.too_deep());
        taken.ok_or(postcard::Error::DeserializeUnexpectedEnd)
    }

    fn finalize(self) -> postcard::Result<&'a [u8]> {
        Ok(self.rest)
    }
}

//! Cuts input into lines of bytes, whichever line ends it has and whether it is UTF-8 or UTF-16.

use std::io::{self, BufRead, Bytes};

/// The longest line, in bytes or UTF-16 units.
const MAX_LINE: usize = 1 << 30;
const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();

/// A line without its end, or what is wrong with it.
pub(crate) type Line = Result<Vec<u8>, &'static str>;

pub(crate) struct Lines<R> {
    bytes: Bytes<R>,
    /// What was read to tell the encoding, last byte first.
    ahead: Vec<u8>,
    utf16: Option<fn([u8; 2]) -> u16>,
}

impl<R: BufRead> Lines<R> {
    /// Waits for two bytes, which every line that needs an answer has.
    pub(crate) fn new(input: R) -> io::Result<Self> {
        let mut bytes = input.bytes();
        let mut ahead = bytes.by_ref().take(2).collect::<io::Result<Vec<u8>>>()?;
        let utf16 = match ahead[..] {
            [0xff, 0xfe] | [1..=0x7f, 0] => Some(u16::from_le_bytes as _),
            [0xfe, 0xff] | [0, 1..=0x7f] => Some(u16::from_be_bytes as _),
            _ => None,
        };
        ahead.reverse();
        Ok(Self {
            bytes,
            ahead,
            utf16,
        })
    }

    pub(crate) fn next(&mut self) -> io::Result<Option<Line>> {
        let line = match self.utf16 {
            None => read_line(|| self.byte())?,
            Some(join) => {
                let unit = || Ok(self.byte()?.zip(self.byte()?).map(|pair| join(pair.into())));
                let decode = |units: Vec<u16>| {
                    let text = String::from_utf16(&units).or(Err("the line is not valid UTF-16"));
                    text.map(String::into_bytes)
                };
                read_line(unit)?.map(|units| units.and_then(decode))
            }
        };
        // Files that were joined have a mark at the start of each.
        Ok(line.map(|line| line.map(without_mark)))
    }

    fn byte(&mut self) -> io::Result<Option<u8>> {
        self.ahead
            .pop()
            .map(Ok)
            .or_else(|| self.bytes.next())
            .transpose()
    }
}

/// The next line that isn't empty, which also makes one line end of CR and LF together.
fn read_line<T: Copy + Into<u16>>(
    mut next: impl FnMut() -> io::Result<Option<T>>,
) -> io::Result<Option<Result<Vec<T>, &'static str>>> {
    let mut line = Vec::new();
    let mut is_too_long = false;
    while let Some(unit) = next()? {
        match unit.into() {
            0x0a | 0x0d if line.is_empty() => {}
            0x0a | 0x0d => break,
            _ if line.len() == MAX_LINE => is_too_long = true,
            _ => line.push(unit),
        }
    }
    if is_too_long {
        return Ok(Some(Err("the line is longer than the limit of 1 GiB")));
    }
    Ok((!line.is_empty()).then_some(Ok(line)))
}

fn without_mark(mut line: Vec<u8>) -> Vec<u8> {
    while line.starts_with(BYTE_ORDER_MARK) {
        line.drain(..BYTE_ORDER_MARK.len());
    }
    line
}

//! Why recently removed keys left, so that their next miss is counted under the right cause.

use crate::base::cause::Cause;

const SLOTS: usize = 4096;
const CAUSE: u32 = 0xf;

/// A key's slot holds bits of its hash and its cause, until another key needs the slot.
#[derive(Default)]
pub(super) struct Departed(Vec<u32>);

impl Departed {
    #[inline]
    pub(super) fn note(&mut self, hash: u64, cause: Cause) {
        if self.0.is_empty() {
            self.0 = vec![0; SLOTS];
        }
        let [first, second] = slots(hash);
        let taken = |at: usize| self.0[at] != 0 && self.0[at] & !CAUSE != print(hash);
        let at = if taken(first) && !taken(second) {
            second
        } else {
            first
        };
        self.0[at] = print(hash) | cause as u32;
    }

    #[inline]
    pub(super) fn cause(&self, hash: u64) -> Cause {
        let mut notes = slots(hash).into_iter().filter_map(|at| self.0.get(at));
        let note = notes.find(|&note| note & !CAUSE == print(hash));
        let cause = note.and_then(|note| Cause::ALL.get((note & CAUSE) as usize));
        cause.copied().unwrap_or(Cause::NeverComputed)
    }
}

fn slots(hash: u64) -> [usize; 2] {
    [hash as usize % SLOTS, (hash >> 16) as usize % SLOTS]
}

fn print(hash: u64) -> u32 {
    (hash >> 32) as u32 & !CAUSE | 1 << 31
}

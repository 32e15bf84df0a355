//! What the outermost call of a recursion keeps until it returns, so that no key runs twice.

use std::sync::{Arc, atomic::Ordering::Relaxed};

use foldhash::HashSet;
use hashbrown::HashTable;
use smallvec::SmallVec;

use super::{
    Frame, SessionState,
    frame::{FrameState, Phase},
};
use crate::{
    base::{clock::Time, dyn_key::Matcher},
    graph::Entry,
};

#[derive(Default)]
pub(crate) struct Recursion {
    /// Results in the function's memory that must not be evicted yet.
    pub(crate) pinned: Vec<Entry>,
    /// Results that memory can't take: they are isolated, already invalid, or of an older version.
    private: HashTable<Private>,
    /// Private results that were forgotten. Only a call of their own function may drop them.
    forgotten: Vec<Entry>,
    /// The hashes of the keys that were audited below this call.
    audited: HashSet<u64>,
}

struct Private {
    entry: Entry,
    oldest_read: Time,
    /// The address and generation of the session that made it.
    session: (usize, u64),
}

fn identify(session: &SessionState) -> (usize, u64) {
    (std::ptr::from_ref(session).addr(), session.generation())
}

impl FrameState {
    #[inline]
    fn recursion(&mut self) -> Option<&mut Recursion> {
        (self.phase != Phase::Closed).then(|| &mut **self.recursion.get_or_insert_default())
    }
}

impl Frame {
    /// Takes charge of pinned entries. Returns `false` if this call has ended.
    #[inline]
    pub(crate) fn keep_pinned(&self, entries: &mut SmallVec<[Entry; 1]>) -> bool {
        let keep = |Recursion { pinned, .. }: &mut Recursion| match pinned.is_empty() {
            true => *pinned = std::mem::take(entries).into_vec(),
            false => pinned.extend(entries.drain(..)),
        };
        self.with_state(|state| state.recursion().map(keep))
            .is_some()
    }

    pub(crate) fn keep_private(&self, entry: &Entry, oldest_read: Time, session: &SessionState) {
        let private = Private {
            entry: entry.clone(),
            oldest_read,
            session: identify(session),
        };
        self.has_private.store(true, Relaxed);
        let hash = |it: &Private| it.entry.header.hash;
        self.with_state(|state| {
            state
                .recursion()
                .map(|it| _ = it.private.insert_unique(hash(&private), private, hash))
        });
    }

    #[inline]
    pub(crate) fn has_private_results(&self) -> bool {
        self.has_private.load(Relaxed)
    }

    /// A private result that `fits`, with the time of its oldest version read.
    #[inline]
    pub(crate) fn private_result(
        &self,
        (hash, key): (u64, Matcher<'_>),
        session: &SessionState,
        fits: impl Fn(&Entry) -> bool,
    ) -> Option<(Entry, Time)> {
        self.has_private_results().then_some(())?;
        let is_it = |it: &Private| {
            (it.entry.header.hash, it.session) == (hash, identify(session))
                && key(it.entry.payload.key())
                && fits(&it.entry)
        };
        self.with_state(|state| {
            let found = state.recursion.as_ref()?.private.find(hash, is_it)?;
            Some((found.entry.clone(), found.oldest_read))
        })
    }

    /// Call it when a body invalidates something, since it must see its own invalidations.
    pub(crate) fn forget_private_results(self: &Arc<Self>) {
        for frame in self.outermost_calls() {
            frame.with_state(|state| {
                if let Some(Recursion {
                    private, forgotten, ..
                }) = state.recursion.as_deref_mut()
                {
                    forgotten.extend(std::mem::take(private).into_iter().map(|it| it.entry));
                }
            });
        }
    }

    /// Whether no hit with this hash has been audited within the outermost cached call.
    pub(crate) fn is_first_audit(self: &Arc<Self>, hash: u64) -> bool {
        let root = self.outermost_calls().last().unwrap_or(self);
        root.with_state(|state| state.recursion().is_none_or(|it| it.audited.insert(hash)))
    }
}

//! Versions that a body records by reading something, such as a file, with no version function.
//!
//! An input is a slot like any other, and its version is a digest of what was read.

use std::{any::TypeId, hash::Hash, marker::PhantomData, sync::Arc, time::Duration};

use crate::{
    base::{
        clock::{self, Time},
        dyn_key::DynKey,
        hashing,
        sync::Mutex,
        wait::Wait,
    },
    format::backend::{Address, Found, Record},
    graph::{Arguments, KeptHandle, Reader, Reread, SessionRead, SlotId, VersionRead},
    persist::{CONSTANT, NO_TENANT},
    revision,
    session::{Claim, Frame, Through, scope},
};
pub use crate::{
    graph::Slot,
    table::site::{StoredSlot, VERSIONED_CACHE_SLOT_OWNERS},
};

/// The table of a store that holds the notes.
const NOTES: &str = "tracked:notes";
/// Nothing tells a store that an input is gone, so a note lasts this long.
const NOTE_LIFE: Duration = Duration::from_secs(30 * 24 * 3600);

/// Something that a body can read, and that can be looked at again later.
pub trait Input: Clone + Eq + Hash + Send + Sync + 'static {
    /// Its name in [`VERSIONED_CACHE_SLOT_OWNERS`]. It begins with `\0`, as no function's does.
    const OWNER: &'static str;

    /// What a record keeps of it. The input that is restored from these bytes must give them again.
    fn to_bytes(&self) -> Vec<u8>;

    /// Its line in an explanation.
    fn label(&self) -> String;

    /// Its present digest. Unless it `may_block`, it does only what is fit for an async executor.
    fn digest(&self, may_block: bool) -> Result<u128, NoDigest>;
}

/// Why an input gave no digest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NoDigest {
    /// Finding it takes long.
    WouldBlock,
    /// What the input gives can't be told without using it up, or differs with each read.
    Untrackable,
}

/// The slot of an input.
pub fn slot<I: Input>(input: I) -> Slot {
    let id = SlotId {
        types: TypeId::of::<I>(),
        tag: 0,
        object: 0,
    };
    Slot {
        id,
        hash: hashing::quick(0, &input),
        name: "",
        owner: I::OWNER,
        element: 0,
        is_restorable: true,
        args: Box::new(input),
        arguments: Arguments::Plain,
        call_hash: 0,
        handles: Mutex::default(),
        reader: Some(Box::new(InputReader::<I>(PhantomData))),
        encode_args: Some(|input| input.get().map(I::to_bytes)),
        encode_version: Some(|digest| Some(digest.get::<u128>()?.to_le_bytes().into())),
        describe: Some(|input| input.get().map(I::label)),
    }
}

struct InputReader<I>(PhantomData<I>);

impl<I: Input> Reader for InputReader<I> {
    fn read(
        &self,
        args: &dyn DynKey,
        _: &Arc<[KeptHandle]>,
        old: Option<&dyn DynKey>,
        may_block: bool,
    ) -> Reread {
        let Some(input) = args.get::<I>() else {
            return Reread::Failed;
        };
        match input.digest(may_block) {
            Ok(digest) if old.is_some_and(|old| old.same(&digest)) => Reread::Same,
            Ok(digest) => Reread::Value(Arc::new(digest)),
            Err(NoDigest::Untrackable) => Reread::Failed,
            Err(NoDigest::WouldBlock) => {
                let input = input.clone();
                let read = move || Some(Arc::new(input.digest(true).ok()?) as Arc<dyn DynKey>);
                Reread::Later(Box::pin(Wait::Yield.on(read)))
            }
        }
    }

    fn is_async(&self) -> bool {
        false
    }
}

/// A read that the running body is about to make.
pub struct InputRead {
    frame: Arc<Frame>,
    claim: Option<Claim>,
    at: Time,
}

impl InputRead {
    /// `None` if no cached body is running, or no result will be kept.
    pub fn begin() -> Option<Self> {
        scope::with(|scope| {
            let frame = scope.frame.filter(|_| !revision::is_off())?.clone();
            // Should the body end before the read does, its result isn't cached.
            frame.begin_inner_call();
            Some(Self {
                frame,
                claim: scope.own_session().map(|session| session.claim_anyway()),
                at: clock::now(),
            })
        })
    }

    /// The result isn't cached unless `check` holds when the body has ended.
    pub fn require_at_end(&self, check: impl FnOnce() -> bool + Send + Sync + 'static) {
        self.frame
            .update(|reads| reads.add_final_check(Box::new(check)));
    }

    /// Makes the result depend on what was read, whatever the session saw earlier. Without this
    /// call the result isn't cached.
    pub fn finish(self, input: impl Input, digest: u128) {
        let Self { frame, claim, at } = self;
        clock::note_read(at);
        let read = Arc::new(VersionRead {
            slot: Arc::new(slot(input)),
            value: Arc::new(digest),
            read_at: at,
        });
        frame.update(|reads| reads.add_version(&read, at));
        frame.end_inner_call();
        if let Some(claim) = claim {
            claim.finish(SessionRead { read, at }, Through::Present);
        }
    }
}

fn note_address(key: &[u8]) -> Address<'_> {
    Address {
        table: NOTES,
        tenant: NO_TENANT,
        freshness: CONSTANT,
        read_at: clock::to_wall(clock::now()),
        key,
    }
}

/// What [`save_note`] kept under `key`, in any process that shares the store. It may block.
pub fn load_note(key: &[u8]) -> Option<Vec<u8>> {
    let log = revision::primary();
    let found = log.backend()?.get(&note_address(key));
    match found.inspect_err(|error| log.warn(error)) {
        Ok(Found::Record(record)) => Some(record.value),
        _ => None,
    }
}

/// Keeps what spares work on an input in the store, if there is one. It may block.
pub fn save_note(key: &[u8], value: Vec<u8>) {
    let (log, at) = (revision::primary(), note_address(key));
    let record = Record {
        value,
        expires_at: Some(clock::after(at.read_at, NOTE_LIFE)),
        ..Record::default()
    };
    if let Some(Err(error)) = log.backend().map(|it| it.put(&at, &record, u64::MAX)) {
        log.warn(&error);
    }
}

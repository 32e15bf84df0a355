//! Gets one key as a call of the engine, whose body asks the source.

use std::{any::TypeId, sync::Arc};

use super::{CachedSource, Format, Source, version::SourceVersion};
use crate::{
    Error,
    base::{
        clock::Time,
        dyn_key::DynKey,
        hashing,
        sync::Mutex,
        wait::{Wait, complete},
    },
    engine::{self, Call, Codec, Committed, Fetched, Output, Run},
    format::{
        backend::{Encoding, MAX_KEY},
        codec::{self, COMPACT, Encoded},
    },
    graph::{Arguments, Entry, EntryHeader, SessionRead, Slot, SlotId, VersionRead},
    session::scope::{self, Intent},
};

pub(super) const TABLE: &str = "source";

/// The slot of one source's version. It has no reader, since the source may be borrowed or not `Send`.
pub(super) fn slot(tag: u64) -> Slot {
    Slot {
        id: SlotId {
            types: TypeId::of::<SourceVersion>(),
            tag,
            object: 0,
        },
        hash: tag,
        name: "Source::data_version",
        owner: TABLE,
        element: 0,
        is_restorable: false,
        arguments: Arguments::Plain,
        call_hash: 0,
        handles: Mutex::default(),
        describe: None,
        args: Box::new(()),
        reader: None,
        encode_args: Some(|_| Some(Vec::new())),
        encode_version: Some(|version| codec::identify(version.get::<SourceVersion>()?)),
    }
}

/// How a key is asked for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Access {
    /// The source is out of reach, so a value of any age will do.
    Offline,
    Get,
    Update,
}

impl<S: Source> CachedSource<S> {
    /// Looks for `key` under a version that was read no earlier than `at`.
    pub(super) fn look(
        &self,
        key: &str,
        version: &Arc<SourceVersion>,
        at: Time,
        access: Access,
    ) -> Fetched {
        let hash = hashing::quick(self.table.seed, &key) ^ scope::with(|scope| scope.salt());
        let mut call = Call::new(&self.table, Arc::new(key.to_owned()), hash, Wait::Block);
        let read = Arc::new(VersionRead {
            slot: self.slot.clone(),
            value: version.clone(),
            read_at: at,
        });
        call.set_version(SessionRead { read, at });
        call.set_ttl(self.settings.max_age);
        match access {
            Access::Update => call.force_run(),
            _ => call.set_intent(Intent::Call),
        }
        let codec = Codec {
            encode: |value| Ok(value.downcast_ref::<Encoded>().cloned().unwrap_or_default()),
            decode: |value, key, header| {
                codec::decode_item::<S::Value>(value)?;
                Some(Entry::new(
                    header(value),
                    key.get::<String>()?.clone(),
                    value.clone(),
                ))
            },
        };
        // The engine's own records beside a key have a NUL in theirs.
        let bytes = (key.len() < MAX_KEY - 16 && !key.contains('\0')).then(|| key.into());
        call.persist(
            codec,
            (bytes, self.table.identity.key(hashing::stable(&key))),
            None,
            true,
        );
        if access == Access::Offline {
            call.accept_any_age();
        }
        if access == Access::Offline || access == Access::Get && !self.settings.store_on_get {
            call.only_read_store();
        }
        complete(engine::fetch(call, &[]))
    }

    /// Asks the source, and tells whether the value went into the store.
    pub(super) fn ask(&self, key: &str, mut run: Run) -> (Option<S::Value>, Result<bool, Error>) {
        let value = run.execute(|| self.settings.source.get(key));
        let encodings = if self.settings.format == Format::Json {
            &[Encoding::Json]
        } else {
            COMPACT
        };
        let encoded = value
            .as_ref()
            .map(|value| codec::encode(value, encodings))
            .transpose();
        let kept = encoded
            .as_ref()
            .inspect_err(|error| self.table.note_unencodable(error))
            .ok()
            .and_then(Option::as_ref);
        let receipt = run.call().ask_for_receipt();
        let make = &|header: EntryHeader, _: &dyn DynKey| {
            Entry::new(header, key.to_owned(), kept.cloned().unwrap_or_default())
        };
        // No version tells when a value appears, so the callers of a `None` aren't cached.
        let output = kept.map_or(Output::Rejected, |value| Output::Value {
            value,
            make,
            is_error: false,
        });
        if kept.is_none() {
            run.call().frame().set_uncacheable();
        }
        if let Committed::Saving(saving) = run.commit(output) {
            saving.finish_now();
        }
        (
            value,
            encoded.and_then(|_| receipt.get().cloned().unwrap_or(Ok(false))),
        )
    }
}

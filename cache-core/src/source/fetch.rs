//! Gets one key as a call of the engine, whose body asks the source.

use std::{
    any::{Any, TypeId},
    sync::{Arc, OnceLock},
};

use serde::{Serialize, de::DeserializeOwned};

use super::{CachedSource, Format, Source, edition::Edition};
use crate::{
    Error,
    backend::{Encoding, MAX_KEY},
    call::{Call, Codec, Outcome},
    clock::Time,
    codec::{self, COMPACT, Encoded},
    datum::Datum,
    entry::{Entry, Head},
    graph::{Part, Reading, Seen, Slot, SlotId},
    hashing,
    session::scope::{self, Intent},
    store,
};

pub(super) const TABLE: &str = "source";

/// The slot of one source's edition. It has no reader, since the source may be borrowed or not `Send`.
pub(super) fn slot(tag: u64) -> Slot {
    Slot {
        id: SlotId {
            types: TypeId::of::<Edition>(),
            tag,
        },
        hash: tag,
        name: "Source::data_version",
        owner: TABLE,
        restorable: false,
        args: Box::new(()),
        reader: None,
        encode_args: Some(|_| Some(Vec::new())),
        encode_version: Some(|edition| codec::identify(edition.get::<Edition>()?)),
    }
}

impl<S: Source> CachedSource<S> {
    /// The call for `key` under an edition that was read no earlier than `at`.
    pub(super) fn call(
        &self,
        key: &str,
        edition: &Arc<Edition>,
        at: Time,
        writes: bool,
    ) -> Box<Call> {
        let (context, salt) =
            scope::with(|scope| (scope.context(), scope.sandbox.map_or(0, |it| it.salt)));
        let hash = hashing::quick(self.table.seed, &key) ^ salt;
        let mut call = Call::new(self.table.clone(), Arc::new(key.to_owned()), hash, context);
        let slot = self.slot.clone();
        let seen = Seen {
            reading: Arc::new(Reading {
                slot,
                value: edition.clone(),
                read_at: at,
            }),
            at,
        };
        let earlier = call
            .session
            .release(call.session.generation(), None, Some(&seen));
        call.version = Some(earlier.unwrap_or(seen));
        call.ttl = self.settings.max_age;
        if store::is_off() {
            call.intent = Intent::Bypass;
        }
        let identity = &self.table.identity;
        call.declared.push(Part::Mark(
            identity.clone(),
            identity.key(hashing::stable(&key)),
        ));
        let codec = Codec {
            encode: |value| Ok(encoded(value).clone()),
            decode: |value, head, key| {
                codec::decode_item::<S::Value>(value)?;
                Some(Entry::new(
                    head,
                    key.get::<String>()?.clone(),
                    value.clone(),
                ))
            },
        };
        // The engine's own records beside a key have a NUL in theirs.
        let bytes = (key.len() < MAX_KEY - 16 && !key.contains('\0')).then(|| key.into());
        call.persist(codec, bytes, None, true);
        if !writes {
            call.only_read_store();
        }
        call
    }

    /// Asks the source, and tells whether the value went into the store.
    pub(super) fn fetch(
        &self,
        key: &str,
        mut call: Box<Call>,
    ) -> (Option<S::Value>, Result<bool, Error>) {
        let value = call.inside().enter(|| self.settings.source.get(key));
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
        if kept.is_none() {
            call.frame().spoil();
        }
        let make =
            |head: Head, _: &dyn Datum| Some(Entry::new(head, key.to_owned(), kept?.clone()));
        let receipt = call.receipt.insert(Arc::new(OnceLock::new())).clone();
        call.finish(Outcome {
            entry: kept.map(|_| &make as _),
            is_error: false,
        });
        (
            value,
            encoded.and_then(|_| receipt.get().cloned().unwrap_or(Ok(false))),
        )
    }
}

fn encoded(value: &dyn Any) -> &Encoded {
    value
        .downcast_ref()
        .expect("a source's table holds encoded values")
}

pub(super) fn decode<V: Serialize + DeserializeOwned>(value: &dyn Any) -> Option<V> {
    codec::decode_item(encoded(value))
}

//! Which version of the source is served, and which keys it has.

use std::{collections::HashSet, sync::Arc};

use super::{CachedSource, CachedSourceBuilder, Format, Source};
use crate::{
    Error, ErrorKind,
    backend::{Tables, error},
    base::{
        cause::Cause,
        clock::{self, Time},
    },
    format::codec,
    persist::{self, Place},
};

/// The uid, the data version and whether the format is JSON.
pub(super) type SourceVersion = (String, u64, bool);

/// What the source said last, or else what the folder says.
pub(super) struct Known {
    pub(super) version: Arc<SourceVersion>,
    /// `None` if the source hasn't been in reach.
    pub(super) listed: Option<HashSet<String>>,
    listed_at: Time,
}

impl<S: Source> CachedSource<S> {
    pub(super) fn version(&self) -> Option<SourceVersion> {
        let CachedSourceBuilder { source, format, .. } = &self.settings;
        Some((
            source.uid()?,
            source.data_version(),
            *format == Format::Json,
        ))
    }

    /// What holds for the source's version, which is read now: no earlier than `read_at`.
    pub(super) fn in_reach(&self, read_at: Time, list_again: bool) -> Result<Arc<Known>, Error> {
        let away = || {
            error(
                ErrorKind::Store,
                "the source is out of reach: its uid is None",
            )
        };
        let live = self.version().ok_or_else(away)?;
        self.known(Some(live), read_at, list_again).ok_or_else(away)
    }

    /// What holds for the `live` version, or with none for the last that was seen.
    pub(super) fn known(
        &self,
        live: Option<SourceVersion>,
        read_at: Time,
        list_again: bool,
    ) -> Option<Arc<Known>> {
        let last = self.known.lock().clone();
        let listed_at = clock::now();
        let known = match (live, last) {
            (None, Some(last)) => return Some(last),
            (None, None) => {
                let (_, version, _) = self.stored().pop()?;
                (version.2 == (self.settings.format == Format::Json)).then_some(())?;
                Known {
                    version: Arc::new(version),
                    listed: None,
                    listed_at,
                }
            }
            (Some(live), last) => {
                let same = last.filter(|last| *last.version == live);
                let is_young = |it: &Known| it.listed.is_some() && self.is_young(it.listed_at);
                match &same {
                    Some(it) if !list_again && is_young(it) => return same,
                    Some(_) => {}
                    None => self.drop_all_but(&live, read_at),
                }
                let listed = Some(self.settings.source.keys().into_iter().collect());
                Known {
                    version: Arc::new(live),
                    listed,
                    listed_at,
                }
            }
        };
        Some(self.known.lock().insert(Arc::new(known)).clone())
    }

    fn is_young(&self, since: Time) -> bool {
        self.settings
            .max_age
            .is_none_or(|age| clock::now() < clock::after(since, age))
    }

    fn drop_all_but(&self, version: &SourceVersion, read_at: Time) {
        self.table.memory.sweep(|_| Some(Cause::VersionChanged));
        if let Some(version) = codec::identify(version).filter(|_| self.settings.store_on_get) {
            // Any get under a new freshness removes the old shard.
            let place = Place {
                freshness: codec::freshness(&[version]).into(),
                ..Place::new(vec![0], read_at)
            };
            let _ = persist::get(&self.table, &place);
        }
    }

    /// Each valid record's key and version, and whether it is within `max_age`.
    pub(super) fn stored(&self) -> Vec<(String, SourceVersion, bool)> {
        let mut stored = Vec::new();
        self.table.log.catch_up_now();
        let scanned = self.table.log.backend().map(|backend| {
            backend.scan(Tables::Named(&self.table.name), &mut |at, record| {
                let fetched = persist::examine(&self.table, &record)
                    .ok()
                    .filter(|it| it.invalidated.is_empty());
                stored.extend(fetched.and_then(|fetched| {
                    let version = codec::recover(&fetched.meta.reads.first()?.version)?;
                    let key = str::from_utf8(at.key)
                        .ok()
                        .filter(|key| !key.contains('\0'))?;
                    Some((key.to_owned(), version, self.is_young(fetched.meta.began)))
                }));
            })
        });
        if let Some(Err(error)) = scanned {
            self.table.note_fault(&error);
        }
        stored
    }
}

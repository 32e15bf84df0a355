//! Which edition of the source is served, and which keys it has.

use std::{collections::HashSet, sync::Arc};

use super::{CachedSource, CachedSourceBuilder, Format, Source};
use crate::{
    Error, ErrorKind,
    backend::{Tables, error},
    cause::Cause,
    clock::{self, Time},
    codec, persist,
};

/// The uid, the data version and whether the format is JSON.
pub(super) type Edition = (String, u64, bool);

/// What the source said last, or else what the folder says.
pub(super) struct Known {
    pub(super) edition: Arc<Edition>,
    /// `None` if the source hasn't been in reach.
    pub(super) listed: Option<HashSet<String>>,
    listed_at: Time,
}

impl<S: Source> CachedSource<S> {
    pub(super) fn edition(&self) -> Option<Edition> {
        let CachedSourceBuilder { source, format, .. } = &self.settings;
        Some((
            source.uid()?,
            source.data_version(),
            *format == Format::Json,
        ))
    }

    /// What holds for the source's edition, which is read now: no earlier than `read_at`.
    pub(super) fn in_reach(&self, read_at: Time, list_again: bool) -> Result<Arc<Known>, Error> {
        let away = || {
            error(
                ErrorKind::Store,
                "the source is out of reach: its uid is None",
            )
        };
        let live = self.edition().ok_or_else(away)?;
        self.known(Some(live), read_at, list_again).ok_or_else(away)
    }

    /// What holds for the `live` edition, or with none for the last that was seen.
    pub(super) fn known(
        &self,
        live: Option<Edition>,
        read_at: Time,
        list_again: bool,
    ) -> Option<Arc<Known>> {
        let last = self.known.lock().clone();
        let listed_at = clock::now();
        let known = match (live, last) {
            (None, Some(last)) => return Some(last),
            (None, None) => {
                let (_, edition, _) = self.stored().pop()?;
                (edition.2 == (self.settings.format == Format::Json)).then_some(())?;
                Known {
                    edition: Arc::new(edition),
                    listed: None,
                    listed_at,
                }
            }
            (Some(live), last) => {
                let same = last.filter(|last| *last.edition == live);
                let is_young = |it: &Known| it.listed.is_some() && self.is_young(it.listed_at);
                match &same {
                    Some(it) if !list_again && is_young(it) => return same,
                    Some(_) => {}
                    None => self.drop_all_but(&live, read_at),
                }
                let listed = Some(self.settings.source.keys().into_iter().collect());
                Known {
                    edition: Arc::new(live),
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

    fn drop_all_but(&self, edition: &Edition, read_at: Time) {
        self.table.memory.sweep(|_| Some(Cause::VersionChanged));
        if let Some(version) = codec::identify(edition).filter(|_| self.settings.store_on_get) {
            let (tenant, freshness) = (persist::NO_TENANT.into(), codec::freshness(&version));
            // Any get under a new freshness removes the old shard.
            let _ = persist::get(
                &self.table,
                &persist::Place {
                    tenant,
                    freshness,
                    read_at,
                    key: vec![0],
                },
            );
        }
    }

    /// Each valid record's key and edition, and whether it is within `max_age`.
    pub(super) fn stored(&self) -> Vec<(String, Edition, bool)> {
        let mut stored = Vec::new();
        self.table.link.catch_up_now();
        let scanned = self.table.link.backend().map(|backend| {
            backend.scan(Tables::Named(&self.table.name), &mut |at, mut record| {
                let fetched = persist::examine(&self.table, &mut record)
                    .ok()
                    .filter(|it| it.moved.is_empty());
                stored.extend(fetched.and_then(|fetched| {
                    let edition = codec::recover(&fetched.notes.readings.first()?.version)?;
                    let key = str::from_utf8(at.key)
                        .ok()
                        .filter(|key| !key.contains('\0'))?;
                    Some((key.to_owned(), edition, self.is_young(fetched.notes.began)))
                }));
            })
        });
        if let Some(Err(error)) = scanned {
            self.table.note_fault(&error);
        }
        stored
    }
}

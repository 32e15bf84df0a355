//! A run through every kind of write, with a record of what the store may say afterwards.

use std::{collections::BTreeMap, fs, io, path::Path, sync::Arc};

use cache_core::{
    Error,
    backend::{Address, Backend, Mark, Position, Tables},
};
use cache_disk::{
    DiskStore,
    system::{OpenFile, System},
};

use crate::plain::{Plain, at, files, now};

/// The real machine in the given boot, without the wait for the disk.
#[derive(Debug)]
pub(crate) struct Boot(pub(crate) u64);

impl System for Boot {
    fn boot(&self) -> Option<u64> {
        Some(self.0)
    }

    fn sync(&self, _: &OpenFile) -> io::Result<()> {
        Ok(())
    }

    fn sync_folder(&self, _: &Path) -> io::Result<()> {
        Ok(())
    }
}

/// A store so small that the workload makes it compact, evict and trim.
pub(crate) fn small_store(dir: &Path, system: Arc<dyn System>) -> DiskStore {
    let builder = DiskStore::builder(dir).max_size(2048).budget(64 << 10);
    builder.system(system).open().unwrap()
}

/// Empties a folder but for its signal, as a new one makes the first invalidation wait.
pub(crate) fn reset(dir: &Path) {
    let others = files(dir)
        .into_iter()
        .filter(|file| !file.ends_with(".vcache-signal"));
    others.for_each(|file| fs::remove_file(file).unwrap());
}

/// A tenant, a freshness and a key.
type Cell = (u8, u8, u8);

#[derive(Clone, Debug)]
pub(crate) enum Step {
    Set(Cell),
    Get(Cell),
    Remove(Cell),
    Invalidate(Vec<Mark>),
    Clear,
    Collect,
}

pub(crate) fn steps() -> Vec<Step> {
    use Step::{Clear, Collect, Get, Invalidate, Remove, Set};

    let mut steps = vec![Set((0, 0, 0)), Invalidate(vec![1, 2]), Set((0, 0, 0))];
    steps.extend((0..14).map(|key| Set((0, 0, key))));
    steps.extend([
        Set((0, 0, 13)),
        Remove((0, 0, 12)),
        Invalidate(vec![2, 3]),
        Collect,
    ]);
    steps.extend([Set((0, 1, 0)), Get((0, 2, 0)), Set((0, 0, 13)), Clear]);
    steps.extend((1..4).map(|batch| Invalidate(Vec::from_iter(batch * 100..batch * 100 + 90))));
    steps.extend((0..7).map(|tenant| Set((tenant, 0, 0))));
    steps.extend([
        Set((6, 0, 0)),
        Set((6, 0, 1)),
        Remove((6, 0, 1)),
        Invalidate(vec![1]),
    ]);
    steps
}

fn with_address<T>((tenant, freshness, key): Cell, call: impl FnOnce(Address<'_>) -> T) -> T {
    let [tenant, freshness, key] = &[tenant, freshness, key].map(|name| name.to_string());
    call(Address {
        tenant,
        freshness,
        ..at(key)
    })
}

#[derive(Clone, Debug, Default)]
pub(crate) struct History {
    /// For each cell, all values that were ever sent, and how many of the first are surely gone.
    values: BTreeMap<Cell, (Vec<String>, usize)>,
    pub(crate) invalidations: Vec<(Position, Vec<Mark>)>,
}

impl History {
    pub(crate) fn run(&mut self, store: &DiskStore, step: &Step) -> Result<(), Error> {
        match *step {
            Step::Set(cell) => {
                let (sent, gone) = self.values.entry(cell).or_default();
                let value = sent.push_mut(format!("{cell:?} {:0100}", now()));
                assert!(with_address(cell, |at| store.try_set(at, value))?);
                *gone = sent.len() - 1;
            }
            Step::Get(cell) => _ = with_address(cell, |at| store.get(&at))?,
            Step::Remove(cell) => {
                with_address(cell, |at| store.remove(&at))?;
                let (sent, gone) = self.values.entry(cell).or_default();
                *gone = sent.len();
            }
            Step::Invalidate(ref marks) => {
                let position = store.invalidate(None, marks)?.position;
                self.invalidations.push((position, marks.clone()));
            }
            Step::Clear => {
                store.clear(Tables::Named("users"))?;
                (self.values.values_mut()).for_each(|(sent, gone)| *gone = sent.len());
            }
            Step::Collect => _ = store.collect(None, &mut |_, _| ())?,
        }
        Ok(())
    }

    /// Each cell is a miss or has its latest value. Returns the number of hits.
    pub(crate) fn check_values(&self, store: &DiskStore) -> usize {
        self.check_cells(store, |(sent, gone)| &sent[*gone..])
    }

    /// Each cell is a miss or has a value that it once had.
    pub(crate) fn check_values_after_power_loss(&self, store: &DiskStore) -> usize {
        self.check_cells(store, |(sent, _)| sent)
    }

    fn check_cells(
        &self,
        store: &DiskStore,
        allowed: fn(&(Vec<String>, usize)) -> &[String],
    ) -> usize {
        let hits = self.values.iter().filter_map(|(cell, values)| {
            let found = with_address(*cell, |at| store.text(Address { read_at: 0, ..at }))?;
            assert!(allowed(values).contains(&found), "{cell:?} has {found}");
            Some(())
        });
        hits.count()
    }

    /// No invalidation is forgotten in silence. Returns whether the epoch is that of the last one.
    pub(crate) fn check_log(&self, store: &DiskStore, invalidations: usize) -> bool {
        let mut same_epoch = true;
        for (position, marks) in &self.invalidations[..invalidations] {
            let stamps = store.stamps(marks).unwrap();
            same_epoch = stamps.position.epoch == position.epoch;
            if same_epoch {
                let is_known = |latest: &u64| stamps.floor.max(*latest) >= position.sequence;
                assert!(stamps.position.sequence >= position.sequence);
                assert!(
                    stamps.latest.iter().all(is_known),
                    "{position:?} in {stamps:?}"
                );
            }
            let before = Position {
                sequence: position.sequence - 1,
                ..*position
            };
            if let Some(changed) = store.changes(Some(before)).unwrap().marks {
                assert!(marks.iter().all(|mark| changed.contains(mark)));
            }
        }
        same_epoch
    }

    /// The store takes writes where it took them before, and gives them back.
    pub(crate) fn check_recovery(&self, store: &DiskStore) {
        for cell in self.values.keys().take(3).chain(self.values.keys().last()) {
            with_address(*cell, |at| store.set(at, "again"));
            assert_eq!(with_address(*cell, |at| store.text(at)).unwrap(), "again");
        }
        let position = store.invalidate(None, &[1]).unwrap().position;
        let stamps = store.stamps(&[1]).unwrap();
        assert_eq!(
            (stamps.position, stamps.latest[0]),
            (position, position.sequence)
        );
    }
}

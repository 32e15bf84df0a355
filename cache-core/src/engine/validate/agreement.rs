//! The invariant checker for tests: memory is in order, and the shallow check agrees with the deep one.

use super::{Caller, Verdict, is_valid_shallow};
use crate::{
    base::{
        clock::Time,
        wait::{Wait, complete},
    },
    engine::OwnVersion,
    graph::{Entry, EntryHeader, SessionRead, VersionRead},
    session::{SessionKind, SessionRef, scope::Scope},
    table::{Table, janitor},
};

/// Checks every table, and names the first invariant that is broken. With `is_idle`, no cached call
/// is running, so no flight or pinned entry may be left.
#[doc(hidden)]
pub fn check_invariants(is_idle: bool) -> Result<(), String> {
    janitor::holders().iter().try_for_each(|holder| {
        let table = holder.table();
        check(table, is_idle).map_err(|fault| format!("{}: {fault}", table.label()))
    })
}

fn check(table: &Table, is_idle: bool) -> Result<(), &'static str> {
    table.memory.check(is_idle)?;
    if is_idle && !table.memory.lock().flights().is_empty() {
        return Err("a flight is left");
    }
    let mut outcome = Ok(());
    table.memory.sweep(|entry| {
        if !checks_agree(table, entry) {
            outcome = Err("the shallow check accepts an entry that the deep one rejects");
        }
        None
    });
    outcome
}

/// Asks both as a caller that has read the entry's own versions. The deep check comes first: what
/// it rejects stays invalid, so nothing that happens between the two can look like a fault.
fn checks_agree(table: &Table, entry: &Entry) -> bool {
    let (header, session) = (&entry.header, SessionRef::new(SessionKind::Implicit));
    let reads = header.own_reads(usize::MAX).map(|read| SessionRead {
        read: read.clone(),
        at: 0,
    });
    let reads = Vec::from_iter(reads);
    if reads.len() < header.version_items().len() {
        return true;
    }
    let mut caller = Caller::new(
        table,
        header.hash,
        (&session, 0),
        &reads,
        &Scope::default(),
        Wait::Block,
    );
    caller.may_wait = false;
    let deep = complete(super::entry(&caller, entry, None));
    matches!(deep, Verdict::Valid(_) | Verdict::MustWait)
        || !is_valid_shallow(table, header, &Vec::from_iter(&reads))
}

#[allow(private_interfaces)]
impl OwnVersion for SessionRead {
    fn gave(&self, old: &VersionRead) -> bool {
        self.read.same(old)
    }

    fn read_at(&self) -> Time {
        self.at
    }

    fn erased(&self) -> &dyn OwnVersion {
        self
    }

    fn session_read(&self, _: &SessionRef, _: Option<&EntryHeader>) -> Option<SessionRead> {
        Some(self.clone())
    }
}

//! Runs the body beside a hit, and reports a valid result that differs from what the body gives now.

use std::{sync::Arc, time::Duration};

use super::{
    Accepted, Answer, Call, Committed, Output, Run, Tags,
    validate::{self, Caller, Verdict},
};
use crate::{
    base::{cause::Cause, clock::NEVER, hashing, sync::Mutex},
    graph::{Entry, EntryHeader, ReadSet},
    revision,
    session::{
        SessionKind, SessionRef,
        scope::{Intent, Mode, Tier},
    },
    table::flights::FlightOutcome,
};

/// Audits within audits stop here, since a chain that was built in a loop would overflow the stack.
const MAX_NESTING: u8 = 32;
/// A writer changes its data first and invalidates afterwards. A difference counts only if the
/// result is still valid after this many pauses.
const PAUSES: u32 = 10;
const PAUSE: Duration = Duration::from_millis(30);

/// Whether this hit is one of the sample, and of a result that can be audited.
#[inline]
pub(super) fn picks(caller: &Caller<'_>, entry: &Entry) -> bool {
    let (share, header) = (caller.table.audit_share, &entry.header);
    share > 0.0
        && hashing::random_share() < f64::from(share)
        && header.deadline == NEVER
        && header.timers().is_none_or(|timers| timers.due_at == NEVER)
        && header
            .dependencies
            .as_ref()
            .is_none_or(|node| node.is_audited)
        && caller.mode.is_none_or(|mode| mode.audits < MAX_NESTING)
}

/// Whether two runs read different values from one slot. A file may have changed back since.
fn has_other_version(old: &EntryHeader, new: &EntryHeader) -> bool {
    let [old, new] = [old, new].map(|header| {
        let list = header
            .dependencies
            .as_ref()
            .and_then(|it| it.versions.as_ref());
        list.map(|list| list.reads()).unwrap_or_default()
    });
    let old: foldhash::HashMap<_, _> = old.iter().map(|read| (read.slot.hash, read)).collect();
    new.iter()
        .any(|new| old.get(&new.slot.hash).is_some_and(|old| !old.same(new)))
}

impl Call {
    #[inline]
    pub(super) fn takes_audit(&mut self, found: &Accepted) -> bool {
        let is_picked = self
            .progress
            .is_audited
            .take()
            .unwrap_or_else(|| picks(&self.caller(&[]), &found.entry));
        // Each key is audited once within an outermost call, or a recursion would take exponential time.
        if !is_picked || self.intent != Intent::Call || !self.frame.is_first_audit(self.hash) {
            return false;
        }
        self.table
            .counters
            .rare
            .audits_skipped
            .add(self.terms.compare.is_none().into());
        self.terms.compare.is_some()
    }

    pub(super) fn begin_audit(mut self: Box<Self>, found: Accepted, tier: Tier) -> Run {
        self.caller(&[]).count_hit(&found.entry.header, tier);
        self.end_flight(|| FlightOutcome::Result(found.entry.clone()));
        let mut mode = self.around.mode.as_deref().cloned().unwrap_or_default();
        mode.audits += 1;
        self.around.mode = Some(Arc::<Mode>::new(mode));
        (self.progress.is_audited, self.progress.old) = (Some(true), Some(found));
        let mut run = self.start();
        run.0.progress.timed_runs = None;
        run
    }

    pub(super) fn finish_audit(
        mut self: Box<Self>,
        mut reads: ReadSet,
        output: Output<'_>,
    ) -> Committed {
        let (Some(old), Some(compare)) = (self.progress.old.take(), self.terms.compare) else {
            return Committed::Own;
        };
        let is_same = match output {
            _ if reads.is_uncacheable => None,
            Output::Value {
                value,
                is_error: false,
                ..
            } => compare(old.entry.payload.value(), value),
            Output::Absent => Some(false),
            _ => None,
        };
        let counters = &self.table.counters.rare;
        if is_same.is_some() {
            &counters.audits
        } else {
            &counters.audits_skipped
        }
        .add(1);
        if is_same != Some(false) {
            return Committed::Other(self.answer(old, None));
        }
        let has_read_outdated = reads.is_stale;
        // Whatever the cause, the new answer is this session's alone.
        reads.is_stale = true;
        let value = match output {
            Output::Value { value, make, .. } => Some((value, make)),
            _ => None,
        };
        let header = self.header(&mut reads, value.map(|it| it.0), self.progress.began, None);
        let is_explained = has_read_outdated || has_other_version(&old.entry.header, &header);
        let new = value.map(|(_, make)| Accepted {
            entry: make(header, &*self.key),
            oldest_read: reads.oldest_read,
        });
        Committed::Later(Box::pin(async move {
            if !is_explained && self.stays_valid(&old.entry).await && self.condemn(&old.entry) {
                self.report_stale(&old.entry).await;
            }
            match new {
                Some(new) => Answer::Other(self.answer(new, None)),
                None => Answer::Absent,
            }
        }))
    }

    /// Whether nothing comes to explain the difference: no invalidation, and no new version.
    async fn stays_valid(&self, old: &Entry) -> bool {
        for pause in 0..=PAUSES {
            if pause > 0 {
                self.wait.sleep(PAUSE).await;
            }
            let session = SessionRef::new(SessionKind::Implicit);
            let caller = Caller {
                session: &session,
                versions: &[],
                ..self.caller(&[])
            };
            match validate::entry(&caller, old, None).await {
                Verdict::Valid(_) => {}
                verdict => {
                    let is_unproven = verdict.into_reason().cause == Cause::Unproven;
                    self.table
                        .counters
                        .rare
                        .audits_skipped
                        .add(is_unproven.into());
                    return false;
                }
            }
        }
        true
    }

    /// Marks the result invalid. Of all who have found it stale, only the first gets `true`.
    fn condemn(&self, old: &Entry) -> bool {
        static ONE_AT_A_TIME: Mutex<()> = Mutex::new(());
        let _turn = ONE_AT_A_TIME.lock();
        let was_valid = old.header.is_valid(&self.table.identity);
        old.header.validity.set_invalid();
        was_valid
    }

    async fn report_stale(&self, old: &Entry) {
        let (table, function) = (&*self.table, self.table.label());
        let explanation = self
            .explanation(Ok(Tier::Memory), Some(&old.header))
            .to_string();
        let depends_on = explanation
            .lines()
            .skip(1)
            .map(str::trim)
            .collect::<Vec<_>>()
            .join(", ");
        let depends_on = if depends_on.is_empty() {
            "nothing"
        } else {
            &depends_on
        };
        let key_tag = self.terms.stored.as_ref().and_then(|stored| stored.key_tag);
        let published = Tags::of_key(&table.identity, self.hash, key_tag)
            .publish(&table.log, self.wait)
            .await;
        let _ = published
            .result
            .inspect_err(|error| table.note_fault(error));
        table.counters.rare.audit_failures.add(1);
        tracing::error!(target: "versioned_cache", function, depends_on, "the audit found a stale answer");
        assert!(
            !revision::program().audit.panics,
            "the cached answer of `{function}` is stale: its body now gives another. It depends on: {depends_on}"
        );
    }
}

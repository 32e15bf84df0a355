//! The invariants of memory, for tests.

use super::{
    Memory, pin,
    queues::{Node, Queue},
};

impl<F> Memory<F> {
    /// The first invariant that is broken, if any. With `is_idle`, no call is running.
    pub(crate) fn check(&self, is_idle: bool) -> Result<(), &'static str> {
        let (writers, pin) = (self.writers.lock(), pin());
        let queues = &writers.policy.queues;
        let in_queue = |queue| {
            queues
                .iter()
                .filter(|&it| Queue::of(queues.header(it)) == Some(queue))
                .count()
        };
        let is_indexed = |it: Node| {
            self.index
                .find(&pin, queues.header(it).hash, |header| {
                    header == it.pointer()
                })
                .is_some()
        };
        let checks = [
            (
                Queue::ALL
                    .iter()
                    .all(|&it| in_queue(it) == queues.len_of(it)),
                "a queue has the wrong length",
            ),
            (
                queues
                    .iter()
                    .all(|it| queues.node_of(queues.header(it)) == Some(it)),
                "a queue's links disagree",
            ),
            (
                queues.iter().all(is_indexed),
                "an entry is missing from the index",
            ),
            (
                queues.iter().count() == writers.index.len(),
                "the index has the wrong length",
            ),
            (
                queues.iter().map(|it| queues.weight_of(it)).sum::<usize>() == queues.weight(),
                "the weights don't add up",
            ),
            (
                queues.len() <= self.bounds.entries,
                "there are more entries than the capacity",
            ),
            (
                queues.weight() <= self.bounds.bytes,
                "there are more bytes than the budget",
            ),
            (
                !is_idle || queues.len_of(Queue::Pinned) == 0,
                "an entry is still pinned",
            ),
        ];
        checks
            .into_iter()
            .try_for_each(|(holds, fault)| holds.then_some(()).ok_or(fault))
    }
}

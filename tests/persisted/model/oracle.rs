//! Which results may be served, and which must be, by the guarantees alone.

use std::collections::{HashMap, HashSet};

use super::{
    made::Made,
    world::{Action, Caller, Fault, Kind, Run, Trace, Value, World},
};

/// What a session holds.
struct Held {
    /// The world at its first call.
    began: World,
    /// Each slot's value, and the moment at which it was read.
    versions: HashMap<usize, (u64, u64)>,
    /// The answers that it may give again. They include those of calls that no trace shows.
    allowed: HashSet<Run>,
    /// For some nodes, the answer that it must give again.
    bound: HashMap<usize, Run>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Tier {
    Memory(usize),
    Store,
}

#[derive(Default)]
pub(super) struct Oracle {
    made: HashMap<Run, Made>,
    sessions: HashMap<Caller, Held>,
    /// The result that a tier is certain to have for a node.
    kept: HashMap<(Tier, usize), Run>,
    /// For each node, the last moment at which a version behind any of its results was read.
    latest_read: HashMap<usize, u64>,
}

/// The check of one action's trace.
struct Check<'a> {
    oracle: &'a mut Oracle,
    world: &'a World,
    caller: Caller,
    action: Action,
    held: Held,
    /// The bodies that are running, the innermost last.
    running: Vec<Made>,
}

impl Oracle {
    pub(super) fn restart(&mut self, process: usize) {
        self.sessions.retain(|caller, _| caller.process != process);
        self.kept
            .retain(|&(tier, _), _| tier != Tier::Memory(process));
    }

    /// Applies what `action` does before any call.
    pub(super) fn before(&mut self, world: &World, caller: Caller, action: Action) {
        let widened = match action {
            Action::Refresh(node) | Action::InvalidateKey(node) => Some(world.kind(node)),
            _ => None,
        };
        let mut held = self.sessions.get_mut(&caller);
        for (run, made) in &mut self.made {
            let is_reached = made.nodes.iter().any(|&node| world.reaches(action, node));
            let is_near = made.rests_on(world, |kind| Some(kind) == widened && !kind.persists())
                && (made.process != caller.process || made.rests_on(world, Kind::persists));
            made.invalidated |= is_reached;
            made.doubted |= is_near;
            // The first call with another client runs the body, to see where that client goes.
            made.doubted |=
                matches!(action, Action::Reconnect) && made.has_below(world, Kind::Remote);
            let may_reach_cutoff = !made.cutoffs.is_empty() && !matches!(action, Action::Call(..));
            if let Some(held) = held
                .as_mut()
                .filter(|_| is_reached || is_near || may_reach_cutoff)
            {
                held.bound.retain(|_, bound| bound != run);
                is_reached.then(|| held.allowed.remove(run));
            }
        }
        match action {
            Action::Evict(kind) => self.kept.retain(|&(tier, node), _| {
                tier != Tier::Memory(caller.process) || world.kind(node) != kind
            }),
            Action::Reconnect => self.sessions.retain(|it, _| it.process != caller.process),
            Action::Reset => _ = self.sessions.remove(&caller),
            _ => {}
        }
    }

    /// Checks all that the process did.
    pub(super) fn after(&mut self, world: &World, caller: Caller, action: Action, trace: &[Trace]) {
        let held = self.sessions.remove(&caller).unwrap_or_else(|| Held {
            began: world.clone(),
            versions: HashMap::new(),
            allowed: HashSet::new(),
            bound: HashMap::new(),
        });
        let mut check = Check {
            oracle: self,
            world,
            caller,
            action,
            held,
            running: Vec::new(),
        };
        // The test harness shows this if the test fails.
        println!("{} {caller:?} {action:?}: {trace:?}", world.moment);
        check.follow(trace);
        let held = check.held;
        if caller.session.is_some() {
            self.sessions.insert(caller, held);
        }
    }

    fn certain(&self, world: &World, tier: Tier, node: usize) -> Option<&Made> {
        let made = &self.made[self.kept.get(&(tier, node))?];
        let is_old = |slot: &usize| made.versions[slot] < world.versions[*slot];
        let in_old_shard = tier == Tier::Store
            && matches!(world.kind(node), Kind::Sharded | Kind::Remote)
            && world.slots(node).iter().any(is_old);
        (made.is_live(world) && !made.doubted && !in_old_shard).then_some(made)
    }
}

impl Check<'_> {
    fn follow(&mut self, trace: &[Trace]) {
        let world = self.world;
        for (at, &event) in trace.iter().enumerate() {
            match event {
                Trace::Read(slot) => {
                    let read = (world.versions[slot], world.moment);
                    let earlier = self.held.versions.insert(slot, read);
                    assert_eq!(earlier, None, "slot {slot} was read twice");
                }
                Trace::Began(node) => {
                    self.check_cause(node);
                    let read = |slot| self.held.versions[&slot].0;
                    self.running
                        .push(Made::new(world, self.caller.process, node, read));
                }
                Trace::Ended(value) => {
                    let made = self.running.pop().unwrap();
                    let is_answered = trace.get(at + 1) == Some(&Trace::Answered(made.node, value));
                    value.inspect(|&value| self.record(made, value, is_answered));
                }
                Trace::Answered(node, value) => {
                    let is_new = at > 0 && trace[at - 1] == Trace::Ended(value);
                    value.inspect(|&value| self.check_answer(node, value, is_new));
                    assert!(value.is_some() || self.action.fault().is_some());
                    match (self.running.last_mut(), value) {
                        (Some(body), Some(value)) => body.add(world, &self.oracle.made[&value.run]),
                        (Some(body), None) => body.is_partial = true,
                        (None, _) => assert!(is_new || matches!(self.action, Action::Call(..))),
                    }
                }
            }
        }
        // To check a result, the engine may have called any `cutoff` function.
        let made = self.oracle.made.iter();
        let seen = made.filter(|(_, it)| world.kind(it.node) == Kind::Cutoff && self.is_valid(it));
        let seen: Vec<_> = seen.map(|(&run, _)| run).collect();
        self.held.allowed.extend(seen);
    }

    /// Whether the session holds nothing from an earlier moment.
    fn is_fresh(&self) -> bool {
        self.held.began.moment == self.world.moment
    }

    /// Whether a result may be served to a session that doesn't hold it.
    fn is_valid(&self, made: &Made) -> bool {
        let is_seen = |(slot, old)| self.held.versions.get(slot).map(|it| &it.0) == Some(old);
        let is_given = |&cutoff: &(usize, u64)| {
            self.oracle.made.iter().any(|(run, it)| {
                (it.node, it.digest) == cutoff
                    && (self.held.allowed.contains(run) || self.is_valid(it))
            })
        };
        made.is_live(self.world)
            && made.content.is_none_or(|it| it >= self.held.began.content)
            && made.versions.iter().all(is_seen)
            && made.cutoffs.iter().all(is_given)
    }

    /// Whether the session's answer was for a slot that the node's own argument no longer chooses.
    fn has_moved(&self, node: usize) -> bool {
        self.held.began.slots(node) != self.world.slots(node)
    }

    /// No stale answer.
    fn check_answer(&mut self, node: usize, value: Value, is_new: bool) {
        let made = &self.oracle.made[&value.run];
        if self.is_fresh() && !(is_new && made.is_partial) {
            let right = self.world.recompute(node);
            assert_eq!(value.digest, right, "stale node {node}: {made:?}");
        }
        let bound = self.held.bound.get(&node).filter(|_| !self.has_moved(node));
        assert!(
            bound.is_none_or(|&run| run == value.run),
            "the session's answer for node {node} changed"
        );
        if !is_new && self.held.allowed.contains(&value.run) {
            return;
        }
        assert!(is_new || self.is_valid(made), "stale node {node}: {made:?}");
        if self.caller.session.is_some() && !made.is_partial {
            self.held.allowed.insert(value.run);
            if !made.is_overtaken {
                self.held.bound.insert(node, value.run);
            }
        }
        if !made.cutoffs.is_empty() {
            self.oracle.latest_read.insert(node, self.world.moment);
        }
        // A result from the store may have displaced the one in memory.
        let place = (Tier::Memory(self.caller.process), node);
        if !is_new && self.oracle.kept.get(&place) != Some(&value.run) {
            self.oracle.kept.remove(&place);
        }
    }

    /// No needless run.
    fn check_cause(&self, node: usize) {
        let (world, fault) = (self.world, self.action.fault());
        let is_bound = self.held.bound.contains_key(&node) && !self.has_moved(node);
        assert!(!is_bound, "node {node} ran although its session held it");
        let mut nodes = self.running.iter().map(|it| it.node).chain([node]);
        let may_be_refresh = nodes.any(|it| world.kind(it) == Kind::Refreshed);
        for tier in [Tier::Memory(self.caller.process), Tier::Store] {
            let Some(made) = self.oracle.certain(world, tier, node) else {
                continue;
            };
            let version = |slot| {
                self.held
                    .versions
                    .get(&slot)
                    .map_or(world.versions[slot], |it| it.0)
            };
            let is_same = |&(cutoff, digest): &_| {
                self.is_fresh() && fault.is_none() && world.recompute(cutoff) == digest
            };
            let is_current = made.versions.iter().all(|(&slot, &it)| it == version(slot))
                && made.cutoffs.iter().all(is_same)
                && made
                    .content
                    .is_none_or(|it| it == world.content && it == self.held.began.content)
                && !(may_be_refresh && made.due <= world.hour);
            let needs_client = made.has_below(world, Kind::Remote);
            // A record is not enough to read these versions.
            let needs_memory =
                needs_client || made.has_below(world, Kind::Versioned) || !made.cutoffs.is_empty();
            let is_unprovable = tier == Tier::Store && needs_memory
                || needs_client && fault == Some(Fault::VersionError);
            assert!(
                !is_current || is_unprovable,
                "node {node} ran despite {made:?} in {tier:?}"
            );
        }
    }

    /// A refresh takes the dependents of the result that it replaces.
    fn replace(&mut self, node: usize, is_sure: bool) {
        let (world, memory) = (self.world, Tier::Memory(self.caller.process));
        let is_due = |it: &Made| it.node == node && it.is_live(world) && it.due <= world.hour;
        if !self.oracle.made.values().any(is_due) {
            return;
        }
        for body in &mut self.running {
            body.is_overtaken |= body.nodes.contains(&node) || !body.cutoffs.is_empty();
        }
        let old = self.oracle.certain(world, memory, node);
        let is_sure = is_sure
            && old.is_some_and(|it| is_due(it) && self.is_valid(it) && it.cutoffs.is_empty());
        for (run, made) in &mut self.oracle.made {
            let is_above = made.node != node && made.nodes.contains(&node);
            made.invalidated |= is_above && is_sure;
            made.doubted |= made.nodes.contains(&node);
            if made.nodes.contains(&node) || !made.cutoffs.is_empty() {
                self.held.bound.retain(|_, bound| bound != run);
            }
        }
    }

    fn record(&mut self, mut made: Made, value: Value, is_answered: bool) {
        let (world, node) = (self.world, made.node);
        made.digest = value.digest;
        if made.is_partial {
            self.oracle.made.insert(value.run, made);
            return;
        }
        if world.kind(node) == Kind::Refreshed {
            self.replace(node, is_answered && self.is_fresh());
        }
        if !is_answered {
            self.held.allowed.insert(value.run);
        }
        let mut reads: Vec<_> = made
            .versions
            .keys()
            .map(|slot| self.held.versions[slot].1)
            .collect();
        // The file and what lies below a `cutoff` function were read at some time in the session.
        if !made.cutoffs.is_empty() || made.content.is_some() {
            reads.extend([self.held.began.moment, world.moment]);
        }
        let is_sure = !made.is_overtaken
            && (made.cutoffs.is_empty() || self.is_fresh())
            && (is_answered || !world.kind(node).persists());
        let latest = self.oracle.latest_read.entry(node).or_default();
        let is_latest = reads.iter().all(|moment| moment > latest);
        *latest = reads.into_iter().fold(*latest, u64::max);

        let store = (world.setup.has_store && world.kind(node).persists()).then_some(Tier::Store);
        for tier in store.into_iter().chain([Tier::Memory(self.caller.process)]) {
            let is_later = |other: &Made| {
                let mut versions = made.versions.iter();
                versions.any(|(slot, own)| other.versions.get(slot) > Some(own))
            };
            let old = self.oracle.certain(world, tier, node);
            if made.invalidated || old.is_some_and(is_later) {
                continue;
            }
            // Between sessions that overlap, either result may stay.
            match is_latest && is_sure {
                true => self.oracle.kept.insert((tier, node), value.run),
                false => self.oracle.kept.remove(&(tier, node)),
            };
        }
        self.oracle.made.insert(value.run, made);
    }
}

//! Which results may be served, and which must be, by the guarantees alone.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use super::world::{Action, Caller, GLOBAL, Kind, Trace, Value, World};

type Run = (u64, usize);

/// A result, and all that it rests on.
#[derive(Debug)]
struct Made {
    process: usize,
    /// Its own node, and those below.
    nodes: BTreeSet<usize>,
    versions: BTreeMap<usize, u64>,
    /// The hour at which it expires.
    deadline: u64,
    invalidated: bool,
    /// An invalidation that may take more than it names has come near it.
    doubted: bool,
}

#[derive(Default)]
struct Held {
    /// Each slot's value, and the moment at which it was read.
    versions: HashMap<usize, (u64, u64)>,
    /// Each node's answer, and whether the session is bound to give it again.
    answers: HashMap<usize, (Run, bool)>,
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

impl Made {
    fn rests_on(&self, world: &World, test: impl Fn(Kind) -> bool) -> bool {
        self.nodes.iter().any(|&node| test(world.graph[node].kind))
    }

    fn is_live(&self, world: &World) -> bool {
        !self.invalidated && world.hour < self.deadline
    }
}

impl Oracle {
    pub(super) fn restart(&mut self, process: usize) {
        self.sessions.retain(|caller, _| caller.process != process);
        self.kept
            .retain(|&(tier, _), _| tier != Tier::Memory(process));
    }

    /// Applies what `action` does before any call.
    pub(super) fn before(&mut self, world: &World, caller: Caller, action: Action) {
        let mut held = self.sessions.remove(&caller).unwrap_or_default();
        let widened = match action {
            Action::Refresh(node) | Action::InvalidateKey(node) => Some(world.graph[node].kind),
            _ => None,
        };
        for (run, made) in &mut self.made {
            if made.nodes.iter().any(|&node| world.reaches(action, node)) {
                made.invalidated = true;
                held.answers.retain(|_, answer| answer.0 != *run);
            } else if made.rests_on(world, |kind| Some(kind) == widened && !kind.persists())
                && (made.process != caller.process || made.rests_on(world, Kind::persists))
            {
                made.doubted = true;
                held.answers
                    .values_mut()
                    .for_each(|answer| answer.1 &= answer.0 != *run);
            }
        }
        if let Action::Evict(kind) = action {
            let memory = Tier::Memory(caller.process);
            self.kept
                .retain(|&(tier, node), _| tier != memory || world.graph[node].kind != kind);
        }
        if caller.session.is_some() && !matches!(action, Action::Reset) {
            self.sessions.insert(caller, held);
        }
    }

    /// Checks all that the process did.
    pub(super) fn after(
        &mut self,
        world: &World,
        caller: Caller,
        action: Action,
        trace: Vec<Trace>,
    ) {
        let mut held = self.sessions.remove(&caller).unwrap_or_default();
        let mut running: Vec<Vec<Run>> = Vec::new();
        let mut just_made = None;
        for event in trace {
            match event {
                Trace::Read(slot) => {
                    let earlier = held
                        .versions
                        .insert(slot, (world.versions[slot], world.moment));
                    assert_eq!(earlier, None, "slot {slot} was read twice");
                }
                Trace::Began(node) => {
                    self.check_cause(world, caller, &held, node);
                    running.push(Vec::new());
                }
                Trace::Ended(node, value) => {
                    let children = running.pop().unwrap();
                    self.record(world, caller, &held, node, value.run, &children);
                    just_made = Some(value.run);
                }
                Trace::Answered(node, value) => {
                    let is_new = just_made
                        .take()
                        .inspect(|&run| assert_eq!(run, value.run))
                        .is_some();
                    assert!(is_new || !running.is_empty() || matches!(action, Action::Call(_)));
                    self.check_answer(world, caller, &mut held, node, value, is_new);
                    running
                        .last_mut()
                        .into_iter()
                        .for_each(|children| children.push(value.run));
                }
            }
        }
        if caller.session.is_some() {
            self.sessions.insert(caller, held);
        }
    }

    /// No stale answer.
    fn check_answer(
        &mut self,
        world: &World,
        caller: Caller,
        held: &mut Held,
        node: usize,
        value: Value,
        is_new: bool,
    ) {
        let made = &self.made[&value.run];
        if caller.session.is_none() {
            assert_eq!(
                value.digest,
                world.recompute(node),
                "stale node {node}: {made:?}"
            );
        }
        match held.answers.get(&node) {
            Some(&(run, _)) if run == value.run => return,
            Some(&(_, bound)) => assert!(!bound, "the session's answer for node {node} changed"),
            None => {}
        }
        let is_seen =
            |(slot, version): (_, &u64)| held.versions.get(slot).is_some_and(|it| it.0 == *version);
        assert!(
            made.versions.iter().all(is_seen),
            "node {node} of another version: {made:?}"
        );
        assert!(is_new || made.is_live(world), "stale node {node}: {made:?}");
        if caller.session.is_some() {
            held.answers.insert(node, (value.run, true));
        }
        // A result from the store may have displaced the one in memory.
        let place = (Tier::Memory(caller.process), node);
        if !is_new && self.kept.get(&place) != Some(&value.run) {
            self.kept.remove(&place);
        }
    }

    /// No needless run.
    fn check_cause(&self, world: &World, caller: Caller, held: &Held, node: usize) {
        let bound = held.answers.get(&node).is_some_and(|answer| answer.1);
        assert!(!bound, "node {node} ran although its session held it");
        for tier in [Tier::Memory(caller.process), Tier::Store] {
            let Some(made) = self.certain(world, tier, node) else {
                continue;
            };
            let version = |slot: usize| {
                held.versions
                    .get(&slot)
                    .map_or(world.versions[slot], |it| it.0)
            };
            let is_current = made.versions.iter().all(|(&slot, &it)| it == version(slot));
            // Such a function's slots can't be made from a record.
            let is_provable =
                tier != Tier::Store || !made.rests_on(world, |it| it == Kind::Versioned);
            assert!(
                !(is_current && is_provable),
                "node {node} ran despite {made:?} in {tier:?}"
            );
        }
    }

    fn certain(&self, world: &World, tier: Tier, node: usize) -> Option<&Made> {
        let made = &self.made[self.kept.get(&(tier, node))?];
        let in_old_shard = tier == Tier::Store
            && world.graph[node].kind == Kind::Sharded
            && made.versions[&GLOBAL] < world.versions[GLOBAL];
        (made.is_live(world) && !made.doubted && !in_old_shard).then_some(made)
    }

    fn record(
        &mut self,
        world: &World,
        caller: Caller,
        held: &Held,
        node: usize,
        run: Run,
        children: &[Run],
    ) {
        let mut made = Made {
            process: caller.process,
            nodes: [node].into(),
            versions: world
                .slot(node)
                .map(|slot| (slot, held.versions[&slot].0))
                .into_iter()
                .collect(),
            deadline: world.graph[node]
                .hours
                .map_or(u64::MAX, |hours| world.hour + hours),
            invalidated: false,
            doubted: false,
        };
        for child in children.iter().map(|run| &self.made[run]) {
            made.nodes.extend(&child.nodes);
            made.versions.extend(&child.versions);
            made.deadline = made.deadline.min(child.deadline);
            made.invalidated |= child.invalidated;
            made.doubted |= child.doubted;
        }
        let reads = || made.versions.keys().map(|slot| held.versions[slot].1);
        let latest = self.latest_read.entry(node).or_default();
        let is_latest = reads().all(|moment| moment > *latest);
        *latest = reads().fold(*latest, u64::max);

        let store = world.graph[node].kind.persists().then_some(Tier::Store);
        for tier in store.into_iter().chain([Tier::Memory(caller.process)]) {
            let is_later = |other: &Made| {
                made.versions
                    .iter()
                    .any(|(slot, own)| other.versions.get(slot) > Some(own))
            };
            if !made.is_live(world) || self.certain(world, tier, node).is_some_and(is_later) {
                continue;
            }
            // Between sessions that overlap, either result may stay.
            match is_latest {
                true => self.kept.insert((tier, node), run),
                false => self.kept.remove(&(tier, node)),
            };
        }
        self.made.insert(run, made);
    }
}

//! Random graphs and histories on real processes, checked against a model on both sides: no answer
//! is stale, and no body runs without a cause.
//!
//! `PROPTEST_CASES` and `PROPTEST_RNG_SEED` make it look further.

mod file;
mod functions;
mod made;
mod oracle;
mod program;
mod world;

use proptest::{collection::vec, option, prelude::*, sample::select, test_runner::RngSeed};

use self::{
    file::{EDITS, Edit},
    oracle::Oracle,
    world::{Action, CHOSEN, Caller, Fault, KINDS, NODES, Node, PATHS, Setup, World},
};
use crate::process::Machine;

const PROCESSES: usize = 2;
const SESSIONS: usize = 2;

#[derive(Clone, Debug)]
enum Event {
    Act(Caller, Action),
    NewVersion(usize),
    /// Changes what the computed argument of a version gives.
    NewChoice,
    Edit(Edit),
    NextHour,
    Restart(usize),
}

fn setups() -> impl Strategy<Value = Setup> {
    let flags = [0.7, 0.6, 0.3].map(prop::bool::weighted);
    flags.prop_map(|[has_store, is_async, passes_clients]| Setup {
        has_store,
        is_async,
        passes_clients,
    })
}

fn graphs() -> impl Strategy<Value = Vec<Node>> {
    let node = |number: usize| {
        let children = vec(
            (0..number.max(1), prop::bool::weighted(0.3)),
            0..=number.min(3),
        );
        let (path, hours) = (option::of(0..PATHS.len()), option::weighted(0.2, 1..4_u64));
        (select(KINDS), children, path, hours).prop_map(|(kind, children, path, hours)| Node {
            kind,
            children,
            path,
            hours,
        })
    };
    (0..NODES).map(node).collect::<Vec<_>>()
}

fn events() -> impl Strategy<Value = Event> {
    let callers = (0..PROCESSES, option::of(0..SESSIONS))
        .prop_map(|(process, session)| Caller { process, session });
    let faults = prop_oneof![
        2 => (0..NODES).prop_map(Fault::Error),
        1 => Just(Fault::VersionError),
        4 => (0..NODES, 1..12_usize).prop_map(|(node, polls)| Fault::Dropped(node, polls)),
    ];
    let actions = prop_oneof![
        30 => (0..NODES, option::weighted(0.3, faults)).prop_map(|(node, it)| Action::Call(node, it)),
        1 => (0..NODES).prop_map(Action::Refresh),
        1 => (0..NODES).prop_map(Action::InvalidateKey),
        2 => (0..PATHS.len()).prop_map(Action::InvalidatePath),
        1 => select(KINDS).prop_map(Action::Clear),
        1 => select(KINDS).prop_map(Action::Evict),
        1 => Just(Action::Reconnect),
        3 => Just(Action::Reset),
    ];
    prop_oneof![
        40 => (callers, actions).prop_map(|(caller, action)| Event::Act(caller, action)),
        4 => (0..=CHOSEN).prop_map(Event::NewVersion),
        1 => Just(Event::NewChoice),
        2 => select(EDITS).prop_map(Event::Edit),
        1 => Just(Event::NextHour),
        1 => (0..PROCESSES).prop_map(Event::Restart),
    ]
}

fn config() -> ProptestConfig {
    let mut config = ProptestConfig::default();
    if std::env::var_os("PROPTEST_CASES").is_none() {
        config.cases = 80;
    }
    if config.rng_seed == RngSeed::Random {
        config.rng_seed = RngSeed::Fixed(1);
    }
    config.failure_persistence = None;
    config
}

fn check(mut world: World, events: Vec<Event>) {
    let (machine, mut oracle) = (Machine::new(), Oracle::default());
    // With no store, an invalidation can't reach another process.
    let count = if world.setup.has_store { PROCESSES } else { 1 };
    let start = || match count {
        1 => machine.start_without_store(&[]),
        _ => machine.start(),
    };
    let mut processes: Vec<_> = (0..count).map(|_| start()).collect();
    Edit::Relink.apply(&machine, &mut world);
    for event in events {
        world.moment += 1;
        match event {
            Event::Act(mut caller, action) => {
                caller.process %= count;
                world.change_data(action);
                oracle.before(&world, caller, action);
                let process = &mut processes[caller.process];
                let trace = program::perform(process, &world, caller.session, action);
                oracle.after(&world, caller, action, &trace);
            }
            Event::NewVersion(slot) => world.raise(slot),
            Event::NewChoice => world.choose_another_slot(),
            Event::Edit(edit) => edit.apply(&machine, &mut world),
            Event::NextHour => world.hour += 1,
            Event::Restart(process) => {
                processes[process % count] = start();
                oracle.restart(process % count);
            }
        }
    }
    processes.iter_mut().for_each(|it| it.check_invariants());
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn no_answer_is_stale_and_no_run_is_needless(
        setup in setups(),
        graph in graphs(),
        events in vec(events(), 0..300),
    ) {
        check(World::new(setup, graph), events);
    }
}

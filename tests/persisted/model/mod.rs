//! Random graphs and histories on two real processes, checked against a model on both sides: no
//! answer is stale, and no body runs without a cause.
//!
//! `PROPTEST_CASES` and `PROPTEST_RNG_SEED` make it look further.

mod oracle;
mod program;
mod world;

use proptest::{collection::vec, option, prelude::*, sample::select, test_runner::RngSeed};

use self::{
    oracle::Oracle,
    world::{Action, Caller, KINDS, NODES, Node, PATHS, SLOTS, World},
};
use crate::process::Machine;

const PROCESSES: usize = 2;
const SESSIONS: usize = 2;

#[derive(Clone, Debug)]
enum Event {
    Act(Caller, Action),
    NewVersion(usize),
    NextHour,
    Restart(usize),
}

fn graphs() -> impl Strategy<Value = Vec<Node>> {
    let node = |number: usize| {
        let children = vec(
            (0..number.max(1), prop::bool::weighted(0.3)),
            0..=number.min(3),
        );
        let (path, hours) = (option::of(0..PATHS.len()), option::weighted(0.2, 1..3_u64));
        (select(&KINDS[..]), children, path, hours).prop_map(|(kind, children, path, hours)| Node {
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
    let actions = prop_oneof![
        30 => (0..NODES).prop_map(Action::Call),
        1 => (0..NODES).prop_map(Action::Refresh),
        1 => (0..NODES).prop_map(Action::InvalidateKey),
        2 => (0..PATHS.len()).prop_map(Action::InvalidatePath),
        1 => select(&KINDS[..]).prop_map(Action::Clear),
        1 => select(&KINDS[..]).prop_map(Action::Evict),
        3 => Just(Action::Reset),
    ];
    prop_oneof![
        40 => (callers, actions).prop_map(|(caller, action)| Event::Act(caller, action)),
        3 => (0..SLOTS).prop_map(Event::NewVersion),
        1 => Just(Event::NextHour),
        1 => (0..PROCESSES).prop_map(Event::Restart),
    ]
}

fn config() -> ProptestConfig {
    let mut config = ProptestConfig::default();
    if std::env::var_os("PROPTEST_CASES").is_none() {
        config.cases = 40;
    }
    if config.rng_seed == RngSeed::Random {
        config.rng_seed = RngSeed::Fixed(1);
    }
    config.failure_persistence = None;
    config
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn no_answer_is_stale_and_no_run_is_needless(graph in graphs(), events in vec(events(), 0..300)) {
        let machine = Machine::new();
        let mut processes = [(); PROCESSES].map(|()| machine.start());
        let (mut world, mut oracle) = (World::new(graph), Oracle::default());
        for event in events {
            world.moment += 1;
            match event {
                Event::Act(caller, action) => {
                    world.change_data(action);
                    oracle.before(&world, caller, action);
                    let process = &mut processes[caller.process];
                    let trace = program::perform(process, &world, caller.session, action);
                    oracle.after(&world, caller, action, trace);
                }
                Event::NewVersion(slot) => world.versions[slot] += 1,
                Event::NextHour => world.hour += 1,
                Event::Restart(process) => {
                    processes[process] = machine.start();
                    oracle.restart(process);
                }
            }
        }
    }
}

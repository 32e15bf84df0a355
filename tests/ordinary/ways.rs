//! Runs one program in each way that a user might: with and without a session, with no store, with
//! one, and with a restart before each request.

use std::env;

use versioned_cache::Session;

use crate::{
    probe::Runs,
    process::{Machine, Process, Step},
};

/// The runs of the body that a test is about.
pub(crate) static BODY: Runs = Runs::new();

#[derive(Clone, Copy, Debug, PartialEq)]
enum Tier {
    NoStore,
    Memory,
    Store,
}

/// Where a result is found while its data stays the same.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Served {
    Always,
    /// Its versions can't be read from a record.
    FromMemory,
    /// Its versions can't be read without running the body.
    Never,
}

/// In a child: does one request's work, in a new session if this way has sessions.
pub(crate) fn request<T>(work: impl FnOnce() -> T) -> T {
    match env::var("HAS_SESSIONS").as_deref() {
        Ok("true") => Session::new().run(work),
        _ => work(),
    }
}

/// A step that makes one request, and tells its answer and how often [`BODY`] ran.
macro_rules! call {
    ($call:expr) => {
        crate::process::step!(|_| {
            let answer: u64 = crate::ways::request(|| $call);
            format!("{answer} in {}", crate::ways::BODY.take())
        })
    };
}
pub(crate) use call;

fn start(machine: &Machine, tier: Tier, has_sessions: bool) -> Process {
    let sessions = ("HAS_SESSIONS", &*has_sessions.to_string());
    match tier {
        Tier::NoStore => machine.start_without_store(&[sessions]),
        _ => machine.start_with(&[sessions, ("VERSIONED_CACHE_DIR", "cache")]),
    }
}

/// Runs `step` in one process with no store, and in one with a store.
#[track_caller]
pub(crate) fn with_and_without_store(step: &'static Step) {
    in_memory(step, false);
}

/// The same, and again with a session for each [`request`].
#[track_caller]
pub(crate) fn in_one_process(step: &'static Step) {
    in_memory(step, false);
    in_memory(step, true);
}

#[track_caller]
fn in_memory(step: &'static Step, has_sessions: bool) {
    for tier in [Tier::NoStore, Tier::Memory] {
        println!("{tier:?}, sessions: {has_sessions}");
        let machine = Machine::new();
        let mut process = start(&machine, tier, has_sessions);
        process.run(step);
        process.check_invariants();
    }
}

/// Checks in every way that a [`call`] gives the sum of the machine's numbers in `data` as each is
/// raised in turn, and that nothing else makes its body run.
#[track_caller]
pub(crate) fn follows(data: &[&str], served: Served, call: &'static Step) {
    for tier in [Tier::NoStore, Tier::Memory, Tier::Store] {
        let is_served =
            served == Served::Always || served == Served::FromMemory && tier != Tier::Store;
        for has_sessions in [false, true] {
            let (machine, mut process) = (Machine::new(), None);
            let changes = [None].into_iter().chain(data.iter().map(Some));
            for (sum, changed) in changes.enumerate() {
                changed.inspect(|name| machine.set(name, 1));
                for runs in [1, u8::from(!is_served)] {
                    process.take_if(|_| tier == Tier::Store);
                    let process =
                        process.get_or_insert_with(|| start(&machine, tier, has_sessions));
                    assert_eq!(
                        process.ask(call, ""),
                        format!("{sum} in {runs}"),
                        "{tier:?}, sessions: {has_sessions}, changed: {changed:?}"
                    );
                    process.check_invariants();
                }
            }
        }
    }
}

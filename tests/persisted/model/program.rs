//! The cached program in each child, which does one action at a time and tells what happened.

use std::{
    cell::{Cell, RefCell},
    future::poll_fn,
    sync::{Arc, LazyLock, OnceLock},
    task::Poll,
};

use smol::future::{block_on, yield_now};
use versioned_cache::{Key, Session, depends_on, expire_in, invalidate, tracked};

use super::{
    SESSIONS, file,
    functions::{Answer, Use, blocking, yielding},
    world::{Action, Fault, Kind, NODES, PATHS, REMOTE, Trace, Value, World},
};
use crate::{
    clock::set_minutes_ahead,
    probe::MINUTE,
    process::{Process, step},
};

static OPEN: LazyLock<[Session; SESSIONS]> = LazyLock::new(Default::default);

thread_local! {
    static WORLD: RefCell<World> = RefCell::default();
    static TRACE: RefCell<Vec<Trace>> = RefCell::default();
    static FAULT: Cell<Option<Fault>> = const { Cell::new(None) };
    static CLIENT: RefCell<Client> = RefCell::default();
}

/// Once it has been replaced, it has what it answers from then on.
#[derive(Clone, Default)]
pub(super) struct Client(Arc<OnceLock<Result<u64, ()>>>);

impl Client {
    pub(super) async fn revision(&self) -> Result<u64, ()> {
        match self.0.get() {
            Some(&last) => last,
            None if FAULT.get() == Some(Fault::VersionError) => Err(()),
            None => Ok(revision(REMOTE).await),
        }
    }
}

pub(super) fn perform(
    process: &mut Process,
    world: &World,
    session: Option<usize>,
    action: Action,
) -> Vec<Trace> {
    let step = step!(|request| {
        let (world, session, action): (World, Option<usize>, Action) =
            serde_json::from_str(request).unwrap();
        set_minutes_ahead(60 * world.hour as i64);
        WORLD.set(world);
        FAULT.set(action.fault());
        match session.filter(|_| !matches!(action, Action::Evict(_))) {
            Some(number) => block_on(OPEN[number].scope(act(action))),
            None => block_on(act(action)),
        }
        serde_json::to_string(&TRACE.take()).unwrap()
    });
    let request = serde_json::to_string(&(world, session, action)).unwrap();
    serde_json::from_str(&process.ask(step, &request)).unwrap()
}

async fn act(action: Action) {
    let client = &CLIENT.with_borrow(Client::clone);
    match action {
        Action::Call(node, _) => _ = call(node, client).await,
        Action::Refresh(node) => {
            let answer = apply(Use::Refresh, kind(node), node, client).await;
            note(Trace::Answered(node, answer.and_then(Result::ok)));
        }
        Action::InvalidateKey(node) => _ = apply(Use::Invalidate, kind(node), node, client).await,
        Action::InvalidatePath(number) => invalidate(path(number)).unwrap(),
        Action::Clear(kind) => _ = apply(Use::Clear, kind, 0, client).await,
        Action::Evict(kind) => {
            let first = NODES * WORLD.with_borrow(|world| world.moment as usize);
            for filler in first..first + NODES {
                apply(Use::Call, kind, filler, client).await;
            }
            TRACE.take();
        }
        Action::Reconnect => {
            let frozen = |it: &World| it.setup.passes_clients.then_some(it.versions[REMOTE]);
            let last = WORLD.with_borrow(frozen).ok_or(());
            CLIENT.take().0.set(last).unwrap();
            OPEN.iter().for_each(Session::reset);
        }
        Action::Reset => Session::reset_current(),
    }
}

async fn apply(wanted: Use, kind: Kind, node: usize, client: &Client) -> Option<Answer> {
    match is_async() {
        true => Box::pin(yielding::apply(wanted, kind, node, client)).await,
        false => blocking::apply(wanted, kind, node, client).await,
    }
}

/// The node's digest, or 0 if the call gives no answer.
async fn call(node: usize, client: &Client) -> u64 {
    let mut polls = match FAULT.get() {
        Some(Fault::Dropped(dropped, polls)) if dropped == node => 0..polls,
        _ => 0..usize::MAX,
    };
    let mut future = Box::pin(apply(Use::Call, kind(node), node, client));
    // It is dropped once it has been woken, so that no work of the store is left for a later action.
    let answer = poll_fn(move |cx| match polls.next() {
        Some(_) => future.as_mut().poll(cx),
        None => Poll::Ready(None),
    });
    let value = answer.await.and_then(Result::ok);
    note(Trace::Answered(node, value));
    value.map_or(0, |value| value.digest)
}

/// Notes how a body has ended, also if it is dropped.
struct Ending(Option<Value>);

impl Drop for Ending {
    fn drop(&mut self) {
        note(Trace::Ended(self.0));
    }
}

pub(super) async fn body(node: usize, passed: Option<&Client>) -> Answer {
    let world = WORLD.with_borrow(World::clone);
    let run = (world.moment, TRACE.with_borrow(Vec::len));
    let Some(terms) = world.graph.get(node) else {
        return Ok(Value { run, digest: 0 });
    };
    note(Trace::Began(node));
    let mut ending = Ending(None);
    if terms.kind == Kind::Tracked {
        let text = tracked::read_to_string(file::LINK).unwrap();
        assert_eq!(text.parse(), Ok(world.content));
    }
    let (present, mut below) = (CLIENT.with_borrow(Client::clone), Vec::new());
    for callee in world.callees(node) {
        below.push(call(callee, passed.unwrap_or(&present)).await);
    }
    pause().await;
    terms.path.map(path).into_iter().for_each(depends_on);
    // Half an hour short, so that the time a test takes doesn't matter.
    terms
        .hours
        .inspect(|&hours| expire_in(MINUTE * (60 * hours as u32 - 30)));
    let digest = world.digest(node, &below);
    ending.0 = (FAULT.get() != Some(Fault::Error(node))).then_some(Value { run, digest });
    ending.0.ok_or(())
}

pub(super) async fn revision(slot: usize) -> u64 {
    pause().await;
    note(Trace::Read(slot));
    WORLD.with_borrow(|world| world.versions[slot])
}

pub(super) fn chosen_slot() -> usize {
    WORLD.with_borrow(World::chosen_slot)
}

async fn pause() {
    if is_async() {
        yield_now().await;
    }
}

fn is_async() -> bool {
    WORLD.with_borrow(|world| world.setup.is_async)
}

fn note(trace: Trace) {
    TRACE.with_borrow_mut(|all| all.push(trace));
}

fn kind(node: usize) -> Kind {
    WORLD.with_borrow(|world| world.kind(node))
}

fn path(number: usize) -> Key {
    PATHS[number].iter().collect()
}

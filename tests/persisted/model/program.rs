//! The cached program in each child, which does one action at a time and tells what happened.

use std::{cell::RefCell, sync::LazyLock};

use versioned_cache::{Key, Session, depends_on, expire_in, invalidate, versioned_cache};

use super::{
    SESSIONS,
    world::{Action, GLOBAL, Kind, NODES, PATHS, Trace, Value, World},
};
use crate::{
    clock::set_minutes_ahead,
    probe::MINUTE,
    process::{Process, step},
};

thread_local! {
    static WORLD: RefCell<World> = RefCell::default();
    static TRACE: RefCell<Vec<Trace>> = RefCell::default();
}

pub(super) fn perform(
    process: &mut Process,
    world: &World,
    session: Option<usize>,
    action: Action,
) -> Vec<Trace> {
    static OPEN: LazyLock<[Session; SESSIONS]> = LazyLock::new(Default::default);
    let step = step!(|request| {
        let (world, session, action): (World, Option<usize>, _) =
            serde_json::from_str(request).unwrap();
        set_minutes_ahead(60 * world.hour as i64);
        WORLD.set(world);
        match session {
            Some(number) if !matches!(action, Action::Evict(_)) => OPEN[number].run(|| act(action)),
            _ => act(action),
        }
        serde_json::to_string(&TRACE.take()).unwrap()
    });
    let request = serde_json::to_string(&(world, session, action)).unwrap();
    serde_json::from_str(&process.ask(step, &request)).unwrap()
}

/// Evaluates `$code` with `$function` as the name of the cached function of a kind.
macro_rules! with_function {
    ($kind:expr, $function:ident => $code:expr) => {
        with_function!($kind, $function, $code, Plain plain, Versioned versioned, Stored stored,
            StoredVersioned stored_versioned, Sharded sharded)
    };
    ($kind:expr, $function:ident, $code:expr, $($variant:ident $name:ident),*) => {
        match $kind {
            $(Kind::$variant => {
                use $name as $function;
                $code
            })*
        }
    };
}

fn act(action: Action) {
    match action {
        Action::Call(node) => _ = call(node),
        Action::Refresh(node) => {
            note(Trace::Answered(
                node,
                with_function!(kind(node), f => f::refresh(node)),
            ));
        }
        Action::InvalidateKey(node) => {
            with_function!(kind(node), f => f::invalidate(node)).unwrap()
        }
        Action::InvalidatePath(number) => invalidate(path(number)).unwrap(),
        Action::Clear(kind) => with_function!(kind, f => f::clear()).unwrap(),
        Action::Evict(kind) => {
            let first = NODES * WORLD.with_borrow(|world| world.moment as usize);
            (first..first + NODES).for_each(|filler| _ = with_function!(kind, f => f(filler)));
            TRACE.take();
        }
        Action::Reset => Session::current().iter().for_each(Session::reset),
    }
}

fn call(node: usize) -> u64 {
    let value = with_function!(kind(node), f => f(node));
    note(Trace::Answered(node, value));
    value.digest
}

fn body(node: usize) -> Value {
    WORLD.with_borrow(|world| {
        let run = (world.moment, TRACE.with_borrow(Vec::len));
        let Some(terms) = world.graph.get(node) else {
            return Value { run, digest: 0 };
        };
        note(Trace::Began(node));
        let value = Value {
            run,
            digest: world.compute(node, call),
        };
        terms.path.map(path).into_iter().for_each(depends_on);
        // Half an hour short, so that the time a test takes doesn't matter.
        terms
            .hours
            .inspect(|&hours| expire_in(MINUTE * (60 * hours as u32 - 30)));
        note(Trace::Ended(node, value));
        value
    })
}

fn note(trace: Trace) {
    TRACE.with_borrow_mut(|all| all.push(trace));
}

fn kind(node: usize) -> Kind {
    WORLD.with_borrow(|world| world.graph[node].kind)
}

fn path(number: usize) -> Key {
    PATHS[number].iter().collect()
}

fn revision(slot: usize) -> u64 {
    note(Trace::Read(slot));
    WORLD.with_borrow(|world| world.versions[slot])
}

fn global_revision() -> u64 {
    revision(GLOBAL)
}

#[versioned_cache(capacity = NODES, policy = lru, helpers)]
fn plain(node: usize) -> Value {
    body(node)
}

#[versioned_cache(version = revision(node % 2), capacity = NODES, policy = lru, helpers)]
fn versioned(node: usize) -> Value {
    body(node)
}

#[versioned_cache(persist, capacity = NODES, policy = lru, helpers)]
fn stored(node: usize) -> Value {
    body(node)
}

#[versioned_cache(persist, version = revision(node % 2), capacity = NODES, policy = lru, helpers)]
fn stored_versioned(node: usize) -> Value {
    body(node)
}

#[versioned_cache(persist, version = global_revision, capacity = NODES, policy = lru, helpers)]
fn sharded(node: usize) -> Value {
    body(node)
}

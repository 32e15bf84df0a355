//! Early cut-off in a tree of 111,111 results, beside `salsa`.
//!
//! Each leaf gives the tens of its input, and each node the sum of its ten children. So an edit of
//! the last digit is cut off one level up, and an edit of the tens reaches the root.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use salsa::Setter;
use versioned_cache::{depends_on, invalidate, versioned_cache};

use crate::harness::{
    case::{
        Case, OURS, Outcome, Row,
        Unit::{Count, Nanoseconds},
    },
    timing::{contender, race, time},
};

pub(super) const CASE: Case = Case {
    name: "graph-cutoff",
    title: "Early cut-off in a graph of 111,111 results",
    run: |_| run(),
};

const LEAVES: usize = 100_000;
const FIRST_LEAF: usize = LEAVES / 9;
const EDITS: usize = 21;

static INPUTS: [AtomicU64; LEAVES] = [const { AtomicU64::new(0) }; LEAVES];
static RUNS: AtomicU64 = AtomicU64::new(0);

fn body(node: usize, input: impl Fn(usize) -> u64, call: impl Fn(usize) -> u64) -> u64 {
    RUNS.fetch_add(1, Relaxed);
    match node.checked_sub(FIRST_LEAF) {
        Some(leaf) => input(leaf) / 10,
        None => (1..=10).map(|child| call(10 * node + child)).sum(),
    }
}

#[versioned_cache(cutoff, capacity = unbounded)]
fn ours(node: usize) -> u64 {
    let input = |leaf: usize| {
        depends_on(("input", leaf));
        INPUTS[leaf].load(Relaxed)
    };
    body(node, input, ours)
}

#[salsa::input]
struct Input {
    #[returns(copy)]
    value: u64,
}

#[salsa::input]
struct Inputs {
    #[returns(ref)]
    all: Vec<Input>,
}

#[salsa::tracked(returns(copy))]
fn tracked(db: &dyn salsa::Database, inputs: Inputs, node: usize) -> u64 {
    let input = |leaf: usize| inputs.all(db)[leaf].value(db);
    body(node, input, |node| tracked(db, inputs, node))
}

/// A contender, which adds an amount to a leaf's input and gives the root.
struct Graph {
    edit: Box<dyn FnMut(usize, u64) -> u64>,
    leaves: std::vec::IntoIter<u64>,
    root: u64,
    runs: u64,
}

impl Graph {
    fn new(mut edit: impl FnMut(usize, u64) -> u64 + 'static) -> Self {
        assert_eq!(edit(0, 0), 0);
        Self {
            edit: Box::new(edit),
            leaves: crate::harness::timing::shuffled(LEAVES, 1).into_iter(),
            root: 0,
            runs: 0,
        }
    }

    fn time_edit(&mut self, amount: u64) -> f64 {
        let leaf = self
            .leaves
            .next()
            .expect("there are more leaves than edits");
        self.root += amount / 10;
        RUNS.store(0, Relaxed);
        let time = time(|| assert_eq!((self.edit)(leaf as usize, amount), self.root));
        self.runs = self.runs.max(RUNS.load(Relaxed));
        time
    }
}

fn run() -> Outcome {
    let mut own = Graph::new(|leaf, amount| {
        INPUTS[leaf].fetch_add(amount, Relaxed);
        invalidate(("input", leaf)).expect("there is no store to fail");
        ours(0)
    });
    let mut db = salsa::DatabaseImpl::new();
    let inputs = Inputs::new(&db, (0..LEAVES).map(|_| Input::new(&db, 0)).collect());
    let mut peer = Graph::new(move |leaf, amount| {
        let input = inputs.all(&db)[leaf];
        let value = input.value(&db) + amount;
        input.set_value(&mut db).to(value);
        tracked(&db, inputs, 0)
    });
    let mut rows = |edit: &str, amount| {
        let contenders = vec![
            contender(OURS, || own.time_edit(amount)),
            contender("salsa", || peer.time_edit(amount)),
        ];
        let time = Row::new(edit, Nanoseconds, race(EDITS, contenders));
        let runs = [(OURS, own.runs as f64), ("salsa", peer.runs as f64)];
        let runs = Row::new("Bodies that run for it", Count, runs);
        (time, runs.at_most(1.0, "salsa"))
    };
    let (cut_off, few) = rows("An edit that is cut off one level up", 1);
    let (to_root, more) = rows("An edit that reaches the root", 10);
    Ok(vec![cut_off.at_most(2.0, "salsa"), few, to_root, more])
}

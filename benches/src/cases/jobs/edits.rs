//! A binary tree of sums, whose root is computed again after each edit of a random leaf.
//!
//! Node `n` has the children `2n` and `2n + 1`. With `cached` and `HashMap`, the edit itself has to
//! remove the sums above the leaf.

use std::{
    cell::RefCell,
    hint::black_box,
    iter,
    sync::{
        OnceLock,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use cached::Cached;
use comemo::{Track, Tracked};
use foldhash::HashMap;
use salsa::Setter;
use versioned_cache::{depends_on, invalidate, versioned_cache};

use crate::harness::{
    case::{Case, OURS, Outcome},
    job,
    timing::time,
};

pub(crate) const CASE: Case = Case {
    name: "graph-edits",
    title: "A tree of sums that is edited and computed again",
    run: |_| job::take_turn(turn).unwrap_or_else(run),
};

const NAMES: [&str; 5] = [OURS, "cached", "comemo", "salsa", "HashMap"];
const EDITS: usize = 20;

static LEAVES: OnceLock<Vec<AtomicU64>> = OnceLock::new();

fn leaves() -> &'static [AtomicU64] {
    LEAVES.get().expect("they are made first")
}

fn stored(leaf: usize) -> u64 {
    leaves()[leaf].load(Relaxed)
}

fn sum(node: usize, leaf: &dyn Fn(usize) -> u64, call: &dyn Fn(usize) -> u64) -> u64 {
    match node.checked_sub(leaves().len()) {
        Some(number) => black_box(leaf)(number),
        None => black_box(call)(2 * node) + black_box(call)(2 * node + 1),
    }
}

fn nodes_above(leaf: usize) -> impl Iterator<Item = usize> {
    iter::successors(Some(leaves().len() + leaf), |&node| {
        (node > 1).then_some(node / 2)
    })
}

#[versioned_cache(capacity = unbounded)]
fn ours(node: usize) -> u64 {
    let leaf = |leaf| {
        depends_on(("leaf", leaf));
        stored(leaf)
    };
    sum(node, &leaf, &ours)
}

#[cached::macros::cached]
fn locked(node: usize) -> u64 {
    sum(node, &stored, &locked)
}

struct Sheet(Vec<u64>);

#[comemo::track]
impl Sheet {
    fn leaf(&self, leaf: usize) -> u64 {
        self.0[leaf]
    }
}

#[comemo::memoize]
fn memoized(sheet: Tracked<Sheet>, node: usize) -> u64 {
    sum(node, &|leaf| sheet.leaf(leaf), &|node| {
        memoized(sheet, node)
    })
}

#[salsa::input]
struct Leaf {
    #[returns(copy)]
    value: u64,
}

#[salsa::input]
struct Tree {
    #[returns(ref)]
    leaves: Vec<Leaf>,
}

#[salsa::tracked(returns(copy))]
fn tracked(db: &dyn salsa::Database, tree: Tree, node: usize) -> u64 {
    sum(node, &|leaf| tree.leaves(db)[leaf].value(db), &|node| {
        tracked(db, tree, node)
    })
}

fn by_hand(map: &RefCell<HashMap<usize, u64>>, node: usize) -> u64 {
    let known = map.borrow().get(&node).copied();
    known.unwrap_or_else(|| {
        let value = sum(node, &stored, &|node| by_hand(map, node));
        *map.borrow_mut().entry(node).or_insert(value)
    })
}

/// Gives the root, after taking note of the leaf that was edited, if any.
fn contender(name: &str) -> Box<dyn FnMut(Option<usize>) -> u64> {
    let values = (0..leaves().len()).map(stored);
    match name {
        OURS => Box::new(|edited| {
            edited.inspect(|&leaf| invalidate(("leaf", leaf)).expect("there is no store to fail"));
            ours(1)
        }),
        "cached" => Box::new(|edited| {
            for node in edited.into_iter().flat_map(nodes_above) {
                _ = LOCKED.write().cache_remove(&node);
            }
            locked(1)
        }),
        "comemo" => {
            let mut sheet = Sheet(values.collect());
            Box::new(move |edited| {
                edited.inspect(|&leaf| sheet.0[leaf] = stored(leaf));
                memoized(sheet.track(), 1)
            })
        }
        "salsa" => {
            let mut db = salsa::DatabaseImpl::new();
            let tree = Tree::new(&db, values.map(|value| Leaf::new(&db, value)).collect());
            Box::new(move |edited| {
                if let Some(leaf) = edited {
                    let input = tree.leaves(&db)[leaf];
                    input.set_value(&mut db).to(stored(leaf));
                }
                tracked(&db, tree, 1)
            })
        }
        _ => {
            let mut map = RefCell::<HashMap<_, _>>::default();
            Box::new(move |edited| {
                for node in edited.into_iter().flat_map(nodes_above) {
                    map.get_mut().remove(&node);
                }
                by_hand(&map, 1)
            })
        }
    }
}

fn turn((size, is_edited): (usize, bool), name: &str) -> f64 {
    let mut random = fastrand::Rng::with_seed(1);
    LEAVES.get_or_init(|| (0..size).map(|_| random.u64(..1000).into()).collect());
    let mut total: u64 = (0..size).map(stored).sum();
    let mut root = black_box(contender(name));
    let first = time(|| assert_eq!(root(None), total));
    if !is_edited {
        return first;
    }
    let edits = time(|| {
        for _ in 0..EDITS {
            let leaf = random.usize(..size);
            leaves()[leaf].fetch_add(1, Relaxed);
            total += 1;
            assert_eq!(root(Some(leaf)), total);
        }
    });
    edits / EDITS as f64
}

fn run() -> Outcome {
    let row = |job @ (size, is_edited): (usize, bool)| {
        let stage = if is_edited {
            "after an edit"
        } else {
            "the first time"
        };
        job::row(
            format!("{size} leaves, {stage}"),
            &job::race(&job, &NAMES),
            &NAMES,
            |row| row,
        )
    };
    Ok(
        [(1000, false), (1000, true), (10_000, false), (10_000, true)]
            .map(row)
            .into(),
    )
}

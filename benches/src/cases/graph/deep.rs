//! Chains and ladders of results that rest on each other, on a small stack.

use std::{
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
    time::Duration,
};

use versioned_cache::{depends_on, invalidate, versioned_cache};

use crate::harness::{
    allocator::{Meter, resident},
    case::{
        Case, Outcome, Row,
        Unit::{self, Bytes, Nanoseconds},
        times,
    },
    process,
    timing::{quantile, time},
};

pub(crate) const CASE: Case = Case {
    name: "graph-deep",
    title: "Deep graphs on a stack of 2 MB, per edge",
    run: |_| run(),
};

/// A name, a depth and a width. Each result rests on all those of the level below it.
const SHAPES: [(&str, u64, u64); 3] = [
    ("chain of 1,000,000", 1_000_000, 1),
    ("chain of 100,000", 100_000, 1),
    ("250,000 diamonds", 250_000, 2),
];
const CAPACITY: u64 = 16;

/// Makes the body give up, since its own recursion would need a deep stack.
static GIVING_UP: AtomicBool = AtomicBool::new(false);
const GAVE_UP: u64 = u64::MAX;

/// Its level. Few entries stay in memory, so the top one alone keeps the whole graph.
#[versioned_cache(capacity = 16, policy = lru, cache_if = |&level| level != GAVE_UP, helpers)]
fn node(level: u64, place: u64, width: u64) -> u64 {
    if level == 0 {
        depends_on(("bottom", place));
    } else if GIVING_UP.load(Relaxed) {
        return GAVE_UP;
    }
    let below = (0..width).filter(|_| level > 0);
    below
        .map(|place| node(level - 1, place, width) + 1)
        .max()
        .unwrap_or(0)
}

fn run() -> Outcome {
    if let Some(shape) = process::role() {
        let worker = thread::Builder::new()
            .stack_size(2 << 20)
            .spawn(move || measure(shape));
        return worker
            .expect("a thread can be started")
            .join()
            .expect("the answers are right");
    }
    let mut runs = [const { Vec::new() }; SHAPES.len()];
    for shape in (0..SHAPES.len()).cycle().take(3 * SHAPES.len()) {
        runs[shape].push(process::delegate(&shape)?);
    }
    let row = |(step, first): (usize, &Row)| {
        let median = |runs: &Vec<Vec<Row>>| {
            quantile(runs.iter().map(|rows| rows[step].first()).collect(), 0.5)
        };
        let figures = SHAPES
            .iter()
            .map(|shape| shape.0)
            .zip(runs.iter().map(median));
        let row = Row::new(&first.title, first.unit, figures).at_most(2.0, SHAPES[1].0);
        let ratio = row.figures[2].1 / row.first();
        row.target("diamonds at most 2 × the chain", times(ratio), ratio <= 2.0)
    };
    Ok(runs[0][0].iter().enumerate().map(row).collect())
}

fn measure(shape: usize) -> Outcome {
    let (name, depth, width) = SHAPES[shape];
    let row = |title, unit: Unit, total: f64| {
        Row::new(
            title,
            unit,
            [(name, total / (depth * width * width) as f64)],
        )
    };
    let touch = |path| invalidate(path).expect("there is no store to fail");

    let before = resident()?;
    let levels = (0..=depth).flat_map(|level| (0..width).map(move |place| (level, place)));
    let build =
        time(|| levels.for_each(|(level, place)| assert_eq!(node(level, place, width), level)));
    let bytes = resident()? - before;

    touch("unrelated");
    let check = time(|| assert_eq!(node(depth, 0, width), depth));
    assert_eq!(node::stats().misses, (depth + 1) * width);

    GIVING_UP.store(true, Relaxed);
    let invalidated = time(|| {
        touch("bottom");
        assert_eq!(node(depth, 0, width), GAVE_UP);
    });

    let meter = Meter::start();
    let dropped = time(|| {
        // The cache frees an evicted entry when it is sure that no thread reads it: at the latest
        // with the next one that follows a pause.
        (0..CAPACITY).for_each(|place| _ = node(0, place, 0));
        for place in (CAPACITY..).take_while(|_| meter.bytes() > -bytes / 2.0) {
            assert!(place < 100_000, "the graph was not freed");
            thread::sleep(Duration::from_micros(100));
            node(0, place, 0);
        }
    });
    Ok(vec![
        row("Build from the bottom", Nanoseconds, build),
        row("Check after an unrelated invalidation", Nanoseconds, check),
        row(
            "Invalidate the bottom, and miss at the top",
            Nanoseconds,
            invalidated,
        ),
        row("Drop", Nanoseconds, dropped),
        row("Memory", Bytes, bytes),
    ])
}

//! One recursion straight down: its time when it is computed again, and its stack.

use std::{
    hint::black_box,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
};

use versioned_cache::{depends_on, invalidate, versioned_cache};

use crate::harness::{
    case::{Case, OURS, Outcome, Row, Unit::Bytes},
    job,
    timing::time,
};

pub(crate) const CASE: Case = Case {
    name: "chain",
    title: "A chain whose bottom is invalidated, per link",
    run: |_| job::take_turn(turn).unwrap_or_else(run),
};

pub(crate) const STACK: Case = Case {
    name: "stack",
    title: "Stack for a level of recursion",
    run: |_| Ok(vec![stack()]),
};

const NAMES: [&str; 2] = ["again", "the first time"];

static BOTTOM: AtomicU64 = AtomicU64::new(0);

#[versioned_cache(capacity = unbounded)]
fn link(level: u64) -> u64 {
    if level == 0 {
        depends_on("bottom");
        return BOTTOM.load(Relaxed);
    }
    link(level - 1) + 1
}

/// Maps half a kilobyte of stack for each level, which would otherwise slow the first time only.
fn touch_stack(levels: u64) {
    let mut frame = [0_u8; 512];
    if levels > 0 {
        touch_stack(levels - 1);
    }
    black_box(&mut frame);
}

fn turn(length: u64, name: &str) -> f64 {
    touch_stack(length);
    let top = black_box(link as fn(u64) -> u64);
    let mut taken = time(|| assert_eq!(top(length), length));
    if name == NAMES[0] {
        BOTTOM.store(1, Relaxed);
        taken = time(|| {
            invalidate("bottom").expect("there is no store to fail");
            assert_eq!(top(length), length + 1);
        });
    }
    taken / length as f64
}

fn run() -> Outcome {
    let mut shorter = None;
    let row = |length: u64| {
        job::row(
            format!("{length} links"),
            &job::race(&length, &NAMES),
            &NAMES,
            |row| {
                let row = row.at_most(2.0, NAMES[1]);
                match shorter.replace(row.first()) {
                    Some(shorter) => row.at_most_of(2.0, "a link of the shorter chain", shorter),
                    None => row,
                }
            },
        )
    };
    Ok([5000, 100_000, 1_000_000].map(row).into())
}

fn stack() -> Row {
    /// The address of the stack at the bottom. The `black_box` keeps the recursion from being a loop.
    macro_rules! descent {
        (#[$attribute:meta]) => {{
            #[$attribute]
            fn descend(level: u64, run: u8) -> usize {
                match level {
                    0 => stack_address(),
                    _ => black_box(descend(level - 1, run)),
                }
            }
            descend(1000, 0).abs_diff(descend(2000, 1)) as f64 / 1000.0
        }};
    }
    let figures = [
        (OURS, descent!(#[versioned_cache])),
        ("cached", descent!(#[cached::macros::cached])),
    ];
    Row::new("The bare attribute", Bytes, figures).within(256.0)
}

#[inline(never)]
fn stack_address() -> usize {
    let here = 0_u8;
    (&raw const *black_box(&here)).addr()
}

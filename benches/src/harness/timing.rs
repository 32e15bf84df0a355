//! Times contenders in turns, so that a slow spell of the machine falls on all alike.

use std::{
    hint::black_box,
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
    thread,
    time::{Duration, Instant},
};

use super::case::Figures;

/// The number of turns for anything that takes microseconds or less.
pub(crate) const ROUNDS: usize = 31;
const TURN: Duration = Duration::from_millis(8);

/// A name, and one turn, which gives a figure.
pub(crate) struct Contender<'a>(&'a str, Box<dyn FnMut() -> f64 + 'a>);

pub(crate) fn contender<'a>(name: &'a str, turn: impl FnMut() -> f64 + 'a) -> Contender<'a> {
    Contender(name, Box::new(turn))
}

impl Contender<'_> {
    pub(crate) fn turn(&mut self) -> f64 {
        self.1()
    }
}

/// Each contender's median. Every round begins with another of them.
pub(crate) fn race(rounds: usize, mut contenders: Vec<Contender<'_>>) -> Figures {
    let count = contenders.len();
    let mut figures = vec![Vec::new(); count];
    for at in (0..rounds).flat_map(|round| (round..round + count).map(|at| at % count)) {
        figures[at].push(contenders[at].turn());
    }
    let medians = figures.into_iter().map(|figures| quantile(figures, 0.5));
    contenders
        .iter()
        .map(|it| it.0.into())
        .zip(medians)
        .collect()
}

pub(crate) fn quantile(mut figures: Vec<f64>, share: f64) -> f64 {
    figures.sort_by(f64::total_cmp);
    figures[((figures.len() - 1) as f64 * share).round() as usize]
}

/// The nanoseconds that `work` takes.
pub(crate) fn time(work: impl FnOnce()) -> f64 {
    let started = Instant::now();
    work();
    started.elapsed().as_nanos() as f64
}

/// Nanoseconds per call, where `pass` makes some calls and tells how many. One pass to warm up is
/// left out.
pub(crate) fn per_call(mut pass: impl FnMut() -> usize) -> f64 {
    pass();
    repeat(pass)
}

fn repeat(mut pass: impl FnMut() -> usize) -> f64 {
    let (started, mut calls) = (Instant::now(), 0);
    while started.elapsed() < TURN {
        calls += pass();
    }
    started.elapsed().as_nanos() as f64 / calls as f64
}

/// The same on several threads at once, as their mean. Each has a pass of its own.
pub(crate) fn per_call_on(passes: impl IntoIterator<Item = impl FnMut() -> usize + Send>) -> f64 {
    let mut passes: Vec<_> = passes.into_iter().collect();
    let (threads, ready) = (passes.len(), AtomicUsize::new(0));
    let turn = |pass: &mut dyn FnMut() -> usize| {
        pass();
        // Sleeping at a barrier would let the system wake both threads on one core.
        ready.fetch_add(1, Relaxed);
        while ready.load(Relaxed) < threads {
            std::hint::spin_loop();
        }
        repeat(pass)
    };
    let (own, others) = passes.split_first_mut().expect("there is a thread");
    thread::scope(|scope| {
        let others: Vec<_> = others
            .iter_mut()
            .map(|pass| scope.spawn(|| turn(pass)))
            .collect();
        let own = turn(own);
        let others = others
            .into_iter()
            .map(|it| it.join().expect("the answers are right"));
        (own + others.sum::<f64>()) / threads as f64
    })
}

/// What every cached body computes.
pub(crate) fn answer(key: u64) -> u64 {
    key.rotate_left(7) ^ 0x5555
}

/// A pass that asks `call` for the [`answer`] to each key.
#[inline(never)]
pub(crate) fn pass(keys: &[u64], mut call: impl FnMut(u64) -> u64) -> usize {
    for &key in keys {
        assert!(call(black_box(key)) == answer(key), "a wrong answer");
    }
    keys.len()
}

/// The keys below `count`, in an order that the seed decides.
pub(crate) fn shuffled(count: usize, seed: u64) -> Vec<u64> {
    let mut keys: Vec<u64> = (0..count as u64).collect();
    fastrand::Rng::with_seed(seed).shuffle(&mut keys);
    keys
}

//! Request streams of known shapes, made from a seed.

use fastrand::Rng;

/// A name, and the requests for a cache of some capacity.
pub(super) type Workload = (&'static str, fn(u64) -> Vec<u64>);

pub(super) const ALL: &[Workload] = &[
    ("Loop of 1.2 capacities", |capacity| {
        looping(capacity * 6 / 5, capacity)
    }),
    ("Loop of 2 capacities", |capacity| {
        looping(capacity * 2, capacity)
    }),
    ("Loop of 5 capacities", |capacity| {
        looping(capacity * 5, capacity)
    }),
    ("Loops that change", changing_loops),
    ("Zipf 0.7", |capacity| {
        skewed(0.7, capacity).take(length(capacity)).collect()
    }),
    ("Zipf 1.0", |capacity| {
        skewed(1.0, capacity).take(length(capacity)).collect()
    }),
    ("Zipf with scans", scanned),
    ("Zipf with a loop", with_loop),
    ("Zipf that shifts", shifting),
    ("Working set that jumps", jumping),
    ("Working set that slides", sliding),
    ("Keys used twice", twice),
    ("Keys used twice, evenly", evenly_twice),
];

fn length(capacity: u64) -> usize {
    200 * capacity as usize
}

fn looping(keys: u64, capacity: u64) -> Vec<u64> {
    (0..keys).cycle().take(length(capacity)).collect()
}

/// Ten loops of 1.5 capacities in turn, each over keys of its own.
fn changing_loops(capacity: u64) -> Vec<u64> {
    in_phases(10, looping(capacity * 3 / 2, capacity))
}

/// Gives each of some equal stretches keys of its own.
fn in_phases(phases: usize, keys: Vec<u64>) -> Vec<u64> {
    let stretch = keys.len() / phases;
    let moved = |(at, key)| key + ((at / stretch) << 32) as u64;
    keys.into_iter().enumerate().map(moved).collect()
}

/// Zipf's distribution over fifty capacities of keys.
fn skewed(exponent: f64, capacity: u64) -> impl Iterator<Item = u64> {
    let mut total = 0.0;
    let mut add = |rank: u64| {
        total += (rank as f64).powf(-exponent);
        total
    };
    let sums: Vec<f64> = (1..=50 * capacity).map(&mut add).collect();
    let mut random = Rng::with_seed(1);
    std::iter::repeat_with(move || {
        let point = random.f64() * total;
        sums.partition_point(|&sum| sum < point) as u64
    })
}

/// Every fourth stretch of three capacities is keys that never return.
fn scanned(capacity: u64) -> Vec<u64> {
    let key = |(at, key): (u64, u64)| {
        if at / (3 * capacity) % 4 == 3 {
            (1 << 32) + at
        } else {
            key
        }
    };
    (0..)
        .zip(skewed(0.9, capacity))
        .map(key)
        .take(length(capacity))
        .collect()
}

/// Every other request belongs to a loop of one capacity.
fn with_loop(capacity: u64) -> Vec<u64> {
    let key = |(at, key): (u64, u64)| {
        if at % 2 == 0 {
            (1 << 32) + at / 2 % capacity
        } else {
            key
        }
    };
    (0..)
        .zip(skewed(0.9, capacity))
        .map(key)
        .take(length(capacity))
        .collect()
}

fn shifting(capacity: u64) -> Vec<u64> {
    in_phases(10, skewed(0.9, capacity).take(length(capacity)).collect())
}

/// Even use of 0.8 capacities of keys, which are replaced twenty times.
fn jumping(capacity: u64) -> Vec<u64> {
    let mut random = Rng::with_seed(1);
    in_phases(
        20,
        (0..length(capacity))
            .map(|_| random.u64(..capacity * 4 / 5))
            .collect(),
    )
}

/// Even use of 0.8 capacities of keys, of which the oldest is replaced at every tenth request.
fn sliding(capacity: u64) -> Vec<u64> {
    let mut random = Rng::with_seed(1);
    (0..length(capacity) as u64)
        .map(|at| at / 10 + random.u64(..capacity * 4 / 5))
        .collect()
}

/// Each key returns once, within half a capacity of newer ones.
fn twice(capacity: u64) -> Vec<u64> {
    let mut random = Rng::with_seed(1);
    let keys = 0..length(capacity) as u64 / 2;
    let mut uses: Vec<_> = keys
        .flat_map(|key| [(key, key), (key + random.u64(..capacity / 2), key)])
        .collect();
    uses.sort_unstable();
    uses.into_iter().map(|(_, key)| key).collect()
}

/// Each key returns once, after a fifth of a capacity of newer ones.
fn evenly_twice(capacity: u64) -> Vec<u64> {
    let keys = 0..length(capacity) as u64 / 2;
    keys.flat_map(|key| [key + capacity / 5, key]).collect()
}

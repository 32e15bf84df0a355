//! How large a shard and the whole folder may grow.

use cache_core::{Error, ErrorKind, backend::error};

const MIN_SIZE: u64 = 1 << 10;
const MIN_BUDGET: u64 = 64 << 10;
pub(crate) const DEFAULT_MAX_SIZE: u64 = 256 << 20;
const DEFAULT_BUDGET: u64 = 1 << 30;
/// An index holds offsets as 32-bit counts of words.
const MAX_SHARD: u64 = 32 << 30;

/// The limits as the user gave them.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Settings {
    /// The most bytes in one shard file.
    pub(crate) max_size: u64,
    /// The share of a full shard's records that stay.
    pub(crate) cap: f64,
    /// The most bytes in the folder. By default 1 GiB, or four full shards if that is more.
    pub(crate) budget: Option<u64>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            max_size: DEFAULT_MAX_SIZE,
            cap: 0.8,
            budget: None,
        }
    }
}

/// The limits in force.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Limits {
    pub(crate) shard: u64,
    pub(crate) cap: f64,
    pub(crate) log: u64,
    pub(crate) budget: u64,
}

impl Settings {
    pub(crate) fn check(self) -> Result<Limits, Error> {
        let Self { max_size, cap, .. } = self;
        let budget = (self.budget).unwrap_or(DEFAULT_BUDGET.max(max_size.saturating_mul(4)));
        let complaint = if !(0.0..=0.95).contains(&cap) {
            format!("cap must be from 0 to 0.95, not {cap}")
        } else if max_size < MIN_SIZE {
            format!("max_size must be at least {MIN_SIZE} bytes, not {max_size}")
        } else if budget < MIN_BUDGET {
            format!("budget must be at least {MIN_BUDGET} bytes, not {budget}")
        } else {
            return Ok(Limits {
                shard: max_size.min(budget / 8 * 5).min(MAX_SHARD),
                cap,
                log: budget / 8,
                // A damaged count of bytes reads as more than this.
                budget: budget.min(1 << 55),
            });
        };
        Err(error(ErrorKind::InvalidInput, complaint))
    }
}

//! The thread that frees expired entries which nobody asks for again.

use std::{
    sync::{Once, Weak},
    thread,
    time::Duration,
};

use super::reclaim;
use crate::sync::{self, Mutex};

const ROUND: Duration = Duration::from_millis(100);

static CHORES: Mutex<Vec<Weak<dyn Chore>>> = Mutex::new(Vec::new());

/// Something to do every round, for as long as it lives.
pub(crate) trait Chore: Send + Sync {
    fn run(&self);
}

pub(crate) fn register(chore: Weak<dyn Chore>) {
    static START: Once = Once::new();
    CHORES.lock().push(chore);
    START.call_once(|| sync::background("cache-janitor", work));
}

fn work() {
    // A program that ends at once shouldn't have to wait for the kernel to get this done.
    thread::sleep(ROUND / 10);
    reclaim::relieve_readers();
    let mut chores = Vec::new();
    loop {
        thread::sleep(ROUND);
        chores.append(&mut CHORES.lock());
        chores.retain(|chore| chore.upgrade().inspect(|chore| chore.run()).is_some());
        reclaim::collect();
    }
}

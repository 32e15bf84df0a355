//! Who waits for which run, so that runs which need each other don't both wait.

use std::sync::Arc;

use crate::{base::sync::Mutex, session::Frame};

static WAITS: Mutex<Vec<Arc<WaitEdge>>> = Mutex::new(Vec::new());

/// A wait for the run `wanted`, from within some runs.
struct WaitEdge {
    within: Vec<Arc<Frame>>,
    wanted: Arc<Frame>,
}

/// A registered wait.
pub(crate) struct Waiting(Option<Arc<WaitEdge>>);

impl WaitEdge {
    /// Whether the run of `frame` can't end during this wait.
    fn blocks(&self, frame: &Arc<Frame>) -> bool {
        let body = frame.body();
        self.within.iter().any(|own| own.is_within(&body))
    }
}

/// Registers a wait for `wanted` from `within` some runs, unless that run in turn needs one of them.
pub(crate) fn register(wanted: &Arc<Frame>, within: Vec<Arc<Frame>>) -> Option<Waiting> {
    if within.is_empty() {
        return Some(Waiting(None));
    }
    let own = Arc::new(WaitEdge {
        within,
        wanted: wanted.clone(),
    });
    let mut waits = WAITS.lock();
    let mut others: Vec<_> = waits.iter().collect();
    let mut needed = vec![wanted];
    while let Some(frame) = needed.pop() {
        if own.blocks(frame) {
            return None;
        }
        needed.extend(
            others
                .extract_if(.., |other| other.blocks(frame))
                .map(|other| &other.wanted),
        );
    }
    waits.push(own.clone());
    Some(Waiting(Some(own)))
}

impl Drop for Waiting {
    fn drop(&mut self) {
        if let Some(own) = &self.0 {
            WAITS.lock().retain(|other| !Arc::ptr_eq(other, own));
        }
    }
}

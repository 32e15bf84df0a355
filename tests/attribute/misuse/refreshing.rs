//! Functions that can't be refreshed or cut off.
#![allow(unused)]

use versioned_cache::versioned_cache;

#[derive(Clone)]
struct Opaque;

#[versioned_cache(refresh_after = "8m", skip(context))]
fn skips(context: &u8) {}

#[versioned_cache(jitter = "30s")]
fn nothing_to_shorten() {}

#[versioned_cache(idle = "soon")]
fn no_time() {}

#[versioned_cache(cutoff)]
fn no_digest() -> Opaque {
    Opaque
}

fn main() {}

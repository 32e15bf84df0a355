//! Values that an option can't take.
#![allow(unused)]

use versioned_cache::versioned_cache;

#[versioned_cache(ttl = "5 parsecs")]
fn unknown_unit() {}

#[versioned_cache(ttl = "1h 30")]
fn missing_unit() {}

#[versioned_cache(ttl = "5M")]
fn ambiguous_unit() {}

#[versioned_cache(ttl = "")]
fn empty() {}

#[versioned_cache(ttl = 5s)]
fn unquoted() {}

#[versioned_cache(grace = -1)]
fn negative() {}

#[versioned_cache(max_wait = true)]
fn no_number() {}

#[versioned_cache(max_memory = "lots", persist)]
fn bad_size() {}

#[versioned_cache(max_memory = 64MiB, persist)]
fn unquoted_size() {}

#[versioned_cache(max_memory = "1MiB")]
fn no_weight() {}

#[versioned_cache(capacity = "1MiB")]
fn capacity_in_bytes() {}

#[versioned_cache(policy = lfu)]
fn unknown_policy() {}

#[versioned_cache(name = "")]
fn empty_name() {}

#[versioned_cache(revision = "b")]
fn revision_as_text() {}

#[versioned_cache(key = "u32")]
fn type_as_key(id: u32) {}

#[versioned_cache(crate = "cache")]
fn quoted_crate() {}

#[versioned_cache(max_wait = patience)]
fn setting_from_a_parameter(patience: u64) {}

fn main() {}

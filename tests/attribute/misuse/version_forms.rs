//! Things that aren't the call of a version function.
#![allow(unused)]

use versioned_cache::versioned_cache;

#[versioned_cache(version = 3)]
fn number() {}

#[versioned_cache(version = "v3")]
fn text() {}

#[versioned_cache(version = SCHEMA)]
fn constant() {}

#[versioned_cache(version = id)]
fn parameter(id: u8) {}

#[versioned_cache(version = revision(id).unwrap())]
fn chained(id: u8) {}

#[versioned_cache(version = revision(id).await)]
fn not_async(id: u8) {}

fn main() {}

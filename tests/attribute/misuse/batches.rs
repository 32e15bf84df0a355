//! Functions and options that don't go with `batch`.
#![allow(unused)]

use std::collections::HashMap;

use versioned_cache::versioned_cache;

type Map = HashMap<u8, u8>;

#[versioned_cache(batch(ids))]
fn no_element(ids: &[u8]) -> Map {
    Map::new()
}

#[versioned_cache(batch(id in keys))]
fn no_such_parameter(ids: &[u8]) -> Map {
    Map::new()
}

#[versioned_cache(batch(id in ids))]
fn no_slice(ids: Vec<u8>) -> Map {
    Map::new()
}

#[versioned_cache(batch(id in ids))]
fn name_taken(id: u8, ids: &[u8]) -> Map {
    Map::new()
}

#[versioned_cache(batch(id in ids), ttl = ids.len() as u64)]
fn option_uses_the_slice(ids: &[u8]) -> Map {
    Map::new()
}

#[versioned_cache(batch(id in ids), key = shop)]
fn key_without_the_element(shop: u8, ids: &[u8]) -> Map {
    Map::new()
}

#[versioned_cache(batch(id in ids), cache_err)]
fn with_cache_err(ids: &[u8]) -> Result<Map, ()> {
    Err(())
}

#[versioned_cache(batch(id in ids), refresh_after = "8m")]
fn with_refresh_after(ids: &[u8]) -> Map {
    Map::new()
}

#[versioned_cache(batch(id in ids), cutoff)]
fn with_cutoff(ids: &[u8]) -> Map {
    Map::new()
}

fn main() {}

//! Options that don't exist, are repeated, or are written in another's form.
#![allow(unused)]

use versioned_cache::versioned_cache;

#[versioned_cache(tll = 5, helpers)]
fn misspelt() {}

#[versioned_cache(max_size = 5)]
fn of_another_crate() {}

#[versioned_cache(sync_writes = true)]
fn always_on() {}

#[versioned_cache(frobnicate)]
fn unknown() {}

#[versioned_cache(ttl = 5, ttl = 6)]
fn repeated() {}

#[versioned_cache(skip(a), skip(b))]
fn repeated_list(a: u8, b: u8) {}

#[versioned_cache(persist = true)]
fn flag_with_a_value() {}

#[versioned_cache(ttl)]
fn no_value() {}

#[versioned_cache(skip = a)]
fn no_list(a: u8) {}

#[versioned_cache(ttl = 5 capacity = 5)]
fn no_comma() {}

#[versioned_cache("5s")]
fn no_name() {}

#[versioned_cache(size = 5)]
fn with_size() {}

#[versioned_cache(unbound)]
fn with_unbound() {}

#[versioned_cache(time = 5)]
fn with_time() {}

#[versioned_cache(ttl_millis = 5)]
fn with_ttl_millis() {}

#[versioned_cache(time_refresh = true)]
fn with_time_refresh() {}

#[versioned_cache(expires = true)]
fn with_expires() {}

#[versioned_cache(convert = "{ 1 }")]
fn with_convert() {}

#[versioned_cache(result = true)]
fn with_result() {}

#[versioned_cache(option = true)]
fn with_option() {}

#[versioned_cache(result_fallback = true)]
fn with_result_fallback() {}

#[versioned_cache(with_cached_flag = true)]
fn with_with_cached_flag() {}

#[versioned_cache(force_refresh = { true })]
fn with_force_refresh() {}

#[versioned_cache(companions = false)]
fn with_companions() {}

#[versioned_cache(in_impl = true)]
fn with_in_impl() {}

#[versioned_cache(type = "SizedCache<(), ()>")]
fn with_type() {}

#[versioned_cache(create = "{ SizedCache::with_size(5) }")]
fn with_create() {}

#[versioned_cache(disk = true)]
fn with_disk() {}

#[versioned_cache(redis = true)]
fn with_redis() {}

#[versioned_cache(cache_prefix_block = "{ 1 }")]
fn with_cache_prefix_block() {}

#[versioned_cache(map_error = "|e| e")]
fn with_map_error() {}

fn main() {
    misspelt();
    misspelt::clear().unwrap();
}

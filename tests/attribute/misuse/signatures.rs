//! Functions and parameters that can't be cached as they are.
#![allow(unused)]

use versioned_cache::versioned_cache;

#[versioned_cache(skip(contxt))]
fn misspelt(context: u8) {}

#[versioned_cache(handle(db))]
fn no_such_parameter(a: u8, b: u8) {}

#[versioned_cache(skip(self))]
fn no_parameters() {}

#[versioned_cache(skip(a.b))]
fn not_a_name(a: u8) {}

#[versioned_cache(skip(db), handle(db))]
fn both(db: u8) {}

#[versioned_cache]
fn mutable(log: &mut String) {}

#[versioned_cache]
fn reference(text: &str) -> &str {
    text
}

#[versioned_cache]
fn nested_reference(text: &str) -> Result<Option<&str>, ()> {
    Ok(Some(text))
}

#[versioned_cache]
fn lifetime(text: &str) -> std::str::Chars<'_> {
    text.chars()
}

#[versioned_cache]
const fn constant() {}

#[versioned_cache]
struct Shop;

impl Shop {
    #[versioned_cache]
    fn mutable(&mut self) {}
}

trait Source {
    #[versioned_cache]
    fn no_body();
}

#[versioned_cache]
#[track_caller]
fn located() {}

fn main() {}

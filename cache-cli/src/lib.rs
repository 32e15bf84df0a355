//! `libvcache`, the C library, and what the `vcache` command shares with it. Its interface is
//! `include/vcache.h`; the Rust items here are internal.

pub mod c;
pub mod plain;

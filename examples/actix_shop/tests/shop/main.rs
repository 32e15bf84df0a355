//! The shop as a real process on loopback HTTP, and the middleware that it uses.

mod middleware;
mod page;
#[path = "../../../axum_shop/tests/shop/probe.rs"]
mod probe;
#[path = "../../../axum_shop/tests/shop/server.rs"]
mod server;

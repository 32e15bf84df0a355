//! The cases that link no `persist` function, which would attach a store to every one of them.

#![allow(
    unexpected_cfgs,
    reason = "salsa's macros name a system that rustc doesn't know"
)]

mod cases;
mod harness;

fn main() -> std::process::ExitCode {
    harness::run::main(cases::ALL)
}

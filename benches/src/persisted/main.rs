//! The cases of `persist`. They are a program of their own, since linking such a function attaches a
//! store to all the others.

mod cases;
#[path = "../harness/mod.rs"]
#[allow(dead_code, reason = "the other program uses the rest")]
mod harness;
mod refresh;
mod tracked;

fn main() -> std::process::ExitCode {
    harness::run::main(cases::ALL)
}

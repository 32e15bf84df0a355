//! The examples, run as users run them: each run is a process of its own.

mod program;
mod quickstart;
mod wiki;

//! The attribute: what it accepts, how that behaves, and what it says of a misuse.

#[macro_use]
mod runs;

mod arguments;
mod functions;
mod futures;
mod helpers;
mod invalidate;
mod misuse;
mod neighbours;
mod options;
mod results;
mod syntax;
mod versions;

//! The `vcache` command.

mod arguments;
mod export;
mod failure;
mod lines;
mod location;
mod output;
mod protocol;
mod records;
mod reports;
mod upkeep;
mod watch;

use std::{io, process::ExitCode};

use clap::Parser;

use crate::{
    arguments::{Arguments, Command},
    failure::{Failure, Outcome},
    location::{Location, without_urls},
    output::Output,
};

fn main() -> ExitCode {
    let outcome = match Arguments::try_parse() {
        Ok(arguments) => run(arguments),
        Err(help) if !help.use_stderr() => help.print().map_err(Failure::from),
        Err(usage) => Err(Failure::Arguments(without_urls(&usage.to_string()))),
    };
    outcome.map_or_else(Failure::report, |()| ExitCode::SUCCESS)
}

fn run(
    Arguments {
        store,
        json,
        command,
    }: Arguments,
) -> Outcome {
    let Some(command) = command else {
        return Ok(protocol::serve(io::stdin().lock(), io::stdout().lock())?);
    };
    let (location, output) = (|| Location::new(store), Output { json });
    match command {
        Command::Stats => reports::stats(&location()?, output),
        Command::Ls { table } => reports::list(&location()?, table.as_deref(), output),
        Command::Get { record } => records::get(&location()?, &record, output),
        Command::Set {
            record,
            content,
            limits,
        } => records::set(&location()?, &record, content, &limits, output),
        Command::Export { table } => export::export(&location()?, table.as_deref()),
        Command::Invalidate { segments } => upkeep::invalidate(&location()?, &segments, output),
        Command::Clear { table, .. } => upkeep::clear(&location()?, table.as_deref(), output),
        Command::Gc { max_idle, budget } => upkeep::collect(&location()?, max_idle, budget, output),
        Command::Verify => upkeep::verify(&location()?, output),
        Command::Watch(watch) => watch::print(watch, output),
        Command::Version => {
            let version = env!("CARGO_PKG_VERSION");
            output.print(
                &serde_json::json!({ "version": version }),
                format!("vcache {version}"),
            )
        }
    }
}

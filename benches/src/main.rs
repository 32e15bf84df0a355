//! Runs the chosen cases, each in a process of its own, and prints their figures as Markdown.
//!
//! This program must link no `persist` function, since that would attach a store to every case. A
//! case that needs one builds another program with [`harness::process::cargo`].

#![allow(
    unexpected_cfgs,
    reason = "salsa's macros name a system that rustc doesn't know"
)]

mod cases;
mod harness;

use std::process::ExitCode;

use harness::{
    case::Case,
    options::{Options, USAGE},
    page, process,
    table::Section,
};

fn main() -> ExitCode {
    match Options::parse().and_then(|options| run(&options)) {
        Ok(()) => ExitCode::SUCCESS,
        Err(problem) => {
            eprintln!("error: {problem}");
            ExitCode::FAILURE
        }
    }
}

fn run(options: &Options) -> Result<(), String> {
    if let Some(case) = process::own_case(cases::ALL) {
        process::hand_back(&(case.run)(options));
        return Ok(());
    }
    let chosen: Vec<&Case> = cases::ALL
        .iter()
        .filter(|it| options.wants(it.name))
        .collect();
    if options.help {
        println!("{USAGE}\n\nCases:");
        cases::ALL
            .iter()
            .for_each(|it| println!("  {:<12} {}", it.name, it.title));
        return Ok(());
    } else if chosen.is_empty() {
        return Err("no case has such a name: `cargo bench -- --help` lists them".into());
    }

    let (mut sections, mut failed) = (Vec::new(), Vec::new());
    for case in chosen {
        let Some(outcome) = process::run_case(case) else {
            failed.push(case.name);
            continue;
        };
        let section = Section { case, outcome };
        println!("### {}\n\n{section}", case.title);
        sections.push(section);
    }
    println!("{}", page::verdict(&sections));
    if options.write {
        page::refresh(&sections).map_err(|error| format!("cannot refresh the docs: {error}"))?;
    }
    match failed[..] {
        [] => Ok(()),
        _ => Err(format!("these cases failed: {}", failed.join(", "))),
    }
}

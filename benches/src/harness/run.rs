//! Runs the chosen cases, each in a process of its own, and prints their figures as Markdown.

use std::process::ExitCode;

use super::{
    case::Case,
    options::{Options, USAGE},
    page, process,
    table::Section,
};

pub(crate) fn main(cases: &'static [Case]) -> ExitCode {
    match Options::parse().and_then(|options| run(cases, &options)) {
        Ok(()) => ExitCode::SUCCESS,
        Err(problem) => {
            eprintln!("error: {problem}");
            ExitCode::FAILURE
        }
    }
}

fn run(cases: &'static [Case], options: &Options) -> Result<(), String> {
    if let Some(case) = process::own_case(cases) {
        process::hand_back(&(case.run)(options));
        return Ok(());
    }
    let chosen: Vec<&Case> = cases.iter().filter(|it| options.wants(it.name)).collect();
    if options.help {
        println!("{USAGE}\n\nCases:");
        cases
            .iter()
            .for_each(|it| println!("  {:<24} {}", it.name, it.title));
        return Ok(());
    } else if chosen.is_empty() {
        // It may be a case of the other program.
        let program = env!("CARGO_CRATE_NAME");
        eprintln!("no case of `{program}` has such a name: `cargo bench -- --help` lists them");
        return Ok(());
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
        page::redraw(&sections).map_err(|error| format!("cannot redraw the chart: {error}"))?;
    }
    match failed[..] {
        [] => Ok(()),
        _ => Err(format!("these cases failed: {}", failed.join(", "))),
    }
}

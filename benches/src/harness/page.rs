//! Sums up a run, and puts it into `docs/performance.md`.

use std::{fs, io};

use super::{chart, options::workspace, table::Section};

/// How many targets were met, which were not, and what could not be measured.
pub(crate) fn verdict(sections: &[Section]) -> String {
    let targets: Vec<_> = sections.iter().flat_map(Section::targets).collect();
    let met = targets.iter().filter(|(_, target)| target.met).count();
    let mut text = format!("{met} of {} targets are met.", targets.len());
    for section in sections {
        let name = section.case.name;
        for (row, target) in section.targets().filter(|(_, target)| !target.met) {
            text += &format!(
                "\n- Missed in {name}: {}: {}, found {}",
                row.title, target.wanted, target.found
            );
        }
        if let Err(lack) = &section.outcome {
            text += &format!("\n- Not measured in {name}: {lack}");
        }
    }
    text
}

/// Replaces what stands between `<!-- NAME -->` and `<!-- end -->` for each case that was measured.
/// A case that the page doesn't have yet is added at its end.
pub(crate) fn refresh(sections: &[Section]) -> io::Result<()> {
    const END: &str = "<!-- end -->";
    let docs = workspace().join("docs");
    let mut page = fs::read_to_string(docs.join("performance.md"))?;
    for section in sections.iter().filter(|section| section.outcome.is_ok()) {
        let start = format!("<!-- {} -->", section.case.name);
        if !page.contains(&start) {
            page += &format!("\n## {}\n\n{start}\n{END}\n", section.case.title);
        }
        let parts = page
            .split_once(&start)
            .and_then(|(before, rest)| Some((before, rest.split_once(END)?.1)));
        let (before, after) =
            parts.ok_or_else(|| io::Error::other(format!("{start} has no {END}")))?;
        page = format!("{before}{start}\n\n{section}\n{END}{after}");

        let charted: Vec<_> = section.rows().filter(|row| row.charted).collect();
        if !charted.is_empty() {
            fs::write(
                docs.join(format!("{}.svg", section.case.name)),
                chart::draw(&charted),
            )?;
        }
    }
    fs::write(docs.join("performance.md"), page)
}

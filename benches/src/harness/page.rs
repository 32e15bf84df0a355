//! Sums up a run, and draws the chart of `docs/performance.md`.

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

/// Redraws each chart in `docs` whose case was measured.
pub(crate) fn redraw(sections: &[Section]) -> io::Result<()> {
    for section in sections {
        let file = workspace().join(format!("docs/{}.svg", section.case.name));
        let charted: Vec<_> = section.rows().filter(|row| row.charted).collect();
        if file.exists() && !charted.is_empty() {
            fs::write(file, chart::draw(&charted))?;
        }
    }
    Ok(())
}

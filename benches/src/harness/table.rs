//! A case's outcome as Markdown tables, padded so that they also read well in a terminal.

use std::{fmt, iter};

use super::case::{Case, Outcome, Row, Target, Unit, times};

pub(crate) struct Section {
    pub(crate) case: &'static Case,
    pub(crate) outcome: Outcome,
}

impl Section {
    pub(crate) fn rows(&self) -> impl Iterator<Item = &Row> {
        self.outcome.iter().flatten()
    }

    pub(crate) fn targets(&self) -> impl Iterator<Item = (&Row, &Target)> {
        self.rows()
            .flat_map(|row| row.targets.iter().map(move |target| (row, target)))
    }
}

impl fmt::Display for Section {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let rows = match &self.outcome {
            Ok(rows) => rows,
            Err(lack) => return writeln!(f, "Not measured: {lack}."),
        };
        let tables = rows
            .chunk_by(|a, b| a.figures[0].0 == b.figures[0].0)
            .map(figures);
        let targets = self.targets().map(|(row, target)| {
            let verdict = if target.met { "met" } else { "**missed**" };
            [&row.title, &target.wanted, &target.found, verdict]
                .map(String::from)
                .to_vec()
        });
        let targets: Vec<_> = targets.collect();
        let targets =
            (!targets.is_empty()).then(|| table(&["Case", "Target", "Found", ""], &targets));
        f.write_str(&tables.chain(targets).collect::<Vec<_>>().join("\n"))
    }
}

fn figures(rows: &[Row]) -> String {
    let mut names = vec!["Case"];
    for (name, _) in rows.iter().flat_map(|row| &row.figures) {
        if !names.contains(&&**name) {
            names.push(name);
        }
    }
    let cell = |row: &Row, name: &str| {
        let figure = row.figure(name)?;
        let plain = name == names[1] || row.unit == Unit::Percent || figure == 0.0;
        Some(match plain {
            true => row.unit.show(figure),
            false => format!(
                "{} ({})",
                row.unit.show(figure),
                times(row.first() / figure)
            ),
        })
    };
    let line = |row: &Row| {
        let cells = names[1..]
            .iter()
            .map(|name| cell(row, name).unwrap_or_default());
        iter::once(row.title.clone()).chain(cells).collect()
    };
    table(&names, &rows.iter().map(line).collect::<Vec<_>>())
}

fn table(titles: &[&str], lines: &[Vec<String>]) -> String {
    let titles: Vec<String> = titles.iter().map(|&title| title.into()).collect();
    let width = |column: usize| {
        let cells = lines
            .iter()
            .chain([&titles])
            .map(|line| line[column].chars().count());
        cells.fold(3, usize::max)
    };
    let widths: Vec<usize> = (0..titles.len()).map(width).collect();
    let rule = widths.iter().map(|&width| "-".repeat(width)).collect();
    let text = |line: &Vec<String>| {
        let cells = line
            .iter()
            .zip(&widths)
            .map(|(cell, &width)| format!("| {cell:width$} "));
        cells.collect::<String>() + "|\n"
    };
    [&titles, &rule]
        .into_iter()
        .chain(lines)
        .map(text)
        .collect()
}

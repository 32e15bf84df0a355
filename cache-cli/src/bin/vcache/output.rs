//! Prints results as text, tables or JSON, and shows progress.

use std::{
    fmt::Display,
    io::{self, Write},
    time::{Duration, UNIX_EPOCH},
};

use comfy_table::{CellAlignment, Table, presets::NOTHING};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde::Serialize;

use crate::failure::{Outcome, printable};

#[derive(Clone, Copy)]
pub(crate) struct Output {
    pub(crate) json: bool,
}

impl Output {
    /// Prints one of two forms of a result. Empty text prints nothing.
    pub(crate) fn print(self, value: &impl Serialize, text: String) -> Outcome {
        let mut out = io::stdout().lock();
        if self.json {
            write_json(&mut out, value)?;
        } else if !text.is_empty() {
            writeln!(out, "{text}")?;
        }
        Ok(())
    }
}

pub(crate) fn write_json(out: &mut impl Write, value: &impl Serialize) -> io::Result<()> {
    serde_json::to_writer(&mut *out, value)?;
    writeln!(out)
}

/// A table whose columns from `first_figure` on are aligned to the right.
pub(crate) fn table<const N: usize>(
    header: [&str; N],
    first_figure: usize,
    rows: impl IntoIterator<Item = [String; N]>,
) -> String {
    let mut table = Table::new();
    table.load_style(NOTHING).set_header(header);
    table.add_rows(rows.into_iter().map(|row| row.map(printable)));
    for (number, column) in table.column_iter_mut().enumerate() {
        column.set_padding((0, 2));
        if number >= first_figure {
            column.set_cell_alignment(CellAlignment::Right);
        }
    }
    table.trim_fmt()
}

pub(crate) fn size(bytes: u64) -> String {
    bytesize::ByteSize(bytes).display().iec().to_string()
}

/// Nanoseconds since 1970, in RFC 3339.
pub(crate) fn time(nanoseconds: u64) -> String {
    let time = UNIX_EPOCH + Duration::from_nanos(nanoseconds);
    humantime::format_rfc3339_seconds(time).to_string()
}

/// A bar on standard error if that is a terminal, which goes when it is dropped.
/// `total` is asked only then, and without an answer the bar just counts.
pub(crate) fn progress(unit: impl Display, total: impl FnOnce() -> Option<u64>) -> ProgressBar {
    let bar = ProgressBar::no_length().with_finish(ProgressFinish::AndClear);
    let total = if bar.is_hidden() { None } else { total() };
    let template = match total {
        Some(_) => format!("{{wide_bar}} {{human_pos}} of {{human_len}} {unit}, {{eta}} left"),
        None => format!("{{spinner}} {{human_pos}} {unit}"),
    };
    bar.set_style(ProgressStyle::with_template(&template).expect("the template is well formed"));
    total.inspect(|total| bar.set_length(*total));
    bar
}

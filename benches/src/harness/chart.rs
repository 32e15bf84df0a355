//! Draws rows as bar charts, side by side in one SVG.

use super::case::Row;

const COLUMNS: usize = 2;
const PANEL_WIDTH: usize = 440;
const LINE: usize = 20;
const NAME_WIDTH: usize = 140;
const LONGEST_BAR: f64 = 220.0;

pub(super) fn draw(rows: &[&Row]) -> String {
    let (mut panels, mut top) = (String::new(), 0);
    for band in rows.chunks(COLUMNS) {
        for (column, row) in band.iter().enumerate() {
            let left = column * PANEL_WIDTH;
            panels += &format!(
                "<g transform='translate({left} {top})'>\n{}</g>\n",
                panel(row)
            );
        }
        top += LINE * (2 + band.iter().map(|row| row.figures.len()).fold(0, usize::max));
    }
    let (width, height) = (COLUMNS * PANEL_WIDTH, top + LINE);
    format!(
        "<svg xmlns='http://www.w3.org/2000/svg' viewBox='0 0 {width} {height}' width='{width}' \
         font-family='sans-serif' font-size='13' fill='#1f2328'>\n\
         <title>Time per call: shorter is better</title>\n\
         <rect width='{width}' height='{height}' fill='#fff'/>\n{panels}</svg>\n"
    )
}

fn panel(row: &Row) -> String {
    let title = escaped(&row.title);
    let mut svg = format!("<text x='16' y='28' font-weight='bold'>{title}</text>\n");
    let mut bars: Vec<_> = row.figures.iter().collect();
    bars.sort_by(|a, b| a.1.total_cmp(&b.1));
    let longest = bars.iter().map(|bar| bar.1).fold(0.0, f64::max);
    for (line, (name, figure)) in bars.into_iter().enumerate() {
        let colour = if *name == row.figures[0].0 {
            "#0969da"
        } else {
            "#afb8c1"
        };
        let (y, length) = (
            LINE * (line + 2),
            (figure / longest * LONGEST_BAR).ceil() as usize,
        );
        let (baseline, name, figure) = (y + 11, escaped(name), row.unit.show(*figure));
        let (before, after) = (NAME_WIDTH - 6, NAME_WIDTH + length + 6);
        svg += &format!(
            "<text x='{before}' y='{baseline}' text-anchor='end'>{name}</text>\
             <rect x='{NAME_WIDTH}' y='{y}' width='{length}' height='14' fill='{colour}'/>\
             <text x='{after}' y='{baseline}'>{figure}</text>\n"
        );
    }
    svg
}

fn escaped(text: &str) -> String {
    text.replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('`', "")
}

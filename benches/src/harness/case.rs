//! A case, and the rows of figures and targets that it gives.

use serde::{Deserialize, Serialize};

use super::options::Options;

/// Our name among the contenders.
pub(crate) const OURS: &str = "ours";

/// Related measurements, which make one table. A wrong answer is a panic.
pub(crate) struct Case {
    /// What the filter matches.
    pub(crate) name: &'static str,
    pub(crate) title: &'static str,
    /// It has a process to itself, so it may call `configure`.
    pub(crate) run: fn(&Options) -> Outcome,
}

/// The rows, or what the machine lacks to measure them.
pub(crate) type Outcome = Result<Vec<Row>, String>;

/// Each contender's name and figure.
pub(crate) type Figures = Vec<(String, f64)>;

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) enum Unit {
    Nanoseconds,
    Bytes,
    Percent,
    Count,
}

/// One measurement. Ratios are those of the first figure to each other one.
#[derive(Serialize, Deserialize)]
pub(crate) struct Row {
    pub(crate) title: String,
    pub(crate) unit: Unit,
    pub(crate) figures: Figures,
    pub(crate) targets: Vec<Target>,
    /// Whether the chart shows it.
    pub(crate) charted: bool,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Target {
    pub(crate) wanted: String,
    pub(crate) found: String,
    pub(crate) met: bool,
}

impl Row {
    pub(crate) fn new<N: Into<String>>(
        title: impl Into<String>,
        unit: Unit,
        figures: impl IntoIterator<Item = (N, f64)>,
    ) -> Self {
        Self {
            title: title.into(),
            unit,
            figures: figures
                .into_iter()
                .map(|(name, figure)| (name.into(), figure))
                .collect(),
            targets: Vec::new(),
            charted: false,
        }
    }

    pub(crate) fn first(&self) -> f64 {
        self.figures[0].1
    }

    pub(crate) fn figure(&self, name: &str) -> Option<f64> {
        self.figures.iter().find(|it| it.0 == name).map(|it| it.1)
    }

    pub(crate) fn charted(mut self) -> Self {
        self.charted = true;
        self
    }

    pub(crate) fn target(mut self, wanted: impl Into<String>, found: String, met: bool) -> Self {
        self.targets.push(Target {
            wanted: wanted.into(),
            found,
            met,
        });
        self
    }

    /// Wants the first figure to be at most `factor` times that of the contender `name`.
    pub(crate) fn at_most(self, factor: f64, name: &str) -> Self {
        let other = self.figure(name).expect("a target names a contender");
        self.at_most_of(factor, name, other)
    }

    /// The same for a figure from another row.
    pub(crate) fn at_most_of(self, factor: f64, name: &str, other: f64) -> Self {
        let ratio = self.first() / other;
        self.target(
            format!("at most {factor} × {name}"),
            times(ratio),
            ratio <= factor,
        )
    }

    /// Wants the first figure to be below that of the contender `name`.
    pub(crate) fn ahead_of(self, name: &str) -> Self {
        let ratio = self.first() / self.figure(name).expect("a target names a contender");
        self.target(format!("ahead of {name}"), times(ratio), ratio < 1.0)
    }

    /// Wants the first figure to be at most `limit`.
    pub(crate) fn within(self, limit: f64) -> Self {
        let (unit, found) = (self.unit, self.first());
        self.target(
            format!("at most {}", unit.show(limit)),
            unit.show(found),
            found <= limit,
        )
    }

    /// Wants a count of `what` to be 0.
    pub(crate) fn without(self, what: &str, count: usize) -> Self {
        self.target(format!("no {what}"), count.to_string(), count == 0)
    }
}

impl Unit {
    pub(crate) fn show(self, figure: f64) -> String {
        let (step, names): (f64, &[&str]) = match self {
            Self::Nanoseconds => (1000.0, &["ns", "µs", "ms", "s"]),
            Self::Bytes => (1000.0, &["B", "kB", "MB", "GB"]),
            Self::Percent => return format!("{figure:.1}%"),
            Self::Count => return format!("{figure:.0}"),
        };
        let power = (figure.max(1.0).log(step) as usize).min(names.len() - 1);
        let figure = figure / step.powi(power as i32);
        let decimals = usize::from(figure < 100.0);
        format!("{figure:.decimals$} {}", names[power])
    }
}

pub(crate) fn times(ratio: f64) -> String {
    let decimals = if ratio < 0.1 { 3 } else { 2 };
    format!("{ratio:.decimals$}×")
}

//! What a call would do, and why.

use std::{
    fmt::{self, Write},
    sync::Arc,
    time::Duration,
};

use foldhash::HashMap;

use super::Call;
use crate::{
    cause::{Cause, Reason},
    clock::NEVER,
    entry::Entry,
    graph::{Basis, Edge, Part},
    text::printable,
};

/// The text form indents no further, so that a deep chain's stays linear in size.
const MAX_INDENT: usize = 16;

/// Whether a call would hit, if not why, and what its result rests on.
///
/// The first line of its `Display` is the verdict, such as `prices: miss (expired)`. The lines below
/// list what the result rests on; for a miss, that is what the last result in memory did.
///
/// The option `helpers` gives a function `f` the `f::explain` that makes one.
///
/// ```
/// use versioned_cache::{invalidate, versioned_cache};
///
/// #[versioned_cache(name = "page", depends_on("menu"), helpers)]
/// fn page(title: &str) -> String {
///     format!("<h1>{title}</h1>")
/// }
///
/// page("Home");
/// assert!(page::explain("Home").is_hit());
///
/// invalidate("menu")?;
/// let why = page::explain("Home").to_string();
/// assert!(why.starts_with("page: miss (invalidated"), "{why}");
/// # Ok::<(), versioned_cache::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Explanation {
    /// The tier, or the reason for the miss.
    verdict: Result<&'static str, Reason>,
    /// Labels with their depths, in reading order. The first is the function itself.
    nodes: Vec<(usize, String)>,
    edges: Vec<(usize, usize)>,
}

impl Call {
    /// Looks wherever a call would, but runs no body, changes no cache and counts nothing.
    pub(crate) async fn explain(&mut self, bypassed: bool) -> Explanation {
        let (verdict, entry) = match self.would_hit(bypassed).await {
            Ok((tier, entry)) => (Ok(tier), Some(entry)),
            Err(old) => (Err(self.reason.clone()), old),
        };
        let mut explanation = Explanation::new(&self.table.name, verdict);
        if let Some(head) = entry.as_ref().map(|entry| &entry.head) {
            if let Some(left) = head
                .deadline
                .checked_sub(self.now())
                .filter(|_| head.deadline != NEVER)
            {
                let left = Duration::from_millis(left / 1_000_000);
                explanation.add(0, format!("deadline in {left:?}"));
            }
            head.basis
                .as_ref()
                .inspect(|basis| explanation.add_all(basis));
        }
        explanation
    }

    async fn would_hit(
        &mut self,
        bypassed: bool,
    ) -> Result<(&'static str, Arc<Entry>), Option<Arc<Entry>>> {
        let held = self.as_held(|call| self.session.answer(call));
        if let Some(held) = held.filter(|held| !bypassed && self.has_own_slot(&held.entry)) {
            return Ok(("session", held.entry));
        }
        if bypassed {
            self.reason = Cause::Bypassed.into();
        }
        if bypassed || self.reason.cause == Cause::OverLimit || !self.uses_cache() {
            return Err(None);
        }
        let trusted = self.table.link.catch_up(self.wait).await;
        match self.look_in_memory(trusted).await {
            Ok(found) => Ok(("memory", found.entry)),
            Err(old) => self
                .look_in_store()
                .await
                .map(|found| ("store", found.entry))
                .ok_or(old),
        }
    }
}

impl Explanation {
    pub(crate) fn new(name: &str, verdict: Result<&'static str, Reason>) -> Self {
        Self {
            verdict,
            nodes: vec![(0, printable(name))],
            edges: Vec::new(),
        }
    }

    /// Whether the call would be answered without running the body.
    pub fn is_hit(&self) -> bool {
        self.verdict.is_ok()
    }

    /// The result and what it rests on, in Graphviz's DOT language.
    pub fn to_dot(&self) -> String {
        let mut dot = String::from("digraph {\n    node [shape=box];\n");
        for (number, (_, label)) in self.nodes.iter().enumerate() {
            let label = if number == 0 { &self.headline() } else { label };
            let label = label
                .replace('\\', "\\\\")
                .replace('"', "\\\"")
                .replace('&', "&amp;");
            let _ = writeln!(dot, "    n{number} [label=\"{label}\"];");
        }
        for (from, to) in &self.edges {
            let _ = writeln!(dot, "    n{from} -> n{to};");
        }
        dot + "}\n"
    }

    fn headline(&self) -> String {
        let name = &self.nodes[0].1;
        match &self.verdict {
            Ok(tier) => format!("{name}: hit ({tier})"),
            Err(reason) => format!("{name}: miss ({})", printable(&reason.to_string())),
        }
    }

    fn add(&mut self, parent: usize, label: impl fmt::Display) -> usize {
        self.edges.push((parent, self.nodes.len()));
        self.nodes
            .push((self.nodes[parent].0 + 1, printable(&label.to_string())));
        self.nodes.len() - 1
    }

    fn add_all(&mut self, basis: &Basis) {
        for reading in basis
            .versions
            .iter()
            .flat_map(|versions| versions.readings())
        {
            self.add(0, format_args!("version {}", reading.slot.name));
        }
        let mut shown = HashMap::default();
        let mut stack = vec![(0, basis.edges.iter())];
        while let Some(&mut (parent, ref mut edges)) = stack.last_mut() {
            let Some(Edge { part, below }) = edges.next() else {
                stack.pop();
                continue;
            };
            let label = part.to_string();
            // A function's own marks would only repeat its name.
            if matches!(part, Part::Mark(of, _) if self.nodes[parent].1.ends_with(&*of.unique)) {
                continue;
            }
            let which = (label.clone(), part.hash(), below.as_ref().map(Arc::as_ptr));
            if let Some(&node) = shown.get(&which) {
                self.edges.push((parent, node));
                continue;
            }
            let node = self.add(parent, label);
            shown.insert(which, node);
            stack.extend(below.iter().map(|below| (node, below.edges.iter())));
        }
    }
}

impl fmt::Display for Explanation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.headline())?;
        let mut below = self.nodes.iter().skip(1);
        below.try_for_each(|(depth, label)| {
            write!(f, "\n{:1$}{label}", "", 2 * depth.min(&MAX_INDENT))
        })
    }
}

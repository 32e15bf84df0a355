//! What a call would do, and why.

use std::{
    fmt::{self, Write},
    sync::Arc,
    time::Duration,
};

use foldhash::HashMap;

use super::{Accepted, Call, validate};
use crate::{
    base::{
        cause::{Cause, Reason},
        clock::NEVER,
        dyn_key::DynKey,
        text::printable,
    },
    graph::{Dependencies, Dependency, Edge, Entry, EntryHeader, Parameter},
    session::scope::{SessionFor, Tier},
    table::site,
};

/// The text form indents no further, so that a deep chain's stays linear in size.
const MAX_INDENT: usize = 16;

/// Whether a call would hit, if not why, and what its result depends on.
///
/// The first line of its `Display` is the verdict, such as `prices: miss (expired)`. The lines below
/// list what the result depends on; for a miss, that is what the last result in memory did.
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
    verdict: Result<Tier, Reason>,
    /// Labels with their depths, in reading order. The first is the function itself.
    nodes: Vec<(usize, String)>,
    edges: Vec<(usize, usize)>,
}

impl Call {
    /// Looks wherever a call would, but runs no body, changes no cache and counts nothing.
    pub(crate) async fn explain(mut self: Box<Self>, parameters: &[Parameter<'_>]) -> Explanation {
        self.mark_answered();
        let (verdict, entry) = match self.look(parameters).await {
            Some((found, tier)) => (Ok(tier), Some(found.entry)),
            None => (
                Err(self.progress.reason.clone()),
                self.progress.rejected.take(),
            ),
        };
        self.explanation(verdict, entry.as_ref().map(|entry| &entry.header))
    }

    /// The answer, if there is a valid one. A calling function that gets none is not cached.
    pub(crate) async fn peek(mut self: Box<Self>, parameters: &[Parameter<'_>]) -> Option<Entry> {
        let (found, tier) = self.look(parameters).await?;
        Some(self.serve(found, Some(tier)))
    }

    async fn look(&mut self, parameters: &[Parameter<'_>]) -> Option<(Accepted, Tier)> {
        let is_bypassed = matches!(self.cause(), Cause::Bypassed);
        if let Some(found) = self.held().filter(|_| !is_bypassed) {
            return Some((found, Tier::Session));
        }
        self.uses_cache().then_some(())?;
        self.catch_up().await;
        self.progress.has_looked = false;
        match self.find_in_memory(parameters).await {
            Some(found) => Some((found, Tier::Memory)),
            None => Some((self.find_in_store(parameters).await?, Tier::Store)),
        }
    }

    fn held(&self) -> Option<Accepted> {
        let (session, own) = (&self.around.session, &*self.key);
        let key = &|other: &dyn DynKey| other.same(own);
        let answer = session.answer(self.table.call_key(self.hash, key));
        validate::held(
            &self.caller(&[]),
            key,
            answer,
            SessionFor::ThisCall(session),
        )
    }

    pub(super) fn explanation(
        &self,
        verdict: Result<Tier, Reason>,
        header: Option<&EntryHeader>,
    ) -> Explanation {
        let mut explanation = Explanation::new(&self.table.name, verdict);
        let Some(header) = header else {
            return explanation;
        };
        if let Some(left) = header
            .deadline
            .checked_sub(self.now())
            .filter(|_| header.deadline != NEVER)
        {
            explanation.add(
                0,
                format!("deadline in {:?}", Duration::from_millis(left / 1_000_000)),
            );
        }
        header
            .dependencies
            .as_ref()
            .inspect(|node| explanation.add_all(node, &self.table.identity.unique));
        explanation
    }
}

/// A dependency, with the arguments of a call whose result is in memory, if they can be shown.
fn label(dependency: &Dependency) -> String {
    let arguments = || {
        let Dependency::Call(of, hash) = dependency else {
            return None;
        };
        site::find(&of.unique)?.instances().find_map(|instance| {
            let entry = instance.table.memory.find(*hash, &|_| true)?;
            instance.table.describe_key.get()?(entry.payload.key())
        })
    };
    format!("{dependency}{}", arguments().unwrap_or_default())
}

impl Explanation {
    pub(crate) fn new(name: &str, verdict: Result<Tier, Reason>) -> Self {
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

    /// The result and what it depends on, in Graphviz's DOT language.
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
            Ok(Tier::Session) => format!("{name}: hit (session)"),
            Ok(Tier::Memory) => format!("{name}: hit (memory)"),
            Ok(Tier::Store) => format!("{name}: hit (store)"),
            Err(reason) => format!("{name}: miss ({})", printable(&reason.to_string())),
        }
    }

    fn add(&mut self, parent: usize, label: impl fmt::Display) -> usize {
        self.edges.push((parent, self.nodes.len()));
        self.nodes
            .push((self.nodes[parent].0 + 1, printable(&label.to_string())));
        self.nodes.len() - 1
    }

    /// Adds all below the result of the function `root`. Each label gets one line.
    fn add_all(&mut self, node: &Dependencies, root: &str) {
        let mut shown = HashMap::default();
        let mut edges = foldhash::HashSet::default();
        let mut show = |this: &mut Self, parent: usize, label: String| {
            let is_new = !shown.contains_key(&label);
            let line = *shown
                .entry(label)
                .or_insert_with_key(|label| this.add(parent, label));
            if edges.insert((parent, line)) && !is_new && parent != line {
                this.edges.push((parent, line));
            }
            line
        };
        for read in node.versions.iter().flat_map(|list| list.reads()) {
            show(self, 0, read.slot.line());
        }
        let mut visited = foldhash::HashSet::default();
        let mut stack = vec![(0, root, node.edges.iter())];
        while let Some(&mut (parent, owner, ref mut edges)) = stack.last_mut() {
            let Some(Edge {
                dependency, below, ..
            }) = edges.next()
            else {
                stack.pop();
                continue;
            };
            // A function's own tags would only repeat its name.
            if matches!(dependency, Dependency::Tag(of, _) if *of.unique == *owner) {
                let below = below
                    .iter()
                    .filter(|below| visited.insert(Arc::as_ptr(below)));
                stack.extend(below.map(|below| (parent, owner, below.edges.iter())));
                continue;
            }
            let line = show(self, parent, label(dependency));
            let owner = dependency.identity().map_or("", |of| &of.unique);
            let below = below
                .iter()
                .filter(|below| visited.insert(Arc::as_ptr(below)));
            stack.extend(below.map(|below| (line, owner, below.edges.iter())));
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

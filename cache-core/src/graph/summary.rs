//! Cuts a long chain of dependencies short, so that a few live results don't keep all that came
//! before them.

use std::sync::Arc;

use super::{Dependencies, Dependency, Distinct, Edge, flatten::add};
use crate::revision;

/// Past this depth, calls that can't be invalidated one by one are replaced by their functions.
const EXACT_DEPTH: u32 = 16;
/// Past this depth and twice the capacity, most of a chain has left memory. Its calls are then
/// replaced by "any key of the function", which costs misses and never gives a stale answer.
const WIDENED_DEPTH: u32 = 1024;
/// A graph with more distinct dependencies than this is kept as it is.
const MAX_SUMMARY: usize = 32;

/// `node`, with a summary in place of everything below its own edges if it is too deep.
pub(super) fn shortened(node: Dependencies) -> Dependencies {
    let limit = match node.is_keyed {
        true => WIDENED_DEPTH.max(node.capacity.saturating_mul(2)),
        false => EXACT_DEPTH,
    };
    let now = revision::now();
    if node.depth <= limit || !node.is_valid(now) {
        return node;
    }
    let mut dependencies = Distinct::default();
    for edge in &node.edges {
        add(&mut dependencies, edge.dependency.clone());
        match edge.below.as_ref().map(summary) {
            Some(Some(below)) => below
                .iter()
                .for_each(|it| add(&mut dependencies, it.clone())),
            Some(None) => return node,
            None => {}
        }
    }
    let edges = dependencies.into_items().map(Edge::from).collect();
    Dependencies::new(now, edges, node.versions.clone())
}

/// All from `root` down, widened, if that is a short list. Each node works out its own once.
fn summary(root: &Arc<Dependencies>) -> Option<&Arc<[Dependency]>> {
    let mut stack = vec![(root, root.edges.iter())];
    while let Some((node, edges)) = stack.last_mut() {
        let is_open = |node: &&Arc<Dependencies>| node.summary.get().is_none();
        let mut below = edges.filter_map(|edge| edge.below.as_ref());
        match Some(*node)
            .filter(is_open)
            .and_then(|_| below.find(is_open))
        {
            Some(below) => stack.push((below, below.edges.iter())),
            None => {
                node.summary.get_or_init(|| summarize(node));
                stack.pop();
            }
        }
    }
    root.summary.get()?.as_ref()
}

/// The summary of a node whose children have theirs.
fn summarize(node: &Dependencies) -> Option<Arc<[Dependency]>> {
    let (mut all, mut largest) = (Distinct::default(), None::<&Arc<[Dependency]>>);
    for edge in &node.edges {
        add(&mut all, widened(&edge.dependency)?);
        if let Some(below) = &edge.below {
            let summary = below.summary.get()?.as_ref()?;
            summary.iter().for_each(|it| add(&mut all, it.clone()));
            largest = largest
                .filter(|it| it.len() > summary.len())
                .or(Some(summary));
        }
        if all.len() > MAX_SUMMARY {
            return None;
        }
    }
    let same = largest.filter(|largest| largest.len() == all.len());
    Some(same.cloned().unwrap_or_else(|| all.into_items().collect()))
}

fn widened(dependency: &Dependency) -> Option<Dependency> {
    Some(match dependency {
        Dependency::Call(of, _) if !of.is_keyed => Dependency::Call(of.clone(), of.table),
        Dependency::Call(of, _) | Dependency::Tag(of, _) => Dependency::Tag(of.clone(), of.any_key),
        Dependency::Path(_) | Dependency::Branch(_) => dependency.clone(),
        // A named cache revalidates its items by these very edges.
        Dependency::Item(..) => return None,
    })
}

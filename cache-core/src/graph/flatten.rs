//! All that lies below a result as one list of parts that other processes understand.

use std::sync::Arc;

use super::{
    basis::Basis,
    distinct::Distinct,
    part::{Kind, Part},
};

/// Without widening, the records of a deep or dense graph would grow with the square of its size.
const MAX_DEPTH: u32 = 256;
const MAX_PARTS: usize = 2048;
const MAX_PARTS_PER_EDGE: usize = 16;

pub(crate) fn flatten(basis: &Basis) -> Arc<[Part]> {
    basis.flat.get_or_init(|| gather(basis)).clone()
}

fn gather(basis: &Basis) -> Arc<[Part]> {
    let mut direct = Distinct::default();
    let mut inherited = Distinct::default();
    let mut visited = foldhash::HashSet::default();
    let mut stack = Vec::new();
    for edge in &basis.edges {
        add(&mut direct, shareable(&edge.part));
        stack.extend(&edge.below);
    }
    while let Some(node) = stack.pop() {
        if !visited.insert(Arc::as_ptr(node)) {
            continue;
        }
        if let Some(flat) = node.flat.get() {
            flat.iter()
                .for_each(|part| add(&mut inherited, part.clone()));
            continue;
        }
        for edge in &node.edges {
            add(&mut inherited, shareable(&edge.part));
            stack.extend(&edge.below);
        }
    }
    let allowed = MAX_PARTS + MAX_PARTS_PER_EDGE * basis.edges.len();
    let too_many = basis.depth > MAX_DEPTH || inherited.len() > allowed;
    for part in inherited.into_items() {
        add(&mut direct, if too_many { widen(part) } else { part });
    }
    direct.into_items().collect()
}

fn add(parts: &mut Distinct<Part>, part: Part) {
    parts.add(part.hash(), part, Part::same);
}

/// A call's hash is this process's alone. A stored key has a part of its own below the call.
fn shareable(part: &Part) -> Part {
    match part {
        Part::Call(of, _) if of.kind == Kind::Memory => Part::Mark(of.clone(), of.any_key),
        Part::Call(of, _) => Part::Mark(of.clone(), of.table),
        other => other.clone(),
    }
}

/// A part that every invalidation of `part` reaches, and that many parts have in common.
fn widen(part: Part) -> Part {
    match part {
        Part::Path(path) | Part::Branch(path) => Part::Branch(path.root()),
        Part::Call(of, _) | Part::Mark(of, _) | Part::Item(of, ..) => {
            let any_key = of.any_key;
            Part::Mark(of, any_key)
        }
    }
}

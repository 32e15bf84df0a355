//! All that lies below a result as one list of dependencies that other processes understand.

use std::sync::Arc;

use super::{
    dependencies::Dependencies,
    dependency::{Dependency, Owner},
    distinct::Distinct,
};

/// Without widening, the records of a deep or dense graph would grow with the square of its size.
const MAX_DEPTH: u32 = 256;
const MAX_INHERITED: usize = 2048;
const MAX_PER_EDGE: usize = 16;

pub(crate) fn flatten(root: &Dependencies) -> Arc<[Dependency]> {
    root.flat.get_or_init(|| gather(root)).clone()
}

fn gather(root: &Dependencies) -> Arc<[Dependency]> {
    let mut direct = Distinct::default();
    let mut inherited = Distinct::default();
    let mut visited = foldhash::HashSet::default();
    let mut stack = Vec::new();
    for edge in &root.edges {
        add(&mut direct, shareable(&edge.dependency));
        stack.extend(&edge.below);
    }
    while let Some(node) = stack.pop() {
        if !visited.insert(Arc::as_ptr(node)) {
            continue;
        }
        if let Some(flat) = node.flat.get() {
            flat.iter()
                .for_each(|dependency| add(&mut inherited, dependency.clone()));
            continue;
        }
        for edge in &node.edges {
            add(&mut inherited, shareable(&edge.dependency));
            stack.extend(&edge.below);
        }
    }
    let allowed = MAX_INHERITED + MAX_PER_EDGE * root.edges.len();
    let too_many = root.depth > MAX_DEPTH || inherited.len() > allowed;
    for dependency in inherited.into_items() {
        add(
            &mut direct,
            if too_many {
                widen(dependency)
            } else {
                dependency
            },
        );
    }
    direct.into_items().collect()
}

pub(super) fn add(dependencies: &mut Distinct<Dependency>, dependency: Dependency) {
    dependencies.add(dependency.hash(), dependency, Dependency::same);
}

/// A call's hash is this process's alone. A stored key has a dependency of its own below the call.
fn shareable(dependency: &Dependency) -> Dependency {
    match dependency {
        Dependency::Call(of, _) if of.owner == Owner::MemoryFunction => {
            Dependency::Tag(of.clone(), of.any_key)
        }
        Dependency::Call(of, _) => Dependency::Tag(of.clone(), of.table),
        other => other.clone(),
    }
}

/// A dependency that every invalidation of `dependency` reaches, and that many dependencies have in common.
fn widen(dependency: Dependency) -> Dependency {
    match dependency {
        Dependency::Path(path) | Dependency::Branch(path) => Dependency::Branch(path.root()),
        Dependency::Call(of, _) | Dependency::Tag(of, _) | Dependency::Item(of, ..) => {
            let any_key = of.any_key;
            Dependency::Tag(of, any_key)
        }
    }
}

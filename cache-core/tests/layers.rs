//! Each module of the crate imports only from those that `lib.rs` declares before it.

use std::{
    collections::BTreeSet,
    fs,
    path::{Path, PathBuf},
};

/// Names at the crate's root that any layer may use, since they come from the lowest.
const FROM_BASE: [&str; 4] = ["Error", "ErrorKind", "enlist", "list"];
/// The other names at the root that the crate itself uses, each with its layer.
const EXPORTED: [(&str, &str); 5] = [
    ("Key", "format"),
    ("backend", "format"),
    ("Store", "revision"),
    ("store", "revision"),
    ("Stats", "table"),
];

fn files_in(folder: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(folder).unwrap().map(|it| it.unwrap().path());
    let below = |path: PathBuf| match path.is_dir() {
        true => files_in(&path),
        false => vec![path],
    };
    paths.flat_map(below).collect()
}

/// The first segment of each path from the crate's root, in code and not in comments.
fn roots_named(source: &str) -> BTreeSet<String> {
    let code = source
        .lines()
        .filter(|it| !it.trim_start().starts_with("//"));
    let code: String = code.collect();
    let word = |text: &str| -> String {
        let is_part = |it: &char| it.is_alphanumeric() || *it == '_';
        text.trim_start().chars().take_while(is_part).collect()
    };
    let mut roots = BTreeSet::new();
    for path in code.split("crate::").skip(1) {
        roots.insert(word(path));
        let mut depth = 0;
        for (at, character) in path.char_indices() {
            depth += i32::from(character == '{') - i32::from(character == '}');
            match (depth, character) {
                (0, _) => break,
                (1, '{' | ',') => _ = roots.insert(word(&path[at + 1..])),
                _ => {}
            }
        }
    }
    roots.remove("");
    roots
}

#[test]
fn the_scan_sees_each_form_of_import() {
    let source = "use crate::{a::{x, y}, b,\n C};\n// crate::no\nfn f() { crate::d::g(e, h) }";
    assert_eq!(Vec::from_iter(roots_named(source)), ["C", "a", "b", "d"]);
}

#[test]
fn no_layer_imports_from_a_later_one() {
    let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let root = fs::read_to_string(source.join("lib.rs")).unwrap();
    let layers = root
        .lines()
        .filter_map(|it| it.strip_prefix("mod ")?.strip_suffix(';'));
    let layers: Vec<_> = layers.collect();
    assert_eq!((layers[0], layers[layers.len() - 1]), ("base", "frontend"));

    let mut faults = Vec::new();
    for (number, layer) in layers.iter().enumerate() {
        for file in files_in(&source.join(layer)) {
            let text = fs::read_to_string(&file).unwrap();
            let depth = file.strip_prefix(&source).unwrap().iter().count();
            let to_root = "super::".repeat(depth - usize::from(file.ends_with("mod.rs")));
            // A test module within the file is one level further down.
            let code = text.split("#[cfg(test)]\nmod tests {").next().unwrap();
            for name in roots_named(&code.replace(&to_root, "crate::")) {
                let exported = EXPORTED.iter().find(|it| it.0 == name);
                let from = exported.map_or(&*name, |it| it.1);
                if !layers[..=number].contains(&from) && !FROM_BASE.contains(&from) {
                    faults.push(format!("{} uses {name}", file.display()));
                }
            }
        }
    }
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}

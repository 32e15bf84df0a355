//! A listing follows names and kinds, and a tree all that is below it.

use std::{
    fs,
    path::{Path, PathBuf},
};

use versioned_cache::{tracked, versioned_cache};

use crate::{
    probe::probes,
    scratch::{Scratch, edit_unnoticed, settle, touch},
};

#[test]
fn a_listing_is_sorted_and_rests_on_names_and_kinds() {
    probes!(RUNS: Runs);
    #[versioned_cache]
    fn list(path: &Path) -> Option<Vec<PathBuf>> {
        RUNS.run(tracked::read_dir(path).ok())
    }
    let dir = Scratch::new();
    let folder = dir.path("in");
    RUNS.miss(list(&folder), None);
    let [c, a, b] = ["in/c", "in/a", "in/b"].map(|name| dir.write(name, ""));
    let all = Some(vec![a.clone(), b.clone(), c.clone()]);
    RUNS.miss(list(&folder), all.clone());
    assert_eq!(tracked::read_dir(&folder).ok(), all);
    dir.write("in/a", "edited");
    RUNS.hit(list(&folder), all.clone());
    fs::remove_file(&b).unwrap();
    dir.write("in/b/inner", "");
    RUNS.miss(list(&folder), all.clone());
    dir.write("in/b/other", "");
    RUNS.hit(list(&folder), all.clone());
    #[cfg(unix)]
    {
        dir.link("in/c", "../target");
        RUNS.miss(list(&folder), all.clone());
        dir.write("target", "");
        RUNS.miss(list(&folder), all);
    }
    fs::remove_file(c).unwrap();
    RUNS.miss(list(&folder), Some(vec![a, b]));
}

#[test]
fn a_tree_rests_on_every_name_content_and_link_below_it() {
    probes!(RUNS: Number);
    #[versioned_cache]
    fn run_number(path: &Path) -> u64 {
        tracked::tree(path);
        RUNS.raise()
    }
    let dir = Scratch::new();
    let rename = |from, to| fs::rename(dir.path(from), dir.path(to)).unwrap();
    let changes: &[(&str, &dyn Fn())] = &[
        ("nothing there", &|| ()),
        ("an empty root", &|| fs::create_dir(dir.path("t")).unwrap()),
        ("files", &|| {
            dir.write("t/a/b/one", "1");
            settle(dir.write("t/a/b/two", "2"));
        }),
        ("an edit", &|| edit_unnoticed(dir.path("t/a/b/one"), b'3')),
        ("swapped contents", &|| {
            dir.write("t/a/b/one", "2");
            dir.write("t/a/b/two", "3");
        }),
        ("a move", &|| rename("t/a/b/one", "t/a/one")),
        ("a folder", &|| fs::create_dir(dir.path("t/e")).unwrap()),
        #[cfg(unix)]
        ("links that lead nowhere, or round", &|| {
            for (link, to) in [("t/out", "../out"), ("t/a/up", ".."), ("t/me", "me")] {
                dir.link(link, to);
            }
        }),
        #[cfg(unix)]
        ("a link's folder", &|| _ = dir.write("out/file", "4")),
        #[cfg(unix)]
        ("a file in that", &|| _ = dir.write("out/file", "5")),
        #[cfg(unix)]
        ("a link back", &|| _ = dir.link("out/back", "../t")),
        #[cfg(unix)]
        ("a socket", &|| {
            _ = std::os::unix::net::UnixListener::bind(dir.path("t/s"))
        }),
        ("a removal", &|| rename("t/a/one", "one")),
    ];
    let root = dir.path("t");
    for (run, (what, change)) in (1..).zip(changes) {
        change();
        assert_eq!([run_number(&root), run_number(&root)], [run; 2], "{what}");
    }
    touch(dir.path("t/a/b/two"));
    dir.write("out/file", "5");
    dir.write("beside", "6");
    assert_eq!(run_number(&root), changes.len() as u64);
}

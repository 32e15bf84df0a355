//! Each misuse is one error, at the token to blame.

use std::fs;

#[test]
fn each_misuse_gives_its_error() {
    trybuild::TestCases::new().compile_fail("attribute/misuse/*.rs");
}

/// A case has a function for each misuse, so a second error for any of them shows in the count.
#[test]
fn no_misuse_gives_two() {
    let mut cases = 0;
    for entry in fs::read_dir("attribute/misuse").unwrap() {
        let path = entry.unwrap().path();
        if path.extension().is_some_and(|it| it == "rs") {
            let misuses = fs::read_to_string(&path)
                .unwrap()
                .matches("#[versioned_cache")
                .count();
            let output = fs::read_to_string(path.with_extension("stderr")).unwrap();
            let errors = output.lines().filter(|line| line.starts_with("error"));
            assert_eq!(errors.count(), misuses, "{}", path.display());
            cases += 1;
        }
    }
    assert_ne!(cases, 0);
}

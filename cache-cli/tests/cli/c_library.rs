//! Builds `client.c` against the header and the shared library, and runs it.
#![cfg(unix)]

use std::{env, path::Path, process::Command};

#[test]
fn a_c_program_gets_each_code_and_shares_the_library_among_threads() {
    let package = Path::new(env!("CARGO_MANIFEST_DIR"));
    // Cargo builds the library next to the test.
    let library = env::current_exe().unwrap();
    let library = library.with_file_name(format!("libvcache{}", env::consts::DLL_SUFFIX));
    let dir = tempfile::tempdir().unwrap();
    let program = dir.path().join("client");

    let mut compile = Command::new("cc");
    compile
        .args(["-Wall", "-Wextra", "-Werror", "-pthread", "-I"])
        .arg(package.join("include"));
    compile.arg(package.join("tests/cli/client.c")).arg(library);
    for command in [compile.arg("-o").arg(&program), &mut Command::new(&program)] {
        let output = command.current_dir(&dir).output().unwrap();
        assert!(
            output.status.success(),
            "{}",
            String::from_utf8_lossy(&output.stderr)
        );
    }
}

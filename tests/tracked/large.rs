//! A large file costs neither memory nor an async executor's time.

use std::{
    fs::{self, File},
    path::Path,
};

use versioned_cache::{tracked, versioned_cache};

use crate::{
    probe::{finish, probes},
    process::{Machine, step},
    scratch::{Scratch, edit_unnoticed, mib_read, touch},
};

#[test]
fn an_async_call_checks_a_large_file_on_another_thread() {
    probes!(RUNS: Runs);
    #[versioned_cache]
    async fn size(path: &Path) -> usize {
        RUNS.run(tracked::read(path).unwrap().len())
    }
    let dir = Scratch::new();
    let file = dir.write("file", vec![0; 2 << 20]);
    assert_eq!(mib_read(|| RUNS.miss(finish(size(&file)), 2 << 20)), 2);
    touch(&file);
    assert_eq!(mib_read(|| RUNS.hit(finish(size(&file)), 2 << 20)), 0);
    edit_unnoticed(&file, 1);
    assert_eq!(mib_read(|| RUNS.miss(finish(size(&file)), 2 << 20)), 2);
}

#[test]
fn a_declared_file_is_hashed_to_its_end_in_constant_memory() {
    probes!(RUNS: Number);
    #[versioned_cache]
    fn run_number() -> u64 {
        tracked::file("large");
        RUNS.raise()
    }
    fn peak_kib() -> u64 {
        let status = fs::read_to_string("/proc/self/status").unwrap();
        let mut words = status.split_once("VmHWM:").unwrap().1.split_whitespace();
        words.next().unwrap().parse().unwrap()
    }
    Machine::new().run(step!({
        const SIZE: u64 = 16 << 20;
        assert_eq!(run_number(), 1);
        let (file, before) = (File::create("large").unwrap(), peak_kib());
        for (last, run) in [(1, 2), (2, 3), (2, 3)] {
            std::os::unix::fs::FileExt::write_all_at(&file, &[last], SIZE).unwrap();
            assert_eq!(run_number(), run);
        }
        assert!((peak_kib() - before) << 10 < SIZE / 2);
    }));
}

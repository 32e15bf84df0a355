//! Past a limit a cached call just runs its body, and an explicit one names the limit.

use versioned_cache::{ErrorKind, Key, depends_on, invalidate, versioned_cache};

use crate::{
    probe::probes,
    process::{Machine, step},
};

fn long(bytes: usize) -> Key {
    "x".repeat(bytes).into()
}

fn deep(segments: usize) -> Key {
    std::iter::repeat_n("deep", segments).collect()
}

#[test]
fn invalidate_names_the_limit() {
    for (path, limit) in [
        (long(4097), "4 KiB"),
        (deep(65), "64"),
        (deep(0), "at least one"),
    ] {
        let error = invalidate(path).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::InvalidInput);
        assert!(error.to_string().contains(limit), "{error}");
    }
}

#[test]
fn a_path_past_its_limit_caches_neither_the_function_nor_its_caller() {
    probes!(BODY: Runs);
    #[versioned_cache(depends_on(path), helpers)]
    fn declared(path: &Key) -> u8 {
        BODY.run(1)
    }
    #[versioned_cache(helpers)]
    fn named(path: &Key) -> u8 {
        depends_on(path);
        BODY.run(1)
    }
    #[versioned_cache]
    fn outer(path: &Key, declares: bool) -> u8 {
        BODY.run(if declares {
            declared(path)
        } else {
            named(path)
        })
    }
    for (path, runs) in [
        (long(4096), 2),
        (deep(64), 2),
        (long(4097), 4),
        (deep(65), 4),
    ] {
        for declares in [true, false] {
            BODY.ran(
                runs,
                [outer(&path, declares), outer(&path, declares)],
                [1, 1],
            );
        }
        assert_eq!(invalidate(&path).is_ok(), runs == 2);
    }
    for stats in [declared::stats(), named::stats()] {
        assert_eq!((stats.misses, stats.misses_over_limit), (6, 4));
    }
}

#[test]
fn a_key_or_tenant_past_its_limit_runs_the_body() {
    probes!(BODY: Runs);
    #[versioned_cache(tenant = tenant, helpers)]
    fn size(tenant: &str, key: &[u8]) -> usize {
        BODY.run(key.len())
    }
    for (tenant, key, runs) in [(4096, 15 << 20, 1), (4097, 1, 2), (1, (16 << 20) + 1, 2)] {
        let (name, bytes) = ("t".repeat(tenant), vec![0; key]);
        BODY.ran(runs, [size(&name, &bytes), size(&name, &bytes)], [key; 2]);
        let text = size::explain(&name, &bytes).to_string();
        assert_eq!(text.contains("past a limit"), runs == 2, "{text}");
    }
    assert_eq!(size::stats().misses_over_limit, 4);
}

#[test]
fn a_name_past_its_limit_runs_the_body() {
    probes!(BODY: Runs);
    type Wide<T> = (T, T, T, T, T, T, T, T, T, T, T, T);
    #[versioned_cache(helpers)]
    fn size<T: 'static>() -> usize {
        BODY.run(size_of::<T>())
    }
    let sizes = || [size::<Wide<u8>>(), size::<Wide<Wide<Wide<u8>>>>()];
    BODY.ran(3, [sizes(), sizes()], [[12, 1728]; 2]);
    assert_eq!(size::stats().misses_over_limit, 2);
}

#[test]
fn without_persist_no_file_is_touched_unless_a_folder_is_named() {
    probes!(BODY: Runs);
    #[versioned_cache(depends_on("data"))]
    fn page() -> u8 {
        BODY.run(1)
    }
    let call = step!({ BODY.miss([page(), page()], [1, 1]) });
    let change = step!({ invalidate("data").unwrap() });
    let machine = Machine::new();
    let mut alone = machine.start_with(&[]);
    for step in [call, change, call] {
        alone.run(step);
    }
    assert_eq!(machine.list(""), [""; 0]);

    let mut sharing = machine.start();
    sharing.run(call);
    machine.run(change);
    sharing.run(call);
    assert_eq!(machine.list(""), ["cache"]);
}

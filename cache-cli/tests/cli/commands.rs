//! The subcommands, on a folder.

use std::fs;

use cache_core::backend::{Backend, Encoding, Record};
use cache_disk::DiskStore;
use serde_json::json;
use tempfile::TempDir;
use vcache::plain::address;

use crate::run::{command, feed, vcache, vcache_with};

fn filled() -> TempDir {
    let dir = tempfile::tempdir().unwrap();
    for record in [
        "users acme v1 a 1",
        "users acme v1 b -2",
        "users 日本 v1 a 3",
        "\x1b[2J t v1 a 4",
    ] {
        assert_eq!(vcache(dir.path(), &format!("set {record}")).text(), "");
    }
    dir
}

#[test]
fn get_and_set_are_binary_safe() {
    let dir = tempfile::tempdir().unwrap();
    let content = Vec::from_iter((0..=255).cycle().take(200_000));
    vcache_with(dir.path(), "set t u v k", &content).text();
    let mut by_variable = command();
    by_variable.env("VERSIONED_CACHE_DIR", dir.path());
    assert_eq!(
        feed(by_variable.args(["get", "t", "u", "v", "k"]), b"").bytes,
        content
    );

    vcache_with(dir.path(), "set t u v -1", b"\xff").text();
    assert_eq!(
        vcache(dir.path(), "get t u v -1 --json").json(),
        json!({ "value_base64": "/w==" })
    );
}

#[test]
fn exit_codes_tell_a_miss_from_wrong_input_and_a_failed_store() {
    let dir = filled();
    let missing = dir.path().join("missing");
    let below_a_file = dir.path().join("users/acme/v1.shard/store");
    let runs = [
        (vcache(dir.path(), "get users acme v1 z"), 1, "miss"),
        (vcache(dir.path(), "clear"), 2, "<TABLE>"),
        (
            vcache(dir.path(), "set t u v k x --cap 2"),
            2,
            "cap must be",
        ),
        (
            vcache_with(dir.path(), "set t u v k --max-size 1KiB", &[0; 2000]),
            2,
            "max_size",
        ),
        (
            vcache(dir.path(), &format!("invalidate{}", " a".repeat(65))),
            2,
            "limit is 64",
        ),
        (feed(command().arg("stats"), b""), 2, "VERSIONED_CACHE_DIR"),
        (vcache(&missing, "stats"), 3, "there is no folder"),
        (vcache(&below_a_file, "set t u v k x"), 3, "cannot write"),
    ];
    for (run, code, cause) in runs {
        assert!(
            run.code == code && run.errors.contains(cause) && run.bytes.is_empty(),
            "{run:?}"
        );
    }
    assert!(!missing.exists());
}

#[test]
fn stats_and_ls_count_what_is_there() {
    let dir = filled();
    vcache(dir.path(), "invalidate user -7").text();
    let stats = vcache(dir.path(), "stats --json").json();
    let users = &stats["tables"]["users"];
    assert_eq!([&users["tenants"], &users["records"]], [2, 3]);
    assert_eq!(
        [&stats["total"]["records"], &stats["invalidations"]],
        [4, 1]
    );

    let shards = vcache(dir.path(), "ls users --json").json();
    assert_eq!(
        [&shards[0]["tenant"], &shards[1]["tenant"]],
        ["日本", "acme"]
    );
    let file = fs::metadata(shards[1]["path"].as_str().unwrap()).unwrap();
    assert_eq!(
        [&shards[1]["records"], &shards[1]["bytes"]],
        [2, file.len()]
    );

    for table in ["stats", "ls"].map(|command| vcache(dir.path(), command).text()) {
        assert!(
            table.starts_with("TABLE") && table.contains("\\u{1b}[2J") && !table.contains('\x1b')
        );
    }
}

#[test]
fn export_gives_a_line_per_record_and_json_as_json() {
    let dir = tempfile::tempdir().unwrap();
    let store = DiskStore::open(&dir).unwrap();
    let values: [(_, &[u8], _); 5] = [
        (Encoding::Bytes, b"a\nb", r#""bytes","value":"a\nb""#),
        (Encoding::Bytes, b"\xff", r#""bytes","value_base64":"/w==""#),
        (
            Encoding::Postcard,
            b"a",
            r#""postcard","value_base64":"YQ==""#,
        ),
        (
            Encoding::Json,
            b"[1,\n123456789012345678901234]",
            r#""json","value":[1, 123456789012345678901234]"#,
        ),
        (Encoding::Json, b"[", r#""json","value_base64":"Ww==""#),
    ];
    for (encoding, value, shown) in values {
        let record = Record {
            value: value.into(),
            encoding,
            ..Record::default()
        };
        store
            .put(&address(["t", "u", "v"], b"k"), &record, u64::MAX)
            .unwrap();
        let start = r#"{"table":"t","tenant":"u","freshness":"v","key":"k","encoding":"#;
        assert_eq!(
            vcache(dir.path(), "export").text(),
            format!("{start}{shown},\"expires_at\":null}}\n")
        );
    }
    assert_eq!(
        vcache(filled().path(), "export users")
            .text()
            .lines()
            .count(),
        3
    );
}

#[test]
fn clear_takes_one_table_or_all() {
    let dir = filled();
    let records = || vcache(dir.path(), "stats --json").json()["total"]["records"].clone();
    assert_eq!(vcache(dir.path(), "clear users").text(), "cleared users\n");
    assert_eq!(records(), 1);
    vcache(dir.path(), "clear --all").text();
    assert_eq!(records(), 0);
}

#[test]
fn verify_finds_damage_and_gc_removes_it() {
    let dir = filled();
    assert_eq!(
        vcache(dir.path(), "verify --json").json(),
        json!({ "records": 4, "problems": [] })
    );
    let shard = dir.path().join("users/acme/v1.shard");
    let mut bytes = fs::read(&shard).unwrap();
    *bytes.iter_mut().nth_back(7).unwrap() ^= 1;
    fs::write(&shard, bytes).unwrap();

    let run = vcache(dir.path(), "verify");
    assert_eq!(run.code, 1);
    assert!(
        String::from_utf8(run.bytes)
            .unwrap()
            .contains("v1.shard  1 record is damaged")
    );
    vcache(dir.path(), "gc --max-idle 30d").text();
    assert_eq!(vcache(dir.path(), "verify --json").json()["records"], 3);

    let reclaimed = vcache(dir.path(), "gc --max-idle 0s --json").json();
    assert!(reclaimed["bytes_after"].as_u64() < reclaimed["bytes_before"].as_u64());
    assert_eq!(vcache(dir.path(), "export").text(), "");
}

#[test]
fn help_and_version_need_no_store() {
    let run = |word| feed(command().arg(word), b"").text();
    assert!(run("help").contains("INIT base_dir"));
    assert_eq!(
        run("version"),
        format!("vcache {}\n", env!("CARGO_PKG_VERSION"))
    );
}

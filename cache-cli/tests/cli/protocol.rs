//! Each line of standard input gets one line in reply.

use std::{
    io::{BufRead, BufReader, Write},
    path::Path,
};

use crate::run::{command, feed, vcache_with};

const SESSION: [(&str, &str); 10] = [
    ("INIT cache 10 0.8", "OK: initialized"),
    ("set 表 Ünal v1 κλειδί 値😀", "OK: set"),
    ("Get\t表  Ünal v1 κλειδί ", "OK: 値😀"),
    ("GET 表 Ünal v1 other", "MISS: cache not found"),
    ("GET 表 Ünal v2 κλειδί", "MISS: freshness changed"),
    ("SET t u v1 k x", "OK: set"),
    ("DELETE t", "OK: deleted"),
    ("GET t u v1 k", "MISS: cache not found"),
    ("CLOSE", "OK: closed"),
    ("GET t u v1 k", "ERROR: not initialized: send INIT first"),
];

fn replies(dir: &Path, input: impl AsRef<[u8]>) -> Vec<String> {
    let text = feed(command().current_dir(dir), input.as_ref()).text();
    text.lines().map(str::to_owned).collect()
}

#[test]
fn each_reply_comes_before_the_next_line_is_sent() {
    let dir = tempfile::tempdir().unwrap();
    let mut child = command().current_dir(&dir).spawn().unwrap();
    let mut replies = BufReader::new(child.stdout.take().unwrap()).lines();
    for (line, reply) in SESSION {
        writeln!(child.stdin.as_ref().unwrap(), "{line}").unwrap();
        assert_eq!(replies.next().unwrap().unwrap(), reply);
    }
    assert!(child.wait().unwrap().success());
}

#[test]
fn line_ends_blank_lines_and_encodings_make_no_difference() {
    let joined = |end| SESSION.map(|(line, _)| line).join(end);
    let marked = format!("\u{feff}{}", joined("\r\n"));
    let utf16 =
        |text: &str, split: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(split).collect();
    let inputs: [Vec<u8>; 8] = [
        joined("\n\n \t\n").into(),
        joined("\r").into(),
        joined("\n\u{feff}").into(),
        marked.clone().into(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(&joined("\n"), u16::to_le_bytes),
        utf16(&joined("\n"), u16::to_be_bytes),
    ];
    for input in inputs {
        let dir = tempfile::tempdir().unwrap();
        assert_eq!(replies(dir.path(), input), SESSION.map(|(_, reply)| reply));
    }
}

#[test]
fn a_wrong_line_is_named_and_the_next_is_read() {
    let long = format!("SET t u v k {}", "x".repeat(1 << 20));
    let lines: [(&[u8], &str); 12] = [
        (b"CLOSE", "ERROR: not initialized"),
        (b"INIT cache 1 0.96", "ERROR: cap must be from 0 to 0.95"),
        (b"INIT cache 1 0,8", "ERROR: cap must be a number"),
        (
            b"INIT cache -1 0.8",
            "ERROR: max_size must be at least 1 MB",
        ),
        (b"INIT cache 1 0.8", "OK: initialized"),
        (b"\x1b[2Jput x", "ERROR: unknown command \\u{1b}[2JPUT"),
        (b"G\0E\0T\0", "ERROR: the line looks like UTF-16"),
        (b"SET t u v k two words", "ERROR: SET takes 5 arguments"),
        (
            b"GET caf\xe9 u v k",
            "ERROR: the name caf\u{fffd} is not UTF-8",
        ),
        (long.as_bytes(), "ERROR: a shard with this value alone"),
        (b"DELETE t", "OK: deleted"),
        (b"GET t u v k", "MISS: "),
    ];
    let dir = tempfile::tempdir().unwrap();
    let replies = replies(dir.path(), lines.map(|(line, _)| line).join(&b'\n'));
    assert_eq!(replies.len(), lines.len());
    for (reply, (_, start)) in replies.iter().zip(lines) {
        assert!(reply.starts_with(start), "{reply}");
    }
    assert!(!dir.path().join("cache").exists());
}

#[test]
fn content_keeps_its_bytes_and_never_takes_two_lines() {
    let dir = tempfile::tempdir().unwrap();
    for (bind, content) in [("lf", "a\nOK: b"), ("cr", "a\rb"), ("empty", "")] {
        vcache_with(dir.path(), &format!("set t u v {bind}"), content.as_bytes()).text();
    }
    let input = b"INIT . 1 0\nGET t u v lf\nGET t u v cr\nGET t u v empty\nSET t u v \xe9 \xff\nGET t u v \xe9";
    let refusal = b"ERROR: the content has a line break: read it with `vcache get`\n";
    let expected = [
        &b"OK: initialized\n"[..],
        refusal,
        refusal,
        b"OK: \nOK: set\nOK: \xff\n",
    ];
    assert_eq!(
        feed(command().current_dir(&dir), input).bytes,
        expected.concat()
    );
}

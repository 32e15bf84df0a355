//! Tells from `INFO` whether a server's data may be older than what it once acknowledged.
//!
//! A server takes a new replication id when it starts or is promoted, which may lose writes. It
//! also does when it gets its first replica, as for a backup, and some time after the last has gone,
//! which lose none. In those two cases its *run* stays the same: it is the same process, and has
//! copied nothing from another server.

use xxhash_rust::xxh3::xxh3_64;

/// The value of a line of `INFO`.
pub(super) fn field<'a>(info: &'a str, name: &str) -> Option<&'a str> {
    let value = |line: &'a str| line.strip_prefix(name)?.strip_prefix(':');
    info.lines().find_map(value)
}

/// `None` if the server doesn't tell.
pub(super) fn replication_id(info: &str) -> Option<&str> {
    let is_id = |id: &&str| !id.is_empty() && id.bytes().all(|digit| digit.is_ascii_hexdigit());
    field(info, "master_replid").filter(is_id)
}

/// What the log's script needs to adopt a server, from the default sections of `INFO`.
pub(super) fn describe(info: &str) -> Option<String> {
    let id = replication_id(info)?;
    let process = field(info, "run_id").unwrap_or(id);
    let copied = field(info, "total_net_repl_input_bytes").unwrap_or_default();
    // A score: exact as a double, and below the -1 that stands for an unknown run.
    let run = -2 - (xxh3_64(format!("{process} {copied}").as_bytes()) >> 12).cast_signed();
    let former = field(info, "master_replid2");
    let was_promoted = former.is_none_or(|id| id.bytes().any(|digit| digit != b'0'));
    Some(format!("{id} {run} {was_promoted}"))
}

//! Limits that the system puts on files.

use std::{io, path::Path};

/// The longest file that this process may write, as `ulimit -f` sets it.
pub fn file_size_limit() -> u64 {
    #[cfg(unix)]
    let limit = rustix::process::getrlimit(rustix::process::Resource::Fsize).current;
    #[cfg(not(unix))]
    let limit = None;
    limit.unwrap_or(u64::MAX)
}

/// Call this before a write up to `end`. The system would end the process with `SIGXFSZ` instead.
pub(crate) fn check_file_size(end: u64) -> io::Result<()> {
    let limit = file_size_limit();
    if end > limit {
        let cause = format!("the file would pass this process's file size limit of {limit} bytes");
        return Err(io::Error::new(io::ErrorKind::FileTooLarge, cause));
    }
    Ok(())
}

/// The kind of network file system that the absolute `path` is on or would be made on, if any.
#[cfg(target_os = "linux")]
pub fn network_file_system(path: &Path) -> Option<&'static str> {
    let found = path
        .ancestors()
        .find_map(|path| rustix::fs::statfs(path).ok())?;
    // The numbers are those of `linux/magic.h`, or of the file system's own headers.
    match found.f_type as u32 {
        0x6969 => Some("NFS"),
        0x517b | 0xff53_4d42 | 0xfe53_4d42 => Some("SMB"),
        0x0102_1997 => Some("9P"),
        0x00c3_6400 => Some("Ceph"),
        0x5346_414f | 0x6b41_4653 => Some("AFS"),
        0x0bd0_0bd0 => Some("Lustre"),
        0x4750_4653 => Some("GPFS"),
        _ => None,
    }
}

/// The kind of network file system that the absolute `path` is on or would be made on, if any.
#[cfg(target_os = "macos")]
pub fn network_file_system(path: &Path) -> Option<&'static str> {
    let found = path
        .ancestors()
        .find_map(|path| rustix::fs::statfs(path).ok())?;
    (found.f_flags & libc::MNT_LOCAL as u32 == 0).then_some("a remote volume")
}

/// The kind of network file system that the absolute `path` is on or would be made on, if any.
#[cfg(not(any(target_os = "linux", target_os = "macos")))]
pub fn network_file_system(path: &Path) -> Option<&'static str> {
    use std::path::{Component, Prefix};

    let Component::Prefix(start) = path.components().next()? else {
        return None;
    };
    matches!(start.kind(), Prefix::UNC(..) | Prefix::VerbatimUNC(..)).then_some("a share")
}

//! Files to track, and what shows whether they were read.

use std::{
    fs::{self, File},
    io::Write,
    path::{Path, PathBuf},
    time::SystemTime,
};

use tempfile::TempDir;

pub(crate) struct Scratch(TempDir);

impl Scratch {
    pub(crate) fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub(crate) fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.0.path().join(name)
    }

    pub(crate) fn write(&self, name: impl AsRef<Path>, content: impl AsRef<[u8]>) -> PathBuf {
        let path = self.path(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&path, content).unwrap();
        path
    }

    /// Makes or redirects a link. On Windows that takes a privilege.
    #[cfg(unix)]
    pub(crate) fn link(&self, name: &str, target: &str) -> PathBuf {
        _ = fs::remove_file(self.path(name));
        std::os::unix::fs::symlink(target, self.path(name)).unwrap();
        self.path(name)
    }
}

pub(crate) fn touch(path: impl AsRef<Path>) {
    let file = File::options().write(true).open(path).unwrap();
    file.set_modified(SystemTime::now()).unwrap();
}

/// Changes the first byte, and leaves the size, the time and the inode as they were.
pub(crate) fn edit_unnoticed(path: impl AsRef<Path>, first: u8) {
    let mut file = File::options().write(true).open(path).unwrap();
    let modified = file.metadata().unwrap().modified().unwrap();
    file.write_all(&[first]).unwrap();
    file.set_modified(modified).unwrap();
}

/// Waits until the file is old enough for its times to be trusted. No clock can be moved for that.
#[cfg(unix)]
pub(crate) fn settle(path: impl AsRef<Path>) {
    use std::{
        os::unix::fs::MetadataExt,
        time::{Duration, UNIX_EPOCH},
    };

    let file = fs::metadata(path).unwrap();
    let changed = UNIX_EPOCH + Duration::new(file.ctime() as u64, file.ctime_nsec() as u32);
    crate::probe::until(|| SystemTime::now() > changed + Duration::from_millis(2050));
}

/// Here times are never trusted.
#[cfg(not(unix))]
pub(crate) fn settle(_: impl AsRef<Path>) {}

/// How many whole MiB this thread reads during `work`.
#[cfg(target_os = "linux")]
pub(crate) fn mib_read(work: impl FnOnce()) -> u64 {
    let count = || {
        let counts = fs::read_to_string("/proc/thread-self/io").unwrap();
        let bytes = counts.split_whitespace().nth(1).unwrap();
        bytes.parse::<u64>().unwrap()
    };
    let before = count();
    work();
    (count() - before) >> 20
}

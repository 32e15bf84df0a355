//! What `stat` says of a file, and when that can stand in for reading it.

use std::{fs::Metadata, io, time::SystemTime};

use xxhash_rust::xxh3::xxh3_128;

/// A hash of all that changes with a write.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Stamp {
    pub(super) hash: u128,
    /// The file is so old that any further write will give it another stamp.
    pub(super) is_settled: bool,
}

/// One hash of two. A sum of these stands for a set of pairs, in any order.
pub(super) fn pair(first: u128, second: u128) -> u128 {
    xxh3_128([first, second].map(u128::to_le_bytes).as_flattened())
}

/// The digest of what can't be read. The same error is the same state.
pub(super) fn failure(error: &io::Error) -> u128 {
    let code = error.raw_os_error().unwrap_or(-1 - error.kind() as i32);
    u128::from(code.cast_unsigned()) << 64
}

impl Stamp {
    /// The stamp of what has no content to spare reading.
    pub(super) const NONE: Self = Self {
        hash: 0,
        is_settled: false,
    };

    /// `now` is a time before the content is read.
    #[cfg(unix)]
    pub(super) fn of(file: &Metadata, now: SystemTime) -> Self {
        use std::os::unix::fs::MetadataExt;

        const SECOND: i128 = 1_000_000_000;
        /// The coarsest file systems count in steps of this length.
        const TICK: i128 = 2 * SECOND;

        let nanos = |seconds, nanos| i128::from(seconds) * SECOND + i128::from(nanos);
        let modified = nanos(file.mtime(), file.mtime_nsec());
        let changed = nanos(file.ctime(), file.ctime_nsec());
        let now = now.duration_since(SystemTime::UNIX_EPOCH);
        let now = now.map_or(0, |since| since.as_nanos().cast_signed());
        let fields = [
            identity(file),
            u128::from(file.size()) << 64 | u128::from(file.mode()),
            modified.cast_unsigned(),
            changed.cast_unsigned(),
        ];
        Self {
            hash: xxh3_128(fields.map(u128::to_le_bytes).as_flattened()),
            // Anyone may set the first time, also to the future. A file system that has no second
            // time says 0, or repeats the first, which image builders set to 0 or 1.
            is_settled: (now - modified).abs() > TICK && (TICK..now - TICK).contains(&changed),
        }
    }

    /// Here `std` tells no time that a program can't set back, so content is always read.
    #[cfg(not(unix))]
    pub(super) fn of(file: &Metadata, _: SystemTime) -> Self {
        let modified = file.modified().ok();
        let modified = modified.and_then(|it| it.duration_since(SystemTime::UNIX_EPOCH).ok());
        Self {
            hash: pair(file.len().into(), modified.unwrap_or_default().as_nanos()),
            is_settled: false,
        }
    }

    /// The hash, if it stands for one content.
    pub(super) fn settled(self) -> Option<u128> {
        self.is_settled.then_some(self.hash)
    }
}

/// The device and the inode.
#[cfg(unix)]
pub(super) fn identity(file: &Metadata) -> u128 {
    use std::os::unix::fs::MetadataExt;
    u128::from(file.dev()) << 64 | u128::from(file.ino())
}

#[cfg(not(unix))]
pub(super) fn identity(_: &Metadata) -> u128 {
    0
}

/// Whether reading it has no effect, and gives the same until it is written.
pub(super) fn is_trackable(file: &Metadata) -> bool {
    file.is_dir() || file.is_file() && !is_made_by_the_kernel(file)
}

#[cfg(any(target_os = "linux", target_os = "android"))]
fn is_made_by_the_kernel(file: &Metadata) -> bool {
    use std::{os::unix::fs::MetadataExt, sync::LazyLock};

    const KINDS: &str = "binfmt_misc bpf cgroup cgroup2 configfs debugfs efivarfs fuse.lxcfs \
                         mqueue proc securityfs selinuxfs sysfs tracefs";
    /// A line's third word is `MAJOR:MINOR`, and the kind follows a dash.
    fn device(mount: &str) -> Option<u64> {
        let kind = mount.split_once(" - ")?.1.split(' ').next()?;
        let minor = mount.split(' ').nth(2)?.strip_prefix("0:")?;
        let minor: u64 = minor.parse().ok()?;
        let is_virtual = KINDS.split(' ').any(|it| it == kind);
        is_virtual.then_some(minor & 0xff | (minor & !0xff) << 12)
    }
    static DEVICES: LazyLock<Vec<u64>> = LazyLock::new(|| {
        let mounts = std::fs::read("/proc/self/mountinfo").unwrap_or_default();
        let mounts = String::from_utf8_lossy(&mounts);
        mounts.lines().filter_map(device).collect()
    });
    file.blocks() == 0 && DEVICES.contains(&file.dev())
}

#[cfg(not(any(target_os = "linux", target_os = "android")))]
fn is_made_by_the_kernel(_: &Metadata) -> bool {
    false
}

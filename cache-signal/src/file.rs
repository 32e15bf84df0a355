//! An open file that can tell whether it is still the one at its path.

use std::{
    fs::{self, File, Metadata, OpenOptions},
    io::{self, ErrorKind},
    path::{Path, PathBuf},
    sync::atomic::{
        AtomicU64,
        Ordering::{Acquire, Relaxed, Release},
    },
    time::{Duration, Instant, UNIX_EPOCH},
};

use crate::file_system::check_file_size;

/// How long [`OpenFile::len_if_linked`] goes without walking the path.
const PATH_CHECK: Duration = Duration::from_millis(10);

/// How long [`OpenFile::recent_len`] goes without any system call.
const RECENT: Duration = Duration::from_micros(10);

/// Waits until all who use [`OpenFile::recent_len`] will notice a file's removal or replacement.
pub fn outlast_recent_looks() {
    let began = Instant::now();
    while began.elapsed() <= RECENT {
        std::hint::spin_loop();
    }
}

/// How to open a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// For writing if that is allowed, and else for reading.
    Existing,
    /// For writing, and made if it is missing.
    Create,
}

/// A regular file, reached without following a link in its own name.
#[derive(Debug)]
pub struct OpenFile {
    file: File,
    path: PathBuf,
    metadata: Metadata,
    writable: bool,
    opened: Instant,
    /// When the path last led here, in nanoseconds after `opened`.
    checked: AtomicU64,
    /// Until when, on the same scale, `recent_len` may answer with `len`.
    recent_until: AtomicU64,
    len: AtomicU64,
}

/// Whether an error proves that there is no such file.
pub fn is_absent(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory)
}

impl OpenFile {
    /// Opens the file at `path`.
    pub fn open(path: &Path, access: Access) -> io::Result<Self> {
        let create = access == Access::Create;
        let is_refusal = |kind| {
            matches!(
                kind,
                ErrorKind::PermissionDenied | ErrorKind::ReadOnlyFilesystem
            )
        };
        let (file, writable) = match system::open(path, true, create) {
            Err(error) if !create && is_refusal(error.kind()) => {
                (system::open(path, false, false)?, false)
            }
            other => (other?, true),
        };
        let metadata = file.metadata()?;
        if !metadata.is_file() {
            return Err(io::Error::other("it is not a regular file"));
        }
        Ok(Self {
            file,
            path: path.to_owned(),
            metadata,
            writable,
            opened: Instant::now(),
            checked: AtomicU64::new(0),
            recent_until: AtomicU64::new(0),
            len: AtomicU64::new(0),
        })
    }

    /// The handle.
    pub fn file(&self) -> &File {
        &self.file
    }

    /// Where it was opened.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Its metadata at the time of opening.
    pub fn metadata(&self) -> &Metadata {
        &self.metadata
    }

    /// Whether it is open for writing.
    pub fn is_writable(&self) -> bool {
        self.writable
    }

    /// When it was last found at its path.
    pub fn checked_at(&self) -> Instant {
        self.opened + Duration::from_nanos(self.checked.load(Relaxed))
    }

    /// Its length, if its path still leads to it.
    pub fn len_if_current(&self) -> Option<u64> {
        let age = self.opened.elapsed();
        let found = fs::symlink_metadata(&self.path).ok()?;
        self.is(&found).then(|| {
            self.checked.store(age.as_nanos() as u64, Relaxed);
            found.len()
        })
    }

    /// A cheaper [`Self::len_if_current`]. It notices at once that the file was deleted or replaced,
    /// but only within 10 ms that it or its folder was moved away.
    pub fn len_if_linked(&self) -> Option<u64> {
        if self.checked_at().elapsed() < PATH_CHECK
            && let Some(len) = self.len_if_named_once()
        {
            return Some(len);
        }
        self.len_if_current()
    }

    /// What [`Self::len_if_linked`] said within the last 10 µs, which spares a run of reads most of
    /// its system calls. The file may have grown since.
    #[inline]
    pub fn recent_len(&self) -> Option<u64> {
        let age = self.opened.elapsed().as_nanos() as u64;
        if age < self.recent_until.load(Acquire) {
            return Some(self.len.load(Relaxed));
        }
        let len = self.len_if_linked()?;
        self.len.store(len, Relaxed);
        self.recent_until
            .store(age + RECENT.as_nanos() as u64, Release);
        Some(len)
    }

    /// Fills `buffer` from `offset` on.
    pub fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        system::read_at(&self.file, buffer, offset)
    }

    /// Writes all of `bytes` at `offset`.
    pub fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        check_file_size(offset + bytes.len() as u64)?;
        system::write_at(&self.file, bytes, offset)
    }

    /// A number that a copy of this file doesn't share.
    pub(crate) fn identity(&self) -> u64 {
        let (device, inode) = system::number(&self.metadata);
        let birth = self.metadata.created().unwrap_or(UNIX_EPOCH);
        let birth = birth.duration_since(UNIX_EPOCH).unwrap_or_default();
        let parts = [device, inode, birth.as_nanos() as u64].map(u64::to_le_bytes);
        xxhash_rust::xxh3::xxh3_64(parts.as_flattened())
    }
}

#[cfg(unix)]
mod system {
    use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};

    use super::{File, Metadata, OpenFile, OpenOptions, Path, io};

    impl OpenFile {
        /// Whether `found`, just read from this file's path, describes this file.
        pub(crate) fn is(&self, found: &Metadata) -> bool {
            number(found) == number(&self.metadata)
        }

        pub(super) fn len_if_named_once(&self) -> Option<u64> {
            // `File::metadata` asks for more, which shows in the time of every get.
            let now = rustix::fs::fstat(&self.file).ok()?;
            (now.st_nlink == 1).then_some(now.st_size as u64)
        }
    }

    pub(super) fn open(path: &Path, write: bool, create: bool) -> io::Result<File> {
        // Opening a named pipe would block.
        let flags = libc::O_NOFOLLOW | libc::O_NONBLOCK;
        let mut options = OpenOptions::new();
        options.read(true).write(write).create(create);
        options.custom_flags(flags).open(path)
    }

    pub(super) fn number(metadata: &Metadata) -> (u64, u64) {
        (metadata.dev(), metadata.ino())
    }

    pub(super) fn read_at(file: &File, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        file.read_exact_at(buffer, offset)
    }

    pub(super) fn write_at(file: &File, bytes: &[u8], offset: u64) -> io::Result<()> {
        file.write_all_at(bytes, offset)
    }
}

#[cfg(windows)]
mod system {
    use std::os::windows::fs::FileExt;

    use winapi_util::{AsHandleRef, Handle, file::information};

    use super::{ErrorKind, File, Metadata, OpenFile, OpenOptions, Path, fs, io};

    impl OpenFile {
        pub(crate) fn is(&self, found: &Metadata) -> bool {
            let other = || id_of(Handle::from_path(&self.path).ok()?);
            found.is_file() && id_of(&self.file).is_some_and(|own| Some(own) == other())
        }

        /// A name that is being deleted doesn't count as a link.
        pub(super) fn len_if_named_once(&self) -> Option<u64> {
            let now = information(&self.file).ok()?;
            (now.number_of_links() == 1).then(|| now.file_size())
        }
    }

    fn id_of(file: impl AsHandleRef) -> Option<(u64, u64)> {
        let about = information(file).ok()?;
        Some((about.volume_serial_number(), about.file_index()))
    }

    pub(super) fn open(path: &Path, write: bool, create: bool) -> io::Result<File> {
        if fs::symlink_metadata(path).is_ok_and(|found| found.is_symlink()) {
            return Err(io::Error::other("it is a link"));
        }
        let mut options = OpenOptions::new();
        options.read(true).write(write).create(create).open(path)
    }

    pub(super) fn number(_: &Metadata) -> (u64, u64) {
        (0, 0)
    }

    pub(super) fn read_at(file: &File, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        transfer(buffer.len(), |done| {
            file.seek_read(&mut buffer[done..], offset + done as u64)
        })
    }

    pub(super) fn write_at(file: &File, bytes: &[u8], offset: u64) -> io::Result<()> {
        transfer(bytes.len(), |done| {
            file.seek_write(&bytes[done..], offset + done as u64)
        })
    }

    fn transfer(len: usize, mut step: impl FnMut(usize) -> io::Result<usize>) -> io::Result<()> {
        let mut done = 0;
        while done < len {
            match step(done)? {
                0 => return Err(ErrorKind::UnexpectedEof.into()),
                count => done += count,
            }
        }
        Ok(())
    }
}

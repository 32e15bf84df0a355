//! A few shared words in whichever file is at a path now.

use std::{
    io,
    path::{Path, PathBuf},
    sync::{Arc, Mutex, PoisonError},
    time::Instant,
};

use crate::{
    file::{Access, OpenFile, is_absent},
    file_system::check_file_size,
    mapping::Mapping,
    process::PerProcess,
};

const LEN: u64 = 64;

/// The path of a file of eight words, which start as zeros.
#[derive(Debug)]
pub struct WordFile {
    path: PathBuf,
    mapped: PerProcess<Mutex<Option<Arc<Words>>>>,
}

/// One file's words.
#[derive(Debug)]
pub struct Words {
    file: OpenFile,
    pub(crate) identity: u64,
    /// When a signal was first seen not to be established.
    pub(crate) new_since: Mutex<Option<Instant>>,
    /// The words.
    pub mapping: Mapping,
}

impl WordFile {
    /// Touches no file.
    pub fn new(path: PathBuf) -> Self {
        let mapped = PerProcess::new();
        Self { path, mapped }
    }

    /// Where the file is.
    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    /// The words, unless the file is missing or cut short.
    pub(crate) fn find(&self) -> io::Result<Option<Arc<Words>>> {
        match self.map(Access::Existing) {
            Err(error) if is_absent(&error) => Ok(None),
            other => other,
        }
    }

    /// The words, for writing. Makes or extends the file where needed.
    pub fn create(&self) -> io::Result<Arc<Words>> {
        let words = self.map(Access::Create)?;
        words.ok_or_else(|| io::Error::other("the file is being truncated"))
    }

    fn map(&self, access: Access) -> io::Result<Option<Arc<Words>>> {
        let mut mapped = (self.mapped.get().lock()).unwrap_or_else(PoisonError::into_inner);
        mapped.take_if(|words| {
            words.mapping.is_torn()
                || words.file.len_if_current() < Some(LEN)
                || (access == Access::Create && !words.file.is_writable())
        });
        if mapped.is_none() {
            let file = OpenFile::open(&self.path, access)?;
            if access == Access::Create {
                if file.metadata().len() < LEN {
                    check_file_size(LEN)?;
                }
                // Unlike a write, this spares what a faster process has stored already.
                fs4::FileExt::allocate(file.file(), LEN).or_else(|error| match error.kind() {
                    io::ErrorKind::Unsupported => file.file().set_len(LEN),
                    _ => Err(error),
                })?;
            }
            if file.file().metadata()?.len() >= LEN {
                let mapping = Mapping::new(&file, LEN)?;
                *mapped = Some(Arc::new(Words {
                    identity: file.identity(),
                    new_since: Mutex::default(),
                    file,
                    mapping,
                }));
            }
        }
        Ok(mapped.clone())
    }
}

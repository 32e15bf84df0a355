//! What tells one build of a program from every other.

use std::{
    fs::File,
    io::{ErrorKind, Read},
    path::{Path, PathBuf},
    sync::OnceLock,
};

use xxhash_rust::xxh3::Xxh3Default;

/// The build of the executable or library that this code is linked into: the id that the linker
/// gave it, or else a hash of its file. `None` if it has no id and the file can't be read.
pub(crate) fn build_id() -> Option<u128> {
    static ID: OnceLock<Option<u128>> = OnceLock::new();
    if let Some(id) = ID.get() {
        return *id;
    }
    // Nobody waits while the file is read, so a fork at that moment leaves no waiter behind.
    let id = system::linked_id().or_else(|| hash_file(&system::own_file()?));
    *ID.get_or_init(|| id)
}

fn hash_file(path: &Path) -> Option<u128> {
    let mut file = File::open(path).ok()?;
    let (mut hash, mut buffer) = (Xxh3Default::new(), vec![0; 64 << 10]);
    loop {
        match file.read(&mut buffer) {
            Ok(0) => return Some(hash.digest128()),
            Ok(count) => hash.update(&buffer[..count]),
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(_) => return None,
        }
    }
}

/// An address in this executable or library.
#[cfg(any(unix, windows))]
fn own_address() -> usize {
    (hash_file as *const ()).addr()
}

#[cfg(target_os = "linux")]
mod system {
    use std::{
        ffi::{OsStr, c_int, c_void},
        fs,
        os::unix::ffi::OsStrExt,
        ptr, slice,
    };

    use super::{PathBuf, own_address};

    const NT_GNU_BUILD_ID: u32 = 3;

    pub(super) fn linked_id() -> Option<u128> {
        let mut id: Option<u128> = None;
        // SAFETY: `visit` takes its last argument for an `Option<u128>`, which outlives the call.
        unsafe { libc::dl_iterate_phdr(Some(visit), (&raw mut id).cast()) };
        id
    }

    /// Looks at one loaded object, and ends the search if it is ours.
    unsafe extern "C" fn visit(
        object: *mut libc::dl_phdr_info,
        _: usize,
        id: *mut c_void,
    ) -> c_int {
        // SAFETY: the loader passes a valid description, with that many program headers.
        let (base, headers) = unsafe {
            let headers = slice::from_raw_parts((*object).dlpi_phdr, (*object).dlpi_phnum.into());
            ((*object).dlpi_addr as usize, headers)
        };
        let segments = |kind| {
            let headers = headers.iter().filter(move |it| it.p_type == kind);
            headers.map(|it| (base.wrapping_add(it.p_vaddr as usize), it.p_memsz as usize))
        };
        let is_loaded = |address: usize| {
            segments(libc::PT_LOAD).any(|(start, size)| address.wrapping_sub(start) < size)
        };
        if !is_loaded(own_address()) {
            return 0;
        }
        let mut notes = segments(libc::PT_NOTE).filter(|&(start, _)| is_loaded(start));
        let found = notes.find_map(|(start, size)| {
            // SAFETY: the notes lie in a loaded segment of our own object, and are never written.
            id_among(unsafe { slice::from_raw_parts(ptr::with_exposed_provenance(start), size) })
        });
        // SAFETY: `id` is the one that `linked_id` passed.
        unsafe { *id.cast() = found.map(xxhash_rust::xxh3::xxh3_128) };
        1
    }

    /// Each note is the sizes of its name and content, its type, and then those two, padded.
    fn id_among(mut notes: &[u8]) -> Option<&[u8]> {
        loop {
            let mut word = || Some(u32::from_ne_bytes(notes.split_off(..4)?.try_into().ok()?));
            let (name, content, kind) = (word()? as usize, word()? as usize, word()?);
            let mut padded = |size: usize| notes.split_off(..size.next_multiple_of(4))?.get(..size);
            let (name, content) = (padded(name)?, padded(content)?);
            if kind == NT_GNU_BUILD_ID && name == b"GNU\0" && !content.is_empty() {
                return Some(content);
            }
        }
    }

    /// The kernel adds ` (deleted)` to the path of a file that was replaced after it was loaded,
    /// so the next build is never taken for this one.
    pub(super) fn own_file() -> Option<PathBuf> {
        let maps = fs::read("/proc/self/maps").ok()?;
        let mapped = maps.split(|&byte| byte == b'\n').find_map(|line| {
            let (head, path) = line.split_at(line.iter().position(|&byte| byte == b'/')?);
            let mut numbers = str::from_utf8(head).ok()?.split(['-', ' ']);
            let mut number = || usize::from_str_radix(numbers.next()?, 16).ok();
            let is_ours = (number()?..number()?).contains(&own_address());
            is_ours.then(|| PathBuf::from(OsStr::from_bytes(path)))
        })?;
        // This link opens the running executable even after it was replaced.
        let running = PathBuf::from("/proc/self/exe");
        let is_executable = fs::read_link(&running).is_ok_and(|path| path == mapped);
        Some(if is_executable { running } else { mapped })
    }
}

#[cfg(not(target_os = "linux"))]
mod system {
    use super::PathBuf;

    pub(super) fn linked_id() -> Option<u128> {
        None
    }

    #[cfg(unix)]
    pub(super) fn own_file() -> Option<PathBuf> {
        use std::{ffi, os::unix::ffi::OsStrExt, ptr};

        // SAFETY: zeros are a valid `Dl_info`, and `dladdr` only compares the address. The name
        // that it gives is a C string that lasts while our own object is loaded.
        let name = unsafe {
            let mut info: libc::Dl_info = std::mem::zeroed();
            let found = libc::dladdr(ptr::without_provenance(super::own_address()), &mut info);
            (found != 0 && !info.dli_fname.is_null())
                .then(|| ffi::CStr::from_ptr(info.dli_fname))?
        };
        let path = PathBuf::from(ffi::OsStr::from_bytes(name.to_bytes()));
        // A relative path may name another file by now.
        path.is_absolute().then_some(path)
    }

    #[cfg(windows)]
    pub(super) fn own_file() -> Option<PathBuf> {
        use std::{ffi::OsString, os::windows::ffi::OsStringExt};

        #[link(name = "kernel32")]
        unsafe extern "system" {
            fn GetModuleHandleExW(flags: u32, address: usize, module: *mut usize) -> i32;
            fn GetModuleFileNameW(module: usize, name: *mut u16, size: u32) -> u32;
        }
        /// Find the module by an address in it, and take no reference to it.
        const BY_ADDRESS: u32 = 4 | 2;

        let (mut module, mut name) = (0, vec![0; 32 << 10]);
        // SAFETY: both calls write only to the places given, and `name` has the size given.
        let length = unsafe {
            (GetModuleHandleExW(BY_ADDRESS, super::own_address(), &mut module) != 0)
                .then(|| GetModuleFileNameW(module, name.as_mut_ptr(), name.len() as u32))?
        };
        Some(OsString::from_wide(&name[..length as usize]).into())
    }

    #[cfg(not(any(unix, windows)))]
    pub(super) fn own_file() -> Option<PathBuf> {
        None
    }
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use xxhash_rust::xxh3::xxh3_128;

    use super::*;

    #[test]
    fn the_id_is_the_note_in_the_executable_or_else_its_hash() {
        let file = std::fs::read(std::env::current_exe().unwrap()).unwrap();
        let hash = hash_file(&system::own_file().unwrap());
        assert_eq!(hash, Some(xxh3_128(&file)));

        let start = [&3_u32.to_ne_bytes()[..], b"GNU\0"].concat();
        let note = file[..4096].windows(8).position(|bytes| bytes == start);
        let linked = note.map(|at| {
            let size = u32::from_ne_bytes(file[at - 4..at].try_into().unwrap());
            xxh3_128(&file[at + 8..][..size as usize])
        });
        assert_eq!(build_id(), linked.or(hash));
    }
}

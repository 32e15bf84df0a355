//! The functions of `include/vcache.h`, which says what they do.
#![allow(non_snake_case)]

use std::{
    ffi::{CStr, c_char, c_int},
    panic::{AssertUnwindSafe, catch_unwind},
    path::Path,
    ptr, slice,
    sync::{Arc, PoisonError, RwLock},
};

use bstr::ByteSlice;
use cache_core::{Error, ErrorKind, backend::Address};
use cache_disk::DiskStore;

use crate::plain;

const OK: c_int = 1;

#[derive(Clone, Copy)]
enum Code {
    General = 0,
    DiskFull = -1,
    InvalidArgument = -2,
    NotFound = -3,
    NotInitialized = -4,
}

impl From<Error> for Code {
    fn from(error: Error) -> Self {
        match error.kind() {
            ErrorKind::Full => Self::DiskFull,
            ErrorKind::InvalidInput => Self::InvalidArgument,
            _ => Self::General,
        }
    }
}

/// Calls clone the store out of here, so `Close` neither waits for them nor cuts them short.
static STORE: RwLock<Option<Arc<DiskStore>>> = RwLock::new(None);

fn store() -> Result<Arc<DiskStore>, Code> {
    let store = STORE.read().unwrap_or_else(PoisonError::into_inner);
    store.clone().ok_or(Code::NotInitialized)
}

fn swap_store(store: Option<Arc<DiskStore>>) -> Option<Arc<DiskStore>> {
    let mut current = STORE.write().unwrap_or_else(PoisonError::into_inner);
    std::mem::replace(&mut current, store)
}

fn guarded<T>(call: impl FnOnce() -> Result<T, Code>) -> Result<T, Code> {
    catch_unwind(AssertUnwindSafe(call)).unwrap_or(Err(Code::General))
}

fn status(call: impl FnOnce() -> Result<(), Code>) -> c_int {
    guarded(call).map_or_else(|code| code as c_int, |()| OK)
}

/// # Safety
/// `text` is null, or a C string that outlives `'a`.
unsafe fn bytes<'a>(text: *const c_char) -> Result<&'a [u8], Code> {
    // SAFETY: the caller's promise.
    let bytes = (!text.is_null()).then(|| unsafe { CStr::from_ptr(text) }.to_bytes());
    (bytes.filter(|bytes| !bytes.is_empty())).ok_or(Code::InvalidArgument)
}

fn name(bytes: &[u8]) -> Result<&str, Code> {
    str::from_utf8(bytes).or(Err(Code::InvalidArgument))
}

/// # Safety
/// As for [`bytes`].
unsafe fn address<'a>(texts: [*const c_char; 4]) -> Result<Address<'a>, Code> {
    // SAFETY: the caller's promise.
    let [table, tenant, freshness, bind] = texts.map(|text| unsafe { bytes(text) });
    Ok(plain::address(
        [name(table?)?, name(tenant?)?, name(freshness?)?],
        bind?,
    ))
}

/// Chooses the folder and its limits.
///
/// # Safety
/// `base_dir` is null or a C string.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn Init(base_dir: *const c_char, max_size_mb: c_int, cap: f64) -> c_int {
    status(|| {
        // SAFETY: the caller's promise.
        let dir: &Path = (unsafe { bytes(base_dir) }?.to_path()).or(Err(Code::InvalidArgument))?;
        let store = plain::open(dir, max_size_mb.into(), cap).or(Err(Code::General))?;
        swap_store(Some(Arc::new(store)));
        Ok(())
    })
}

/// Reads a record.
///
/// # Safety
/// Each text is null or a C string, and `len` is null or may be written.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn Get(
    table: *const c_char,
    tenant: *const c_char,
    freshness: *const c_char,
    bind: *const c_char,
    len: *mut c_int,
) -> *mut c_char {
    if len.is_null() {
        return ptr::null_mut();
    }
    let found = guarded(|| {
        // SAFETY: the caller's promise.
        let at = unsafe { address([table, tenant, freshness, bind]) }?;
        to_buffer(&plain::get(&*store()?, &at)?.or(Err(Code::NotFound))?)
    });
    let (buffer, outcome) = found.unwrap_or_else(|code| (ptr::null_mut(), code as c_int));
    // SAFETY: the caller's promise, and it isn't null.
    unsafe { len.write(outcome) };
    buffer
}

fn to_buffer(content: &[u8]) -> Result<(*mut c_char, c_int), Code> {
    let len = c_int::try_from(content.len()).or(Err(Code::General))?;
    // SAFETY: the writes stay within the new allocation, which has one byte more than `content`.
    unsafe {
        let buffer = libc::malloc(content.len() + 1).cast::<u8>();
        if buffer.is_null() {
            return Err(Code::General);
        }
        buffer.copy_from_nonoverlapping(content.as_ptr(), content.len());
        buffer.add(content.len()).write(0);
        Ok((buffer.cast(), len))
    }
}

/// Writes a record.
///
/// # Safety
/// Each text is null or a C string, and `content` is null or has `len` bytes.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn Set(
    table: *const c_char,
    tenant: *const c_char,
    freshness: *const c_char,
    bind: *const c_char,
    content: *const c_char,
    len: c_int,
) -> c_int {
    status(|| {
        let len = usize::try_from(len).ok().filter(|_| !content.is_null());
        let len = len.ok_or(Code::InvalidArgument)?;
        // SAFETY: the caller's promise, and `content` isn't null.
        let (at, content) = unsafe {
            let at = address([table, tenant, freshness, bind])?;
            (at, slice::from_raw_parts(content.cast::<u8>(), len))
        };
        Ok(plain::set(&*store()?, &at, content.to_vec())?)
    })
}

/// Removes a table.
///
/// # Safety
/// `table` is null or a C string.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn Delete(table: *const c_char) -> c_int {
    status(|| {
        // SAFETY: the caller's promise.
        let table = name(unsafe { bytes(table) }?)?;
        Ok(plain::delete(&*store()?, table)?)
    })
}

/// Lets go of the folder.
#[unsafe(no_mangle)]
pub extern "C" fn Close() -> c_int {
    status(|| swap_store(None).map(drop).ok_or(Code::General))
}

/// Frees a buffer.
///
/// # Safety
/// `buffer` is null, or came from [`Get`] and hasn't been freed.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn FreeMem(buffer: *mut c_char) {
    // SAFETY: the caller's promise.
    unsafe { libc::free(buffer.cast()) }
}

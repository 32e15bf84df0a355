//! Survives the `SIGBUS` that comes from touching a mapped file after someone truncated it.
//!
//! The handler puts zeroed private memory in place of the mapping, if it is one of ours, and marks
//! it as torn. Any other bus error goes to the handler that was there before.

use std::{
    ffi::{c_int, c_void},
    iter, mem, ptr,
    sync::{
        OnceLock,
        atomic::{AtomicBool, AtomicPtr, AtomicUsize, Ordering::SeqCst},
    },
};

/// A guarded range of addresses. Ranges are reused and never freed, so the handler needs no lock.
#[derive(Debug, Default)]
pub(crate) struct Range {
    taken: AtomicBool,
    /// 0 while nothing is guarded. Set after `len`, and cleared before it changes.
    start: AtomicUsize,
    len: AtomicUsize,
    torn: AtomicBool,
    next: AtomicPtr<Range>,
}

static RANGES: AtomicPtr<Range> = AtomicPtr::new(ptr::null_mut());
static PREVIOUS: OnceLock<libc::sigaction> = OnceLock::new();

impl Range {
    /// Guards a mapping, which must stay in place until [`Self::release`].
    pub(crate) fn guard(start: *const u8, len: usize) -> &'static Self {
        PREVIOUS.get_or_init(install);
        let free =
            ranges().find(|range| !range.taken.load(SeqCst) && !range.taken.swap(true, SeqCst));
        let range = free.unwrap_or_else(Self::add);
        range.torn.store(false, SeqCst);
        range.len.store(len, SeqCst);
        range.start.store(start as usize, SeqCst);
        range
    }

    pub(crate) fn is_torn(&self) -> bool {
        self.torn.load(SeqCst)
    }

    pub(crate) fn release(&self) {
        self.start.store(0, SeqCst);
        self.taken.store(false, SeqCst);
    }

    fn add() -> &'static Self {
        let range: &Self = Box::leak(Box::default());
        range.taken.store(true, SeqCst);
        RANGES.update(SeqCst, SeqCst, |first| {
            range.next.store(first, SeqCst);
            ptr::from_ref(range).cast_mut()
        });
        range
    }

    /// Replaces the range with zeros if `address` lies in it.
    fn absorb(&self, address: usize) -> bool {
        let (start, len) = (self.start.load(SeqCst), self.len.load(SeqCst));
        // The second look at `start` rules out the length of a later user of this range.
        if start == 0 || address.wrapping_sub(start) >= len || self.start.load(SeqCst) != start {
            return false;
        }
        self.torn.store(true, SeqCst);
        let access = libc::PROT_READ | libc::PROT_WRITE;
        let flags = libc::MAP_FIXED | libc::MAP_PRIVATE | libc::MAP_ANON | NO_RESERVE;
        // SAFETY: the range is a mapping of ours, kept alive by the borrow of the faulting thread.
        // Its users expect any content. `mmap` is a bare system call, so a handler may make it.
        unsafe { libc::mmap(start as *mut c_void, len, access, flags, -1, 0) != libc::MAP_FAILED }
    }
}

#[cfg(target_os = "linux")]
const NO_RESERVE: c_int = libc::MAP_NORESERVE;
#[cfg(not(target_os = "linux"))]
const NO_RESERVE: c_int = 0;

fn ranges() -> impl Iterator<Item = &'static Range> {
    // SAFETY: every pointer in the list is null or comes from `Box::leak`.
    let follow = |link: &AtomicPtr<Range>| unsafe { link.load(SeqCst).as_ref() };
    iter::successors(follow(&RANGES), move |range| follow(&range.next))
}

type Handler = extern "C" fn(c_int, *mut libc::siginfo_t, *mut c_void);

fn install() -> libc::sigaction {
    // SAFETY: all zeros is a valid `sigaction`, and `handle` has the signature of `SA_SIGINFO`.
    unsafe {
        let (mut action, mut previous): (libc::sigaction, libc::sigaction) = mem::zeroed();
        action.sa_sigaction = handle as Handler as usize;
        action.sa_flags = libc::SA_SIGINFO | libc::SA_ONSTACK;
        libc::sigaction(libc::SIGBUS, &action, &mut previous);
        previous
    }
}

extern "C" fn handle(signal: c_int, info: *mut libc::siginfo_t, context: *mut c_void) {
    // SAFETY: the kernel passes a valid `siginfo_t`.
    let address = unsafe { (*info).si_addr() } as usize;
    if ranges().any(|range| range.absorb(address)) {
        return;
    }
    let is_function =
        |action: &&libc::sigaction| ![libc::SIG_DFL, libc::SIG_IGN].contains(&action.sa_sigaction);
    // SAFETY: the flags of the earlier action say which signature its function has. `signal` and
    // `raise` may be called from a handler.
    unsafe {
        match PREVIOUS.get().filter(is_function) {
            Some(action) if action.sa_flags & libc::SA_SIGINFO != 0 => {
                mem::transmute::<usize, Handler>(action.sa_sigaction)(signal, info, context);
            }
            Some(action) => {
                mem::transmute::<usize, extern "C" fn(c_int)>(action.sa_sigaction)(signal);
            }
            None => {
                libc::signal(signal, libc::SIG_DFL);
                libc::raise(signal);
            }
        }
    }
}

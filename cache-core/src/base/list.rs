//! Lists that any crate of the program adds to, and that are complete when `main` begins.
//!
//! `list!` declares one, which reads as a slice, and `enlist!` adds
//! an item. The linker gathers the items where it can, which costs nothing at run time. Wasm's
//! can't, and MinGW's discards every item that no code names. There each item has a constructor.

#[cfg(any(windows, target_family = "wasm"))]
pub use by_constructors::*;
#[cfg(not(any(windows, target_family = "wasm")))]
pub use by_linker::*;

#[cfg(not(any(windows, target_family = "wasm")))]
mod by_linker {
    pub use linkme;

    /// Declares a list. Its name must be unique in the program.
    #[macro_export]
    macro_rules! list {
        ($(#[$doc:meta])* $vis:vis static $name:ident: [$type:ty];) => {
            $(#[$doc])*
            #[linkme::distributed_slice]
            $vis static $name: [$type];
        };
    }

    /// Adds a constant to a list.
    #[macro_export]
    macro_rules! enlist {
        ($list:path, $type:ty, $value:expr) => {
            const _: () = {
                #[$crate::list::linkme::distributed_slice($list)]
                #[linkme(crate = $crate::list::linkme)]
                static __VC_ITEM: $type = $value;
            };
        };
    }
}

#[cfg(any(windows, target_family = "wasm"))]
mod by_constructors {
    use std::{
        mem,
        ops::Deref,
        sync::{
            Mutex, MutexGuard, OnceLock, PoisonError,
            atomic::{AtomicBool, Ordering::Relaxed},
        },
    };

    /// A list that takes items until it is first read.
    pub struct List<T> {
        added: Mutex<Vec<T>>,
        all: OnceLock<Vec<T>>,
    }

    impl<T> List<T> {
        /// A list of nothing.
        pub const fn empty() -> Self {
            Self {
                added: Mutex::new(Vec::new()),
                all: OnceLock::new(),
            }
        }

        /// Adds an item, unless `is_added` says that this was done: a wasm module may run its
        /// constructors again for each call of an export.
        pub fn add(&self, item: T, is_added: &AtomicBool) {
            if !is_added.swap(true, Relaxed) {
                self.added().push(item);
            }
        }

        fn added(&self) -> MutexGuard<'_, Vec<T>> {
            self.added.lock().unwrap_or_else(PoisonError::into_inner)
        }
    }

    impl<T> Deref for List<T> {
        type Target = [T];

        #[inline]
        fn deref(&self) -> &[T] {
            self.all.get_or_init(|| mem::take(&mut self.added()))
        }
    }

    /// Declares a list.
    #[macro_export]
    macro_rules! list {
        ($(#[$doc:meta])* $vis:vis static $name:ident: [$type:ty];) => {
            $(#[$doc])*
            $vis static $name: $crate::list::List<$type> = $crate::list::List::empty();
        };
    }

    /// Adds a constant to a list.
    #[macro_export]
    macro_rules! enlist {
        ($list:path, $type:ty, $value:expr) => {
            const _: () = {
                extern "C" fn __vc_add() {
                    static __VC_IS_ADDED: ::core::sync::atomic::AtomicBool =
                        ::core::sync::atomic::AtomicBool::new(false);
                    $crate::list::List::<$type>::add(&$list, $value, &__VC_IS_ADDED);
                }
                // The C runtime calls each function in this section before `main`.
                #[used]
                #[cfg_attr(windows, unsafe(link_section = ".CRT$XCU"))]
                #[cfg_attr(not(windows), unsafe(link_section = ".init_array"))]
                static __VC_CONSTRUCTOR: extern "C" fn() = __vc_add;
            };
        };
    }
}

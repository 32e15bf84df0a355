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
    use std::{any::Any, ops::Deref, ptr, sync::OnceLock};

    pub use inventory;

    /// A list that gathers its items when it is first read.
    pub struct List<T>(pub OnceLock<Vec<T>>);

    /// An item of any list.
    pub struct Item {
        list: &'static dyn Sync,
        value: &'static (dyn Any + Sync),
    }

    inventory::collect!(Item);

    impl<T: Any + Send + Sync> List<T> {
        /// Makes `value` an item of this list.
        pub const fn item(&'static self, value: &'static T) -> Item {
            Item { list: self, value }
        }
    }

    impl<T: Any + Copy> Deref for List<T> {
        type Target = [T];

        #[inline]
        fn deref(&self) -> &[T] {
            self.0.get_or_init(|| {
                inventory::iter::<Item>()
                    .filter(|item| ptr::addr_eq(item.list, self))
                    .filter_map(|item| <dyn Any>::downcast_ref(item.value).copied())
                    .collect()
            })
        }
    }

    /// Declares a list.
    #[macro_export]
    macro_rules! list {
        ($(#[$doc:meta])* $vis:vis static $name:ident: [$type:ty];) => {
            $(#[$doc])*
            $vis static $name: $crate::list::List<$type> =
                $crate::list::List(::std::sync::OnceLock::new());
        };
    }

    /// Adds a constant to a list.
    #[macro_export]
    macro_rules! enlist {
        ($list:path, $type:ty, $value:expr) => {
            const _: () = {
                static __VC_ITEM: $type = $value;
                $crate::list::inventory::submit!($list.item(&__VC_ITEM));
            };
        };
    }
}

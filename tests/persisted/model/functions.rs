//! A cached function of each kind, sync and async.

use std::{
    hash::{Hash, Hasher},
    pin::Pin,
};

use versioned_cache::versioned_cache;

use super::{
    program::{self, Client, chosen_slot},
    world::{GLOBAL, Kind, NODES, Value},
};

pub(super) type Answer = Result<Value, ()>;

/// What is wanted of a function.
#[derive(Clone, Copy)]
pub(super) enum Use {
    Call,
    Refresh,
    Invalidate,
    Clear,
}

/// A value whose run is no part of the digest that `cutoff` takes.
#[derive(Clone)]
struct Compared(Value);

impl Hash for Compared {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.0.digest.hash(hasher);
    }
}

impl From<Value> for Compared {
    fn from(value: Value) -> Self {
        Self(value)
    }
}

impl From<Compared> for Value {
    fn from(compared: Compared) -> Self {
        compared.0
    }
}

/// Defines `apply` and the functions behind it, which are async if the two brackets say so.
macro_rules! functions {
    ($async:tt [$($await:tt)*]) => {
        functions! { @all $async [$($await)*]
            Plain plain() -> Value {}
            Versioned versioned() -> Value { version = revision(node % 2)$($await)* }
            Stored stored() -> Value { persist }
            StoredVersioned stored_versioned() -> Value { persist, version = revision(node % 2)$($await)* }
            Sharded sharded() -> Value { persist, version = global_revision()$($await)* }
            Tuple tuple() -> Value { persist, version = (revision(node % 2)$($await)*, global_revision()$($await)*) }
            Computed computed() -> Value { persist, version = revision(chosen_slot())$($await)* }
            Remote remote(client) -> Value { persist, version = remote_revision(client)$($await)*?, handle(client) }
            Passing passing(client) -> Value { persist, handle(client) }
            Cutoff cutoff() -> Compared { cutoff, version = revision(node % 2)$($await)* }
            Refreshed refreshed() -> Value { persist, refresh_after = "30m" }
            Tracked tracked() -> Value { persist }
            ; node
        }
    };
    (@all $async:tt $await:tt $($kind:ident $name:ident($($client:ident)?) -> $value:ty { $($options:tt)* })* ; $node:ident) => {
        $(functions!(@one $async $await $name($node $(, $client)?) -> $value { $($options)* });)*
        functions!(@versions $async $await);

        pub(in super::super) async fn apply(wanted: Use, kind: Kind, node: usize, client: &Client) -> Option<Answer> {
            match kind {
                $(Kind::$kind => functions!(@use $await wanted, $name(node $(, { let $client = client; $client })?)),)*
            }
        }
    };
    (@one [$($async:tt)?] [$($await:tt)*] $name:ident($node:ident $(, $client:ident)?) -> $value:ty { $($options:tt)* }) => {
        #[versioned_cache(capacity = NODES, policy = lru, helpers, $($options)*)]
        $($async)? fn $name($node: usize $(, $client: &Client)?) -> Result<$value, ()> {
            let client = None $(.or(Some($client)))?;
            Ok(finish(body($node, client))$($await)*?.into())
        }
    };
    (@versions [$($async:tt)?] [$($await:tt)*]) => {
        $($async)? fn revision(slot: usize) -> u64 {
            finish(program::revision(slot))$($await)*
        }

        $($async)? fn global_revision() -> u64 {
            revision(GLOBAL)$($await)*
        }

        $($async)? fn remote_revision(client: &Client) -> Result<u64, ()> {
            finish(client.revision())$($await)*
        }
    };
    (@use [$($await:tt)*] $wanted:ident, $name:ident($node:ident $(, $client:expr)?)) => {
        match $wanted {
            Use::Call => Some($name($node $(, $client)?)$($await)*.map(Value::from)),
            Use::Refresh => Some($name::refresh($node $(, $client)?)$($await)*.map(Value::from)),
            Use::Invalidate => $name::invalidate($node)$($await)*.map(|()| None).unwrap(),
            Use::Clear => $name::clear()$($await)*.map(|()| None).unwrap(),
        }
    };
}

fn body(node: usize, client: Option<&Client>) -> Pin<Box<dyn Future<Output = Answer> + Send + '_>> {
    Box::pin(program::body(node, client))
}

pub(super) mod blocking {
    use futures_util::FutureExt;

    use super::*;

    fn finish<T>(work: impl Future<Output = T>) -> T {
        work.now_or_never().expect("sync code never pauses")
    }

    functions!([] []);
}

pub(super) mod yielding {
    use std::convert::identity as finish;

    use super::*;

    functions!([async] [.await]);
}

//! An outer result follows an inner version, whatever expression that is.

use std::{io, num::ParseIntError};

use smol::future::yield_now;
use versioned_cache::{Session, versioned_cache};

use crate::{
    probe::{finish, probes},
    process::{read, step, write},
    ways::{BODY, Served, call, follows, in_one_process, request, with_and_without_store},
};

fn row(id: u32) -> u64 {
    read(&format!("row{id}"))
}

fn theme() -> u64 {
    read("theme")
}

fn pair<A, B>(first: A, second: B) -> (A, B) {
    (first, second)
}

async fn later<T>(value: T) -> T {
    yield_now().await;
    value
}

async fn row_later(id: u32) -> io::Result<u64> {
    Ok(later(row(id)).await)
}

/// Tests that `outer(1)` follows `inner(1)` under this version, as sync and as async functions.
macro_rules! with_version {
    ($test:ident, |$id:ident| $($version:tt)*) => {
        #[test]
        fn $test() {
            #[versioned_cache(persist, version = $($version)*)]
            fn inner($id: u32) -> Result<u64, ParseIntError> {
                Ok(row($id) + theme())
            }
            #[versioned_cache(persist)]
            fn outer(id: u32) -> u64 {
                BODY.run(inner(id).unwrap())
            }
            #[versioned_cache(persist, version = $($version)*)]
            async fn inner_later($id: u32) -> Result<u64, ParseIntError> {
                Ok(later(row($id)).await + theme())
            }
            #[versioned_cache(persist)]
            async fn outer_later(id: u32) -> u64 {
                BODY.run(inner_later(id).await.unwrap())
            }
            follows(&["row1", "theme"], Served::Always, call!(outer(1)));
            follows(&["theme", "row1"], Served::Always, call!(finish(outer_later(1))));
        }
    };
}

with_version!(a_tuple_of_versions, |id| (row(id), theme));
with_version!(calls_as_arguments, |id| pair(row(id), theme()));
with_version!(a_tuple_with_a_computed_element, |id| (
    theme,
    pair(id, row(id))
));
with_version!(a_macro_as_an_argument, |id| pair(
    format!("{}", row(id)),
    theme()
));
with_version!(a_block_and_an_operator_as_arguments, |id| pair(
    {
        let first = row(id);
        first * 2
    },
    1 + theme()
));
with_version!(an_argument_that_can_fail, |id| pair(
    row(id).to_string().parse::<u64>()?,
    theme()
));

#[test]
fn awaited_elements_and_arguments() {
    #[versioned_cache(persist, version = (row_later(id).await?, pair(row_later(id + 1).await?, 0), theme))]
    async fn inner(id: u32) -> io::Result<u64> {
        Ok(row(id) + row(id + 1) + theme())
    }
    #[versioned_cache(persist)]
    async fn outer(id: u32) -> u64 {
        BODY.run(inner(id).await.unwrap())
    }
    let data = ["row2", "row1", "theme"];
    follows(&data, Served::Always, call!(finish(outer(1))));
}

#[test]
fn a_function_follows_each_of_its_own_versions() {
    #[versioned_cache(persist, version = (theme, row(id), pair(row(id + 1), 0)))]
    fn own(id: u32) -> u64 {
        BODY.run(theme() + row(id) + row(id + 1))
    }
    follows(&["row2", "row1", "theme"], Served::Always, call!(own(1)));
}

#[test]
fn a_row_with_the_old_arguments_does_not_vouch_for_a_changed_one() {
    #[versioned_cache(persist, version = pair(row(id), theme()))]
    fn inner(id: u32) -> u64 {
        row(id) + theme()
    }
    #[versioned_cache(persist)]
    fn outer(id: u32) -> u64 {
        BODY.run(inner(id))
    }
    let beside_another_row = call!({
        inner(0);
        outer(1)
    });
    follows(&["row1", "theme"], Served::Always, beside_another_row);
}

#[test]
fn an_argument_that_picks_another_slot() {
    fn chosen() -> u32 {
        read("choice") as u32
    }
    #[versioned_cache(persist, version = row(chosen()))]
    fn inner() -> u64 {
        row(chosen()) + u64::from(chosen())
    }
    #[versioned_cache(persist)]
    fn outer() -> u64 {
        BODY.run(inner())
    }
    follows(&["choice", "row1"], Served::Always, call!(outer()));
}

#[test]
fn each_element_of_a_tuple_is_a_slot_that_other_functions_share() {
    probes!(READS: Runs);
    fn counted(id: u32) -> u64 {
        READS.run(row(id))
    }
    #[versioned_cache(version = (counted(id), counted(id + 1)))]
    fn two(id: u32) -> u64 {
        BODY.run(row(id) + row(id + 1))
    }
    #[versioned_cache(version = counted(id))]
    fn one(id: u32) -> u64 {
        BODY.run(row(id))
    }
    with_and_without_store(step!({
        let all = || Session::new().run(|| [two(1), two(2), one(3)]);
        BODY.ran(3, all(), [0, 0, 0]);
        write("row3", 1);
        BODY.ran(2, all(), [0, 1, 1]);
        assert_eq!(READS.take(), 2 * 3);
    }));
}

struct Loaded {
    org: u32,
    etag: String,
    total: u64,
}

impl Loaded {
    fn now(org: u32) -> Self {
        let total = row(org);
        let etag = total.to_string();
        Self { org, etag, total }
    }

    fn etag(&self) -> String {
        self.etag.clone()
    }
}

#[test]
fn what_is_computed_from_a_skipped_parameter_runs_the_outer_body() {
    macro_rules! check {
        (|$it:ident| $($version:tt)*) => {{
            #[versioned_cache(persist, version = $($version)*, skip($it))]
            fn inner($it: &Loaded) -> u64 {
                $it.total
            }
            #[versioned_cache(persist, skip(it))]
            fn outer(it: &Loaded) -> u64 {
                BODY.run(inner(it))
            }
            follows(&["row1"], Served::Never, call!(outer(&Loaded::now(1))));
        }};
    }
    check!(|it| it.etag.clone());
    check!(|it| it.etag());
    check!(|it| pair(it.etag(), 0));
}

#[test]
fn a_plain_field_of_a_skipped_parameter_is_an_argument() {
    #[versioned_cache(persist, version = row(it.org), skip(it), key = it.org)]
    fn inner(it: &Loaded) -> u64 {
        it.total
    }
    #[versioned_cache(persist)]
    fn outer(org: u32) -> u64 {
        BODY.run(inner(&Loaded::now(org)))
    }
    follows(&["row1"], Served::Always, call!(outer(1)));
}

#[test]
fn objects_that_the_key_or_the_tenant_tells_apart_have_a_slot_each() {
    #[versioned_cache(persist, version = it.etag(), skip(it), key = it.org)]
    fn by_key(it: &Loaded) -> u64 {
        (it.org == 1).then(|| BODY.run(()));
        it.total
    }
    #[versioned_cache(persist, version = Loaded::etag(it), skip(it), tenant = it.org)]
    fn by_tenant(it: &Loaded) -> u64 {
        (it.org == 1).then(|| BODY.run(()));
        it.total
    }
    fn second(total: fn(&Loaded) -> u64) -> u64 {
        total(&Loaded::now(0)) + total(&Loaded::now(1))
    }
    follows(&["row1"], Served::Always, call!(second(by_key)));
    follows(&["row1"], Served::Always, call!(second(by_tenant)));
}

#[test]
fn reset_current_lets_a_body_read_its_own_write() {
    #[versioned_cache(version = row(id))]
    fn stock(id: u32) -> u64 {
        BODY.run(row(id))
    }
    fn restock(id: u32) -> [u64; 3] {
        let before = stock(id);
        write(format!("row{id}"), before + 1);
        let held = stock(id);
        Session::reset_current();
        [before, held, stock(id)]
    }
    #[versioned_cache]
    fn in_a_body(id: u32) -> [u64; 3] {
        restock(id)
    }
    #[versioned_cache]
    async fn in_an_async_body(id: u32) -> [u64; 3] {
        restock(later(id).await)
    }
    in_one_process(step!({
        Session::reset_current();
        BODY.ran(2, Session::new().run(|| restock(0)), [0, 0, 1]);
        BODY.ran(2, request(|| in_a_body(1)), [0, 0, 1]);
        BODY.ran(2, request(|| finish(in_an_async_body(2))), [0, 0, 1]);
        // It read two values of one version, so it can never be current.
        BODY.miss(request(|| in_a_body(1)), [1, 1, 2]);
    }));
}

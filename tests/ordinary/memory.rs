//! Memory follows the live results, and an async wrapper holds each of the user's futures once.

use std::{hint::black_box, sync::atomic::Ordering::Relaxed};

use smol::future::yield_now;
use versioned_cache::{invalidate, versioned_cache};

use crate::{
    heap::LIVE_BYTES,
    probe::{finish, probes, until},
    process::step,
    ways::{BODY, with_and_without_store},
};

const KIB: usize = 1 << 10;

/// Does `work`, and waits until at most `bytes` more are in use than before it.
#[track_caller]
fn keeps_at_most(bytes: usize, work: impl FnOnce()) {
    let before = LIVE_BYTES.load(Relaxed);
    work();
    println!(
        "{} bytes more",
        LIVE_BYTES.load(Relaxed).saturating_sub(before)
    );
    until(|| LIVE_BYTES.load(Relaxed) <= before + bytes);
}

/// Each link of a chain gives `BASE`, and calls the one before it.
fn keeps_no_history(link: fn(u64) -> u64, change_base: fn()) {
    let extend = |keys: std::ops::Range<u64>| keys.for_each(|key| BODY.miss(link(key), 0));
    extend(0..3_000);
    keeps_at_most(512 * KIB, || extend(3_000..25_000));
    BASE.raise();
    change_base();
    // The last link must go, though computing it again would take a deep stack.
    IS_CUT.raise();
    BODY.miss(link(24_999), 1);
}

probes!(BASE: Number, IS_CUT: Number);

fn link_body(key: u64, previous: fn(u64) -> u64) -> u64 {
    BODY.run(match key {
        _ if IS_CUT.get() == 1 => BASE.get(),
        0 => base(),
        _ => previous(key - 1),
    })
}

#[versioned_cache(version = VERSION.get(), depends_on("base"), helpers)]
fn base() -> u64 {
    BASE.get()
}
probes!(VERSION: Number);

#[test]
fn a_chain_keeps_no_history_and_still_follows_its_first_link() {
    #[versioned_cache(capacity = 10)]
    fn plain(key: u64) -> u64 {
        link_body(key, plain)
    }
    #[versioned_cache(capacity = 10, helpers)]
    fn keyed(key: u64) -> u64 {
        link_body(key, keyed)
    }
    with_and_without_store(step!({
        keeps_no_history(plain, || invalidate("base").unwrap())
    }));
    with_and_without_store(step!({ keeps_no_history(plain, || _ = VERSION.raise()) }));
    with_and_without_store(step!({
        keeps_no_history(keyed, || keyed::invalidate(0).unwrap())
    }));
}

#[test]
fn max_memory_counts_the_keys() {
    macro_rules! check {
        ($($type:ty: |$text:ident| $make:expr;)*) => {$({
            #[versioned_cache(max_memory = "1MiB", weigh = |_: &u8| 1)]
            fn grade(document: $type) -> u8 {
                BODY.run(1)
            }
            println!("{}", stringify!($type));
            let call = |number: u32| {
                let $text = number.to_string() + &"x".repeat(128 * KIB);
                grade($make)
            };
            keeps_at_most(2048 * KIB, || (0..40).for_each(|it| BODY.miss([call(it), call(it)], [1, 1])));
        })*};
    }
    with_and_without_store(step!({
        check! {
            &str: |text| &text;
            String: |text| text;
            &[u8]: |text| text.as_bytes();
            Option<Vec<String>>: |text| Some(vec![text]);
        }
    }));
}

#[test]
fn an_async_wrapper_holds_each_future_once() {
    const SIZE: usize = 32 * KIB;
    async fn large() -> u8 {
        let buffer = [1; SIZE];
        yield_now().await;
        black_box(&buffer)[0]
    }
    #[versioned_cache(persist)]
    async fn in_the_body() -> u8 {
        BODY.run(large().await)
    }
    #[versioned_cache(version = large().await)]
    async fn in_the_version() -> u8 {
        BODY.run(1)
    }
    #[versioned_cache]
    async fn middle() -> u8 {
        in_the_body().await
    }
    #[versioned_cache(helpers)]
    async fn top() -> u8 {
        middle().await
    }
    let sizes = [
        size_of_val(&in_the_body()),
        size_of_val(&in_the_version()),
        size_of_val(&top()),
    ];
    assert!(sizes.iter().all(|&size| size < SIZE * 3 / 2), "{sizes:?}");
    with_and_without_store(step!({
        BODY.ran(2, [finish(top()), finish(in_the_version())], [1, 1]);
    }));
}

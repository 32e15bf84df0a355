//! Paths as arguments, options from statics, and the forms that the errors about keys advise.

use std::{
    collections::{BTreeMap, HashMap},
    path::{Path, PathBuf},
    sync::{Arc, LazyLock},
};

use versioned_cache::versioned_cache;

use crate::{
    process::{read, step, write},
    ways::{BODY, Served, call, follows, in_one_process, request, with_and_without_store},
};

#[test]
fn paths_are_the_same_key_only_if_their_bytes_are() {
    macro_rules! check {
        ($($type:ty: |$text:ident| $make:expr, |$it:ident| $path:expr;)*) => {$({
            #[versioned_cache(persist)]
            fn exists($it: $type) -> bool {
                BODY.run(Path::exists($path))
            }
            let call = |$text: &str| exists($make);
            let all = || request(|| ["notes/", "notes", "notes/."].map(call));
            println!("{}", stringify!($type));
            BODY.ran(3, all(), [false, true, false]);
            BODY.hit(all(), [false, true, false]);
        })*};
    }
    in_one_process(step!({
        write("notes", 1);
        check! {
            &Path: |text| Path::new(text), |it| it;
            PathBuf: |text| text.into(), |it| &it;
            Option<&Path>: |text| Some(Path::new(text)), |it| it.unwrap();
            Option<PathBuf>: |text| Some(text.into()), |it| &it.unwrap();
            &[PathBuf]: |text| &[text.into()], |it| &it[0];
            &[&Path]: |text| &[Path::new(text)], |it| it[0];
            Vec<PathBuf>: |text| vec![text.into()], |it| &it[0];
            (u8, PathBuf): |text| (0, text.into()), |it| &it.1;
        }
    }));
}

#[test]
fn paths_are_the_same_slot_only_if_their_bytes_are() {
    fn size(path: &Path) -> Option<u64> {
        Some(path.metadata().ok()?.len())
    }
    #[versioned_cache(version = size(path))]
    fn number(path: &Path) -> u64 {
        BODY.run(read(path.to_str().unwrap()))
    }
    in_one_process(step!({
        let both = || request(|| ["notes/", "notes"].map(|it| number(it.as_ref())));
        write("notes", 1);
        BODY.ran(2, both(), [0, 1]);
        write("notes", 10);
        BODY.miss(both(), [0, 10]);
    }));
}

#[test]
fn the_capacity_may_come_from_a_static() {
    static SIZE: LazyLock<usize> = LazyLock::new(|| read("size") as usize);
    #[versioned_cache(capacity = *SIZE, policy = lru)]
    fn double(number: u32) -> u32 {
        BODY.run(2 * number)
    }
    with_and_without_store(step!({
        write("size", 2);
        BODY.ran(2, [1, 2, 1, 2].map(double), [2, 4, 2, 4]);
        BODY.ran(2, [3, 2, 1].map(double), [6, 4, 2]);
    }));
}

#[test]
fn the_advice_for_a_hash_map_works() {
    #[versioned_cache(persist)]
    fn sorted(prices: &BTreeMap<String, u64>) -> u64 {
        BODY.run(prices.values().sum())
    }
    #[versioned_cache(persist, key = BTreeMap::from_iter(prices.clone()))]
    fn keyed(prices: &HashMap<String, u64>) -> u64 {
        BODY.run(prices.values().sum())
    }
    fn prices<T: FromIterator<(String, u64)>>() -> T {
        T::from_iter(["tea", "jam"].map(|name| (name.into(), read(name))))
    }
    follows(&["tea", "jam"], Served::Always, call!(sorted(&prices())));
    follows(&["tea", "jam"], Served::Always, call!(keyed(&prices())));
}

#[test]
fn the_advice_for_as_ref_path_works() {
    #[versioned_cache(key = path.as_ref())]
    fn length(path: impl AsRef<Path>) -> usize {
        BODY.run(path.as_ref().as_os_str().len())
    }
    in_one_process(step!({
        BODY.ran(2, request(|| ["a", "a/", "a"].map(length)), [1, 2, 1]);
    }));
}

#[test]
fn the_advice_for_a_field_of_a_handle_works() {
    struct Pool;
    fn revision(_: &Pool) -> u64 {
        read("price")
    }
    #[derive(Clone)]
    struct Shop {
        pool: Arc<Pool>,
    }
    impl Shop {
        fn revision(&self) -> u64 {
            revision(&self.pool)
        }

        #[versioned_cache(version = self.revision(), handle(self))]
        fn price(&self) -> u64 {
            read("price")
        }

        #[versioned_cache(persist, handle(self))]
        fn page(&self) -> u64 {
            BODY.run(self.price())
        }
    }
    static SHOP: LazyLock<Shop> = LazyLock::new(|| Shop { pool: Pool.into() });
    follows(&["price"], Served::FromMemory, call!(SHOP.page()));
}

//! The attribute works beside others that rewrite a function.

use async_trait::async_trait;
use smol::block_on;
use tracing::instrument;
use versioned_cache::versioned_cache;

use crate::runs::{change_version, ran, version};

#[test]
fn instrument_may_stand_above_or_below() {
    #[instrument(ret, err)]
    #[versioned_cache(helpers)]
    fn above(text: &str) -> anyhow::Result<u8> {
        Ok(ran(text).parse()?)
    }
    #[versioned_cache(helpers)]
    #[instrument(ret, err)]
    fn below(text: &str) -> anyhow::Result<u8> {
        Ok(ran(text).parse()?)
    }
    #[instrument(skip(text))]
    #[versioned_cache(version = version)]
    async fn above_async(text: &str) -> anyhow::Result<u8> {
        Ok(ran(text).parse()?)
    }
    #[versioned_cache(version = version)]
    #[instrument(fields(length = text.len()))]
    async fn below_async(text: &str) -> anyhow::Result<u8> {
        Ok(ran(text).parse()?)
    }
    let calls: [fn(&str) -> _; 4] = [
        above,
        below,
        |it| block_on(above_async(it)),
        |it| block_on(below_async(it)),
    ];
    for call in calls {
        cached!(call("1").unwrap(), 1);
        not_cached!(call("x").is_err(), true);
    }
}

struct Path<T>(T);

#[async_trait]
trait Shop: Sync {
    async fn price(&self, item: &str, mut count: u32) -> anyhow::Result<u32>;
    async fn page(&self, path: Path<u32>, unused: Path<u8>) -> u32;
    async fn traced(&self, path: Path<u32>) -> u32;
    async fn warm(&self);

    #[versioned_cache(skip(self))]
    async fn name(&self) -> String {
        ran(std::any::type_name::<Self>().rsplit("::").take(1).collect())
    }
}

#[derive(Clone)]
struct Bakery;

impl Bakery {
    async fn revision(&self, _item: &str) -> anyhow::Result<u64> {
        Ok(version())
    }
}

#[async_trait]
impl Shop for Bakery {
    #[versioned_cache(handle(self), version = self.revision(item).await?, persist)]
    #[instrument(skip(self))]
    async fn price(&self, item: &str, mut count: u32) -> anyhow::Result<u32> {
        count += 1;
        Ok(ran(item).parse::<u32>()? * count)
    }

    #[versioned_cache(skip(self), depends_on(("page", id)))]
    async fn page(&self, Path(id): Path<u32>, _: Path<u8>) -> u32 {
        ran(id)
    }

    #[instrument(skip_all)]
    #[versioned_cache(skip(self))]
    async fn traced(&self, Path(id): Path<u32>) -> u32 {
        ran(id)
    }

    #[versioned_cache(skip(self))]
    async fn warm(&self) {
        ran(());
    }
}

#[test]
fn async_trait_methods_are_cached() {
    let shop: &dyn Shop = &Bakery;
    cached!(block_on(shop.price("3", 1)).unwrap(), 6);
    not_cached!(block_on(shop.price("x", 1)).is_err(), true);
    change_version();
    cached!(block_on(shop.price("3", 1)).unwrap(), 6);
    for id in [1, 2] {
        cached!(block_on(shop.page(Path(id), Path(0))), id);
        cached!(block_on(shop.traced(Path(id))), id);
    }
    cached!([block_on(shop.warm())].len(), 1);
    cached!(block_on(shop.name()), "Bakery");
}

#[test]
fn async_trait_methods_need_not_be_send() {
    #[async_trait(?Send)]
    trait Local {
        #[versioned_cache(skip(self))]
        async fn double(&self, n: u8) -> u8 {
            let n = std::rc::Rc::new(n);
            smol::future::yield_now().await;
            ran(*n * 2)
        }
    }
    impl Local for () {}
    cached!(block_on(().double(2)), 4);
}

#[test]
fn native_async_trait_methods_are_cached() {
    trait Source {
        fn get(&self, n: u8) -> impl Future<Output = u8> + Send;
    }
    impl Source for u8 {
        #[versioned_cache]
        async fn get(&self, n: u8) -> u8 {
            ran(self + n)
        }
    }
    cached!(block_on(1.get(2)), 3);
    cached!(block_on(2.get(2)), 4);
}

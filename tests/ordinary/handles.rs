//! An inner version is read through the handle of the call being made, not through an old clone.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering::SeqCst},
};

use smol::future::yield_now;
use versioned_cache::{Session, versioned_cache};

use crate::{
    probe::finish,
    process::{Machine, read, step, write},
    ways::{BODY, Served, call, follows, in_one_process, request},
};

/// A connection to the machine's numbers.
#[derive(Clone, Default)]
struct Client(Arc<AtomicBool>);

impl Client {
    fn get(&self, name: &str) -> Result<u64, &'static str> {
        match self.0.load(SeqCst) {
            true => Err("closed"),
            false => Ok(read(name)),
        }
    }

    async fn get_later(&self, name: &str) -> Result<u64, &'static str> {
        yield_now().await;
        self.get(name)
    }

    fn reconnect(&mut self) {
        std::mem::take(self).0.store(true, SeqCst);
    }
}

/// `call` has an inner version of "price", and its body is counted.
fn survives_reconnects(call: impl Fn(&Client) -> Result<u64, &'static str>) {
    let mut client = Client::default();
    BODY.miss(request(|| call(&client)), Ok(0));
    client.reconnect();
    // One run shows that the body passes on whichever client it is given.
    BODY.miss(request(|| call(&client)), Ok(0));
    for price in 1..4 {
        client.reconnect();
        BODY.hit(request(|| call(&client)), Ok(price - 1));
        write("price", price);
        BODY.miss(request(|| call(&client)), Ok(price));
        BODY.hit(request(|| call(&client)), Ok(price));
    }
}

#[versioned_cache(version = client.get("price")?, handle(client))]
fn price(client: &Client) -> Result<u64, &'static str> {
    client.get("price")
}

#[test]
fn a_new_client_takes_the_place_of_a_closed_one() {
    #[versioned_cache(handle(client))]
    fn middle(client: &Client) -> Result<u64, &'static str> {
        price(client)
    }
    #[versioned_cache(persist, handle(client))]
    fn two_levels_up(client: &Client) -> Result<u64, &'static str> {
        BODY.run(middle(client))
    }
    #[versioned_cache(skip(client))]
    fn skipped(client: &Client) -> Result<u64, &'static str> {
        BODY.run(price(client))
    }
    #[versioned_cache(handle(client))]
    fn by_value(client: Client) -> Result<u64, &'static str> {
        BODY.run(price(&client))
    }
    in_one_process(step!({ survives_reconnects(two_levels_up) }));
    in_one_process(step!({ survives_reconnects(skipped) }));
    in_one_process(step!({ survives_reconnects(|it| by_value(it.clone())) }));
}

#[test]
fn the_same_holds_for_async_functions_and_computed_arguments() {
    #[versioned_cache(version = (client.get_later("price").await?, Option::Some(client.get("tax")?)), handle(client))]
    async fn inner(client: &Client) -> Result<u64, &'static str> {
        Ok(client.get_later("price").await? + client.get("tax")?)
    }
    #[versioned_cache(persist, handle(client))]
    async fn outer(client: &Client) -> Result<u64, &'static str> {
        BODY.run(inner(client).await)
    }
    in_one_process(step!({ survives_reconnects(|it| finish(outer(it))) }));
    thread_local!(static CLIENT: Client = Client::default());
    let call = call!(CLIENT.with(|it| finish(outer(it))).unwrap());
    follows(&["tax", "price"], Served::FromMemory, call);
}

#[test]
fn a_client_that_is_no_parameter_is_replaced_by_the_next_run() {
    struct App {
        _name: String,
        client: Client,
    }
    #[versioned_cache(skip(app))]
    fn page(app: &App) -> Result<u64, &'static str> {
        BODY.run(price(&app.client))
    }
    in_one_process(step!({
        let (_name, client) = Default::default();
        let mut app = App { _name, client };
        for _ in 0..3 {
            BODY.miss([(); 3].map(|()| request(|| page(&app))), [Ok(0); 3]);
            app.client.reconnect();
        }
    }));
}

/// A copy of the data, which never changes. `T` decides whether it owns anything.
#[derive(Clone)]
struct Snapshot<T>(u64, T);

impl<T: Clone + Default + Send + Sync + 'static> Snapshot<T> {
    fn now(name: &str) -> Self {
        Self(read(name), T::default())
    }

    fn revision(&self) -> u64 {
        self.0
    }

    #[versioned_cache(version = self.revision(), handle(self))]
    fn price(&self) -> u64 {
        self.0
    }

    #[versioned_cache(persist, handle(self))]
    fn page(&self) -> u64 {
        BODY.run(self.price())
    }

    #[versioned_cache(persist, handle(self))]
    async fn page_later(&self) -> u64 {
        yield_now().await;
        BODY.run(self.price())
    }

    #[versioned_cache(persist, handle(self))]
    fn into_page(self) -> u64 {
        BODY.run(self.price())
    }
}

#[test]
fn a_frozen_copy_does_not_hide_a_change() {
    for call in [
        call!(Snapshot::<()>::now("price").page()),
        call!(Snapshot::<String>::now("price").page()),
        call!(Snapshot::<String>::now("price").into_page()),
        call!(finish(Snapshot::<()>::now("price").page_later())),
    ] {
        follows(&["price"], Served::FromMemory, call);
    }
}

#[test]
fn plain_data_within_a_parameter_does_not_hide_a_change() {
    struct App {
        _name: String,
        catalog: Snapshot<()>,
    }
    #[versioned_cache(skip(app))]
    fn section(app: &App) -> u64 {
        app.catalog.price()
    }
    #[versioned_cache(persist, skip(app))]
    fn page(app: &App) -> u64 {
        BODY.run(section(app))
    }
    let call = call!({
        let (_name, catalog) = (String::new(), Snapshot::now("price"));
        page(&App { _name, catalog })
    });
    follows(&["price"], Served::Never, call);
}

#[test]
fn a_result_from_the_store_does_not_keep_to_a_frozen_copy() {
    let machine = Machine::new();
    machine.run(step!({
        BODY.miss(Snapshot::<String>::now("price").page(), 0)
    }));
    machine.run(step!({
        let old = Snapshot::<String>::now("price");
        // The direct call reads the version that the record needs.
        BODY.hit(Session::new().run(|| old.price() + old.page()), 0);
        BODY.hit(old.page(), 0);
        write("price", 1);
        BODY.miss(Snapshot::<String>::now("price").page(), 1);
    }));
}

#[test]
fn a_swapped_arc_of_a_snapshot_does_not_hide_a_change() {
    #[versioned_cache(version = Snapshot::revision(catalog), handle(catalog))]
    fn price(catalog: &Arc<Snapshot<()>>) -> u64 {
        catalog.0
    }
    #[versioned_cache(handle(catalog))]
    fn page(catalog: &Arc<Snapshot<()>>) -> u64 {
        BODY.run(price(catalog))
    }
    in_one_process(step!({
        for price in 0..4 {
            let catalog = Arc::new(Snapshot(price, ()));
            BODY.miss([(); 2].map(|()| request(|| page(&catalog))), [price; 2]);
        }
    }));
}

#[test]
fn a_frozen_copy_that_the_body_loads_does_not_mislead_a_direct_call() {
    #[versioned_cache]
    fn page() -> u64 {
        Snapshot::<String>::now("price").price()
    }
    in_one_process(step!({
        assert_eq!(page(), 0);
        write("price", 1);
        let direct = request(|| {
            page();
            Snapshot::<String>::now("price").price()
        });
        assert_eq!(direct, 1);
    }));
}

//! Starts the shop on a folder, and speaks its routes.

use std::{
    path::Path,
    process::Command,
    thread,
    time::{Duration, Instant},
};

use crate::server::{PATIENCE, Server, between};

/// The shop with its database and its cache in `folder`.
pub(crate) fn command(folder: &Path, orders: u32) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_axum-shop"));
    command.args(["--listen=127.0.0.1:0", &format!("--orders={orders}")]);
    command
        .current_dir(folder)
        .env_remove("SHOP_DATABASE")
        .env("VERSIONED_CACHE_DIR", folder.join("cache"));
    command
}

impl Server {
    pub(crate) fn set_price(&self, tenant: &str, product: &str, cents: u64) {
        let form = format!("product={product}&cents={cents}");
        self.post(&format!("/shops/{tenant}/prices"), &form)
            .expect(303);
    }

    pub(crate) fn metric(&self, series: &str) -> f64 {
        figure(&self.get("/metrics"), series)
    }

    pub(crate) fn reports_computed(&self) -> u64 {
        self.metric("shop_reports_computed_total") as u64
    }
}

/// The value of a series in Prometheus's text format, or 0 before it has one.
pub(crate) fn figure(metrics: &str, series: &str) -> f64 {
    let values = between(metrics, &format!("\n{series} "), "\n");
    values.first().map_or(0.0, |value| value.parse().unwrap())
}

#[track_caller]
pub(crate) fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    let started = Instant::now();
    while !holds() {
        assert!(started.elapsed() < PATIENCE, "gave up waiting until {what}");
        thread::sleep(Duration::from_millis(2));
    }
}

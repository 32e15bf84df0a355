//! The `metrics` feature hands each function's statistics to the recorder.

use std::sync::LazyLock;

use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusHandle};
use versioned_cache::{metrics::publish, versioned_cache};

use crate::{
    server::Server,
    shop::{command, figure, wait_until},
};

static RECORDER: LazyLock<PrometheusHandle> =
    LazyLock::new(|| PrometheusBuilder::new().install_recorder().unwrap());

#[test]
fn figures_arrive_with_no_set_up_but_a_recorder_even_a_late_one() {
    #[versioned_cache(name = "unattended")]
    fn double(number: u8) -> u8 {
        2 * number
    }
    assert_eq!([1, 1, 1].map(double), [2, 2, 2]);
    let hits = r#"versioned_cache_hits_total{function="unattended",tier="memory"}"#;
    wait_until("they arrive", || figure(&RECORDER.render(), hits) == 2.0);
}

#[test]
fn publish_hands_over_the_present_figures_however_often_it_is_called() {
    #[versioned_cache(name = "text", capacity = 2, policy = lru, weigh = String::len, helpers)]
    fn text(length: usize) -> String {
        "x".repeat(length)
    }
    let lengths = [10, 20, 30, 30, 10];
    assert_eq!(lengths.map(|length| text(length).len()), lengths);
    // A recorder of its own, which nothing else can publish to.
    let recorder = PrometheusBuilder::new().build_recorder();
    ::metrics::with_local_recorder(&recorder, || [publish(), publish()]);

    let (metrics, stats) = (recorder.handle().render(), text::stats());
    for (name, label, value) in [
        ("hits_total", r#",tier="memory""#, 1.0),
        ("misses_total", r#",cause="never_computed""#, 3.0),
        ("misses_total", r#",cause="evicted""#, 1.0),
        ("evictions_total", "", 2.0),
        ("entries", "", 2.0),
        ("bytes", "", 40.0),
        ("compute_seconds", "", stats.compute_time.as_secs_f64()),
        ("saved_seconds", "", stats.saved_time.as_secs_f64()),
    ] {
        let series = format!("versioned_cache_{name}{{function=\"text\"{label}}}");
        assert!(
            value > 0.0 && figure(&metrics, &series) == value,
            "{series}\n{metrics}"
        );
        assert!(metrics.contains(&format!("# HELP versioned_cache_{name} ")));
    }
}

#[test]
fn the_shop_serves_hits_by_tier_and_misses_by_cause() {
    let folder = tempfile::tempdir().unwrap();
    Server::start(&mut command(folder.path(), 5)).get("/shops/garden");
    let shop = Server::start(&mut command(folder.path(), 5));
    shop.get("/shops/garden");
    shop.set_price("garden", "Rake", 1);
    shop.get("/shops/garden");
    let series = [
        r#"versioned_cache_hits_total{function="report",tier="store"}"#,
        r#"versioned_cache_hits_total{function="report",tier="memory"}"#,
        r#"versioned_cache_misses_total{function="report",cause="version_changed"}"#,
    ];
    assert_eq!(series.map(|series| shop.metric(series)), [1.0, 4.0, 1.0]);
}

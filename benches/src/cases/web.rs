//! The axum shop over loopback HTTP: a warm route under `wrk`, and a stampede on three processes.

#[path = "../../../examples/axum_shop/tests/shop/server.rs"]
mod server;

use std::{
    path::{Path, PathBuf},
    process::{Command, Stdio},
};

use self::server::{Server, between, send};
use crate::harness::{
    case::{Case, OURS, Outcome, Row, Unit},
    options::Options,
    process::{cargo, require, scratch},
};

pub(super) const CASE: Case = Case {
    name: "web",
    title: "A web service",
    run,
};

const CACHED: &str = "/shops/garden/report";
const BASELINE: &str = "/shops/garden/baseline";
const IN_SESSION: &str = "/shops/garden/baseline-in-session";
const ROUNDS: usize = 11;

fn run(_: &Options) -> Outcome {
    require("wrk")?;
    let (program, folder) = (build(), scratch());
    let fleet = [(); 3].map(|()| start(&program, folder.path()));
    Ok(vec![throughput(&fleet[0]), stampede(&fleet)])
}

fn build() -> PathBuf {
    let mut cargo = cargo();
    cargo.args([
        "build",
        "--release",
        "-p",
        "axum-shop",
        "--message-format=json",
    ]);
    let built = cargo
        .stderr(Stdio::inherit())
        .output()
        .expect("cargo can be run");
    let messages = serde_json::Deserializer::from_slice(&built.stdout).into_iter();
    let program = |message: serde_json::Value| Some(message["executable"].as_str()?.into());
    messages
        .flatten()
        .find_map(program)
        .expect("the shop builds")
}

fn start(program: &Path, folder: &Path) -> Server {
    let mut command = Command::new(program);
    command.arg("--listen=127.0.0.1:0").current_dir(folder);
    Server::start(command.env("VERSIONED_CACHE_DIR", folder.join("cache")))
}

fn throughput(shop: &Server) -> Row {
    assert_eq!(shop.get(CACHED), shop.get(BASELINE));
    // The routes take turns, so that a slow spell of the machine falls on both.
    let rounds = [(); ROUNDS].map(|()| [CACHED, BASELINE, IN_SESSION].map(|path| wrk(shop, path)));
    assert_eq!(reports_computed(shop), 1, "the route stayed warm");
    let [ours, baseline, in_session] = [0, 1, 2].map(|route| {
        let mut rates = rounds.map(|round| round[route]);
        rates.sort_by(f64::total_cmp);
        rates[ROUNDS / 2]
    });
    let figures = [
        (OURS, ours),
        ("version queries, outside the layer", baseline),
        ("version queries, behind the layer", in_session),
    ];
    let row = Row::new(
        "Requests a second, warm, 32 connections",
        Unit::Count,
        figures,
    );
    figures[1..].iter().fold(row, |row, (name, rate)| {
        let share = 100.0 * ours / rate;
        row.target(
            format!("at least 90% of: {name}"),
            Unit::Percent.show(share),
            share >= 90.0,
        )
    })
}

/// Requests a second.
fn wrk(shop: &Server, path: &str) -> f64 {
    let url = format!("http://{}{path}", shop.address);
    let done = Command::new("wrk")
        .args(["-t1", "-c32", "-d2s", &url])
        .output();
    let summary = String::from_utf8(done.expect("it is installed").stdout).expect("it writes text");
    assert!(
        !summary.contains("Non-2xx") && !summary.contains("Socket errors"),
        "{summary}"
    );
    let rate = between(&summary, "Requests/sec:", "\n").concat();
    rate.trim().parse().expect("wrk tells its rate")
}

fn stampede(fleet: &[Server]) -> Row {
    let computed = || fleet.iter().map(reports_computed).sum::<u64>();
    fleet.iter().for_each(|shop| drop(shop.get(CACHED)));
    let before = computed();
    fleet[0]
        .post("/shops/garden/prices", "product=Trowel&cents=700")
        .expect(303);
    let request = |shop: &Server| send(&shop.address, "GET", CACHED, "");
    let requests: Vec<_> = fleet.iter().cycle().take(200).map(request).collect();
    for request in requests {
        assert!(request.reply().expect(200).body.contains("Trowel"));
    }
    let runs = computed() - before;
    let title = "Reports computed for 200 requests to 3 processes after a write";
    Row::new(title, Unit::Count, [(OURS, runs as f64)]).target("1", runs.to_string(), runs == 1)
}

fn reports_computed(shop: &Server) -> u64 {
    let metrics = shop.get("/metrics");
    let counts = between(&metrics, "\nshop_reports_computed_total ", "\n");
    counts
        .first()
        .map_or(0, |count| count.parse().expect("it is a number"))
}

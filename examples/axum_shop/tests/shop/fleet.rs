//! Three processes on one database and one store compute each report once.

use std::{
    net::{TcpListener, TcpStream},
    path::Path,
    process::{Command, Stdio},
};

use crate::{
    server::{Process, Server, send},
    shop::{command, wait_until},
};

fn check_stampedes(folder: &Path, options: &[&str]) {
    let fleet = [(); 3].map(|()| Server::start(command(folder, 5_000).args(options)));
    // The first round finds a cold cache, and the others an old version in every memory.
    for round in 1..=3 {
        fleet[0].set_price("garden", "Rake", round);
        let request = |shop: &Server| send(&shop.address, "GET", "/shops/garden/report", "");
        let requests: Vec<_> = fleet.iter().cycle().take(200).map(request).collect();
        for request in requests {
            let report = request.reply().expect(200).body;
            assert!(report.contains(&format!("\"Rake\",\"cents\":{round},")));
        }
        let computed: u64 = fleet.iter().map(Server::reports_computed).sum();
        assert_eq!(computed, round);
    }
}

#[test]
fn two_hundred_requests_after_a_write_compute_one_report_on_a_shared_folder() {
    check_stampedes(tempfile::tempdir().unwrap().path(), &[]);
}

#[test]
#[ignore = "needs redis-server"]
fn two_hundred_requests_after_a_write_compute_one_report_on_redis() {
    let folder = tempfile::tempdir().unwrap();
    let address = TcpListener::bind("127.0.0.1:0")
        .unwrap()
        .local_addr()
        .unwrap();
    let mut redis = Command::new("redis-server");
    redis.args([
        "--bind",
        "127.0.0.1",
        "--save",
        "",
        "--port",
        &address.port().to_string(),
    ]);
    let redis = redis.current_dir(&folder).stdout(Stdio::null()).spawn();
    let _redis = Process(redis.expect("redis-server should be installed"));
    wait_until("Redis listens", || TcpStream::connect(address).is_ok());

    check_stampedes(folder.path(), &["--redis", &format!("redis://{address}")]);
    assert!(!folder.path().join("cache").exists());
}

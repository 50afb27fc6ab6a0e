//! A real Prometheus, with the files in `deploy/`, scrapes a server that has TLS and a token.

use std::collections::BTreeSet;
use std::path::Path;
use std::process::{Command, Stdio};

use roost_api::percent_encode;
use serde_json::Value;

use super::get;
use super::receiver::Receiver;
use crate::support::{PASSWORD, Running, Server, free_ports, roost, run, until};

const CONFIG: &str = include_str!("../../../deploy/prometheus/prometheus.yml");
const ALERTS: &str = include_str!("../../../deploy/prometheus/alerts.yml");
const DASHBOARD: &str = include_str!("../../../deploy/grafana/roost.json");
const MANUAL: &str = include_str!("../../../docs/monitoring.md");

struct Prometheus {
    address: String,
    _process: Running,
}

impl Prometheus {
    fn start(dir: &Path, tls_dir: &str, target: &str) -> Self {
        let config =
            CONFIG.replace("/etc/prometheus/roost", tls_dir).replace("localhost:7379", target);
        let config = config.replace("15s", "1s\n  evaluation_interval: 1s");
        std::fs::write(dir.join("prometheus.yml"), config).unwrap();
        std::fs::write(dir.join("alerts.yml"), ALERTS).unwrap();
        let address = format!("127.0.0.1:{}", free_ports(1));
        let mut command = Command::new("prometheus");
        command.args(["--web.listen-address", &address, "--log.level=error"]).current_dir(dir);
        let process = command.stdout(Stdio::null()).spawn().expect("prometheus; run `make test`");
        Self { address, _process: Running(process) }
    }

    fn ask(&self, path: &str) -> Value {
        let answer = || get(&self.address, &format!("/api/v1/{path}")).filter(|it| it.0 != 503);
        let (status, body) = until("Prometheus answers", answer);
        assert_eq!(status, 200, "{path}: {body}");
        serde_json::from_str::<Value>(&body).unwrap()["data"].take()
    }

    /// The first value, if there is any.
    fn query(&self, expression: &str) -> Option<f64> {
        let data = self.ask(&format!("query?query={}", percent_encode(expression)));
        data["result"][0]["value"][1].as_str()?.parse().ok()
    }
}

fn metrics_named_in(text: &str) -> BTreeSet<&str> {
    let words = text.split(|it: char| !it.is_ascii_alphanumeric() && it != '_');
    words.filter(|word| word.starts_with("roost_") || word.starts_with("process_")).collect()
}

fn list(value: &Value) -> impl Iterator<Item = &Value> {
    value.as_array().into_iter().flatten()
}

#[test]
fn the_dashboard_the_alerts_and_the_manual_match_what_prometheus_scrapes() {
    let dir = tempfile::tempdir().unwrap();
    let receiver = Receiver::start();
    let tls_dir = dir.path().join("tls").display().to_string();
    assert!(roost().args(["cert", "--out", &tls_dir]).output().unwrap().status.success());
    let flags = ["--tls-dir", &tls_dir, "--plain-clients", "--otlp-endpoint", &receiver.url];
    let server = Server::start(&[&["serve"], &flags[..]].concat());
    let prometheus = Prometheus::start(dir.path(), &tls_dir, &server.admin);
    let admin = |line: &str| server.admin(&format!("{line} --tls-dir {tls_dir}"));
    admin(&format!("tenant create shop --password {PASSWORD} --quota 10000 --storage 1GiB"));
    admin(&format!("backups schedule shop --to {}", dir.path().join("backups").display()));
    let mut shop = server.connect("shop");
    for _ in 0..5 {
        run::<()>(&mut shop, "INCR key");
    }
    let all = r#"roost_proxy_latency_seconds_bucket{tenant="shop",le="+Inf"} == 5"#;
    until("the commands are scraped", || prometheus.query(all));
    until("the key is counted", || prometheus.query(r#"roost_tenant_keys{tenant="shop"} == 1"#));

    let scraped = prometheus.ask("label/__name__/values").to_string();
    let families = prometheus.ask("metadata");
    let families: BTreeSet<_> = families.as_object().unwrap().keys().map(String::as_str).collect();
    assert_eq!(&(&metrics_named_in(MANUAL) - &families) - &metrics_named_in(&scraped), [].into());
    assert_eq!(&families - &metrics_named_in(MANUAL), [].into(), "these are not in the manual");
    for file in [ALERTS, DASHBOARD] {
        assert_eq!(&metrics_named_in(file) - &metrics_named_in(&scraped), [].into());
    }

    let dashboard: Value = serde_json::from_str(DASHBOARD).unwrap();
    for target in list(&dashboard["panels"]).flat_map(|panel| list(&panel["targets"])) {
        let query = target["expr"].as_str().unwrap().replace("$job", "roost");
        let query = query.replace("$tenant", "shop").replace("$__rate_interval", "5m");
        until(&query, || prometheus.query(query.trim_end_matches(" > 0")));
    }
    until("every alert is evaluated", || {
        let groups = prometheus.ask("rules");
        let rules = list(&groups["groups"][0]["rules"]);
        let is_fine = |rule: &&Value| rule["health"] == "ok";
        (rules.filter(is_fine).count() == ALERTS.matches("- alert:").count()).then_some(())
    });
}

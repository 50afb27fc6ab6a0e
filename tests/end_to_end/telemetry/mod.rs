//! Metrics, traces, logs and probes, as an operator's tools see them.

mod logs;
mod metrics;
mod otlp;
mod prometheus;
mod receiver;

use std::process::Stdio;

use nix::sys::signal::Signal;

use crate::support::{Running, Server, free_ports, roost, until};

/// The status and the body, unless nothing listens yet.
fn get(address: &str, path: &str) -> Option<(u16, String)> {
    let config = ureq::Agent::config_builder().http_status_as_error(false).proxy(None).build();
    let mut response = config.new_agent().get(format!("http://{address}{path}")).call().ok()?;
    Some((response.status().as_u16(), response.body_mut().read_to_string().ok()?))
}

#[test]
fn a_proxy_is_ready_once_it_has_joined_and_then_without_the_meta_group() {
    let dir = tempfile::tempdir().unwrap();
    let ports = free_ports(4);
    let [peer_port, _, port, http_port] = [0, 1, 2, 3].map(|offset| (ports + offset).to_string());
    let start = || {
        let mut proxy = roost();
        proxy.args(["proxy", "--zone", "zone-1", "--port", &port, "--http-port", &http_port]);
        proxy.args(["--join", &format!("127.0.0.1:{peer_port}"), "--dir"]).arg(dir.path());
        Running(proxy.stderr(Stdio::null()).spawn().unwrap())
    };
    let http = format!("127.0.0.1:{http_port}");
    let is_ready = || get(&http, "/readyz").filter(|(status, _)| *status == 200);

    let proxy = start();
    assert_eq!(until("it listens", || get(&http, "/healthz")), (200, "ok\n".into()));
    assert_eq!(get(&http, "/readyz"), Some((503, "starting\n".into())));
    let mut server = Server::start(&["serve", "--peer-port", &peer_port]);
    until("it has joined", is_ready);

    server.stop(Signal::SIGKILL);
    drop(proxy);
    let _proxy = start();
    until("it is ready with what it had stored", is_ready);
    assert!(get(&http, "/metrics").unwrap().1.contains(r#"roost_build_info{role="proxy""#));
}

#[test]
fn bad_settings_are_bad_usage() {
    for (flag, value, complaint) in [
        ("--otlp-endpoint", "localhost:4318", "expected a URL"),
        ("--otlp-endpoint", "http://me:secret@localhost", "OTEL_EXPORTER_OTLP_HEADERS"),
        ("--otlp-interval", "0s", "at least 100ms"),
        ("--trace-ratio", "NaN", "from 0 to 1"),
        ("--log", "roost=loud", "level"),
    ] {
        // Without --dir, it could not start in any case.
        let output = roost().args(["proxy", flag, value]).output().unwrap();
        let errors = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.code() == Some(2) && errors.contains(complaint), "{errors}");
    }
}

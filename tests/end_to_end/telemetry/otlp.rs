//! What a collector gets, and what its absence costs.

use std::collections::BTreeSet;
use std::net::TcpListener;
use std::process::Stdio;

use nix::sys::signal::Signal;
use opentelemetry_proto::tonic::metrics::v1::metric::Data;
use opentelemetry_proto::tonic::trace::v1::Span;

use super::get;
use super::receiver::{Received, Receiver, attribute};
use crate::support::{Running, Server, free_ports, roost, run, signal, until};

type Sent = (String, Span);

fn children<'a>(received: &'a Received, parent: &Span, name: &str) -> Vec<&'a Sent> {
    let is_child = |(_, span): &&Sent| {
        (&span.trace_id, &span.parent_span_id) == (&parent.trace_id, &parent.span_id)
    };
    received.spans.iter().filter(is_child).filter(|(_, span)| span.name == name).collect()
}

/// `None` until all of its spans have come.
fn check_write(received: &Received, (proxy, root): &Sent) -> Option<()> {
    let child = |parent: &Span, name| children(received, parent, name).pop();
    let (quota, deliver) = (&child(root, "quota")?.1, &child(root, "deliver")?.1);
    let (leader, execute) = child(deliver, "execute")?;
    let [queue, evaluate, commit] = ["queue", "evaluate", "commit"].map(|it| child(execute, it));
    let (queue, evaluate, commit) = (&queue?.1, &evaluate?.1, &commit?.1);
    child(commit, "fsync")?;
    let applies = children(received, commit, "apply");
    (applies.iter().map(|(node, _)| node).collect::<BTreeSet<_>>().len() == 3).then_some(())?;

    assert!(proxy.starts_with("proxy") && leader.starts_with("node"), "{proxy}, {leader}");
    assert_eq!(attribute(&root.attributes, "roost.tenant"), Some("shop"));
    let role = |(_, apply): &&Sent| attribute(&apply.attributes, "roost.replica") == Some("leader");
    assert_eq!(applies.iter().copied().filter(role).map(|it| &it.0).collect::<Vec<_>>(), [leader]);
    let starts = [quota, queue, evaluate, commit].map(|span| span.start_time_unix_nano);
    (starts.is_sorted() && commit.end_time_unix_nano <= root.end_time_unix_nano).then_some(())
}

#[test]
fn a_write_is_traced_from_the_proxy_to_every_replica_and_counted() {
    let receiver = Receiver::start();
    let http_port = free_ports(4);
    let server = Server::start(&[
        "playground",
        &format!("--otlp-endpoint={}", receiver.url),
        "--otlp-interval=1s",
        "--trace-ratio=1",
        &format!("--http-port={http_port}"),
    ]);
    let mut shop = server.create_tenant("shop", " --quota 10000");
    until("it is replicated", || server.first_partition("shop").healthy.then_some(()));
    for _ in 0..10 {
        run::<()>(&mut shop, "SET private-key private-value");
    }
    until("a whole trace has come", || {
        let received = receiver.received.lock();
        let mut roots = received.spans.iter().filter(|(_, span)| span.name == "set");
        roots.find_map(|root| check_write(&received, root))
    });

    let latency = until("the commands are reported", || {
        let received = receiver.received.lock();
        let latest = received.metrics.iter().rfind(|it| it.1.name == "roost_proxy_latency_seconds");
        let Some(Data::Histogram(histogram)) = &latest?.1.data else { panic!("{latest:?}") };
        histogram.data_points.iter().find(|point| point.count == 10).cloned()
    });
    assert_eq!(attribute(&latency.attributes, "tenant"), Some("shop"));
    assert_eq!(latency.bucket_counts.len(), latency.explicit_bounds.len() + 1);
    for (name, members) in
        [("roost_node_disk_bytes", 3), ("roost_meta_leader", 3), ("process_threads", 7)]
    {
        until(name, || {
            let received = receiver.received.lock();
            let senders = received.metrics.iter().filter(|it| it.1.name == name).map(|it| &it.0);
            (senders.collect::<BTreeSet<_>>().len() == members).then_some(())
        });
    }
    for (_, body) in &receiver.received.lock().requests {
        assert!(!String::from_utf8_lossy(body).contains("private-"));
    }

    let node = format!("127.0.0.1:{http_port}");
    let is = |address: &str, status| get(address, "/readyz").filter(|it| it.0 == status);
    until("the meta member is ready", || is(&server.admin, 200));
    for meta in server.processes().iter().filter(|it| it.role == "meta").skip(1) {
        signal(meta.pid, Signal::SIGKILL);
    }
    until("it has lost its majority", || is(&server.admin, 503));
    assert!(get(&server.admin, "/metrics").unwrap().1.contains("\nroost_meta_leader 0\n"));
    assert!(is(&node, 200).is_some());
}

#[test]
fn a_collector_that_hangs_holds_nothing_up() {
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let endpoint = format!("--otlp-endpoint=http://{}", silent.local_addr().unwrap());
    let mut server =
        Server::start(&["serve", &endpoint, "--trace-ratio=1", "--otlp-interval=100ms"]);
    let mut shop = server.create_tenant("shop", "");
    // More spans than are ever queued.
    for _ in 0..1000 {
        run::<()>(&mut shop, "GET key");
    }
    assert_eq!(get(&server.admin, "/metrics").unwrap().0, 200);
    assert!(server.stop(Signal::SIGTERM).success());
}

#[test]
fn a_collector_that_refuses_is_logged_once_and_counted() {
    let receiver = Receiver::start();
    let endpoint = format!("--otlp-endpoint={}/wrong", receiver.url);
    let server = Server::start(&["serve", &endpoint, "--otlp-interval=100ms"]);
    until("several exports have failed", || {
        let (_, metrics) = get(&server.admin, "/metrics")?;
        let failures = r#"roost_otlp_failures_total{signal="metrics"} "#;
        let count = metrics.lines().find_map(|line| line.strip_prefix(failures))?;
        (count.parse::<u64>().unwrap() >= 3).then_some(())
    });
    assert_eq!(server.log().matches("/wrong/v1/metrics").count(), 1, "{}", server.log());
}

#[test]
fn headers_come_from_the_standard_variable() {
    let receiver = Receiver::start();
    let dir = tempfile::tempdir().unwrap();
    let mut serve = roost();
    serve.args(["serve", "--port=0", "--admin-port=0", "--otlp-interval=100ms"]);
    serve.args(["--otlp-endpoint", &receiver.url, "--dir"]).arg(dir.path());
    serve.env("OTEL_EXPORTER_OTLP_HEADERS", "authorization=Basic%20a+b==, team=cache");
    let _serve = Running(serve.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap());
    let (headers, _) = until("a report comes", || receiver.received.lock().requests.pop());
    assert!(headers["authorization"] == "Basic a+b==" && headers["team"] == "cache", "{headers:?}");
}

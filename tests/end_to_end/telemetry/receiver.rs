//! An OTLP/HTTP receiver, which decodes with OpenTelemetry's own messages.

use std::sync::Arc;

use axum::Router;
use axum::body::Bytes;
use axum::extract::State;
use axum::http::HeaderMap;
use axum::routing::post;
use opentelemetry_proto::tonic::collector::metrics::v1::ExportMetricsServiceRequest;
use opentelemetry_proto::tonic::collector::trace::v1::ExportTraceServiceRequest;
use opentelemetry_proto::tonic::common::v1::{KeyValue, any_value};
use opentelemetry_proto::tonic::metrics::v1::Metric;
use opentelemetry_proto::tonic::resource::v1::Resource;
use opentelemetry_proto::tonic::trace::v1::Span;
use parking_lot::Mutex;
use prost::Message;
use tokio::runtime::{Builder, Runtime};

/// Each with the name of the member that sent it.
#[derive(Default)]
pub struct Received {
    pub spans: Vec<(String, Span)>,
    pub metrics: Vec<(String, Metric)>,
    pub requests: Vec<(HeaderMap, Bytes)>,
}

type Shared = Arc<Mutex<Received>>;

pub struct Receiver {
    pub url: String,
    pub received: Shared,
    _runtime: Runtime,
}

impl Receiver {
    pub fn start() -> Self {
        let runtime = Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
        let listener = runtime.block_on(tokio::net::TcpListener::bind("127.0.0.1:0")).unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let received = Shared::default();
        let routes =
            Router::new().route("/v1/traces", post(traces)).route("/v1/metrics", post(metrics));
        runtime.spawn(axum::serve(listener, routes.with_state(received.clone())).into_future());
        Self { url, received, _runtime: runtime }
    }
}

pub fn attribute<'a>(attributes: &'a [KeyValue], key: &str) -> Option<&'a str> {
    match attributes.iter().find(|it| it.key == key)?.value.as_ref()?.value.as_ref()? {
        any_value::Value::StringValue(text) => Some(text),
        _ => None,
    }
}

fn sender(resource: Option<Resource>) -> String {
    attribute(&resource.unwrap().attributes, "service.instance.id").unwrap().into()
}

fn decode<M: Message + Default>(received: &mut Received, headers: HeaderMap, body: Bytes) -> M {
    assert_eq!(headers["content-type"], "application/x-protobuf");
    received.requests.push((headers, body.clone()));
    M::decode(body).unwrap()
}

async fn traces(State(received): State<Shared>, headers: HeaderMap, body: Bytes) {
    let received = &mut *received.lock();
    for group in decode::<ExportTraceServiceRequest>(received, headers, body).resource_spans {
        let sender = sender(group.resource);
        let spans = group.scope_spans.into_iter().flat_map(|scope| scope.spans);
        received.spans.extend(spans.map(|span| (sender.clone(), span)));
    }
}

async fn metrics(State(received): State<Shared>, headers: HeaderMap, body: Bytes) {
    let received = &mut *received.lock();
    for group in decode::<ExportMetricsServiceRequest>(received, headers, body).resource_metrics {
        let sender = sender(group.resource);
        let metrics = group.scope_metrics.into_iter().flat_map(|scope| scope.metrics);
        received.metrics.extend(metrics.map(|metric| (sender.clone(), metric)));
    }
}

//! Spans of sampled batches. They are given their times, which the request path has anyway.
//!
//! Invariant: an attribute is a number, or a name that an operator or the command table gave. Nothing
//! that a client sent goes into a span.

use std::sync::OnceLock;
use std::time::SystemTime;

use opentelemetry::global::{BoxedSpan, BoxedTracer};
use opentelemetry::trace::{
    Span as _, SpanBuilder, SpanContext, SpanKind, Status, TraceContextExt, TraceFlags, TraceState,
};
use opentelemetry::{Context, KeyValue, Value};
use roost_proto::node::TraceParent;
use roost_runtime::random;
use roost_runtime::time::Instant;

struct Tracing {
    tracer: BoxedTracer,
    ratio: f64,
}

static TRACING: OnceLock<Tracing> = OnceLock::new();

/// Sends spans to OpenTelemetry's global provider. A proxy then traces `ratio` of its batches.
pub fn start_tracing(ratio: f64) {
    TRACING.get_or_init(|| Tracing { tracer: opentelemetry::global::tracer("roost"), ratio });
}

#[inline]
pub fn is_sampled() -> bool {
    TRACING.get().is_some_and(|tracing| random::fraction() < tracing.ratio)
}

/// Ends when it is dropped. Making one gives `None` in a process that exports no traces.
pub struct Span(BoxedSpan);

impl Span {
    pub fn root(name: &'static str, start: Instant) -> Option<Self> {
        Self::start(name, SpanKind::Server, start, &Context::new())
    }

    /// A call to a node.
    pub fn call(parent: TraceParent, name: &'static str, start: Instant) -> Option<Self> {
        Self::start(name, SpanKind::Client, start, &context(parent, false))
    }

    /// A node's side of a call.
    pub fn answer(parent: TraceParent, name: &'static str, start: Instant) -> Option<Self> {
        Self::start(name, SpanKind::Server, start, &context(parent, true))
    }

    pub fn child(parent: TraceParent, name: &'static str, start: Instant) -> Option<Self> {
        Self::start(name, SpanKind::Internal, start, &context(parent, false))
    }

    fn start(name: &'static str, kind: SpanKind, start: Instant, parent: &Context) -> Option<Self> {
        let span = SpanBuilder::from_name(name).with_kind(kind).with_start_time(wall_time(start));
        Some(Self(span.start_with_context(&TRACING.get()?.tracer, parent)))
    }

    /// For its children, here or in other processes.
    pub fn as_parent(&self) -> TraceParent {
        let context = self.0.span_context();
        let trace = u128::from_be_bytes(context.trace_id().to_bytes());
        TraceParent {
            trace_high: (trace >> 64) as u64,
            trace_low: trace as u64,
            span: u64::from_be_bytes(context.span_id().to_bytes()),
        }
    }

    pub fn set_number(&mut self, key: &'static str, value: u64) {
        self.0.set_attribute(KeyValue::new(key, value as i64));
    }

    pub fn set_name(&mut self, key: &'static str, value: impl Into<Value>) {
        self.0.set_attribute(KeyValue::new(key, value));
    }

    pub fn fail(&mut self, reason: &'static str) {
        self.0.set_status(Status::error(reason));
    }

    pub fn end_at(mut self, end: Instant) {
        self.0.end_with_timestamp(wall_time(end));
    }
}

fn context(parent: TraceParent, is_remote: bool) -> Context {
    let trace = u128::from(parent.trace_high) << 64 | u128::from(parent.trace_low);
    Context::new().with_remote_span_context(SpanContext::new(
        trace.into(),
        parent.span.into(),
        TraceFlags::SAMPLED,
        is_remote,
        TraceState::NONE,
    ))
}

fn wall_time(past: Instant) -> SystemTime {
    SystemTime::now() - past.elapsed()
}

//! The calling side of a stream that carries many calls at once.
//!
//! A message holds whatever calls gathered while the last one was being sent; no timer waits for
//! more. A call is sent at most once.

use std::time::Duration;

use bytes::Bytes;
use foldhash::HashMap;
use futures_util::future::BoxFuture;
use parking_lot::{Mutex, RwLock};
use roost_proto::MemberId;
use roost_proto::common::{Frame, Frames};
use roost_runtime::task::{spawn, yield_now};
use roost_runtime::time::{Instant, timeout};
use tokio::sync::{mpsc, oneshot};
use tonic::codegen::tokio_stream::wrappers::ReceiverStream;
use tonic::transport::Channel;
use tonic::{Request, Response, Status, Streaming};

use super::{CONNECT_TIMEOUT, Directory, FULL_MESSAGE_BYTES};
use crate::format;

const QUEUED_CALLS: usize = 1024;

/// Longer than a restart takes.
const FIRST_WARNING: Duration = Duration::from_secs(10);
const WARNING_INTERVAL: Duration = Duration::from_secs(300);

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum LinkError {
    #[error("the peer cannot be reached")]
    NotSent,
    #[error("the connection broke before the answer came")]
    Lost,
}

/// Starts the RPC that a link speaks.
pub type Open = fn(
    Channel,
    Request<ReceiverStream<Frames>>,
) -> BoxFuture<'static, Result<Response<Streaming<Frames>>, Status>>;

type AnswerSender = oneshot::Sender<Result<Bytes, LinkError>>;
type Call = (Bytes, AnswerSender);

/// One stream to each member, opened on first use and again after it breaks.
pub struct Links {
    directory: Directory,
    open: Open,
    queues: RwLock<HashMap<MemberId, mpsc::Sender<Call>>>,
}

impl Links {
    pub fn new(directory: Directory, open: Open) -> Self {
        Self { directory, open, queues: RwLock::default() }
    }

    pub async fn call(&self, member: MemberId, body: Bytes) -> Result<Bytes, LinkError> {
        let (sender, answer) = oneshot::channel();
        self.queue(member).send((body, sender)).await.map_err(|_| LinkError::NotSent)?;
        answer.await.unwrap_or(Err(LinkError::Lost))
    }

    fn queue(&self, member: MemberId) -> mpsc::Sender<Call> {
        if let Some(queue) = self.queues.read().get(&member) {
            return queue.clone();
        }
        let start = || {
            let (queue, calls) = mpsc::channel(QUEUED_CALLS);
            spawn(drive(self.directory.clone(), self.open, member, calls));
            queue
        };
        self.queues.write().entry(member).or_insert_with(start).clone()
    }
}

async fn drive(
    directory: Directory,
    open: Open,
    member: MemberId,
    mut calls: mpsc::Receiver<Call>,
) {
    let mut next_warning = None;
    while let Some(first) = calls.recv().await {
        let (outbox, outgoing) = mpsc::channel(1);
        let outgoing = ReceiverStream::new(outgoing);
        let opening = async {
            open(directory.connect(member).await?, directory.addressed(member, outgoing)).await
        };
        let opened = timeout(CONNECT_TIMEOUT * 2, opening).await;
        let Ok(Ok(incoming)) = opened else {
            let now = Instant::now();
            if now >= *next_warning.get_or_insert(now + FIRST_WARNING) {
                let error = opened.ok().and_then(Result::err);
                let reason = error.as_ref().map_or("it does not answer", Status::message);
                tracing::warn!(%member, "cannot reach a member: {reason}");
                next_warning = Some(now + WARNING_INTERVAL);
            }
            let queued = std::iter::from_fn(|| calls.try_recv().ok()).take(QUEUED_CALLS);
            for (_, sender) in std::iter::once(first).chain(queued) {
                let _ = sender.send(Err(LinkError::NotSent));
            }
            continue;
        };
        next_warning = None;
        // Dropping this tells every caller in it that its call is lost.
        let unanswered = Mutex::default();
        tokio::select! {
            () = send(first, &mut calls, outbox, &unanswered) => {}
            () = receive(incoming.into_inner(), &unanswered) => {}
        }
    }
}

async fn send(
    first: Call,
    calls: &mut mpsc::Receiver<Call>,
    outbox: mpsc::Sender<Frames>,
    unanswered: &Mutex<HashMap<u64, AnswerSender>>,
) {
    let mut next = Some(first);
    let mut id = 0;
    while next.is_some() {
        // Other tasks that are ready to run may have calls for this message too.
        yield_now().await;
        let Ok(permit) = outbox.reserve().await else { return };
        let mut frames = Vec::new();
        let mut size = 0;
        while let Some((body, sender)) = next.take() {
            if !sender.is_closed() {
                id += 1;
                size += body.len();
                unanswered.lock().insert(id, sender);
                frames.push(Frame { id, body });
            }
            if size < FULL_MESSAGE_BYTES {
                next = calls.try_recv().ok();
            }
        }
        permit.send(Frames { frames, format: format::in_force() });
        next = calls.recv().await;
    }
}

async fn receive(mut incoming: Streaming<Frames>, unanswered: &Mutex<HashMap<u64, AnswerSender>>) {
    while let Ok(Some(Frames { frames, format })) = incoming.message().await {
        format::adopt(format, "another member").await;
        let mut unanswered = unanswered.lock();
        for Frame { id, body } in frames {
            if let Some(sender) = unanswered.remove(&id) {
                let _ = sender.send(Ok(body));
            }
        }
    }
}

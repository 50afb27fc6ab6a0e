//! The answering side of a stream that carries many calls at once.

use std::task::Poll;

use bytes::Bytes;
use futures_util::stream::{BoxStream, FuturesUnordered};
use futures_util::{FutureExt, StreamExt, TryStreamExt, stream};
use roost_proto::common::{Frame, Frames};
use tonic::{Status, Streaming};

use super::FULL_MESSAGE_BYTES;
use crate::format;

pub type Answers = BoxStream<'static, Result<Frames, Status>>;

/// Answers calls as they finish, in any order, with no task for any of them.
///
/// Reading never waits for a call, so one slow group holds up no other. `handle` must therefore
/// bound its own work, by refusing at once what it has no room for.
pub fn answer_calls<F>(
    incoming: Streaming<Frames>,
    mut handle: impl FnMut(Bytes) -> F + Send + 'static,
) -> Answers
where
    F: Future<Output = Bytes> + Send + 'static,
{
    let mut incoming = Box::pin(incoming.and_then(async |message| {
        format::adopt(message.format, "another member").await;
        Ok(message.frames)
    }));
    let mut running = FuturesUnordered::new();
    let answers = stream::poll_fn(move |context| {
        while let Poll::Ready(message) = incoming.poll_next_unpin(context) {
            let Some(Ok(frames)) = message else { return Poll::Ready(None) };
            for Frame { id, body } in frames {
                running.push(handle(body).map(move |body| Frame { id, body }));
            }
        }
        let mut frames = Vec::new();
        let mut size = 0;
        while size < FULL_MESSAGE_BYTES
            && let Poll::Ready(Some(frame)) = running.poll_next_unpin(context)
        {
            size += frame.body.len();
            frames.push(frame);
        }
        if frames.is_empty() {
            return Poll::Pending;
        }
        Poll::Ready(Some(Ok(Frames { frames, format: format::in_force() })))
    });
    answers.boxed()
}

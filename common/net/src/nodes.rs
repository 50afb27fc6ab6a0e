//! How proxies and the meta group reach data nodes.

use futures_util::future::BoxFuture;
use futures_util::stream::BoxStream;
use futures_util::{FutureExt, StreamExt};
use prost::Message;
use roost_proto::backup::dumps_client::DumpsClient;
use roost_proto::backup::{DumpPiece, DumpRequest};
use roost_proto::node::node_client::NodeClient;
use roost_proto::node::request::Purpose;
use roost_proto::node::response::Outcome;
use roost_proto::node::{CheckRequest, Checksum, Response};
use roost_proto::{Batch, MemberId};

use crate::{Directory, LinkError, Links, MAX_MESSAGE_BYTES};

/// Dropping it stops the dump.
pub type DumpStream = BoxStream<'static, Result<DumpPiece, tonic::Status>>;

type Rpc<'a, T> = BoxFuture<'a, Result<T, tonic::Status>>;

pub trait Nodes: Send + Sync + 'static {
    /// Has no time limit of its own. If the future is dropped, the batch may still run.
    fn execute(&self, node: MemberId, batch: Batch) -> BoxFuture<'_, Outcome>;

    fn check(&self, node: MemberId, request: CheckRequest) -> Rpc<'_, Checksum>;

    /// Holds all that was acknowledged before the call. A node that has no room for another dump
    /// answers `ResourceExhausted`.
    fn dump(&self, node: MemberId, request: DumpRequest) -> Rpc<'_, DumpStream>;
}

/// Nodes in other processes, with a stream to each for small batches and one for large.
pub struct RemoteNodes {
    directory: Directory,
    small: Links,
    large: Links,
}

impl RemoteNodes {
    pub fn new(directory: Directory) -> Self {
        let links = || {
            Links::new(directory.clone(), |channel, calls| {
                let mut client =
                    NodeClient::new(channel).max_decoding_message_size(MAX_MESSAGE_BYTES);
                async move { client.execute(calls).await }.boxed()
            })
        };
        Self { small: links(), large: links(), directory }
    }
}

impl Nodes for RemoteNodes {
    fn execute(&self, node: MemberId, batch: Batch) -> BoxFuture<'_, Outcome> {
        Box::pin(async move {
            // Messages for subscribers come in any size.
            let is_feed = matches!(batch.purpose.as_deref(), Some(Purpose::Listen(_)));
            let links = if is_feed || batch.is_large() { &self.large } else { &self.small };
            match links.call(node, batch.to_request().encode_to_vec().into()).await {
                Ok(answer) => Response::decode(answer)
                    .ok()
                    .and_then(|response| response.outcome)
                    .unwrap_or(Outcome::undecided(None)),
                Err(LinkError::NotSent) => Outcome::refused(None),
                Err(LinkError::Lost) => Outcome::undecided(None),
            }
        })
    }

    fn check(&self, node: MemberId, request: CheckRequest) -> Rpc<'_, Checksum> {
        Box::pin(async move {
            let mut client = NodeClient::new(self.directory.connect(node).await?);
            Ok(client.check(self.directory.addressed(node, request)).await?.into_inner())
        })
    }

    fn dump(&self, node: MemberId, request: DumpRequest) -> Rpc<'_, DumpStream> {
        Box::pin(async move {
            let mut client = DumpsClient::new(self.directory.connect(node).await?);
            Ok(client.dump(self.directory.addressed(node, request)).await?.into_inner().boxed())
        })
    }
}

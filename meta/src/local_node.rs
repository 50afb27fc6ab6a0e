//! All nodes, when one of them is in this process.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use roost_net::{Directory, DumpStream, Nodes, RemoteNodes};
use roost_proto::backup::DumpRequest;
use roost_proto::node::response::Outcome;
use roost_proto::node::{CheckRequest, Checksum};
use roost_proto::{Batch, MemberId};
use tonic::Status;

pub struct LocalAndRemoteNodes {
    id: MemberId,
    local: Arc<dyn Nodes>,
    remote: RemoteNodes,
}

impl LocalAndRemoteNodes {
    pub fn new(id: MemberId, local: Arc<dyn Nodes>, directory: Directory) -> Self {
        Self { id, local, remote: RemoteNodes::new(directory) }
    }

    fn link_to(&self, node: MemberId) -> &dyn Nodes {
        if node == self.id { &*self.local } else { &self.remote }
    }
}

impl Nodes for LocalAndRemoteNodes {
    fn execute(&self, node: MemberId, batch: Batch) -> BoxFuture<'_, Outcome> {
        self.link_to(node).execute(node, batch)
    }

    fn check(
        &self,
        node: MemberId,
        request: CheckRequest,
    ) -> BoxFuture<'_, Result<Checksum, Status>> {
        self.link_to(node).check(node, request)
    }

    fn dump(
        &self,
        node: MemberId,
        request: DumpRequest,
    ) -> BoxFuture<'_, Result<DumpStream, Status>> {
        self.link_to(node).dump(node, request)
    }
}

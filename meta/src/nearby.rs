//! All nodes, when one of them is in this process.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use roost_net::{Directory, DumpStream, Nodes, RemoteNodes};
use roost_proto::backup::DumpRequest;
use roost_proto::node::response::Outcome;
use roost_proto::node::{CheckRequest, Checksum};
use roost_proto::{Batch, MemberId};
use tonic::Status;

pub struct Nearby {
    id: MemberId,
    near: Arc<dyn Nodes>,
    far: RemoteNodes,
}

impl Nearby {
    pub fn new(id: MemberId, near: Arc<dyn Nodes>, directory: Directory) -> Self {
        Self { id, near, far: RemoteNodes::new(directory) }
    }

    fn way_to(&self, node: MemberId) -> &dyn Nodes {
        if node == self.id { &*self.near } else { &self.far }
    }
}

impl Nodes for Nearby {
    fn execute(&self, node: MemberId, batch: Batch) -> BoxFuture<'_, Outcome> {
        self.way_to(node).execute(node, batch)
    }

    fn check(
        &self,
        node: MemberId,
        request: CheckRequest,
    ) -> BoxFuture<'_, Result<Checksum, Status>> {
        self.way_to(node).check(node, request)
    }

    fn dump(
        &self,
        node: MemberId,
        request: DumpRequest,
    ) -> BoxFuture<'_, Result<DumpStream, Status>> {
        self.way_to(node).dump(node, request)
    }
}

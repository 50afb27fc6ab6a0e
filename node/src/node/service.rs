//! The node's side of its peers' calls.

use std::sync::Arc;

use bytes::Bytes;
use prost::Message;
use roost_net::{Answers, DumpStream, MAX_MESSAGE_BYTES, Nodes, answer_calls};
use roost_proto::backup::dumps_server::DumpsServer;
use roost_proto::backup::{DumpRequest, dumps_server};
use roost_proto::common::Frames;
use roost_proto::node::node_server::NodeServer;
use roost_proto::node::response::Outcome;
use roost_proto::node::{CheckRequest, Checksum, node_server};
use roost_proto::{Batch, node as wire};
use tonic::service::Routes;
use tonic::{Request, Response, Status, Streaming};

use super::Node;

struct Service(Arc<Node>);

impl Node {
    pub fn routes(self: &Arc<Self>) -> Routes {
        let service = NodeServer::new(Service(self.clone()));
        let routes = self.host.routes().add_service(DumpsServer::new(Service(self.clone())));
        routes.add_service(service.max_decoding_message_size(MAX_MESSAGE_BYTES))
    }
}

#[tonic::async_trait]
impl node_server::Node for Service {
    type ExecuteStream = Answers;

    async fn execute(
        &self,
        request: Request<Streaming<Frames>>,
    ) -> Result<Response<Answers>, Status> {
        let node = self.0.clone();
        let calls = node.directory.accept(node.me, request)?;
        Ok(Response::new(answer_calls(calls, move |body| {
            let batch = wire::Request::decode(body).ok().and_then(Batch::from_request);
            let submitted = batch.map(|batch| node.submit(batch));
            async move {
                let outcome = match submitted {
                    Some(outcome) => outcome.await,
                    None => Outcome::refused(None),
                };
                Bytes::from(wire::Response { outcome: Some(outcome) }.encode_to_vec())
            }
        })))
    }

    async fn check(&self, request: Request<CheckRequest>) -> Result<Response<Checksum>, Status> {
        let request = self.0.directory.accept(self.0.me, request)?;
        self.0.check(self.0.me, request).await.map(Response::new)
    }
}

#[tonic::async_trait]
impl dumps_server::Dumps for Service {
    type DumpStream = DumpStream;

    async fn dump(&self, request: Request<DumpRequest>) -> Result<Response<DumpStream>, Status> {
        let request = self.0.directory.accept(self.0.me, request)?;
        self.0.dump(self.0.me, request).await.map(Response::new)
    }
}

//! Where members are.
//!
//! Invariant: a request names the cluster and the member that it is for, and any other refuses
//! it. So a process that lost its disk and took over its old address is never taken for its old self.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::RwLock;
use roost_proto::cluster::Member;
use roost_proto::{ClusterId, MemberId};
use tonic::transport::Channel;
use tonic::{Request, Status};

use crate::format;

const ADDRESSEE_HEADER: &str = "roost-addressee";
const FORMAT_HEADER: &str = "roost-format";

#[derive(Clone)]
pub struct Directory {
    cluster: ClusterId,
    addresses: Arc<RwLock<HashMap<MemberId, String>>>,
}

impl Directory {
    pub fn new(cluster: ClusterId) -> Self {
        Self { cluster, addresses: Arc::default() }
    }

    pub fn learn<'a>(&self, members: impl IntoIterator<Item = &'a Member>) {
        let addresses = members.into_iter().map(|member| (member.id, member.address.clone()));
        self.addresses.write().extend(addresses);
    }

    /// Opens a connection of its own, so nothing queues ahead of what is sent on it.
    pub async fn connect(&self, member: MemberId) -> Result<Channel, Status> {
        let address = self.addresses.read().get(&member).cloned();
        let address = address.ok_or_else(|| Status::unavailable("its address is unknown"))?;
        let connected = super::endpoint(&address)?.connect().await;
        connected.map_err(|_| Status::unavailable(format!("cannot connect to {address}")))
    }

    pub fn addressed<T>(&self, member: MemberId, message: T) -> Request<T> {
        let mut request = Request::new(message);
        let addressee = self.addressee(member).parse().expect("hex digits are a valid header");
        request.metadata_mut().insert(ADDRESSEE_HEADER, addressee);
        request.metadata_mut().insert(FORMAT_HEADER, format::in_force().into());
        request
    }

    /// Unwraps a request, if it is for `me`.
    pub fn accept<T>(&self, me: MemberId, request: Request<T>) -> Result<T, Status> {
        let header = |name| request.metadata().get(name)?.to_str().ok();
        if header(ADDRESSEE_HEADER) != Some(&self.addressee(me)) {
            return Err(Status::permission_denied("another member is at this address"));
        }
        let format = header(FORMAT_HEADER).and_then(|format| format.parse().ok());
        format::expect_known(format.unwrap_or(0), "another member");
        Ok(request.into_inner())
    }

    fn addressee(&self, member: MemberId) -> String {
        format!("{}/{member}", self.cluster)
    }
}

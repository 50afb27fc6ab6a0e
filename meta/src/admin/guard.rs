//! Decides who may use the admin port.

/// An extension of every request that was let in.
#[derive(Clone, Debug)]
pub struct Caller {
    pub address: std::net::SocketAddr,
}

//! Connections between the cluster's processes, and the HTTP that they serve.

#![cfg_attr(not(test), deny(clippy::disallowed_methods, clippy::disallowed_types))]

mod accept;
mod directory;
pub mod format;
mod http;
mod link;
mod nodes;
mod peers;
mod serve;
pub mod tls;

use std::time::Duration;

pub use accept::{CloseSignal, Eviction, Listener, Remote, WarningLimiter};
pub use directory::Directory;
pub use http::serve_http;
pub use link::{LinkError, Links};
pub use nodes::{DumpStream, Nodes, RemoteNodes};
pub use peers::{Endpoint, endpoint, require_membership, serve_peers};
pub use serve::{Answers, answer_calls};

/// Roles name sockets only by these two.
#[allow(clippy::disallowed_types)]
pub type TcpListener = tokio::net::TcpListener;
#[allow(clippy::disallowed_types)]
pub type TcpStream = tokio::net::TcpStream;

/// Room for the largest proposal: one command's writes and its reply, on top of a full proposal.
pub const MAX_MESSAGE_BYTES: usize = 1 << 30;

/// A message takes no more frames once it holds this much.
const FULL_MESSAGE_BYTES: usize = 1 << 20;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(1);

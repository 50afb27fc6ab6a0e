//! Connections between the cluster's processes, and the HTTP that they serve.

mod directory;
mod door;
mod http;
mod link;
mod peers;
mod serve;

use std::time::Duration;

pub use directory::Directory;
pub(crate) use door::linger;
pub use door::{Complaints, Visitor};
pub use http::serve_http;
pub use link::{LinkError, Links};
pub use peers::{Endpoint, endpoint, require_membership, serve_peers};
pub use serve::{Answers, answer_calls};

/// Room for the largest round: one command's writes and its reply, on top of a full round.
pub const MAX_MESSAGE_BYTES: usize = 1 << 30;

/// A message takes no more frames once it holds this much.
const FULL_MESSAGE_BYTES: usize = 1 << 20;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(1);

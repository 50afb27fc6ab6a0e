//! The body of `GET /v1/dump`: frames of `kind:1 length:4 contents`, with a big-endian length.
//!
//! ```text
//! 'd'   RDB records; an empty frame only shows that the dump goes on
//! 's'   the summary, as JSON
//! 'e'   an error, as JSON
//! ```
//! Invariant: a dump is whole only if it ends with a summary.

use std::io::{self, Read};
use std::sync::mpsc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::{AdminError, Client, ErrorKind};

const DATA: u8 = b'd';
const SUMMARY: u8 = b's';
const ERROR: u8 = b'e';
const MAX_FRAME_BYTES: u32 = 16 << 20;

pub const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(2);
const MAX_SILENCE: Duration = Duration::from_secs(20);

/// The answer ends before `end_slot` if the partition that has `start_slot` does.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct DumpQuery {
    /// Not its name, which another tenant may take over between two dumps.
    pub tenant_id: u64,
    pub start_slot: u32,
    pub end_slot: u32,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct DumpSummary {
    pub start_slot: u32,
    /// The first slot that it does not hold.
    pub end_slot: u32,
    /// The moment that it shows, by its node's clock.
    pub taken_ms: u64,
    pub keys: u64,
    /// The size that counts against a storage quota.
    pub stored_bytes: u64,
    /// The size of all its records.
    pub rdb_bytes: u64,
    pub notify_keyspace_events: String,
}

#[derive(Debug)]
pub enum Piece {
    Data(Vec<u8>),
    Summary(DumpSummary),
    Error(AdminError),
}

pub type Pieces<'a> = Box<dyn Iterator<Item = Piece> + 'a>;

impl Piece {
    pub fn encode(self) -> Vec<u8> {
        let (kind, contents) = match self {
            Self::Data(data) => (DATA, data),
            Self::Summary(summary) => (SUMMARY, json!(summary).to_string().into_bytes()),
            Self::Error(error) => (ERROR, json!(error).to_string().into_bytes()),
        };
        [&[kind][..], &(contents.len() as u32).to_be_bytes(), &contents].concat()
    }

    fn read(body: &mut impl Read) -> io::Result<Self> {
        let mut head = [0; 5];
        body.read_exact(&mut head)?;
        let [kind, length @ ..] = head;
        let length = u32::from_be_bytes(length);
        if length > MAX_FRAME_BYTES {
            return Err(io::Error::other("a frame is too long"));
        }
        let mut contents = vec![0; length as usize];
        body.read_exact(&mut contents)?;
        match kind {
            DATA => Ok(Self::Data(contents)),
            SUMMARY => Ok(Self::Summary(serde_json::from_slice(&contents)?)),
            ERROR => Ok(Self::Error(serde_json::from_slice(&contents)?)),
            _ => Err(io::Error::other("a frame is of an unknown kind")),
        }
    }
}

impl Client {
    /// Ends early if the connection breaks or falls silent.
    pub fn dump(&self, query: DumpQuery) -> Pieces<'static> {
        let client = self.clone();
        let (sender, pieces) = mpsc::sync_channel(1);
        // A read of the body has no timeout of its own.
        std::thread::spawn(move || {
            if let Err(error) = client.receive_dump(query, &sender) {
                let _ = sender.send(Piece::Error(error));
            }
        });
        Box::new(std::iter::from_fn(move || pieces.recv_timeout(MAX_SILENCE).ok()))
    }

    fn receive_dump(
        &self,
        query: DumpQuery,
        to: &mpsc::SyncSender<Piece>,
    ) -> Result<(), AdminError> {
        let [id, start, end] = [query.tenant_id, query.start_slot.into(), query.end_slot.into()]
            .map(|number| number.to_string());
        let query = [("tenant_id", &*id), ("start_slot", &start), ("end_slot", &end)];
        let mut body = self.stream(&["dump"], &query)?;
        loop {
            let piece = Piece::read(&mut body).map_err(|error| {
                AdminError::new(ErrorKind::Unavailable, format!("the dump broke off: {error}"))
            })?;
            let is_last = !matches!(piece, Piece::Data(_));
            if to.send(piece).is_err() || is_last {
                return Ok(());
            }
        }
    }
}

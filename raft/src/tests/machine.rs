//! A state machine that keeps its entries in a list.

use std::io::{self, Write};
use std::sync::atomic::{AtomicUsize, Ordering};

use bytes::Bytes;
use parking_lot::Mutex;
use prost::Message;
use roost_proto::raft::Applied;
use tempfile::{NamedTempFile, TempPath};
use tokio::sync::RwLock;

use crate::{Committed, SnapshotSink, StateMachine};

#[derive(Clone, PartialEq, Message)]
pub struct Contents {
    #[prost(bytes = "bytes", repeated, tag = 1)]
    pub entries: Vec<Bytes>,
    #[prost(message, required, tag = 2)]
    pub applied: Applied,
}

#[derive(Default)]
pub struct ListMachine {
    pub live: Mutex<Contents>,
    /// What a crash leaves.
    pub durable: Mutex<Contents>,
    pub exports: AtomicUsize,
    /// Applying waits while a test holds this.
    pub apply_gate: RwLock<()>,
    pub persist_gate: RwLock<()>,
}

impl ListMachine {
    pub fn new(contents: Contents) -> Self {
        Self { live: contents.clone().into(), durable: contents.into(), ..Self::default() }
    }

    pub fn has(&self, data: &str) -> bool {
        self.live.lock().entries.iter().any(|entry| entry == data)
    }

    pub fn applied(&self) -> Applied {
        self.live.lock().applied.clone()
    }
}

#[async_trait::async_trait]
impl StateMachine for ListMachine {
    async fn apply(&self, entries: Vec<Committed>, applied: Applied) {
        let _open = self.apply_gate.read().await;
        let mut live = self.live.lock();
        let last_index = live.applied.position.unwrap().index;
        assert_eq!(entries[0].position.index, last_index + 1, "each entry is applied once");
        live.entries.extend(entries.into_iter().filter_map(|entry| entry.data));
        live.applied = applied;
    }

    async fn persist(&self, _: u64) {
        let _open = self.persist_gate.read().await;
        *self.durable.lock() = self.live.lock().clone();
    }

    fn export(&self, sink: &mut dyn SnapshotSink) -> io::Result<()> {
        self.exports.fetch_add(1, Ordering::Relaxed);
        let contents = self.live.lock().clone();
        sink.begin(contents.applied.clone())?;
        let bytes = contents.encode_to_vec();
        bytes.chunks(1024).try_for_each(|chunk| sink.chunk(Bytes::copy_from_slice(chunk)))
    }

    fn stage(
        &self,
        _: &Applied,
        chunks: &mut dyn Iterator<Item = io::Result<Bytes>>,
    ) -> io::Result<TempPath> {
        let mut file = NamedTempFile::new()?;
        for chunk in chunks {
            file.write_all(&chunk?)?;
        }
        Ok(file.into_temp_path())
    }

    async fn install(&self, staged: TempPath) {
        let contents = Contents::decode(&std::fs::read(staged).unwrap()[..]).unwrap();
        *self.live.lock() = contents.clone();
        *self.durable.lock() = contents;
    }
}

//! What a host does about disks that are full or damaged.

use std::collections::HashSet;
use std::sync::atomic::Ordering;

use futures_util::future::join_all;
use roost_proto::raft::answer::Verdict;
use roost_proto::raft::call::Kind;
use roost_proto::raft::{Applied, Call, Plain, Pong};
use roost_proto::{GroupId, MemberId, TenantId};
use roost_runtime::time::timeout;

use super::Host;
use crate::log::GroupLog;
use crate::timing::LEASE;
use crate::types::WireForm;

impl Host {
    /// While it is full for anyone, peers are told so and the log keeps as little as it can.
    pub fn set_disk_full(&self, is_disk_full: bool, tenants_over_share: Vec<TenantId>) {
        self.is_disk_full.store(is_disk_full || !tenants_over_share.is_empty(), Ordering::Relaxed);
        let disk = Pong { is_disk_full, tenants_over_share, ..Pong::default() };
        *self.transport.liveness.disk.lock() = disk;
    }

    pub fn watch_disks_of(&self, peers: HashSet<MemberId>) {
        let contacts = peers.into_iter().map(|it| self.transport.liveness.contact(it)).collect();
        *self.watched.lock() = contacts;
    }

    /// The peers whose disks are full for anyone, each with its last answer. One that has gone silent
    /// does not count: its groups go on without it.
    pub fn peers_with_full_disks(&self) -> Vec<(MemberId, Pong)> {
        self.watched.lock().iter().filter_map(|it| Some((it.member, it.full_disk()?))).collect()
    }

    /// Reads all of the log, and gives the directory up if any is damaged. Blocks.
    pub fn scrub_log(&self) {
        self.log.scrub();
    }

    /// Lets a replica that is not running start from `applied`, whatever its log has lost. That can
    /// lose acknowledged entries, so it is only for an operator to ask.
    pub async fn accept_loss(&self, id: GroupId, applied: &Applied) {
        let log = GroupLog::open(self.log.clone(), id);
        match WireForm::from_wire(applied.position) {
            Some(applied) => log.align_with(self.transport.me, applied).await,
            None => log.erase_entries().await,
        }
    }

    /// Asks the group's leader, which is here or among `peers`, whether this host may erase its
    /// replica and fetch it again. The replica need not be running.
    pub async fn may_erase(&self, group: GroupId, peers: &[MemberId]) -> bool {
        if let Some(own) = self.group(group).filter(|own| own.leading_term().is_some()) {
            return own.allow_erasure(own.me).await.is_some();
        }
        let ask = async |&peer: &MemberId| {
            let call = Call { group, kind: Some(Kind::MayErase(Plain {})), ..Call::default() };
            let answer = timeout(LEASE * 3, self.transport.control.call(peer, call)).await;
            answer.is_ok_and(|it| it.is_some_and(|answer| answer.verdict() == Verdict::Accepted))
        };
        join_all(peers.iter().map(ask)).await.contains(&true)
    }
}

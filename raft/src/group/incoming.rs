//! Peers' calls to one group.

use std::time::Duration;

use openraft::raft::{AppendEntriesRequest, AppendError, TransferLeaderRequest, VoteRequest};
use roost_proto::raft::answer::Verdict;
use roost_proto::raft::call::Kind;
use roost_proto::raft::{self as wire, Answer, Call};
use roost_runtime::time::timeout;

use super::Group;
use crate::types::{LogId, Types, Vote, WireForm};

/// A follower takes no more entries while it has this many that are committed but not applied.
const MAX_UNAPPLIED: u64 = 512;
const MAX_WAIT_FOR_APPLY: Duration = Duration::from_secs(5);

pub fn verdict(verdict: Verdict) -> Answer {
    Answer { verdict: verdict.into(), ..Answer::default() }
}

pub fn accepted() -> Answer {
    verdict(Verdict::Accepted)
}

pub fn accepted_if(is_accepted: bool) -> Answer {
    verdict(if is_accepted { Verdict::Accepted } else { Verdict::Rejected })
}

/// `None` if the group cannot take the call now.
pub async fn dispatch(group: &Group, call: Call) -> Option<Answer> {
    let _permit = group.incoming_calls.try_acquire().ok()?;
    let vote = Vote::from_wire(call.vote);
    let position = Option::<LogId>::from_wire(call.position);
    match call.kind? {
        Kind::Append(wire::Append { entries, committed }) => {
            let request = AppendEntriesRequest {
                vote,
                prev_log_id: position,
                entries: entries.into_iter().map(WireForm::from_wire).collect(),
                leader_commit: WireForm::from_wire(committed),
            };
            append(group, request).await
        }
        Kind::VoteRequest(wire::VoteRequest { pre_vote: true, .. }) => {
            Some(accepted_if(group.grants_pre_vote(vote, position)))
        }
        Kind::VoteRequest(wire::VoteRequest { handed_over_by, .. }) => {
            let leadership_transfer_from = WireForm::from_wire(handed_over_by);
            let request = VoteRequest { vote, last_log_id: position, leadership_transfer_from };
            let response = group.cast_vote(request).await?;
            Some(Answer {
                vote: Some(response.vote.to_wire()),
                last: response.last_log_id.to_wire(),
                ..accepted_if(response.vote_granted)
            })
        }
        Kind::HandOverTo(successor) => {
            group.note_resignation(vote);
            let request = TransferLeaderRequest::new(vote, successor, position);
            group.wake().await?.raft.handle_transfer_leader(request).await.ok()?.ok()?;
            Some(accepted())
        }
        Kind::ReadIndex(_) => {
            let index = group.read_index().await?;
            if position.is_none_or(|applied| applied.index < index) {
                group.send_heartbeats().await;
            }
            Some(Answer { read_index: Some(index), ..accepted() })
        }
        Kind::Resigned(_) => {
            group.note_resignation(vote);
            Some(accepted())
        }
        Kind::Stopped(_) => {
            group.note_ack(call.caller, None);
            Some(accepted())
        }
        Kind::MayErase(_) => group.allow_erasure(call.caller).await.map(|()| accepted()),
        Kind::Ping(_) | Kind::StillLeading(_) => None,
    }
}

async fn append(group: &Group, request: AppendEntriesRequest<Types>) -> Option<Answer> {
    let instance = group.wake().await?;
    // Entries wait for a slow state machine. Heartbeats do not, so the leader can confirm reads.
    if !request.entries.is_empty()
        && let Some(committed) = instance.inspect(|metrics| metrics.local_committed)
    {
        let needed = committed.index.saturating_sub(MAX_UNAPPLIED);
        if group.machine.applied_index() < needed {
            let applied = group.machine.until_applied(needed);
            Box::pin(timeout(MAX_WAIT_FOR_APPLY, applied)).await.ok()?;
        }
    }
    let was_erased = group.machine.is_empty() || group.log.lacks_erased_entries();
    let leader = request.vote.leader_id;
    let answer = match instance.raft.append_entries(request).await.ok()? {
        Ok(_) => accepted(),
        Err(AppendError::Conflict { log_id: _, hint }) => Answer {
            samples: hint.iter().flat_map(|hint| &hint.log_ids).map(WireForm::to_wire).collect(),
            ..verdict(if was_erased { Verdict::Erased } else { Verdict::Conflict })
        },
        Err(AppendError::HigherVote(vote)) => {
            return Some(Answer { vote: Some(vote.to_wire()), ..verdict(Verdict::Rejected) });
        }
    };
    group.follow(leader.voted_for, leader.term);
    Some(Answer { epoch: group.log.lease.support(leader.voted_for, leader.term), ..answer })
}

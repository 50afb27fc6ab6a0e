//! What makes a retry safe: the cached replies that each proxy has not yet confirmed.
//!
//! They are replicated in the same proposal as the writes, as part of the partition's state:
//!
//! ```text
//! 's' session:8              the lowest unconfirmed sequence, and when the session expired, if it has
//! 's' session:8 sequence:8   one proposal's cached replies, under the highest of their sequences
//! ```
//!
//! Invariant: a batch runs only if its sequence is unconfirmed and has no cached reply, and a cached
//! reply is deleted only once its sequence is confirmed. So no sequence runs twice.
//!
//! When a session expires, all its sequences count as confirmed and its replies are deleted. Its lowest
//! unconfirmed sequence is kept, since its proxy may only have been suspended.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use bytes::{Buf, Bytes};
use foldhash::HashMap;
use prost::Message;
use roost_engine::{Changes, KeyRange, Records};
use roost_proto::SessionId;
use roost_proto::node::{CachedReplies, CachedReply, Replies, RequestId};
use roost_runtime::failpoint;
use roost_runtime::time::Instant;
use smallvec::SmallVec;

const PREFIX: &[u8] = b"s";
const FIRST_RECORD_BYTES: usize = 256;

/// Far longer than a proxy retries. Counted on the leader's monotonic clock, from its election at
/// the earliest, so no clock jump shortens it.
const IDLE_LIFETIME: Duration = Duration::from_secs(30 * 60);

/// This many expired sessions are remembered, the latest to expire. Each start of a proxy is a session.
const KEPT_EXPIRED_SESSIONS: usize = 1024;

#[derive(Debug, PartialEq)]
pub enum Admission {
    First,
    Repeat(Box<Replies>),
    /// The proxy has its answer or has given up. Running it now could also break the order.
    TooLate,
}

struct Session {
    lowest_unconfirmed: u64,
    /// The sequences that have cached replies, in order. Those that are confirmed may be gone.
    answered: VecDeque<u64>,
    /// Its stored records, by the sequences that they are under.
    stored: BTreeMap<u64, Bytes>,
    /// Encoded cached replies that are in no proposal yet, and the highest of their sequences.
    unwritten: Vec<u8>,
    highest_unwritten: u64,
    last_used: Instant,
}

impl Session {
    fn new(now: Instant) -> Self {
        Self {
            lowest_unconfirmed: 0,
            answered: VecDeque::new(),
            stored: BTreeMap::new(),
            unwritten: Vec::new(),
            highest_unwritten: 0,
            last_used: now,
        }
    }

    fn note_answered(&mut self, sequence: u64) {
        let place = match self.answered.back() {
            Some(&last) if last > sequence => self.answered.partition_point(|&it| it < sequence),
            _ => self.answered.len(),
        };
        self.answered.insert(place, sequence);
    }

    fn cached_reply(&self, sequence: u64) -> Option<Replies> {
        self.answered.back().filter(|&&last| last >= sequence)?;
        self.answered.binary_search(&sequence).ok()?;
        let stored = self.stored.range(sequence..).map(|(_, record)| &record[..]);
        let mut all_cached = stored.chain([&self.unwritten[..]]).flat_map(decode);
        let cached = all_cached.find(|cached| cached.sequence == sequence);
        Some(cached.expect("a reply is cached until it is confirmed").replies)
    }

    fn has_expired(&self, now: Instant) -> bool {
        now - self.last_used > IDLE_LIFETIME && self.unwritten.is_empty()
    }
}

struct Expired {
    lowest_unconfirmed: u64,
    at_ms: u64,
}

pub struct Sessions {
    sessions: HashMap<SessionId, Session>,
    expired: HashMap<SessionId, Expired>,
    /// Those with cached replies that are in no proposal yet.
    changed: Vec<SessionId>,
}

fn key(session: SessionId, sequence: Option<u64>) -> SmallVec<[u8; 24]> {
    let mut key = SmallVec::from_slice(PREFIX);
    key.extend_from_slice(&session.0.to_be_bytes());
    sequence.inspect(|sequence| key.extend_from_slice(&sequence.to_be_bytes()));
    key
}

fn decode(record: &[u8]) -> Vec<CachedReply> {
    CachedReplies::decode(record).expect("stored cached replies are whole").replies
}

impl Sessions {
    pub fn range() -> KeyRange {
        KeyRange::with_prefix(PREFIX)
    }

    pub fn load(records: Records, now: Instant) -> Self {
        let (mut sessions, mut expired) = (HashMap::default(), HashMap::default());
        for (key, mut value) in records {
            let mut key = &key[PREFIX.len()..];
            let id = SessionId(key.get_u64());
            if key.is_empty() && value.len() > size_of::<u64>() {
                let lowest_unconfirmed = value.get_u64();
                expired.insert(id, Expired { lowest_unconfirmed, at_ms: value.get_u64() });
                continue;
            }
            let session = sessions.entry(id).or_insert_with(|| Session::new(now));
            if key.is_empty() {
                session.lowest_unconfirmed = value.get_u64();
            } else {
                decode(&value).iter().for_each(|cached| session.note_answered(cached.sequence));
                session.stored.insert(key.get_u64(), value);
            }
        }
        Self { sessions, expired, changed: Vec::new() }
    }

    pub fn has_expired(&self, now: Instant) -> bool {
        self.sessions.values().any(|session| session.has_expired(now))
    }

    pub fn admit(&mut self, request_id: &RequestId, now: Instant) -> Admission {
        let session = self.sessions.entry(request_id.session).or_insert_with(|| {
            let expired = self.expired.remove(&request_id.session);
            let lowest_unconfirmed = expired.map_or(0, |it| it.lowest_unconfirmed);
            Session { lowest_unconfirmed, ..Session::new(now) }
        });
        session.last_used = now;
        session.lowest_unconfirmed = session.lowest_unconfirmed.max(request_id.lowest_unconfirmed);
        if request_id.sequence < session.lowest_unconfirmed {
            return Admission::TooLate;
        }
        match session.cached_reply(request_id.sequence) {
            Some(_) if failpoint::is_planted("run-retry-twice") => Admission::First,
            Some(replies) => Admission::Repeat(Box::new(replies)),
            None => Admission::First,
        }
    }

    /// Keeps the first `count` of `replies`, which it leaves as they were. Returns their size.
    pub fn record(&mut self, request_id: &RequestId, replies: &mut Replies, count: usize) -> usize {
        const REPLIES_FIELD: u32 = 1;
        let session = self.sessions.get_mut(&request_id.session).expect("it was admitted");
        debug_assert!(request_id.sequence >= session.lowest_unconfirmed, "it was not too late");
        if session.unwritten.is_empty() {
            self.changed.push(request_id.session);
            session.unwritten.reserve(FIRST_RECORD_BYTES);
        }
        session.note_answered(request_id.sequence);
        session.highest_unwritten = session.highest_unwritten.max(request_id.sequence);
        let is_whole = count == replies.lengths.len();
        let kept = if is_whole { std::mem::take(replies) } else { replies.prefix(count) };
        let cached = CachedReply { sequence: request_id.sequence, replies: kept };
        prost::encoding::message::encode(REPLIES_FIELD, &cached, &mut session.unwritten);
        let size_bytes = cached.replies.encoded.len();
        if is_whole {
            *replies = cached.replies;
        }
        size_bytes
    }

    /// Puts the new replies and confirmations in a proposal, and deletes the replies that are confirmed.
    pub fn write_out(&mut self, state: &mut Changes) {
        for id in self.changed.drain(..) {
            let Some(session) = self.sessions.get_mut(&id) else { continue };
            let lowest_unconfirmed = session.lowest_unconfirmed;
            state.put(&key(id, None), &[&lowest_unconfirmed.to_be_bytes()]);
            let confirmed = session.answered.partition_point(|&it| it < lowest_unconfirmed);
            session.answered.drain(..confirmed);
            while let Some(confirmed) =
                session.stored.first_entry().filter(|it| *it.key() < lowest_unconfirmed)
            {
                state.set(&key(id, Some(confirmed.remove_entry().0)), None);
            }
            let highest = std::mem::take(&mut session.highest_unwritten);
            let record = Bytes::from(std::mem::take(&mut session.unwritten));
            state.set(&key(id, Some(highest)), Some(record.clone()));
            session.stored.insert(highest, record);
        }
    }

    /// Forgets the replies of proxies that are long gone.
    pub fn expire(&mut self, now: Instant, now_ms: u64, state: &mut Changes) {
        for (id, session) in self.sessions.extract_if(|_, session| session.has_expired(now)) {
            let past_replies =
                session.stored.last_key_value().map_or(0, |(highest, _)| highest + 1);
            let lowest_unconfirmed = session.lowest_unconfirmed.max(past_replies);
            for sequence in session.stored.into_keys() {
                state.set(&key(id, Some(sequence)), None);
            }
            state.put(&key(id, None), &[&lowest_unconfirmed.to_be_bytes(), &now_ms.to_be_bytes()]);
            self.expired.insert(id, Expired { lowest_unconfirmed, at_ms: now_ms });
        }
        while self.expired.len() > KEPT_EXPIRED_SESSIONS
            && let Some((&oldest, _)) = self.expired.iter().min_by_key(|(_, it)| it.at_ms)
        {
            self.expired.remove(&oldest);
            state.set(&key(oldest, None), None);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn request_id(sequence: u64, lowest_unconfirmed: u64) -> RequestId {
        RequestId { session: SessionId(9), sequence, lowest_unconfirmed, is_only_attempt: None }
    }

    fn replies(text: &'static str) -> Replies {
        Replies { encoded: text.into(), lengths: vec![text.len() as u32], ..Replies::default() }
    }

    fn run(
        sessions: &mut Sessions,
        state: &mut Changes,
        request_id: RequestId,
        reply: &'static str,
    ) {
        assert_eq!(sessions.admit(&request_id, Instant::now()), Admission::First);
        sessions.record(&request_id, &mut replies(reply), 1);
        sessions.write_out(state);
    }

    fn new_leader(state: &Changes) -> Sessions {
        let copy = Bytes::copy_from_slice;
        let live = state.iter().filter_map(|(key, value)| Some((copy(key), copy(value?))));
        Sessions::load(Records::of(live), Instant::now())
    }

    fn live_records(state: &Changes) -> usize {
        state.iter().filter(|(_, value)| value.is_some()).count()
    }

    #[test]
    fn the_store_takes_only_cached_replies_to_be_written_once() {
        use crate::store::records::is_written_once;
        assert!(is_written_once(&key(SessionId(9), Some(1))));
        assert!(!is_written_once(&key(SessionId(9), None)));
    }

    #[test]
    fn a_retry_gets_the_first_reply_from_any_later_leader() {
        let mut state = Changes::default();
        run(&mut new_leader(&state), &mut state, request_id(1, 1), ":1\r\n");
        let admission = new_leader(&state).admit(&request_id(1, 1), Instant::now());
        assert_eq!(admission, Admission::Repeat(replies(":1\r\n").into()));
    }

    #[test]
    fn late_copies_are_refused_whether_they_ran_or_were_abandoned() {
        let mut state = Changes::default();
        let mut sessions = new_leader(&state);
        run(&mut sessions, &mut state, request_id(1, 1), ":1\r\n");
        run(&mut sessions, &mut state, request_id(3, 3), ":2\r\n");
        assert_eq!(
            live_records(&state),
            2,
            "the lowest unconfirmed sequence, and the one unconfirmed cached reply"
        );
        for late in [request_id(1, 1), request_id(2, 1)] {
            assert_eq!(new_leader(&state).admit(&late, Instant::now()), Admission::TooLate);
        }
    }

    #[test]
    fn a_session_expires_through_the_log_and_only_after_long_silence() {
        let mut state = Changes::default();
        let mut sessions = new_leader(&state);
        run(&mut sessions, &mut state, request_id(1, 1), ":1\r\n");
        sessions.expire(Instant::now() + IDLE_LIFETIME / 2, 0, &mut state);
        assert_eq!(live_records(&state), 2);
        sessions.expire(Instant::now() + IDLE_LIFETIME * 2, 0, &mut state);
        assert_eq!(live_records(&state), 1, "only the lowest unconfirmed sequence");
        assert!(!new_leader(&state).has_expired(Instant::now() + IDLE_LIFETIME * 2));
    }

    #[test]
    fn a_proxy_that_wakes_after_its_session_has_expired_runs_nothing_twice() {
        let mut state = Changes::default();
        let mut sessions = new_leader(&state);
        run(&mut sessions, &mut state, request_id(1, 1), ":1\r\n");
        sessions.expire(Instant::now() + IDLE_LIFETIME * 2, 0, &mut state);
        for mut leader in [new_leader(&state), sessions] {
            assert_eq!(leader.admit(&request_id(1, 1), Instant::now()), Admission::TooLate);
            run(&mut leader, &mut state, request_id(2, 1), ":2\r\n");
        }
    }

    #[test]
    fn only_the_latest_expired_sessions_are_kept() {
        let mut state = Changes::default();
        let mut sessions = new_leader(&state);
        for id in 0..=KEPT_EXPIRED_SESSIONS as u64 {
            run(
                &mut sessions,
                &mut state,
                RequestId { session: SessionId(id), ..request_id(1, 1) },
                ":1\r\n",
            );
            sessions.expire(Instant::now() + IDLE_LIFETIME * 2, id, &mut state);
        }
        assert_eq!(live_records(&state), KEPT_EXPIRED_SESSIONS);
        assert!(!new_leader(&state).expired.contains_key(&SessionId(0)));
    }
}

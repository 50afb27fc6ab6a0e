//! Writes that need no log entry: those that change nothing, and messages that nobody wants.

use roost_proto::node::request::Purpose;
use roost_proto::node::{Feed, Listen, SubscriberCount};

use super::*;

impl Script {
    fn ask_once(&mut self, pipeline: &str) -> Reply {
        let mut batch = self.batch(pipeline);
        batch.request_id.as_mut().unwrap().is_only_attempt = Some(true);
        self.submit(batch, self.now)
    }

    /// The one proxy calls with all that it wants.
    fn listen(&mut self, channels: &[&'static str], cursor: Option<u64>) -> Reply {
        self.last_sequence += 1;
        let count =
            |&name: &&'static str| SubscriberCount { kind: 0, name: name.into(), subscribers: 1 };
        let counts = channels.iter().map(count).collect();
        let session = SessionId(1);
        let serial = self.last_sequence;
        let listen = Listen { session, serial, is_complete: true, counts, cursor };
        let purpose = Some(Arc::new(Purpose::Listen(listen)));
        self.submit(
            Batch { purpose, ..Batch::empty(self.shared.tenant.id, self.shared.id, 0) },
            self.now,
        )
    }

    fn is_logged(&mut self, line: &str) -> bool {
        self.ask_once(line);
        let is_logged = !self.proposed.is_empty();
        while !self.proposed.is_empty() {
            self.commit();
        }
        is_logged
    }

    /// Returns the proxy's cursor.
    fn subscribe(&mut self, channel: &'static str) -> Option<u64> {
        let mut subscribed = self.listen(&[channel], None);
        assert_eq!(subscribed.text(), "waiting", "a new leader would not know of it");
        self.commit();
        feed(subscribed).cursor
    }

    fn fail_over(&mut self) {
        self.role = FOLLOWER;
        self.run_slice(Work::SmallApply);
        self.elect(self.term + 1);
    }
}

fn feed(mut reply: Reply) -> Feed {
    let Ok(Outcome::Feed(feed)) = reply.0.try_recv() else { panic!("no feed") };
    feed
}

#[test]
fn a_write_that_changes_nothing_waits_only_for_what_it_saw() {
    let mut leader = Script::leader();
    let mut set = leader.ask_once("SET lock mine");
    let mut refused = leader.ask_once("SET lock other NX");
    assert_eq!((refused.text(), leader.proposed.len()), ("waiting".into(), 1));
    leader.commit();
    assert_eq!([set.text(), refused.text()], ["+OK", "$-1"]);
    assert_eq!(leader.ask_once("DEL absent").text(), ":0");
    assert!(leader.is_logged("EVAL return(1) 0"), "the first stores the script");
    assert!(!leader.is_logged("EVAL return(1) 0"));
}

#[test]
fn a_retry_that_changes_nothing_keeps_a_late_first_attempt_from_running() {
    let mut leader = Script::leader();
    let retry = leader.batch("DEL key");
    let mut first = retry.clone();
    first.request_id.as_mut().unwrap().is_only_attempt = Some(true);
    leader.submit(retry, leader.now);
    leader.commit();
    assert!(leader.is_logged("SET key 1"));
    assert_eq!(leader.submit(first, leader.now).text(), "", "the cached reply is empty");
    assert_eq!(leader.ask("GET key").text(), "$1 1");
}

#[test]
fn a_message_is_logged_if_a_proxy_wants_it_or_has_yet_to_tell_a_new_leader() {
    let mut leader = Script::leader();
    assert!(!leader.is_logged("PUBLISH news 0"));
    let cursor = leader.subscribe("news");
    assert!(!leader.is_logged("PUBLISH sport 1"));

    leader.fail_over();
    assert!(leader.is_logged("PUBLISH news 2") && leader.is_logged("PUBLISH sport 3"));
    let Feed { messages, has_gap, .. } = feed(leader.listen(&["news"], cursor));
    assert_eq!((messages.len(), &messages[0].payload[..], has_gap), (1, &b"2"[..], false));
    assert!(!leader.is_logged("PUBLISH sport 4"));

    leader.listen(&[], None);
    leader.commit();
    leader.fail_over();
    assert!(!leader.is_logged("PUBLISH news 5"));
}

#[test]
fn a_proxy_that_was_unregistered_is_told_of_its_gap_by_any_later_leader() {
    let mut leader = Script::leader();
    let cursor = leader.subscribe("news");
    leader.now += Duration::from_secs(120);
    leader.run_slice(Work::SmallApply);
    leader.commit();
    assert!(!leader.is_logged("PUBLISH news missed"));

    drop(leader.listen(&["news"], cursor));
    leader.commit();
    leader.fail_over();
    assert!(feed(leader.listen(&["news"], cursor)).has_gap);
}

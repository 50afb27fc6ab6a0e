//! Connections that belong to no tenant: they have not logged in yet, or are closing.
//!
//! They get a small part of the seats. When that is full, the least promising one makes way for the
//! newcomer, so a storm of them cannot keep out a client that has a password.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use roost_redis::limits::MAX_LOGIN_SECONDS;
use roost_runtime::time::{Instant, sleep, timeout};
use tokio::sync::Notify;

use crate::client::Client;
use crate::quota::Pacer;

const LOGIN_DEADLINE: Duration = Duration::from_secs(MAX_LOGIN_SECONDS);

/// A client has at least this long to log in, so that many can reconnect at once.
const GRACE: Duration = Duration::from_secs(1);

const TIME_PER_COMMAND: Duration = Duration::from_micros(100);
const TIME_PER_FAILURE: Duration = Duration::from_millis(1);
const FAILURE_BURST: Duration = Duration::from_millis(5);

/// In the order in which they make way.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Standing {
    /// It gave a wrong password, has logged out, or is closing.
    Spent,
    Hopeful,
}

struct Stranger {
    client: Arc<Client>,
    since: Instant,
}

pub struct Lobby {
    seats: usize,
    strangers: Mutex<BTreeMap<(Standing, i64), Stranger>>,
    changed: Notify,
    commands: Pacer,
    failures: Pacer,
}

impl Lobby {
    pub fn new(seats: usize) -> Self {
        let (strangers, changed, commands, failures) = Default::default();
        Self { seats, strangers, changed, commands, failures }
    }

    /// One that is here already keeps its deadline.
    pub fn enter(&self, client: &Arc<Client>, standing: Standing) {
        let since = self.leave(client).unwrap_or_else(Instant::now);
        let stranger = Stranger { client: client.clone(), since };
        self.strangers.lock().insert((standing, client.id), stranger);
    }

    /// Returns when it came, if it was here.
    pub fn leave(&self, client: &Client) -> Option<Instant> {
        let mut strangers = self.strangers.lock();
        let stranger = [Standing::Spent, Standing::Hopeful]
            .into_iter()
            .find_map(|standing| strangers.remove(&(standing, client.id)))?;
        self.changed.notify_one();
        Some(stranger.since)
    }

    /// Fails if all are still within their grace.
    pub fn evict_one(&self) -> bool {
        let mut strangers = self.strangers.lock();
        let first = strangers.first_entry().filter(|first| {
            first.key().0 == Standing::Spent || first.get().since.elapsed() > GRACE
        });
        first.map(|first| first.remove().client.drop_now()).is_some()
    }

    /// Meanwhile new connections wait in the kernel's queue.
    pub async fn make_room(&self) {
        while self.strangers.lock().len() > self.seats {
            if !self.evict_one() {
                let _ = timeout(GRACE / 20, self.changed.notified()).await;
            }
        }
    }

    pub async fn enforce_deadlines(&self) {
        loop {
            sleep(GRACE).await;
            let strangers = self.strangers.lock();
            let late = strangers.values().filter(|late| late.since.elapsed() > LOGIN_DEADLINE);
            late.for_each(|late| late.client.drop_now());
        }
    }

    pub fn pace_command(&self, client: &Client) {
        client.pause(self.commands.book(TIME_PER_COMMAND, GRACE, Instant::now()));
    }

    /// How long to hold a refusal. Sent together, a storm's refusals would come back together.
    pub fn book_failure(&self) -> Duration {
        self.failures.book(TIME_PER_FAILURE, FAILURE_BURST, Instant::now())
    }
}

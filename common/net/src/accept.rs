//! Accepts connections from anyone, and bounds those that have not authenticated.
//!
//! Invariant: while there are too many of those, nothing is accepted until one has been evicted. So
//! a flood can neither use up the process's files nor keep out a client that has a credential.

use std::collections::{BTreeMap, HashMap};
use std::fmt::Display;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use roost_runtime::task::{spawn, yield_now};
use roost_runtime::time::{Instant, sleep, timeout};
use tokio::io::AsyncRead;
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;

use crate::{TcpListener, TcpStream};

/// On an HTTP port or a peer port.
const MAX_UNAUTHENTICATED: usize = 256;

/// [`Eviction::Oldest`] gives a client this long to log in, so that many can reconnect at once.
const GRACE: Duration = Duration::from_secs(1);

/// After an error such as running out of file descriptors.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);
const LINGER: Duration = Duration::from_secs(1);
const WARNING_INTERVAL: Duration = Duration::from_secs(5);

/// Which unauthenticated connection is closed when there are too many.
pub enum Eviction {
    /// The oldest of the address that has the most, so one machine cannot keep the others out.
    BusiestAddress,
    /// A demoted one, or else the oldest, once it has had its [`GRACE`].
    Oldest,
}

/// Tells a connection's task to end.
#[derive(Clone, Default)]
pub struct CloseSignal {
    /// It ends once its current request is answered.
    pub requested: CancellationToken,
    /// It does not even wait for its replies to be read.
    pub forced: CancellationToken,
}

impl CloseSignal {
    pub fn force(&self) {
        self.forced.cancel();
        self.requested.cancel();
    }
}

/// In the order of eviction.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Rank {
    Demoted,
    New,
}

struct Entry {
    ip: IpAddr,
    close: CloseSignal,
    since: Instant,
}

#[derive(Default)]
struct Unauthenticated {
    /// By rank, then by connection id.
    entries: Mutex<BTreeMap<(Rank, i64), Entry>>,
    removed: Notify,
}

/// The other end of a connection. It counts as unauthenticated until it is admitted.
#[derive(Clone)]
pub struct Remote {
    pub id: i64,
    pub address: SocketAddr,
    pub close: CloseSignal,
    unauthenticated: Arc<Unauthenticated>,
}

impl Remote {
    /// It has shown a credential.
    pub fn admit(&self) {
        self.release();
    }

    /// It gave a wrong password, has logged out or is closing, so it is the first to be evicted.
    pub fn demote(&self) {
        self.count_as(Rank::Demoted);
    }

    /// Stops counting it, and returns since when it was counted. Its task must end with this.
    pub fn release(&self) -> Option<Instant> {
        let mut entries = self.unauthenticated.entries.lock();
        let mut remove = |rank| entries.remove(&(rank, self.id));
        let entry = remove(Rank::Demoted).or_else(|| remove(Rank::New))?;
        self.unauthenticated.removed.notify_one();
        Some(entry.since)
    }

    /// If it is counted already, it keeps its deadline.
    fn count_as(&self, rank: Rank) {
        let since = self.release().unwrap_or_else(Instant::now);
        let entry = Entry { ip: self.address.ip(), close: self.close.clone(), since };
        self.unauthenticated.entries.lock().insert((rank, self.id), entry);
    }
}

pub struct Listener {
    /// Stops accepting, and requests every connection to close.
    pub stopping: CancellationToken,
    tcp: TcpListener,
    max_unauthenticated: usize,
    eviction: Eviction,
    unauthenticated: Arc<Unauthenticated>,
    last_id: i64,
}

impl Listener {
    pub fn new(tcp: TcpListener, max_unauthenticated: usize, eviction: Eviction) -> Self {
        let stopping = CancellationToken::new();
        let unauthenticated = Arc::default();
        Self { stopping, tcp, max_unauthenticated, eviction, unauthenticated, last_id: 0 }
    }

    /// From now on, closes the connections that stay unauthenticated for longer than `limit`.
    pub fn limit_login_time(&self, limit: Duration) {
        let unauthenticated = self.unauthenticated.clone();
        spawn(async move {
            loop {
                sleep(GRACE).await;
                let entries = unauthenticated.entries.lock();
                let late = entries.values().filter(|entry| entry.since.elapsed() > limit);
                late.for_each(|entry| entry.close.force());
            }
        });
    }

    /// `None` once it is stopping.
    pub async fn accept(&mut self) -> Option<(TcpStream, Remote)> {
        static WARNINGS: WarningLimiter = WarningLimiter::new();
        self.make_room().await;
        // One at a time, so that connected clients do not wait behind a flood of new ones.
        yield_now().await;
        let (stream, address) = loop {
            match self.stopping.run_until_cancelled(self.tcp.accept()).await? {
                Ok(accepted) => break accepted,
                Err(error) => WARNINGS.warn(format_args!("cannot accept: {error}")),
            }
            sleep(ACCEPT_PAUSE).await;
        };
        let _ = stream.set_nodelay(true);
        self.last_id += 1;
        let close = CloseSignal { requested: self.stopping.child_token(), ..Default::default() };
        let unauthenticated = self.unauthenticated.clone();
        let remote = Remote { id: self.last_id, address, close, unauthenticated };
        remote.count_as(Rank::New);
        Some((stream, remote))
    }

    /// Meanwhile new connections wait in the kernel's queue.
    async fn make_room(&self) {
        while self.unauthenticated.entries.lock().len() > self.max_unauthenticated {
            if !self.evict() {
                let _ = timeout(GRACE / 20, self.unauthenticated.removed.notified()).await;
            }
        }
    }

    /// Closes an unauthenticated connection if one may be closed. Returns whether fewer count now.
    pub fn evict(&self) -> bool {
        let mut entries = self.unauthenticated.entries.lock();
        match self.eviction {
            Eviction::Oldest => {
                let first = entries.first_entry().filter(|first| {
                    first.key().0 == Rank::Demoted || first.get().since.elapsed() > GRACE
                });
                first.map(|first| first.remove().close.force()).is_some()
            }
            // It counts until its task has ended, since nothing else bounds these ports' sockets.
            Eviction::BusiestAddress => {
                let ips: Vec<_> = entries.values().map(|entry| entry.ip).collect();
                entries.values().nth(first_of_the_commonest(&ips)).inspect(|it| it.close.force());
                false
            }
        }
    }
}

/// Runs `serve` in a task for each connection to an HTTP port or a peer port.
pub(super) async fn accept_all<F>(tcp: TcpListener, serve: impl Fn(TcpStream, Remote) -> F)
where
    F: Future<Output = ()> + Send + 'static,
{
    let mut listener = Listener::new(tcp, MAX_UNAUTHENTICATED, Eviction::BusiestAddress);
    while let Some((stream, remote)) = listener.accept().await {
        let serving = serve(stream, remote.clone());
        spawn(async move {
            remote.close.forced.run_until_cancelled(serving).await;
            remote.release();
        });
    }
}

fn first_of_the_commonest(ips: &[IpAddr]) -> usize {
    let mut counts = HashMap::<_, usize>::new();
    ips.iter().for_each(|ip| *counts.entry(ip).or_default() += 1);
    let most = counts.values().max();
    ips.iter().position(|ip| counts.get(ip) == most).unwrap_or_default()
}

/// Closing with input unread would reset the connection, and lose the last answer.
pub(crate) async fn linger(mut stream: impl AsyncRead + Unpin) {
    let _ = timeout(LINGER, tokio::io::copy(&mut stream, &mut tokio::io::sink())).await;
}

/// For warnings that an unauthenticated client can cause, so that it cannot fill the disk.
#[derive(Default)]
pub struct WarningLimiter(Mutex<Option<Instant>>);

impl WarningLimiter {
    pub const fn new() -> Self {
        Self(Mutex::new(None))
    }

    pub fn warn(&self, warning: impl Display) {
        let mut last = self.0.lock();
        if last.is_none_or(|last| last.elapsed() >= WARNING_INTERVAL) {
            *last = Some(Instant::now());
            drop(last);
            tracing::warn!("{warning}");
        }
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    /// Has just accepted one connection too many.
    async fn overfull(eviction: Eviction) -> (Listener, Vec<Remote>) {
        let tcp = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = tcp.local_addr().unwrap();
        let mut listener = Listener::new(tcp, 2, eviction);
        let mut remotes = Vec::new();
        for _ in 0..3 {
            let _client = TcpStream::connect(address).await.unwrap();
            remotes.push(listener.accept().await.unwrap().1);
        }
        (listener, remotes)
    }

    fn evicted(remotes: &[Remote]) -> Vec<bool> {
        remotes.iter().map(|remote| remote.close.forced.is_cancelled()).collect()
    }

    #[tokio::test]
    async fn a_demoted_connection_goes_before_an_older_one_and_an_admitted_one_stays() {
        let (listener, remotes) = overfull(Eviction::Oldest).await;
        remotes[1].demote();
        listener.make_room().await;
        assert_eq!(evicted(&remotes), [false, true, false]);

        remotes[0].admit();
        listener.limit_login_time(Duration::ZERO);
        remotes[2].close.forced.cancelled().await;
        assert_eq!(evicted(&remotes), [false, true, true]);
    }

    #[tokio::test]
    async fn eviction_by_address_waits_until_the_connection_has_ended() {
        let (listener, remotes) = overfull(Eviction::BusiestAddress).await;
        assert!(listener.make_room().now_or_never().is_none());
        remotes[0].release();
        listener.make_room().await;
        assert_eq!(evicted(&remotes), [true, false, false]);
    }

    #[test]
    fn a_flood_from_one_address_displaces_only_itself() {
        let ips = [1, 2, 3, 2, 2, 1].map(|host| IpAddr::from([10, 0, 0, host]));
        assert_eq!(first_of_the_commonest(&ips), 1);
    }
}

//! Accepts connections from anyone, and bounds what strangers can hold.
//!
//! Invariant: accepting waits for no connection. When there are too many strangers, the address
//! that has the most loses its oldest, so one machine cannot keep the others out.

use std::collections::HashMap;
use std::fmt::Display;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use roost_runtime::task::spawn;
use roost_runtime::time::{Instant, sleep, timeout};
use tokio::io::AsyncRead;
use tokio::task::JoinHandle;

use crate::{TcpListener, TcpStream};

const MAX_STRANGERS: usize = 256;

/// After an error such as running out of file descriptors.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);
const LINGER: Duration = Duration::from_secs(1);
const WARNING_INTERVAL: Duration = Duration::from_secs(5);

/// The other end of a connection. It is a stranger until it is admitted.
#[derive(Clone)]
pub struct Remote {
    pub address: SocketAddr,
    is_admitted: Arc<AtomicBool>,
}

impl Remote {
    pub fn admit(&self) {
        self.is_admitted.store(true, Ordering::Relaxed);
    }
}

/// Runs `serve` in a task for each connection.
pub(super) async fn accept_all<F>(listener: TcpListener, serve: impl Fn(TcpStream, Remote) -> F)
where
    F: Future<Output = ()> + Send + 'static,
{
    static WARNINGS: WarningLimiter = WarningLimiter::new();
    let mut strangers: Vec<(Remote, JoinHandle<()>)> = Vec::new();
    loop {
        let (stream, address) = match listener.accept().await {
            Ok(accepted) => accepted,
            Err(error) => {
                WARNINGS.warn(format_args!("cannot accept: {error}"));
                sleep(ACCEPT_PAUSE).await;
                continue;
            }
        };
        strangers
            .retain(|(it, task)| !it.is_admitted.load(Ordering::Relaxed) && !task.is_finished());
        if strangers.len() >= MAX_STRANGERS {
            let ips: Vec<_> = strangers.iter().map(|(it, _)| it.address.ip()).collect();
            let (_, task) = strangers.remove(first_of_the_commonest(&ips));
            task.abort();
            let _ = task.await;
        }
        let _ = stream.set_nodelay(true);
        let remote = Remote { address, is_admitted: Arc::default() };
        strangers.push((remote.clone(), spawn(serve(stream, remote))));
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

/// Warnings that a stranger can cause, and so must not be able to fill a disk with.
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
    use super::*;

    #[test]
    fn a_flood_from_one_address_displaces_only_itself() {
        let ips = [1, 2, 3, 2, 2, 1].map(|host| IpAddr::from([10, 0, 0, host]));
        assert_eq!(first_of_the_commonest(&ips), 1);
    }
}

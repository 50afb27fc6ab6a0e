//! Network faults without root: members advertise a relay, which forwards to their real port.
//!
//! A blocked link holds its bytes, as TCP would, and delivers them when it heals, even if their
//! sender has long given up. That is how late copies of requests arise.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use anyhow::{Context, Result};
use roost_launcher::{Addresses, Position};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::Runtime;
use tokio::sync::{mpsc, watch};
use tokio::time::{Instant, sleep_until};

use super::{BadLink, Network, PEER_PORT, Trouble, addresses};

const RELAY_PORT: u16 = 7390;
const CHUNKS_IN_FLIGHT: usize = 64;

pub struct Relay {
    /// A /24 of the loopback range, so that clusters can run side by side on the same ports.
    subnet: [u8; 2],
    _claim: std::net::TcpListener,
    trouble: watch::Sender<Vec<BadLink>>,
    runtime: Runtime,
}

impl Relay {
    pub fn new() -> Result<Self> {
        let claim = |subnet: [u8; 2]| {
            let listener = std::net::TcpListener::bind((
                Ipv4Addr::new(127, subnet[0], subnet[1], 254),
                RELAY_PORT,
            ));
            Some((subnet, listener.ok()?))
        };
        let mut subnets =
            std::iter::repeat_with(|| [fastrand::u8(1..), fastrand::u8(..)]).take(100);
        let (subnet, _claim) =
            subnets.find_map(claim).context("cannot listen on other loopback addresses")?;
        let runtime =
            tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build()?;
        Ok(Self { subnet, _claim, trouble: watch::Sender::default(), runtime })
    }
}

impl Network for Relay {
    fn connect(&self, position: Position) -> Result<Addresses> {
        let host = position.role as u8 * 50 + position.ordinal as u8 + 1;
        let ip = Ipv4Addr::new(127, self.subnet[0], self.subnet[1], host);
        let listener = self.runtime.block_on(TcpListener::bind((ip, RELAY_PORT)))?;
        let trouble = self.trouble.subscribe();
        self.runtime.spawn(async move {
            while let Ok((caller, from)) = listener.accept().await {
                tokio::spawn(relay(caller, from.ip(), (ip, PEER_PORT).into(), trouble.clone()));
            }
        });
        Ok(addresses(ip, position.role, RELAY_PORT))
    }

    fn launcher(&self, _: Position) -> Vec<String> {
        Vec::new()
    }

    fn set_trouble(&self, links: &[BadLink]) -> Result<()> {
        self.trouble.send_replace(links.into());
        Ok(())
    }
}

async fn relay(
    caller: TcpStream,
    from: IpAddr,
    to: SocketAddr,
    trouble: watch::Receiver<Vec<BadLink>>,
) {
    let Ok(callee) = TcpStream::connect(to).await else { return };
    let _ = caller.set_nodelay(true).and(callee.set_nodelay(true));
    let ((from_caller, to_caller), (from_callee, to_callee)) =
        (caller.into_split(), callee.into_split());
    tokio::join!(
        forward(from_caller, to_callee, (from, to.ip()), trouble.clone()),
        forward(from_callee, to_caller, (to.ip(), from), trouble),
    );
}

async fn forward(
    mut source: OwnedReadHalf,
    mut sink: OwnedWriteHalf,
    ends: (IpAddr, IpAddr),
    mut trouble: watch::Receiver<Vec<BadLink>>,
) {
    let on_this_link = move |links: &[BadLink]| -> Vec<Trouble> {
        let ours = links.iter().filter(|link| (link.from.into(), link.to.into()) == ends);
        ours.map(|link| link.trouble).collect()
    };
    let (in_flight, mut arriving) = mpsc::channel(CHUNKS_IN_FLIGHT);
    let read = async move {
        let mut buffer = vec![0; 64 << 10];
        loop {
            // An empty chunk carries the close, which a blocked link holds back too.
            let length = source.read(&mut buffer).await.unwrap_or(0);
            if in_flight.send((Instant::now(), buffer[..length].to_vec())).await.is_err()
                || length == 0
            {
                return;
            }
        }
    };
    let write = async move {
        while let Some((sent, chunk)) = arriving.recv().await {
            let is_open = |links: &Vec<BadLink>| !on_this_link(links).contains(&Trouble::Blocked);
            let Ok(troubles) = trouble.wait_for(is_open).await.map(|links| on_this_link(&links))
            else {
                return;
            };
            for trouble in troubles {
                if let Trouble::Delayed(delay) = trouble {
                    sleep_until(sent + delay).await;
                }
            }
            if sink.write_all(&chunk).await.is_err() {
                return;
            }
        }
    };
    tokio::join!(read, write);
}

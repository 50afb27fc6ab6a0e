//! Starts the roles, in processes of their own or all in one, and stops them on a signal.

pub mod flags;
mod member;
mod memory;
mod serve;
mod welcome;

use std::net::{IpAddr, SocketAddr};
use std::pin::Pin;
use std::sync::Arc;

use anyhow::{Result, anyhow};
use flags::{ClientSettings, ControlSettings, StorageSettings};
pub use member::{meta, node, proxy};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use roost_member::agent::{Agent, MetaLink, RemoteMeta};
use roost_member::dir::DataDir;
use roost_meta::{Founding, Tuning};
use roost_net::tls::Acceptor;
use roost_proto::cluster::Member;
use roost_runtime::fatal;
use roost_runtime::thread::cores;
use roost_tenancy::memory::MemoryBudget;
pub use serve::serve;
use tokio::net::{TcpListener, TcpSocket};
use tokio::signal::unix::{SignalKind, signal};
pub use welcome::Welcome;

use crate::security::Protection;

/// Clients reconnect in storms.
const BACKLOG: u32 = 4096;

/// Run to stop a started role cleanly.
pub type Shutdown = Pin<Box<dyn Future<Output = ()>>>;

pub fn run(start: impl Future<Output = Result<Shutdown>>) -> Result<()> {
    run_on(cores(), start)
}

/// The other half of the cores is for the node's own threads. More would only wake each other.
pub fn run_with_node(start: impl Future<Output = Result<Shutdown>>) -> Result<()> {
    run_on(cores().div_ceil(2), start)
}

fn run_on(threads: usize, start: impl Future<Output = Result<Shutdown>>) -> Result<()> {
    fatal::stop_on_panic();
    roost_member::clock_sync::start();
    if let Ok((_, most)) = getrlimit(Resource::RLIMIT_NOFILE) {
        let _ = setrlimit(Resource::RLIMIT_NOFILE, most, most);
    }
    let runtime =
        tokio::runtime::Builder::new_multi_thread().worker_threads(threads).enable_all().build()?;
    let result = runtime.block_on(async {
        let mut stop = std::pin::pin!(stop_signal()?);
        let shutdown = tokio::select! {
            started = start => started?,
            () = &mut stop => return Ok(()),
        };
        stop.await;
        tracing::info!("stopping");
        shutdown.await;
        anyhow::Ok(())
    });
    // Dropping the runtime would wait for threads that never end.
    match result {
        Ok(()) => fatal::exit(0),
        Err(error) => fatal::stop(format_args!("{error:#}")),
    }
}

/// Listens from the moment that it is called.
pub fn stop_signal() -> Result<impl Future<Output = ()>> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}

/// `flag` is what the user would change.
pub fn listen(ip: IpAddr, port: u16, flag: &str) -> Result<TcpListener> {
    let address = SocketAddr::new(ip, port);
    let bind = || {
        let socket = if ip.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(true)?;
        socket.bind(address)?;
        socket.listen(BACKLOG)
    };
    bind().map_err(|error| match error.kind() {
        std::io::ErrorKind::AddrInUse => {
            anyhow!("{address} is in use; stop what is listening there, or choose another {flag}")
        }
        _ => anyhow!("cannot listen on {address}: {error}; check --bind and {flag}"),
    })
}

/// A meta member reports to the group like any other, which is also how a newcomer is admitted.
fn report_as_meta(dir: Arc<DataDir>, me: Member, links: Vec<Arc<dyn MetaLink>>) {
    tokio::spawn(async {
        let agent = Agent::join(dir, me, links).await.unwrap_or_else(|error| fatal::stop(error));
        agent.follow(|_| async {}).await;
    });
}

fn meta_config(
    flags: &ControlSettings,
    me: Member,
    peers: Vec<RemoteMeta>,
    founding: Founding,
) -> roost_meta::Config {
    let tuning = Tuning {
        split_bytes: flags.split_size,
        partition_quota: flags.split_quota,
        quota_multiple: flags.quota_multiple,
        hour: flags.hour_length,
    };
    roost_meta::Config { me, peers, founding, dead_after: flags.dead_after, tuning }
}

fn node_config(flags: &StorageSettings, memory: Arc<MemoryBudget>) -> roost_node::Config {
    roost_node::Config {
        memory,
        cache_bytes: flags.cache_size as usize,
        log_retention_bytes: flags.log_retention,
        copy_bytes_per_second: flags.copy_rate,
        concurrency: flags.concurrency.map(usize::from),
        without: flags.node_without.clone(),
        max_value_bytes: flags.max_value_size as usize,
        disk_reserve_bytes: flags.disk_reserve,
        scrub_interval: flags.scrub_interval,
        has_quorum_reads: flags.quorum_reads,
    }
}

/// Decides whether the process's proxy admits clients that have no password, and returns that.
fn open_default_tenant(flags: &ClientSettings, protection: &Protection) -> bool {
    let is_open = flags.open_default_tenant || protection.is_private();
    if is_open {
        roost_proxy::allow_logins_without_password();
    }
    is_open
}

fn proxy_config(
    flags: &ClientSettings,
    tls: Option<Acceptor>,
    memory_bytes: usize,
) -> roost_proxy::Config {
    roost_proxy::Config {
        tls,
        memory_bytes,
        command_timeout: flags.command_timeout,
        max_clients: flags.max_clients as usize,
        cache_bytes: flags.proxy_cache_size as usize,
        without: flags.proxy_without.clone(),
    }
}

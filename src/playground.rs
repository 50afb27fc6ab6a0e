//! A real cluster on one machine.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, SocketAddr, TcpListener};
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use roost_api::{Client, MemberStatus, PartitionStatus, Status, Trust};
use roost_launcher::{Addresses, Layout, Position, Process, Role, free_ports};
use roost_member::dir;
use roost_net::tls::AUTHORITY_FILE;
use roost_runtime::task::blocking;
use serde::{Deserialize, Serialize};
use serde_json::json;
use tokio::time::sleep;

use crate::roles::flags::PlaygroundFlags;
use crate::roles::{Welcome, listen, stop_signal};
use crate::security::SecretFlags;

const LOOPBACK: IpAddr = IpAddr::V4(Ipv4Addr::LOCALHOST);
const SHAPE_FILE: &str = "playground.json";
const PROCESSES_FILE: &str = "processes.json";
const POLL_INTERVAL: Duration = Duration::from_millis(50);
const START_TIMEOUT: Duration = Duration::from_secs(120);

/// What a playground needs to resume.
#[derive(Serialize, Deserialize)]
struct Shape {
    zones: u8,
    nodes: u8,
    proxies: u8,
    peer_ports: BTreeMap<String, u16>,
}

pub fn run(flags: &PlaygroundFlags) -> Result<()> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
        let stop = stop_signal()?;
        let admin_at = admin_clients(&flags.secrets)?;
        let dir = std::path::absolute(&flags.dir)?;
        if !dir.join(SHAPE_FILE).exists() {
            dir::expect_only(&dir, &[])?;
        }
        let _lock = dir::lock(&dir)?;
        let mut processes = prepare(flags, &dir)?;
        let result = tokio::select! {
            result = start_and_watch(flags, &mut processes, &dir, &admin_at) => result,
            () = stop => Ok(()),
        };
        for role in [Role::Proxy, Role::Node, Role::Meta] {
            let group: Vec<_> =
                processes.iter_mut().filter(|it| it.position.role == role).collect();
            group.iter().for_each(|process| process.terminate());
            for process in group {
                process.wait_for_exit();
            }
        }
        result
    })
}

/// Makes a client for the admin port at an address.
fn admin_clients(secrets: &SecretFlags) -> Result<impl Fn(SocketAddr) -> Client> {
    let trust = secrets.tls_dir()?.map(|dir| Trust::file(&dir.join(AUTHORITY_FILE))).transpose()?;
    let tokens = secrets.token()?.map(|source| source.read()).transpose()?;
    Ok(move |address| {
        let client = Client::new(address).with_tls(trust.clone());
        match &tokens {
            Some(tokens) => client.with_token(&tokens[0]),
            None => client,
        }
    })
}

fn shape(flags: &PlaygroundFlags, path: &Path) -> Result<Shape> {
    let zones = flags.zones.unwrap_or(3);
    let old = match std::fs::read(path) {
        Ok(text) => serde_json::from_slice(&text)
            .with_context(|| format!("{} is damaged", path.display()))?,
        Err(_) => Shape { zones, nodes: zones, proxies: 1, peer_ports: BTreeMap::new() },
    };
    let nodes = flags.nodes.unwrap_or(old.nodes);
    let proxies = flags.proxies.unwrap_or(old.proxies);
    ensure!(
        flags.zones.is_none_or(|zones| zones == old.zones) && nodes >= old.nodes,
        "this playground needs --zones {} and at least --nodes {}",
        old.zones,
        old.nodes
    );
    Ok(Shape { nodes, proxies, ..old })
}

/// The playground's flags, as those of the roles that take them.
fn role_flags(flags: &PlaygroundFlags) -> Vec<(Role, String)> {
    use Role::{Meta, Node, Proxy};
    let PlaygroundFlags { control, storage, clients, memory, .. } = flags;
    let duration = humantime::format_duration;
    let mut list = vec![
        (Meta, "--default-tenant".into()),
        (Meta, format!("--dead-after={}", duration(control.dead_after))),
        (Meta, format!("--split-size={}B", control.split_size)),
        (Meta, format!("--split-quota={}", control.split_quota)),
        (Meta, format!("--quota-multiple={}", control.quota_multiple)),
        (Meta, format!("--hour-length={}", duration(control.hour_length))),
        (Node, format!("--ru-capacity={}", storage.ru_capacity)),
        (Node, format!("--cache-size={}B", storage.cache_size)),
        (Node, format!("--log-retention={}B", storage.log_retention)),
        (Node, format!("--copy-rate={}B", storage.copy_rate)),
        (Node, format!("--max-value-size={}B", storage.max_value_size)),
        (Node, format!("--scrub-interval={}", duration(storage.scrub_interval))),
        (Proxy, format!("--command-timeout={}", duration(clients.command_timeout))),
        (Proxy, format!("--max-clients={}", clients.max_clients)),
        (Proxy, format!("--proxy-cache-size={}B", clients.proxy_cache_size)),
    ];
    if let Some(bytes) = memory.work_memory {
        list.extend([Node, Proxy].map(|role| (role, format!("--work-memory={bytes}B"))));
    }
    list.extend(storage.quorum_reads.then(|| (Node, "--quorum-reads".into())));
    list.extend(storage.disk_reserve.map(|bytes| (Node, format!("--disk-reserve={bytes}B"))));
    list.extend(storage.concurrency.map(|count| (Node, format!("--concurrency={count}"))));
    for off in &storage.node_without {
        list.push((Node, format!("--node-without={}", off.name())));
    }
    for off in &clients.proxy_without {
        list.push((Proxy, format!("--proxy-without={}", off.name())));
    }
    list.extend(clients.plain_clients.then(|| (Proxy, "--plain-clients".into())));
    list.extend(clients.open_default_tenant.then(|| (Proxy, "--open-default-tenant".into())));
    list
}

/// Chooses each process's command line and ports, and starts none.
fn prepare(flags: &PlaygroundFlags, dir: &Path) -> Result<Vec<Process>> {
    let mut shape = shape(flags, &dir.join(SHAPE_FILE))?;
    let mut layout = Layout {
        binary: std::env::current_exe()?,
        dir: dir.into(),
        zones: shape.zones.into(),
        nodes: shape.nodes.into(),
        proxies: shape.proxies.into(),
        flags: role_flags(flags),
    };
    let SecretFlags { tls_dir, token_file } = &flags.secrets;
    for (flag, path) in [("--tls-dir", tls_dir), ("--token-file", token_file)] {
        if let Some(path) = path {
            layout.give_all(&format!("{flag}={}", std::path::absolute(path)?.display()));
        }
    }
    flags.telemetry.to_args().iter().for_each(|flag| layout.give_all(flag));
    // Each port is held until all are chosen, so that none is chosen twice.
    let mut held = Vec::new();
    let mut held_for_peers = Vec::new();
    let mut public_port = |position: &Position| {
        let (first, flag) = match position.role {
            Role::Meta => (flags.admin_port, "--admin-port"),
            Role::Proxy => (flags.clients.port, "--port"),
            Role::Node => return Ok(0),
        };
        let no_room = || format!("{flag} {first} leaves no room for the ports after it");
        ensure!(first != 0, no_room());
        let port = first.checked_add(position.ordinal as u16).with_context(no_room)?;
        held.push(listen(LOOPBACK, port, flag)?);
        anyhow::Ok(port)
    };
    let positions = layout.positions();
    let ports = positions.iter().map(&mut public_port).collect::<Result<Vec<_>>>()?;
    let mut addresses = Vec::new();
    for (position, port) in positions.iter().zip(ports) {
        let mut peer_port = 0;
        // Nodes find their own ports, so that a copy of one's command line can start another.
        if position.role == Role::Meta {
            let old_port = shape.peer_ports.get(&position.name());
            let old = old_port.and_then(|&port| TcpListener::bind((LOOPBACK, port)).ok());
            let listener =
                old.map_or_else(|| TcpListener::bind((LOOPBACK, free_ports(LOOPBACK, 1)?)), Ok)?;
            peer_port = listener.local_addr()?.port();
            shape.peer_ports.insert(position.name(), peer_port);
            held_for_peers.push(listener);
        }
        addresses.push(Addresses { ip: LOOPBACK, port, peer_port, advertised_port: peer_port });
    }
    dir::write_atomically(&dir.join(SHAPE_FILE), &serde_json::to_vec_pretty(&shape)?)?;
    let mut processes = layout.processes(&addresses);
    if let Some(first) = flags.http_port {
        let others = processes.iter_mut().filter(|process| process.position.role != Role::Meta);
        for (process, port) in others.zip(first..) {
            held.push(listen(LOOPBACK, port, "--http-port")?);
            process.argv.push(format!("--http-port={port}"));
        }
    }
    Ok(processes)
}

async fn start_and_watch(
    flags: &PlaygroundFlags,
    processes: &mut [Process],
    dir: &Path,
    admin_at: &impl Fn(SocketAddr) -> Client,
) -> Result<()> {
    let count = |role| processes.iter().filter(|it| it.position.role == role).count();
    let zones = count(Role::Meta);
    let nodes = count(Role::Node);

    // Proxies come last, so that a client which can connect finds the whole cluster there.
    processes[..zones + nodes].iter_mut().try_for_each(Process::start)?;
    wait_until_ready(processes, admin_at).await?;
    processes[zones + nodes..].iter_mut().try_for_each(Process::start)?;
    write_process_list(processes, dir)?;
    wait_until_ready(processes, admin_at).await?;

    let summary =
        format!("{nodes} nodes in {zones} zones, listed in {}", dir.join(PROCESSES_FILE).display());
    let welcome = Welcome {
        clients: processes[zones + nodes].addresses.public(),
        admin: admin_address(processes),
        secrets: &flags.secrets,
        has_own_certificate: false,
        has_plain_clients: flags.clients.plain_clients,
        is_default_open: flags.clients.open_default_tenant || flags.secrets.tls_dir.is_none(),
    };
    welcome.print(&summary);
    loop {
        sleep(POLL_INTERVAL).await;
        for process in processes.iter_mut() {
            if let Some(status) = process.poll_exit() {
                let name = process.position.name();
                tracing::warn!("{name} has stopped ({status}); see {}", process.log.display());
            }
        }
    }
}

/// Members that the user has added may be down, and those that the user has removed are gone.
fn is_ready(status: &Status, processes: &[Process]) -> bool {
    let running: Vec<_> =
        processes.iter().filter(|it| it.pid().is_some()).map(|it| it.position.name()).collect();
    let members = status.metas.iter().chain(&status.nodes).chain(&status.proxies);
    let is_current = |it: &&MemberStatus| it.state.is_up() && it.version >= status.version;
    let current: Vec<_> = members.filter(is_current).map(|member| &member.name).collect();
    let is_served = |it: &PartitionStatus| {
        let is_ours = it.replicas.iter().chain(&it.leaving).all(|node| running.contains(node));
        it.healthy || !is_ours || it.leader.is_some() && !status.operations.is_empty()
    };
    status.meta_leader.is_some()
        && running.iter().all(|name| current.contains(&name))
        && status.tenants.iter().flat_map(|tenant| &tenant.partitions).all(is_served)
}

fn admin_address(processes: &[Process]) -> SocketAddr {
    let running = processes.iter().find(|it| it.position.role == Role::Meta && it.pid().is_some());
    running.unwrap_or(&processes[0]).addresses.public()
}

async fn wait_until_ready(
    processes: &mut [Process],
    admin_at: &impl Fn(SocketAddr) -> Client,
) -> Result<()> {
    let deadline = Instant::now() + START_TIMEOUT;
    loop {
        for process in processes.iter_mut() {
            let Some(exit) = process.poll_exit() else { continue };
            // The user may have killed it as an experiment, which is no failure to start.
            if !matches!(exit.code(), Some(1..)) {
                return Ok(());
            }
            let name = process.position.name();
            let last_line = process.last_log_line();
            let error = last_line.trim_start_matches("roost: ");
            ensure!(error.contains("replaced or removed"), "{name}: {error}");
            tracing::warn!("{name} has been removed from the cluster");
        }
        let admin = admin_at(admin_address(processes)).with_timeout(Some(Duration::from_secs(2)));
        let status = blocking(move || admin.status()).await;
        if status.is_ok_and(|status| is_ready(&status, processes)) {
            return Ok(());
        }
        let logs = processes[0].log.parent().unwrap_or(Path::new("")).display();
        ensure!(
            Instant::now() < deadline,
            "the cluster did not become ready; see the logs in {logs}"
        );
        sleep(POLL_INTERVAL).await;
    }
}

fn write_process_list(processes: &[Process], dir: &Path) -> Result<()> {
    let describe = |process: &Process| {
        let role = process.position.role;
        let name = process.position.name();
        let zone = process.position.zone_name();
        json!({ "role": role, "name": name, "zone": zone, "pid": process.pid(), "argv": process.argv })
    };
    let list: Vec<_> = processes.iter().map(describe).collect();
    Ok(dir::write_atomically(&dir.join(PROCESSES_FILE), &serde_json::to_vec_pretty(&list)?)?)
}

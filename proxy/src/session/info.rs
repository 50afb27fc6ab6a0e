//! INFO and SLOWLOG: one tenant's view, with nothing of any other's.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering};

use bytes::Bytes;
use roost_proto::RequestUnits;
use roost_redis::{Reply, frame, integer};

use super::cluster::host_and_port;
use super::config::eviction_policy;
use super::{Answer, REDIS_VERSION, SYNTAX_ERROR, Session, is_word};
use crate::routing::Tenant;
use crate::stages::Stage;

const SECTIONS: [&str; 9] = [
    "Server",
    "Clients",
    "Memory",
    "Persistence",
    "Stats",
    "Replication",
    "Cluster",
    "Keyspace",
    "Roost",
];

/// Keys, expiring keys and bytes, by table.
type Tables = BTreeMap<i64, [i64; 3]>;

impl Session {
    pub(super) async fn info(&self, tenant: &Tenant, args: &[Bytes], stages: &impl Stage) -> Reply {
        let names = |word: &str| args.iter().any(|arg| is_word(arg, word));
        let wants_all = args.is_empty() || ["all", "default", "everything"].into_iter().any(names);
        let wanted: Vec<_> =
            SECTIONS.into_iter().filter(|section| wants_all || names(section)).collect();
        let mut tables = None;
        if wanted.contains(&"Memory") || wanted.contains(&"Keyspace") {
            tables = self.tables(stages).await;
        }
        let evicted = match tenant.intent.settings.eviction {
            Some(_) if wanted.contains(&"Stats") => self.evicted_keys(stages).await,
            _ => Some(0),
        };
        // Clients send INFO as they connect, so a partition that is down costs only its sections.
        let section = |name| {
            let lines = self.section(tenant, name, tables.as_ref(), evicted)?.replace('\n', "\r\n");
            Some(format!("# {name}\r\n{lines}"))
        };
        let sections: Vec<_> = wanted.into_iter().filter_map(section).collect();
        Reply::Verbatim(sections.join("\r\n").into())
    }

    async fn evicted_keys(&self, stages: &impl Stage) -> Option<i64> {
        let mut reply = self.ask("evicted", &[], stages).await;
        reply.starts_with(b":").then(|| frame::take_header(&mut reply))
    }

    async fn tables(&self, stages: &impl Stage) -> Option<Tables> {
        let numbers = frame::integers(self.ask("tables", &[], stages).await)?;
        let mut tables = Tables::new();
        for &[index, ref counts @ ..] in numbers.as_chunks::<4>().0 {
            let sums = tables.entry(index).or_default();
            sums.iter_mut().zip(counts).for_each(|(sum, count)| *sum += count);
        }
        Some(tables)
    }

    fn section(
        &self,
        tenant: &Tenant,
        name: &str,
        tables: Option<&Tables>,
        evicted: Option<i64>,
    ) -> Option<String> {
        let activity = &tenant.activity;
        let settings = &tenant.intent.settings;
        let read = |counter: &AtomicU64| counter.load(Ordering::Relaxed);
        Some(match name {
            "Server" => {
                let uptime = self.shared.started.elapsed().as_secs();
                format!(
                    "redis_version:{REDIS_VERSION}\nroost_version:{}\nredis_mode:{}\narch_bits:{}\nrun_id:{:040x}\n\
                     tcp_port:{}\nuptime_in_seconds:{uptime}\nuptime_in_days:{}\n",
                    env!("CARGO_PKG_VERSION"),
                    tenant.mode(),
                    usize::BITS,
                    self.shared.partitions.session.0,
                    host_and_port(&self.shared.me).1,
                    uptime / 86_400,
                )
            }
            "Clients" => {
                let clients = activity.clients.lock();
                let blocked =
                    clients.values().filter(|client| client.profile.lock().is_blocked).count();
                format!(
                    "connected_clients:{}\nblocked_clients:{blocked}\nmaxclients:{}\n",
                    clients.len(),
                    self.shared.max_connections(tenant)
                )
            }
            "Memory" => {
                let bytes: i64 = tables?.values().map(|[_, _, bytes]| bytes).sum();
                let human = bytes as f64 / f64::from(1 << 20);
                format!(
                    "used_memory:{bytes}\nused_memory_human:{human:.2}M\nmaxmemory:{}\nmaxmemory_policy:{}\n",
                    settings.storage_bytes.unwrap_or(0),
                    eviction_policy(settings),
                )
            }
            "Persistence" => {
                "loading:0\nrdb_bgsave_in_progress:0\naof_enabled:1\naof_rewrite_in_progress:0\n"
                    .into()
            }
            "Stats" => format!(
                "total_connections_received:{}\ntotal_commands_processed:{}\n{}",
                read(&activity.connections),
                read(&activity.commands),
                evicted.map_or(String::new(), |count| format!("evicted_keys:{count}\n")),
            ),
            "Replication" => "role:master\nconnected_slaves:0\n".into(),
            "Cluster" => format!("cluster_enabled:{}\n", u8::from(tenant.is_sharded())),
            "Keyspace" => {
                let used = tables?.iter().filter(|(_, [keys, ..])| *keys > 0);
                used.map(|(index, [keys, expiring, _])| {
                    format!("db{index}:keys={keys},expires={expiring},avg_ttl=0\n")
                })
                .collect()
            }
            _ => format!(
                "tenant:{}\npartitions:{}\nquota_ru:{}\nru_charged:{}\nru_charged_thousandths:{}\n\
                 throttled_commands:{}\nbuffered_bytes:{}\nproxy_cache_hits:{}\nproxy_cache_misses:{}\n\
                 proxy_cache_bytes:{}\nfollower_reads:{}\nnode_cache_hits:{}\nnode_cache_misses:{}\n",
                tenant.intent.name,
                tenant.routes.len(),
                settings.quota_ru.unwrap_or(0),
                activity.quota.charged().0 / RequestUnits::ONE.0,
                activity.quota.charged().0,
                read(&activity.throttled),
                activity.buffers.held_bytes(),
                read(&activity.proxy_cache.hits),
                read(&activity.proxy_cache.misses),
                tenant.cache.as_ref().map_or(0, |cache| cache.size_bytes()),
                read(&activity.follower_reads),
                read(&activity.node_cache.hits),
                read(&activity.node_cache.misses),
            ),
        })
    }
}

pub fn slow_log(tenant: &Tenant, subcommand: &str, args: &[Bytes]) -> Answer {
    let mut log = tenant.activity.slow_log.lock();
    let count = match (subcommand, args) {
        ("len", _) => return Ok(Reply::count(log.len())),
        ("reset", _) => {
            log.clear();
            return Ok(Reply::OK);
        }
        (_, []) => Some(10),
        (_, [count]) => integer::parse(count).filter(|&count| count >= -1),
        _ => return Err(SYNTAX_ERROR),
    };
    let count = count.ok_or(Reply::error("ERR count should be greater than or equal to -1"))?;
    Ok(Reply::Array(log.iter().take(count.try_into().unwrap_or(usize::MAX)).cloned().collect()))
}

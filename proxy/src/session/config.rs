//! CONFIG: how Roost behaves, in the names that Redis clients ask by.

use bytes::Bytes;
use roost_proto::cluster::Settings;
use roost_redis::limits::{MAX_REQUEST_BYTES, TABLES};
use roost_redis::table::wrong_arity;
use roost_redis::{Reply, frame, glob};

use super::{Answer, Session, is_word, quoting};
use crate::activity::{SLOW, SLOW_LOG_ENTRIES};
use crate::routing::Tenant;
use crate::stages::Stage;

const NOTIFICATIONS: &str = "notify-keyspace-events";

impl Session {
    pub(super) async fn config(
        &self,
        tenant: &Tenant,
        verb: &str,
        args: &[Bytes],
        stages: &impl Stage,
    ) -> Answer<Bytes> {
        if verb == "set" {
            return Ok(self.ask("set-notifications", &[new_flags(args)?], stages).await);
        }
        let is_wanted = |name: &str| {
            args.iter().any(|pattern| glob::matches(&pattern.to_ascii_lowercase(), name.as_bytes()))
        };
        let settings = &tenant.intent.settings;
        let fixed = [
            ("appendfsync", "always".into()),
            ("appendonly", "yes".into()),
            ("cluster-enabled", if tenant.is_sharded() { "yes" } else { "no" }.into()),
            ("databases", TABLES.to_string()),
            ("maxclients", self.shared.max_connections(tenant).to_string()),
            ("maxmemory", settings.storage_bytes.unwrap_or(0).to_string()),
            ("maxmemory-policy", eviction_policy(settings).into()),
            ("proto-max-bulk-len", MAX_REQUEST_BYTES.to_string()),
            ("save", String::new()),
            ("slowlog-log-slower-than", SLOW.as_micros().to_string()),
            ("slowlog-max-len", SLOW_LOG_ENTRIES.to_string()),
            ("timeout", "0".into()),
        ];
        let wanted = fixed.into_iter().filter(|(name, _)| is_wanted(name));
        let mut pairs: Vec<_> =
            wanted.map(|(name, value)| (Reply::bulk(name), Reply::bulk(value))).collect();
        if is_wanted(NOTIFICATIONS) {
            let mut flags = self.ask("notifications", &[], stages).await;
            if flags.starts_with(b"-") {
                return Ok(flags);
            }
            let length = frame::take_header(&mut flags) as usize;
            pairs.push((Reply::bulk(NOTIFICATIONS), Reply::Bulk(flags.slice(..length))));
        }
        Ok(Reply::Map(pairs).to_bytes(self.protocol))
    }
}

pub fn eviction_policy(settings: &Settings) -> &str {
    settings.eviction.as_deref().unwrap_or("noeviction")
}

fn new_flags(args: &[Bytes]) -> Answer<Bytes> {
    let (pairs, []) = args.as_chunks() else { return Err(Reply::error(wrong_arity("config|set"))) };
    let mut flags = Bytes::new();
    for [name, value] in pairs {
        if !is_word(name, NOTIFICATIONS) {
            let before = "ERR CONFIG SET failed (possibly related to argument '";
            let after = "') - a tenant can set only notify-keyspace-events; see `roost tenant set`";
            return Err(quoting(before, name, after));
        }
        flags = value.clone();
    }
    Ok(flags)
}

//! The admin API's answers, as tables for people.

use roost_api::{
    CheckReport, CredentialStatus, HotKeys, Limit, OperationStatus, SETTINGS, Status, TableStatus,
    TenantScaling, TenantStatus,
};
use serde_json::Value;

use super::cluster_tables::{operations, shortages};
use super::settings;
use crate::terminal::{or_dash, table, word, yes_or_no};
use crate::units::{show_age, show_milliseconds, show_size, show_time};

pub fn status(status: &Status) -> String {
    let roles = [("meta", &status.metas), ("node", &status.nodes), ("proxy", &status.proxies)];
    let members = roles.into_iter().flat_map(|(role, members)| {
        members.iter().map(move |member| {
            let leads = role == "meta" && status.meta_leader.as_ref() == Some(&member.name);
            let role = if leads { "meta (leader)" } else { role };
            [
                member.name.clone(),
                role.into(),
                member.zone.clone(),
                word(member.state),
                member.address.clone(),
                or_dash(Some(&member.release).filter(|release| !release.is_empty())),
                or_dash(member.scrub.and_then(super::cluster_tables::scrub)),
            ]
        })
    });
    let warning = match status.meta_leader {
        Some(_) => "",
        None => {
            "The meta group has no leader. Clients are served, but this may be out of date.\n\n"
        }
    };
    let members =
        table(["MEMBER", "ROLE", "ZONE", "STATE", "ADDRESS", "RELEASE", "SCRUBBED"], members);
    let problems = status.problems.iter().map(|it| format!("\n\n{}: {}.", it.member, it.what));
    let problems: String = problems.collect();
    let format = super::cluster_tables::format(&status.format);
    format!(
        "{warning}{members}{problems}\n\n{format}\n\n{}{}{}",
        tenants(&status.tenants),
        under_way(&status.operations),
        shortages(&status.pools)
    )
}

fn under_way(running: &[OperationStatus]) -> String {
    if running.is_empty() { String::new() } else { format!("\n\n{}", operations(running)) }
}

pub fn tenants(tenants: &[TenantStatus]) -> String {
    let rows = tenants.iter().map(|tenant| {
        let healthy = tenant.partitions.iter().filter(|partition| partition.healthy).count();
        [
            tenant.name.clone(),
            word(tenant.kind),
            tenant.pool.clone(),
            format!("{healthy} of {}", tenant.partitions.len()),
            tenant.keys.to_string(),
            show_size(tenant.bytes),
        ]
    });
    table(["TENANT", "KIND", "POOL", "HEALTHY PARTITIONS", "KEYS", "SIZE"], rows)
}

pub fn tenant(tenant: &TenantStatus) -> String {
    let mut facts = vec![
        ("kind", word(tenant.kind)),
        ("pool", tenant.pool.clone()),
        ("proxies", tenant.endpoints.join(", ")),
        ("TLS", yes_or_no(tenant.tls)),
    ];
    facts.extend(SETTINGS.iter().filter_map(|setting| {
        let text = match settings::current(setting, tenant) {
            Value::Null => "-".into(),
            Value::Bool(is_on) => yes_or_no(is_on),
            value => settings::show(setting, &value),
        };
        Some((setting.label?, text))
    }));
    facts.push(("autoscale", autoscale(&tenant.scaling)));
    let facts = facts.into_iter().map(|(name, value)| [name.into(), value]);
    let partitions = tenant.partitions.iter().map(|partition| {
        [
            partition.id.to_string(),
            format!("{}-{}", partition.slots[0], partition.slots[1]),
            or_dash(partition.leader.as_ref()),
            partition.replicas.join(", "),
            yes_or_no(partition.healthy),
            partition.keys.to_string(),
            show_size(partition.bytes),
        ]
    });
    format!(
        "{}\n\n{}\n\n{}\n\n{}{}",
        table(["TENANT", &tenant.name], facts),
        credentials(&tenant.credentials),
        limits(tenant),
        table(["PARTITION", "SLOTS", "LEADER", "REPLICAS", "HEALTHY", "KEYS", "SIZE"], partitions),
        under_way(&tenant.operations)
    )
}

pub fn credentials(credentials: &[CredentialStatus]) -> String {
    if credentials.is_empty() {
        return "It has no credentials, so no client can log in.".into();
    }
    let rows = credentials.iter().map(|credential| {
        let set = credential.has_password.then(|| show_time(credential.created_ms));
        [
            credential.name.clone(),
            if credential.read_only { "read-only" } else { "read-write" }.into(),
            set.unwrap_or("none; loopback only".into()),
            or_dash(credential.expires_ms.map(show_time)),
        ]
    });
    table(["CREDENTIAL", "RIGHTS", "PASSWORD SET", "EXPIRES"], rows)
}

fn autoscale(scaling: &TenantScaling) -> String {
    let bounds = [
        scaling.min_quota.map(|least| format!("at least {least} RU/s")),
        scaling.max_quota.map(|most| format!("at most {most} RU/s")),
        scaling.min_storage_bytes.map(|least| format!("at least {}", show_size(least))),
        scaling.max_storage_bytes.map(|most| format!("at most {}", show_size(most))),
    ];
    bounds.into_iter().flatten().fold(word(scaling.autoscale), |text, it| format!("{text}, {it}"))
}

fn limits(tenant: &TenantStatus) -> String {
    let TenantStatus { settings, usage, .. } = tenant;
    let rows = [
        (
            Limit::Quota,
            "quota",
            settings.quota.map(|quota| format!("{quota} RU/s")),
            format!("{:.0} RU/s of {:.0} asked for", usage.ru_used, usage.ru_demanded),
        ),
        (
            Limit::PartitionQuota,
            "partition quota",
            settings.quota.map(|_| "3 times its even share".into()),
            "-".into(),
        ),
        (Limit::Storage, "storage", settings.storage_bytes.map(show_size), show_size(tenant.bytes)),
        (
            Limit::Connections,
            "connections",
            settings.max_connections.map(|most| format!("{most} per proxy")),
            format!("{} on the busiest, {} in all", usage.most_connections, usage.connections),
        ),
        (
            Limit::Buffers,
            "buffers",
            Some(format!("{} per member", show_size(settings.max_buffered_bytes))),
            format!("{} on the busiest", show_size(usage.most_buffered_bytes)),
        ),
        (Limit::Overload, "overload", Some("1s in a node's queue".into()), "-".into()),
    ];
    let rows = rows.map(|(limit, name, allowed, used)| {
        let throttled = usage.throttled.iter().find(|throttled| throttled.limit == limit);
        let latest = throttled.map(|throttled| show_age(throttled.latest_ms_ago) + " ago");
        let count = throttled.map_or(0, |throttled| throttled.count);
        [name.into(), or_dash(allowed), used, count.to_string(), or_dash(latest)]
    });
    table(["LIMIT", "ALLOWED", "USED", "REFUSALS", "LATEST"], rows)
}

pub fn hot_keys(keys: &HotKeys) -> String {
    let hot = keys.hot.iter().map(|hot| {
        [format!("\"{}\"", hot.key), hot.table.to_string(), hot.requests_per_second.to_string()]
    });
    let big = keys
        .big
        .iter()
        .map(|big| [format!("\"{}\"", big.key), big.table.to_string(), show_size(big.bytes)]);
    format!(
        "{}\n\n{}",
        table(["HOT KEY", "TABLE", "REQUESTS/S"], hot),
        table(["BIG KEY", "TABLE", "SIZE"], big)
    )
}

pub fn tables(tables: &[TableStatus]) -> String {
    let rows = tables.iter().map(|table| {
        [
            table.index.to_string(),
            or_dash(table.name.as_ref()),
            or_dash(table.default_ttl_ms.map(show_milliseconds)),
        ]
    });
    table(["TABLE", "NAME", "DEFAULT TTL"], rows)
}

pub fn check(report: &CheckReport) -> String {
    let rows = report.partitions.iter().flat_map(|partition| {
        partition.replicas.iter().map(|replica| {
            [
                partition.id.to_string(),
                word(partition.verdict),
                replica.node.clone(),
                or_dash(replica.index),
                or_dash(replica.records),
                or_dash(replica.checksum.as_ref().or(replica.error.as_ref())),
            ]
        })
    });
    table(["PARTITION", "VERDICT", "NODE", "INDEX", "RECORDS", "CHECKSUM"], rows)
}

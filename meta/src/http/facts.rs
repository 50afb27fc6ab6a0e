//! What an admin change has made different, in the names that the API uses.

use std::collections::{BTreeMap, BTreeSet};

use roost_proto::cluster::{Credential, Role, Tenant};
use serde_json::{Value, json};

use crate::edit::{credentials, name_of, settings};
use crate::state::Draft;

type Facts = BTreeMap<String, String>;

pub enum Subject {
    Tenant(String),
    Pool(String),
    Node(String),
    Partition(u64),
}

impl Subject {
    /// For a subject that has come or gone, all that it has or had.
    pub fn differences(&self, before: &Draft, after: &Draft) -> String {
        let mut lines: Vec<_> = match (self.facts(before), self.facts(after)) {
            (Some(old), Some(new)) => {
                let names: BTreeSet<_> = old.keys().chain(new.keys()).collect();
                let line = |name: &String| {
                    let [old, new] = [&old, &new].map(|it| it.get(name).map_or("none", |it| it));
                    (old != new).then(|| format!("{name} {old} -> {new}"))
                };
                names.into_iter().filter_map(line).collect()
            }
            (old, new) => {
                let facts = old.or(new).into_iter().flatten();
                let stated = facts.filter(|(_, value)| value != "false" && value != "off");
                stated.map(|(name, value)| format!("{name} {value}")).collect()
            }
        };
        if let Self::Tenant(name) = self
            && let (Some(old), Some(new)) =
                (before.map.tenant_named(name), after.map.tenant_named(name))
        {
            let is_replaced = |new: &&Credential| {
                let mut old = credentials::in_force(old, before.now_ms);
                old.any(|old| old.name == new.name && old.hash != new.hash)
            };
            let replaced = new.credentials.iter().filter(is_replaced);
            lines.extend(replaced.map(|it| format!("credential {} has a new password", it.name)));
        }
        lines.join("; ")
    }

    fn facts(&self, draft: &Draft) -> Option<Facts> {
        let Draft { map, control, .. } = draft;
        Some(match self {
            Self::Tenant(name) => of_tenant(map.tenant_named(name)?, draft.now_ms),
            Self::Pool(name) => {
                let pool = map.pools.iter().find(|pool| pool.name == *name)?;
                let rebalance = !control.manual_pools.contains(name);
                fields(json!({ "replicas": pool.replicas, "rebalance": rebalance }))
            }
            Self::Node(name) => {
                let node = map.members_in(Role::Node).find(|node| node.name == *name)?;
                fields(
                    json!({ "pool": node.pool, "draining": control.draining.contains(&node.id) }),
                )
            }
            Self::Partition(id) => {
                let (_, partition) = map.partitions().find(|(_, it)| it.id.0 == *id)?;
                let leader = partition.replicas.first().map(|&node| name_of(map, node));
                fields(json!({ "preferred leader": leader }))
            }
        })
    }
}

fn of_tenant(tenant: &Tenant, now_ms: u64) -> Facts {
    let partitions = tenant.partitions.len();
    let mut facts =
        fields(json!({ "pool": tenant.pool, "sharded": tenant.sharded, "partitions": partitions }));
    facts.extend(fields(json!(settings::describe(tenant))));
    facts.extend(fields(json!(settings::describe_scaling(tenant))));
    for table in &tenant.tables {
        let own = fields(json!({ "name": table.name, "default_ttl_ms": table.default_ttl_ms }));
        facts.extend(own.into_iter().map(|it| (format!("table {} {}", table.index, it.0), it.1)));
    }
    for credential in credentials::in_force(tenant, now_ms) {
        let rights = if credential.read_only { "read-only" } else { "read-write" };
        let password = if credential.hash.is_some() { "" } else { " with no password" };
        let seconds = credential.expires_ms.map(|at_ms| (at_ms - now_ms).div_ceil(1000));
        let term = seconds.map_or(String::new(), |seconds| format!(" for {seconds}s"));
        facts.insert(format!("credential {}", credential.name), [rights, password, &term].concat());
    }
    facts
}

/// Those of a JSON object that are not null.
fn fields(object: Value) -> Facts {
    let text = |value: &Value| value.as_str().map_or_else(|| value.to_string(), str::to_owned);
    let stated = object.as_object().into_iter().flatten().filter(|(_, value)| !value.is_null());
    stated.map(|(name, value)| (name.clone(), text(value))).collect()
}

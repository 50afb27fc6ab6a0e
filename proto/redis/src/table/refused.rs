//! Redis commands that make no sense here. Each reason is also the command's error.

use super::Spec;

const REPLICATION: &str = "Partitions replicate and fail over by themselves; see `roost status`.";
const DURABLE: &str = "Every write is on disk before it is acknowledged.";
const LOGINS: &str = "A tenant's passwords are managed with `roost credential`.";
const TOPOLOGY: &str = "The meta group places partitions; see `roost tenant show`.";
const SETTINGS: &str = "Settings are flags of `roost`, and of `roost tenant set`.";
const SHARED: &str =
    "Tenants share the processes, so none may control or inspect them; see `roost status`.";
const TRACKING: &str = "Client-side caching is not supported; use keyspace notifications.";

pub const COMMANDS: &[Spec] = &[
    Spec::refused("acl|deluser", LOGINS),
    Spec::refused("acl|getuser", LOGINS),
    Spec::refused("acl|list", LOGINS),
    Spec::refused("acl|load", LOGINS),
    Spec::refused("acl|save", LOGINS),
    Spec::refused("acl|setuser", LOGINS),
    Spec::refused("acl|users", LOGINS),
    Spec::refused("bgrewriteaof", DURABLE),
    Spec::refused("bgsave", DURABLE),
    Spec::refused("client|caching", TRACKING),
    Spec::refused("client|pause", SHARED),
    Spec::refused(
        "client|reply",
        "A reply says whether its command ran, so it is always sent; pipeline instead.",
    ),
    Spec::refused("client|tracking", TRACKING),
    Spec::refused("client|unpause", SHARED),
    Spec::refused("cluster|addslots", TOPOLOGY),
    Spec::refused("cluster|delslots", TOPOLOGY),
    Spec::refused("cluster|failover", REPLICATION),
    Spec::refused("cluster|forget", TOPOLOGY),
    Spec::refused("cluster|meet", TOPOLOGY),
    Spec::refused("cluster|replicate", REPLICATION),
    Spec::refused("cluster|reset", TOPOLOGY),
    Spec::refused("cluster|setslot", TOPOLOGY),
    Spec::refused(
        "command|docs",
        "Redis's own documentation applies, and `redis-cli` has it built in.",
    ),
    Spec::refused("config|resetstat", "Counters only rise, so that monitoring can rely on them."),
    Spec::refused("config|rewrite", SETTINGS),
    Spec::refused("debug", SHARED),
    Spec::refused("failover", REPLICATION),
    Spec::refused("latency", SHARED),
    Spec::refused(
        "migrate",
        "A tenant may not make the cluster connect elsewhere; use DUMP and RESTORE.",
    ),
    Spec::refused(
        "module",
        "Tenants share the processes, so none may load code into them; use FUNCTION.",
    ),
    Spec::refused("psync", REPLICATION),
    Spec::refused("replconf", REPLICATION),
    Spec::refused("replicaof", REPLICATION),
    Spec::refused("save", DURABLE),
    Spec::refused("shutdown", "Tenants share the processes; an operator stops one with SIGTERM."),
    Spec::refused("slaveof", REPLICATION),
    Spec::refused("sync", REPLICATION),
];

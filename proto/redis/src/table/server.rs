use super::Spec;

const ALREADY_DURABLE: &str =
    "Returns at once: an acknowledged write is already fsynced on a majority.";

pub const COMMANDS: &[Spec] = &[
    Spec::container("acl"),
    Spec::connection("acl|whoami", 2).differs("The user is the tenant."),
    Spec::connection("command", -1),
    Spec::connection("command|count", 2),
    Spec::connection("command|getkeys", -3),
    Spec::connection("command|help", 2),
    Spec::connection("command|info", -2)
        .differs("Gives no tips or key specifications, and only the main flags."),
    Spec::connection("command|list", -2).differs("Filters only by PATTERN."),
    Spec::container("config"),
    Spec::connection("config|get", -3).differs("Has only the parameters that clients look at."),
    Spec::connection("config|set", -4).differs(
        "Sets only `notify-keyspace-events`, durably and for the whole tenant. `keymiss` comes \
         only from commands that never write, and only when they succeed.",
    ),
    Spec::connection("info", -1).differs(
        "Describes the tenant. Memory is the size of its data; clients and statistics are those of \
         the same proxy. `INFO roost` adds request units.",
    ),
    Spec::connection("lastsave", 1).differs("Is always now."),
    Spec::connection("monitor", 1).differs(
        "Shows only the tenant's own commands on the same proxy, and cuts each line at 4 KiB. A \
         tenant may have 16 monitors on a proxy.",
    ),
    Spec::connection("role", 1),
    Spec::container("slowlog"),
    Spec::connection("slowlog|get", -2).differs(
        "Shows the tenant's own pipelines on the same proxy that took over 10 ms, replication \
         included, each under its first command.",
    ),
    Spec::connection("slowlog|len", 2),
    Spec::connection("slowlog|reset", 2),
    Spec::connection("time", 1),
    Spec::connection("wait", 3).differs(ALREADY_DURABLE),
    Spec::connection("waitaof", 4).differs(ALREADY_DURABLE),
];

const ONE_PROXY: &str = "For sharded tenants. Names the proxy that was asked as the owner of every \
    slot: any proxy serves any key, a dead one is never named, and a client that sends SCAN or \
    DBSIZE to every node counts nothing twice. With `--proxy-groups`, names one proxy of each \
    group; see [caches.md](caches.md).";

pub const CLUSTER: &[Spec] = &[
    Spec::connection("asking", 1),
    Spec::container("cluster"),
    Spec::connection("cluster|info", 2),
    Spec::connection("cluster|keyslot", 3),
    Spec::connection("cluster|myid", 2),
    Spec::connection("cluster|nodes", 2).differs(ONE_PROXY),
    Spec::connection("cluster|shards", 2).differs(ONE_PROXY),
    Spec::connection("cluster|slots", 2).differs(ONE_PROXY),
    Spec::connection("readonly", 1),
    Spec::connection("readwrite", 1),
];

use super::Spec;

const DELIVERY: &str = "A message goes through the log, so it outlives a failover. A subscriber \
    gets every message or is disconnected: when it has 32 MiB unread, or when its proxy is 30 s or \
    64 MiB behind a partition. A subscription that cannot reach a partition gets `TRYAGAIN`, and its \
    connection is closed.";
const COUNTS: &str = "Counts lag for a moment after a failover, and for 10 s after a proxy dies.";

pub const COMMANDS: &[Spec] = &[
    Spec::connection("psubscribe", -2).differs(DELIVERY),
    Spec::write("publish", 3).keyless().differs(COUNTS),
    Spec::container("pubsub"),
    Spec::read("pubsub|channels", -2).keyless().differs(COUNTS),
    Spec::read("pubsub|help", 2).keyless(),
    Spec::read("pubsub|numpat", 2).keyless().differs(COUNTS),
    Spec::read("pubsub|numsub", -2).keyless().differs(COUNTS),
    Spec::read("pubsub|shardchannels", -2).keyless().differs(COUNTS),
    Spec::read("pubsub|shardnumsub", -2).keyless().differs(COUNTS),
    Spec::connection("punsubscribe", -1),
    Spec::write("spublish", 3).differs(COUNTS),
    Spec::connection("ssubscribe", -2).key_range(1, -1, 1).differs(DELIVERY),
    Spec::connection("subscribe", -2).differs(DELIVERY),
    Spec::connection("sunsubscribe", -1).key_range(1, -1, 1),
    Spec::connection("unsubscribe", -1),
];

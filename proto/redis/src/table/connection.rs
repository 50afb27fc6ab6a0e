use super::Spec;

const ON_THIS_PROXY: &str = "Sees only the tenant's own clients on the same proxy.";
const NO_EFFECT: &str = "Accepted, and changes nothing: Roost evicts no clients, \
    and every use of a key counts against its eviction.";

pub const COMMANDS: &[Spec] = &[
    Spec::connection("auth", -2).differs(
        "The user is a tenant. A client that can send only a password sends `TENANT:PASSWORD`.",
    ),
    Spec::container("client"),
    Spec::connection("client|getname", 2),
    Spec::connection("client|help", 2),
    Spec::connection("client|id", 2),
    Spec::connection("client|info", 2),
    Spec::connection("client|kill", -3).differs(ON_THIS_PROXY),
    Spec::connection("client|list", -2).differs(ON_THIS_PROXY),
    Spec::connection("client|no-evict", 3).differs(NO_EFFECT),
    Spec::connection("client|no-touch", 3).differs(NO_EFFECT),
    Spec::connection("client|setinfo", 4),
    Spec::connection("client|setname", 3),
    Spec::connection("client|unblock", -3).differs(ON_THIS_PROXY),
    Spec::connection("echo", 2),
    Spec::connection("hello", -1),
    Spec::connection("ping", -1),
    Spec::connection("quit", -1),
    Spec::connection("reset", 1),
    Spec::connection("select", 2)
        .differs("Also takes a table's name. Sharded tenants have all 16 tables too."),
];

pub const TRANSACTIONS: &[Spec] = &[
    Spec::connection("discard", 1),
    // Any arity, because a wrong one has an error of its own and ends the transaction.
    Spec::connection("exec", -1).differs(
        "The limits on one command hold for the whole transaction. In a sharded tenant, all keys, \
         watched ones too, share a slot; a command that runs on every partition is atomic with the \
         rest only on the partition of those keys.",
    ),
    Spec::connection("multi", 1).differs(
        "AUTH, HELLO, MONITOR and subscribing are refused inside, as is SCAN in a sharded tenant. \
         Commands that the proxy answers run just after the others.",
    ),
    Spec::connection("unwatch", 1),
    Spec::connection("watch", -2).key_range(1, -1, 1).differs(
        "A transaction also aborts after a failover, after a flush or swap of the key's table, and \
         once 16 MiB of newer watches have pushed it out. No change is ever missed.",
    ),
];

use super::{Merge, Spec, Spread};

const COPIES_IN_ONE_WRITE: &str =
    "Refuses a value that is larger than one command may write, as the copy is one log entry.";

const FLUSHES_AT_ONCE: &str =
    "SYNC and ASYNC do the same: the keys are gone at once, and their space comes back later.";

pub const COMMANDS: &[Spec] = &[
    Spec::write("copy", -3).adding().key_range(1, 2, 1).differs(COPIES_IN_ONE_WRITE),
    Spec::read("dbsize", 1).everywhere(Merge::Sum),
    summed(Spec::write("del", -2)),
    Spec::read("dump", 2).differs(
        "Neither compresses nor packs, so the bytes differ from Redis's. Redis 7.2 and later, and \
         Valkey, restore them.",
    ),
    summed(Spec::read("exists", -2).cacheable()),
    Spec::write("expire", -3),
    Spec::write("expireat", -3),
    Spec::read("expiretime", 2),
    Spec::write("flushall", -1).everywhere(Merge::AllOk).differs(FLUSHES_AT_ONCE),
    Spec::write("flushdb", -1).everywhere(Merge::AllOk).differs(FLUSHES_AT_ONCE),
    Spec::read("keys", 2).everywhere(Merge::Concatenate),
    Spec::container("memory")
        .differs("Has only USAGE and HELP. The rest describe a process, which tenants share."),
    Spec::read("memory|help", 2).keyless(),
    subcommand("memory|usage", -3).differs(
        "Gives the exact bytes that the key counts against the storage quota, so SAMPLES has no \
         effect.",
    ),
    Spec::write("move", 3).differs(COPIES_IN_ONE_WRITE),
    Spec::container("object"),
    subcommand("object|encoding", 3).differs(
        "Gives Redis's name for the nearest of Roost's own encodings, whose size limits differ. \
         `int`, `embstr` and `intset` depend only on the contents, not on how they came about.",
    ),
    subcommand("object|freq", 3).differs("Always fails, even for a tenant that evicts by LFU."),
    Spec::read("object|help", 2).keyless(),
    subcommand("object|idletime", 3)
        .differs("Always 0: only eviction knows when a key was last used."),
    subcommand("object|refcount", 3).differs("Always 1: keys never share a value."),
    Spec::write("persist", 2),
    Spec::write("pexpire", -3),
    Spec::write("pexpireat", -3),
    Spec::read("pexpiretime", 2),
    Spec::read("pttl", 2),
    Spec::read("randomkey", 1).everywhere(Merge::AnyOne).differs(
        "Takes the key after a random position, to avoid a scan, so some keys come up more often.",
    ),
    Spec::write("rename", 3).key_range(1, 2, 1),
    Spec::write("renamenx", 3).key_range(1, 2, 1),
    Spec::write("restore", -4).adding().differs(
        "Takes payloads of Redis up to 8.8 and Valkey up to 9.1, and always checks them in full. \
         Refuses module types, arrays, hash field TTLs, stream state from XNACK or IDMP, a TTL \
         that overflows, and a value that is larger than one command may write. IDLETIME and FREQ \
         have no effect. A stream's nodes are filled anew, which moves where `~` trims.",
    ),
    Spec::read("scan", -2).keyless().spread(Spread::ByCursor),
    Spec::write("swapdb", 3)
        .keyless()
        .spread(Spread::Refused("ERR SWAPDB is not allowed in cluster mode")),
    summed(Spec::read("touch", -2)),
    Spec::read("ttl", 2),
    Spec::read("type", 2).cacheable(),
    summed(Spec::write("unlink", -2)),
];

/// Takes any number of keys and counts some of them.
const fn summed(spec: Spec) -> Spec {
    spec.key_range(1, -1, 1).spread(Spread::ByKey(Merge::Sum))
}

/// Reads the key that follows its name.
const fn subcommand(name: &'static str, arity: i16) -> Spec {
    Spec::read(name, arity).key_range(2, 2, 1)
}

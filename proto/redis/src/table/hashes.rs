use super::Spec;

const ORDER: &str = "Fields keep their order of insertion while the hash fits in 1 KiB and 128 \
    fields. Beyond that, HDEL moves the last field into the gap, so that it writes little.";

pub(super) const SCAN_REPEATS: &str = "The cursor is a position in an array without gaps, so no \
    page is slowed by deletions. Removing a member that the scan has not reached may make it \
    return another one twice; Redis allows repeats, but gives fewer.";

pub const COMMANDS: &[Spec] = &[
    Spec::write("hdel", -3),
    Spec::read("hexists", 3),
    Spec::read("hget", 3),
    Spec::read("hgetall", 2).differs(ORDER),
    Spec::write("hincrby", 4),
    Spec::write("hincrbyfloat", 4),
    Spec::read("hkeys", 2).differs(ORDER),
    Spec::read("hlen", 2),
    Spec::read("hmget", -3),
    Spec::write("hmset", -4),
    Spec::read("hrandfield", -2),
    Spec::read("hscan", -3).differs(SCAN_REPEATS),
    Spec::write("hset", -4),
    Spec::write("hsetnx", 4),
    Spec::read("hstrlen", 3),
    Spec::read("hvals", 2).differs(ORDER),
];

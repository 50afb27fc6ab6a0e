use super::Spec;

const ORDER: &str = "Fields keep their order of insertion while the hash fits in 1 KiB and 128 \
    fields. Beyond that, HDEL moves the last field into the gap, so that it writes little.";

pub(super) const SCAN_REPEATS: &str = "The cursor is a position in an array without gaps, so no \
    page is slowed by deletions. Removing a member that the scan has not reached may make it \
    return another one twice; Redis allows repeats, but gives fewer.";

pub const COMMANDS: &[Spec] = &[
    Spec::write("hdel", -3),
    Spec::read("hexists", 3).cacheable(),
    Spec::read("hget", 3).cacheable(),
    Spec::read("hgetall", 2).cacheable().differs(ORDER),
    Spec::write("hincrby", 4).adding(),
    Spec::write("hincrbyfloat", 4).adding(),
    Spec::read("hkeys", 2).cacheable().differs(ORDER),
    Spec::read("hlen", 2).cacheable(),
    Spec::read("hmget", -3).cacheable(),
    Spec::write("hmset", -4).adding(),
    Spec::read("hrandfield", -2),
    Spec::read("hscan", -3).differs(SCAN_REPEATS),
    Spec::write("hset", -4).adding(),
    Spec::write("hsetnx", 4).adding(),
    Spec::read("hstrlen", 3).cacheable(),
    Spec::read("hvals", 2).cacheable().differs(ORDER),
];

use super::Spec;
use super::hashes::SCAN_REPEATS;

pub const COMMANDS: &[Spec] = &[
    Spec::write("sadd", -3).adding(),
    Spec::read("scard", 2).cacheable(),
    Spec::read("sdiff", -2).cacheable().key_range(1, -1, 1),
    Spec::write("sdiffstore", -3).adding().key_range(1, -1, 1),
    Spec::read("sinter", -2).cacheable().key_range(1, -1, 1),
    Spec::read("sintercard", -3).cacheable().counted_keys(1),
    Spec::write("sinterstore", -3).adding().key_range(1, -1, 1),
    Spec::read("sismember", 3).cacheable(),
    Spec::read("smembers", 2).cacheable().differs(
        "Up to 512 integers list in numeric order, as in Redis. Other sets list in an order of \
         Roost's own, which Redis leaves unspecified.",
    ),
    Spec::read("smismember", -3).cacheable(),
    Spec::write("smove", 4).key_range(1, 2, 1),
    Spec::write("spop", -2),
    Spec::read("srandmember", -2),
    Spec::write("srem", -3),
    Spec::read("sscan", -3).differs(SCAN_REPEATS),
    Spec::read("sunion", -2).cacheable().key_range(1, -1, 1),
    Spec::write("sunionstore", -3).adding().key_range(1, -1, 1),
];

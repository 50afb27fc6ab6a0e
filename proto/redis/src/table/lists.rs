use super::Spec;

pub const COMMANDS: &[Spec] = &[
    Spec::write("blmove", 6).adding().key_range(1, 2, 1).blocking(),
    Spec::write("blmpop", -5).counted_keys(2).blocking(),
    Spec::write("blpop", -3).key_range(1, -2, 1).blocking(),
    Spec::write("brpop", -3).key_range(1, -2, 1).blocking(),
    Spec::write("brpoplpush", 4).adding().key_range(1, 2, 1).blocking(),
    Spec::read("lindex", 3).cacheable(),
    Spec::write("linsert", 5).adding(),
    Spec::read("llen", 2).cacheable(),
    Spec::write("lmove", 5).adding().key_range(1, 2, 1),
    Spec::write("lmpop", -4).counted_keys(1),
    Spec::write("lpop", -2),
    Spec::read("lpos", -3).cacheable(),
    Spec::write("lpush", -3).adding(),
    Spec::write("lpushx", -3).adding(),
    Spec::read("lrange", 4).cacheable(),
    Spec::write("lrem", 4),
    Spec::write("lset", 4).adding().differs(
        "An index beyond 32 bits is out of range. Redis 7.2 cuts it to 32 bits, and so may \
         overwrite another element.",
    ),
    Spec::write("ltrim", 4),
    Spec::write("rpop", -2),
    Spec::write("rpoplpush", 3).adding().key_range(1, 2, 1),
    Spec::write("rpush", -3).adding(),
    Spec::write("rpushx", -3).adding(),
];

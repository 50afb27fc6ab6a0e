use super::{Keys, Spec};

pub const COMMANDS: &[Spec] = &[
    Spec::write("blmove", 6).key_range(1, 2, 1).blocking(),
    Spec::write("blmpop", -5).keys(Keys::Counted { count_at: 2, destination: false }).blocking(),
    Spec::write("blpop", -3).key_range(1, -2, 1).blocking(),
    Spec::write("brpop", -3).key_range(1, -2, 1).blocking(),
    Spec::write("brpoplpush", 4).key_range(1, 2, 1).blocking(),
    Spec::read("lindex", 3),
    Spec::write("linsert", 5),
    Spec::read("llen", 2),
    Spec::write("lmove", 5).key_range(1, 2, 1),
    Spec::write("lmpop", -4).keys(Keys::Counted { count_at: 1, destination: false }),
    Spec::write("lpop", -2),
    Spec::read("lpos", -3),
    Spec::write("lpush", -3),
    Spec::write("lpushx", -3),
    Spec::read("lrange", 4),
    Spec::write("lrem", 4),
    Spec::write("lset", 4).differs(
        "An index beyond 32 bits is out of range. Redis 7.2 cuts it to 32 bits, and so may \
         overwrite another element.",
    ),
    Spec::write("ltrim", 4),
    Spec::write("rpop", -2),
    Spec::write("rpoplpush", 3).key_range(1, 2, 1),
    Spec::write("rpush", -3),
    Spec::write("rpushx", -3),
];

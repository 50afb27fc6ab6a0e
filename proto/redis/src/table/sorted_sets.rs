use super::{Keys, Spec};
const DESTINATION_AND_SOURCES: Keys = Keys::Counted { count_at: 2, destination: true };

pub const COMMANDS: &[Spec] = &[
    Spec::write("bzmpop", -5).counted_keys(2).blocking(),
    Spec::write("bzpopmax", -3).key_range(1, -2, 1).blocking(),
    Spec::write("bzpopmin", -3).key_range(1, -2, 1).blocking(),
    Spec::write("zadd", -4).adding().differs(
        "A score of -0 is always stored as 0, by every command. Redis does so in small sorted \
         sets but keeps the sign in large ones; the two zeros sort and compare as equal in both.",
    ),
    Spec::read("zcard", 2).cacheable(),
    Spec::read("zcount", 4).cacheable(),
    Spec::read("zdiff", -3).cacheable().counted_keys(1),
    Spec::write("zdiffstore", -4).adding().keys(DESTINATION_AND_SOURCES),
    Spec::write("zincrby", 4).adding(),
    Spec::read("zinter", -3).cacheable().counted_keys(1),
    Spec::read("zintercard", -3).cacheable().counted_keys(1),
    Spec::write("zinterstore", -4).adding().keys(DESTINATION_AND_SOURCES),
    Spec::read("zlexcount", 4).cacheable(),
    Spec::write("zmpop", -4).counted_keys(1),
    Spec::read("zmscore", -3).cacheable(),
    Spec::write("zpopmax", -2),
    Spec::write("zpopmin", -2),
    Spec::read("zrandmember", -2),
    Spec::read("zrange", -4).cacheable(),
    Spec::read("zrangebylex", -4).cacheable().differs(
        "Where scores differ and members are out of order, Redis leaves every range by member \
         unspecified. Roost gives its answer for small sets, but not for large ones, where it is \
         random.",
    ),
    Spec::read("zrangebyscore", -4).cacheable(),
    Spec::write("zrangestore", -5).adding().key_range(1, 2, 1),
    Spec::read("zrank", -3).cacheable(),
    Spec::write("zrem", -3),
    Spec::write("zremrangebylex", 4),
    Spec::write("zremrangebyrank", 4),
    Spec::write("zremrangebyscore", 4),
    Spec::read("zrevrange", -4).cacheable(),
    Spec::read("zrevrangebylex", -4).cacheable(),
    Spec::read("zrevrangebyscore", -4).cacheable(),
    Spec::read("zrevrank", -3).cacheable(),
    Spec::read("zscan", -3).differs(
        "Scores always print as ZSCORE prints them. Redis 7.2 prints those of a large sorted set \
         with 17 digits here; both read back as the same number.",
    ),
    Spec::read("zscore", 3).cacheable(),
    Spec::read("zunion", -3).cacheable().counted_keys(1),
    Spec::write("zunionstore", -4).adding().keys(DESTINATION_AND_SOURCES),
];

use super::{Merge, Spec, Spread};

pub const COMMANDS: &[Spec] = &[
    Spec::write("append", 3).adding(),
    Spec::write("decr", 2).adding(),
    Spec::write("decrby", 3).adding(),
    Spec::read("get", 2).cacheable(),
    Spec::write("getdel", 2),
    Spec::write("getex", -2),
    Spec::read("getrange", 4).cacheable(),
    Spec::write("getset", 3).adding(),
    Spec::write("incr", 2).adding(),
    Spec::write("incrby", 3).adding(),
    Spec::write("incrbyfloat", 3).adding(),
    Spec::read("lcs", -3).cacheable().key_range(1, 2, 1).differs(
        "Besides Redis's limit on the product of the lengths, each string may be 1 MiB at most, \
         so that one call cannot hold up its partition.",
    ),
    Spec::read("mget", -2).cacheable().key_range(1, -1, 1).spread(Spread::ByKey(Merge::PerKey)),
    Spec::write("mset", -3).adding().key_range(1, -1, 2).spread(Spread::ByKey(Merge::AllOk)),
    Spec::write("msetnx", -3).adding().key_range(1, -1, 2),
    Spec::write("psetex", 4).adding(),
    Spec::write("set", -3).adding(),
    Spec::write("setex", 4).adding(),
    Spec::write("setnx", 3).adding(),
    Spec::write("setrange", 4).adding(),
    Spec::read("strlen", 2).cacheable(),
    Spec::read("substr", 4).cacheable(),
];

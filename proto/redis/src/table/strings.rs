use super::{Merge, Spec, Spread};

pub const COMMANDS: &[Spec] = &[
    Spec::write("append", 3),
    Spec::write("decr", 2),
    Spec::write("decrby", 3),
    Spec::read("get", 2),
    Spec::write("getdel", 2),
    Spec::write("getex", -2),
    Spec::read("getrange", 4),
    Spec::write("getset", 3),
    Spec::write("incr", 2),
    Spec::write("incrby", 3),
    Spec::write("incrbyfloat", 3),
    Spec::read("lcs", -3).key_range(1, 2, 1).differs(
        "Besides Redis's limit on the product of the lengths, each string may be 1 MiB at most, \
         so that one call cannot hold up its partition.",
    ),
    Spec::read("mget", -2).key_range(1, -1, 1).spread(Spread::ByKey(Merge::PerKey)),
    Spec::write("mset", -3).key_range(1, -1, 2).spread(Spread::ByKey(Merge::AllOk)),
    Spec::write("msetnx", -3).key_range(1, -1, 2),
    Spec::write("psetex", 4),
    Spec::write("set", -3),
    Spec::write("setex", 4),
    Spec::write("setnx", 3),
    Spec::write("setrange", 4),
    Spec::read("strlen", 2),
    Spec::read("substr", 4),
];

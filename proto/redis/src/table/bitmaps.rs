use super::Spec;

pub const COMMANDS: &[Spec] = &[
    Spec::read("bitcount", -2).cacheable(),
    Spec::write("bitfield", -2).adding().differs(
        "Where Redis's arithmetic overflows, Roost's does not: a SET near -2^63 saturates \
         downwards, and a `#` offset past 2^63 bits is refused. No write may end past the limit on values.",
    ),
    Spec::read("bitfield_ro", -2).cacheable(),
    Spec::write("bitop", -4).adding().key_range(2, -1, 1),
    Spec::read("bitpos", -3).cacheable(),
    Spec::read("getbit", 3).cacheable(),
    Spec::write("setbit", 4).adding(),
];

use super::Spec;

pub const COMMANDS: &[Spec] = &[
    Spec::write("pfadd", -2).adding().differs(
        "On a corrupt value it fails whole, where Redis keeps the elements added so far. A sparse \
         value that is over 1 MiB, or that ends in half a run, counts as corrupt.",
    ),
    Spec::write("pfcount", -2).key_range(1, -1, 1).differs(
        "Counts as a write, because it stores the count in the value's header, as Redis does.",
    ),
    Spec::write("pfmerge", -2).adding().key_range(1, -1, 1),
];

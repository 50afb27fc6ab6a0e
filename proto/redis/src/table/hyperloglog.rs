use super::Spec;

pub const COMMANDS: &[Spec] = &[
    Spec::write("pfadd", -2).differs(
        "If it finds the value corrupt it changes nothing; Redis keeps the elements added so far.",
    ),
    Spec::write("pfcount", -2).key_range(1, -1, 1).differs(
        "Counts as a write, because it stores the count in the value's header, as Redis does.",
    ),
    Spec::write("pfmerge", -2).key_range(1, -1, 1),
];

//! What proxies send to partitions on a client's behalf. Clients and scripts cannot send these,
//! except that `roost import` sends the last two as a client.

use super::{Merge, Spec, Spread};

pub const COMMANDS: &[Spec] = &[
    Spec::container("roost"),
    Spec::write("roost|exec", -3).keyless(),
    Spec::read("roost|notifications", 2).keyless(),
    Spec::write("roost|set-notifications", 3).everywhere(Merge::AllOk),
    Spec::read("roost|watch", -3).key_range(2, -1, 1),
    Spec::read("roost|evicted", 2).everywhere(Merge::Sum),
    Spec::read("roost|tables", 2).everywhere(Merge::Concatenate),
    Spec::write("roost.import", -3).key_range(1, -1, 2).spread(Spread::ByKey(Merge::Concatenate)),
    Spec::write("roost.importall", 2).everywhere(Merge::Concatenate),
];

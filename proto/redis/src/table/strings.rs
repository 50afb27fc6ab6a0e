use super::Spec;

pub const COMMANDS: &[Spec] = &[Spec::read("get", 2), Spec::write("getset", 3)];

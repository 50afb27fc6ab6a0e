use super::Spec;

pub const COMMANDS: &[Spec] = &[
    Spec::connection("auth", -2).differs(
        "The user is a tenant. A client that can send only a password sends `TENANT:PASSWORD`.",
    ),
    Spec::container("client"),
    Spec::connection("client|getname", 2),
    Spec::connection("client|id", 2),
    Spec::connection("client|setinfo", 4),
    Spec::connection("client|setname", 3),
    Spec::connection("echo", 2),
    Spec::connection("hello", -1),
    Spec::connection("ping", -1),
    Spec::connection("quit", -1),
    Spec::connection("reset", 1),
    Spec::connection("select", 2)
        .differs("Also takes a table's name. Sharded tenants have all 16 tables too."),
];

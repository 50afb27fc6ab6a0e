//! What a read-only credential may do. A command that is not known to be harmless is refused.

use roost_redis::Reply;
use roost_redis::table::{Access, Command};

use super::Session;

/// Of the commands that the proxy answers, those that change nothing beyond their own connection.
const HARMLESS: &[&str] = &[
    "acl|whoami",
    "asking",
    "auth",
    "client|getname",
    "client|help",
    "client|id",
    "client|info",
    "client|list",
    "client|no-evict",
    "client|no-touch",
    "client|setinfo",
    "client|setname",
    "cluster|info",
    "cluster|keyslot",
    "cluster|myid",
    "cluster|nodes",
    "cluster|shards",
    "cluster|slots",
    "command",
    "command|count",
    "command|getkeys",
    "command|help",
    "command|info",
    "command|list",
    "config|get",
    "discard",
    "echo",
    "exec",
    "hello",
    "info",
    "lastsave",
    "multi",
    "ping",
    "psubscribe",
    "punsubscribe",
    "quit",
    "readonly",
    "readwrite",
    "reset",
    "role",
    "select",
    "slowlog|get",
    "slowlog|len",
    "ssubscribe",
    "subscribe",
    "sunsubscribe",
    "time",
    "unsubscribe",
    "unwatch",
    "wait",
    "waitaof",
    "watch",
];

fn is_harmless(command: &Command) -> bool {
    match command.spec.access {
        // A script that is sent as a read cannot call a write.
        Access::Read => true,
        Access::Connection => HARMLESS.contains(&command.spec.name),
        // For one key it stores the count, which may give that key the table's default TTL.
        _ => command.spec.name == "pfcount" && command.args.len() > 2,
    }
}

impl Session {
    pub(super) fn forbids(&self, command: &Command) -> bool {
        self.credential.as_ref().is_some_and(|it| it.is_read_only) && !is_harmless(command)
    }

    pub(super) fn refuse(&mut self, command: &Command) -> Reply {
        self.abort_transaction();
        let user = self.login.as_ref().map_or("", |tenant| &tenant.intent.name);
        let name = command.spec.name;
        Reply::error(format!("NOPERM User {user} has no permissions to run the '{name}' command"))
    }
}

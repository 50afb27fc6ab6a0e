//! Bounds on what one client request can cost. `docs/limits.md` lists them for users.

/// Tables (numbered databases) per tenant.
pub const TABLES: u8 = 16;

/// All the arguments of one command together. A command travels in one message.
pub const MAX_REQUEST_BYTES: usize = 128 << 20;

pub const MAX_ARGUMENTS: usize = 4 << 20;

/// An inline command, or the line that announces a length.
pub const MAX_LINE_BYTES: usize = 64 << 10;

pub const MAX_KEY_BYTES: usize = 1 << 20;

/// The most that `--max-value-size` can be: the longest string in Redis.
pub const MAX_STRING_BYTES: usize = 512 << 20;

/// The keys that one connection watches.
pub const MAX_WATCHED_BYTES: usize = 8 << 20;

/// Many clients send a whole pipeline before they read, so replies must be able to pile up. Past
/// this, the client's commands wait until it reads.
pub const MAX_UNSENT_BYTES: usize = 64 << 20;

/// A blocked client is read from so that its leaving is noticed. It may send this much meanwhile.
pub const MAX_BLOCKED_INPUT_BYTES: usize = 64 << 20;

/// A command that waits, which its proxy and its leader both keep meanwhile.
pub const MAX_BLOCKED_COMMAND_BYTES: usize = 4 << 20;

/// The replies that the proxy itself gives within one transaction.
pub const MAX_LOCAL_REPLY_BYTES: usize = 16 << 20;

/// The channels and patterns of one connection.
pub const MAX_SUBSCRIBED_BYTES: usize = 32 << 20;

/// The channels and patterns of one tenant on one proxy, which go to a leader in one message.
pub const MAX_TENANT_SUBSCRIBED_BYTES: usize = 256 << 20;

/// Bounds the matching of names and patterns, which runs on the async runtime.
pub const MAX_QUERY_BYTES: usize = 32 << 10;

/// Before it logs in, a client may send only what AUTH and HELLO need.
pub const MAX_UNAUTHENTICATED_ARGUMENTS: usize = 10;

/// For a client that has not logged in: an argument, a line, and the replies that it has not read.
pub const MAX_UNAUTHENTICATED_BYTES: usize = 16 << 10;

/// Counted from when a client connects, so it includes the TLS handshake.
pub const MAX_LOGIN_SECONDS: u64 = 30;

/// What one command may read, and also the size of its reply. It leaves room for the longest string.
pub const MAX_READ_BYTES: usize = 576 << 20;

pub const READS_TOO_MUCH: &str = "ERR the command would read or return too much at once; nothing was \
    changed. Ask for a smaller range, or scan";

/// What one command may write and publish, together. It all travels in one log entry.
pub const MAX_WRITE_BYTES: usize = 256 << 20;

/// The elements that one command may visit. A hundred take about 15 µs.
pub const MAX_ELEMENTS: u64 = 100_000_000;

/// The CPU time of one command. Stops what the count of elements misses, such as stepping over
/// deleted records.
pub const MAX_COMMAND_SECONDS: u64 = 30;

/// The same on the wall clock, so with the time that it waits for a disk or for a core. Other
/// tenants add to that, so this is far above the limits on CPU time.
pub const MAX_COMMAND_WALL_SECONDS: u64 = 300;

/// The CPU time of the scripts and functions of one command or transaction, together. Their
/// partition serves nothing else meanwhile.
pub const MAX_SCRIPT_SECONDS: u64 = 5;

/// A script's Lua heap, uncollected garbage included. Its reply may be as large again.
pub const MAX_SCRIPT_MEMORY_BYTES: usize = 256 << 20;

/// Tables within tables, in a script's reply, JSON or MessagePack. Each level takes native stack.
pub const MAX_SCRIPT_NESTING: usize = 200;

/// The source of one script or function library.
pub const MAX_SCRIPT_BYTES: usize = 4 << 20;

/// Scripts that only EVAL stored. The oldest are evicted.
pub const MAX_EVALUATED_SCRIPTS_BYTES: usize = 8 << 20;

/// Scripts that SCRIPT LOAD stored.
pub const MAX_LOADED_SCRIPTS_BYTES: usize = 16 << 20;

pub const MAX_LIBRARIES_BYTES: usize = 16 << 20;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_page_in_the_docs_gives_these_numbers() {
        let page = include_str!("../../../docs/limits.md").replace(',', "");
        let size = |bytes: usize| match bytes >> 20 {
            0 => format!("{} KiB", bytes >> 10),
            mebibytes => format!("{mebibytes} MiB"),
        };
        let seconds = |seconds: u64| format!("{seconds} s");
        for (beginning, value) in [
            ("Key |", size(MAX_KEY_BYTES)),
            ("Tables", TABLES.to_string()),
            ("Source of one script", size(MAX_SCRIPT_BYTES)),
            ("Scripts stored by `SCRIPT LOAD`", size(MAX_LOADED_SCRIPTS_BYTES)),
            ("Scripts stored by `EVAL`", size(MAX_EVALUATED_SCRIPTS_BYTES)),
            ("Function libraries", size(MAX_LIBRARIES_BYTES)),
            ("Arguments of one command", MAX_ARGUMENTS.to_string()),
            ("Size of those arguments", size(MAX_REQUEST_BYTES)),
            ("Inline command", size(MAX_LINE_BYTES)),
            ("Arguments in a transaction", MAX_ARGUMENTS.to_string()),
            ("Size of a transaction", size(MAX_REQUEST_BYTES)),
            ("Keys that a connection watches", size(MAX_WATCHED_BYTES)),
            ("Channels and patterns", size(MAX_SUBSCRIBED_BYTES)),
            ("Subscriptions of one tenant on one proxy", size(MAX_TENANT_SUBSCRIBED_BYTES)),
            ("Replies to connection", size(MAX_LOCAL_REPLY_BYTES)),
            ("Size of a command that blocks", size(MAX_BLOCKED_COMMAND_BYTES)),
            ("Arguments of `CLIENT`", size(MAX_QUERY_BYTES)),
            ("Reply", size(MAX_READ_BYTES)),
            ("Data that one command writes", size(MAX_WRITE_BYTES)),
            ("Elements", MAX_ELEMENTS.to_string()),
            ("CPU time of one command", seconds(MAX_COMMAND_SECONDS)),
            ("Elapsed time of one command", seconds(MAX_COMMAND_WALL_SECONDS)),
            ("CPU time of a script", seconds(MAX_SCRIPT_SECONDS)),
            ("Memory of a script", size(MAX_SCRIPT_MEMORY_BYTES)),
            ("Nesting", MAX_SCRIPT_NESTING.to_string()),
            ("Replies that a client", size(MAX_UNSENT_BYTES)),
            ("Input from a client", size(MAX_BLOCKED_INPUT_BYTES)),
            ("Arguments of a command before", MAX_UNAUTHENTICATED_ARGUMENTS.to_string()),
            ("An argument", size(MAX_UNAUTHENTICATED_BYTES)),
            ("Time to log in", seconds(MAX_LOGIN_SECONDS)),
        ] {
            let row = page.lines().find(|line| line.starts_with(&format!("| {beginning}")));
            let stated = row.and_then(|row| row.split('|').nth(2)).map(str::trim);
            assert_eq!(stated, Some(&*value), "docs/limits.md: {beginning}");
        }
        assert!(page.contains(&format!(" to {}. Give all", size(MAX_STRING_BYTES))));
    }
}

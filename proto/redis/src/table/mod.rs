//! The command table: the one source of names, arities and key positions.

mod bitmaps;
mod connection;
mod geo;
mod hashes;
mod hyperloglog;
mod internal;
mod keys;
mod lists;
mod pubsub;
mod refused;
mod scripts;
mod server;
mod sets;
mod sort;
mod sorted_sets;
mod spec;
mod streams;
mod strings;

use std::sync::LazyLock;

use bytes::Bytes;
use foldhash::HashMap;
pub use spec::{Access, Keys, Merge, Spec, Spread};

use crate::Reply;
use crate::c_string::quotable;

/// Every command, under the heading that the docs give it.
pub const FAMILIES: &[(&str, &[Spec])] = &[
    ("Connection", connection::COMMANDS),
    ("Server", server::COMMANDS),
    ("Cluster", server::CLUSTER),
    ("Transactions", connection::TRANSACTIONS),
    ("Pub/Sub", pubsub::COMMANDS),
    ("Keys", keys::COMMANDS),
    ("Strings", strings::COMMANDS),
    ("Bitmaps", bitmaps::COMMANDS),
    ("HyperLogLog", hyperloglog::COMMANDS),
    ("Hashes", hashes::COMMANDS),
    ("Lists", lists::COMMANDS),
    ("Sets", sets::COMMANDS),
    ("Sorted sets", sorted_sets::COMMANDS),
    ("Geo", geo::COMMANDS),
    ("Streams", streams::COMMANDS),
    ("Sorting", sort::COMMANDS),
    ("Scripts and functions", scripts::COMMANDS),
    ("Refused", refused::COMMANDS),
];

/// The container of the commands that only proxies send.
const INTERNAL: &str = "roost";

const MAX_NAME_BYTES: usize = 48;

/// Redis quotes at most this much of a client's input in an error.
const MAX_QUOTED_BYTES: usize = 128;

static BY_NAME: LazyLock<HashMap<&[u8], (usize, &Spec)>> =
    LazyLock::new(|| all().enumerate().map(|row| (row.1.name.as_bytes(), row)).collect());

pub fn all() -> impl Iterator<Item = &'static Spec> {
    public().chain(internal::COMMANDS)
}

/// The commands that clients may send.
pub fn public() -> impl Iterator<Item = &'static Spec> {
    FAMILIES.iter().flat_map(|(_, commands)| commands.iter())
}

/// A known command with a valid number of arguments.
#[derive(Clone, Debug)]
pub struct Command {
    /// The spec's position in [`all`]. It differs between versions, so it is never sent or stored.
    pub row: usize,
    pub spec: &'static Spec,
    /// Starts with the name as the client spelled it.
    pub args: Vec<Bytes>,
}

impl Command {
    /// Fails with Redis's reply to an unknown command or a wrong arity.
    pub fn resolve(args: Vec<Bytes>) -> Result<Self, Reply> {
        let name = args.first().map_or(&[][..], |name| name);
        let found = if name.contains(&b'|') { None } else { find(&[name]) };
        let (mut row, mut spec) =
            found.ok_or_else(|| unknown_command(name, args.get(1..).unwrap_or_default()))?;
        if spec.has_subcommands()
            && let Some(subcommand) = args.get(1)
        {
            (row, spec) = find(&[name, b"|", subcommand]).ok_or_else(|| {
                Reply::error(bad_subcommand("unknown subcommand", spec.name, subcommand))
            })?;
        }
        if !spec.accepts_arity(args.len()) {
            return Err(Reply::error(wrong_arity(spec.name)));
        }
        if spec.access == Access::Refused {
            let name = spec.name.replace('|', " ").to_uppercase();
            return Err(Reply::error(format!("ERR Roost has no {name}. {}", spec.difference)));
        }
        Ok(Self { row, spec, args })
    }

    /// [`Command::resolve`] for what a client or a script sent.
    pub fn resolve_public(args: Vec<Bytes>) -> Result<Self, Reply> {
        match args.split_first() {
            Some((name, rest)) if name.eq_ignore_ascii_case(INTERNAL.as_bytes()) => {
                Err(unknown_command(name, rest))
            }
            _ => Self::resolve(args),
        }
    }

    pub fn internal(subcommand: &'static str, args: impl IntoIterator<Item = Bytes>) -> Self {
        let args = [INTERNAL.into(), subcommand.into()].into_iter().chain(args).collect();
        Self::resolve(args).expect("an internal command is well formed")
    }

    pub fn is_internal(&self) -> bool {
        self.spec.name.starts_with(INTERNAL)
    }

    pub fn keys(&self) -> impl Iterator<Item = &Bytes> {
        self.spec.key_positions(&self.args).filter_map(|position| self.args.get(position))
    }

    /// Redis's error for a known subcommand with options that it does not take.
    pub fn subcommand_misuse(&self) -> Vec<u8> {
        let container = self.spec.name.split('|').next().unwrap_or_default();
        let subcommand = self.args.get(1).map_or(&[][..], |subcommand| subcommand);
        bad_subcommand("unknown subcommand or wrong number of arguments for", container, subcommand)
    }

    pub fn size_bytes(&self) -> usize {
        self.args.iter().map(|arg| arg.len() + size_of::<Bytes>()).sum()
    }
}

fn find(parts: &[&[u8]]) -> Option<(usize, &'static Spec)> {
    let mut name = [0; MAX_NAME_BYTES];
    let mut length = 0;
    for byte in parts.iter().copied().flatten() {
        *name.get_mut(length)? = byte.to_ascii_lowercase();
        length += 1;
    }
    BY_NAME.get(&name[..length]).copied()
}

pub fn wrong_arity(name: &str) -> String {
    format!("ERR wrong number of arguments for '{name}' command")
}

fn unknown_command(name: &[u8], args: &[Bytes]) -> Reply {
    let mut quoted = Vec::new();
    for arg in args {
        if quoted.len() >= MAX_QUOTED_BYTES {
            break;
        }
        quoted.extend([b"'", quotable(arg, MAX_QUOTED_BYTES - quoted.len()), b"' "].concat());
    }
    let name = quotable(name, MAX_QUOTED_BYTES);
    Reply::error(
        [b"ERR unknown command '", name, b"', with args beginning with: ", &quoted].concat(),
    )
}

fn bad_subcommand(fault: &str, container: &str, subcommand: &[u8]) -> Vec<u8> {
    let advice = format!("'. Try {} HELP.", container.to_uppercase());
    let subcommand = quotable(subcommand, MAX_QUOTED_BYTES);
    [b"ERR ", fault.as_bytes(), b" '", subcommand, advice.as_bytes()].concat()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn resolve(line: &'static str) -> Result<Command, Reply> {
        Command::resolve(line.split(' ').map(Bytes::from).collect())
    }

    #[test]
    fn every_name_is_unique_and_can_be_found() {
        for (row, spec) in all().enumerate() {
            assert_eq!(find(&[spec.name.as_bytes()]).map(|found| found.0), Some(row), "{spec:?}");
        }
    }

    #[test]
    fn flags_agree_with_access() {
        for spec in all() {
            let is_plain_read = spec.access == Access::Read
                && !(spec.is_blocking || spec.runs_script || matches!(spec.keys, Keys::None));
            assert!(!spec.is_cacheable || is_plain_read, "{}", spec.name);
            assert!(!spec.adds_data || spec.access == Access::Write, "{}", spec.name);
        }
    }

    #[test]
    fn names_ignore_case_and_reach_subcommands() {
        assert_eq!(resolve("Client GETname").unwrap().spec.name, "client|getname");
    }

    #[test]
    fn errors_are_worded_as_in_redis() {
        for (line, error) in [
            ("nope a b", "ERR unknown command 'nope', with args beginning with: 'a' 'b' "),
            ("client|id", "ERR unknown command 'client|id', with args beginning with: "),
            ("ECHO", "ERR wrong number of arguments for 'echo' command"),
            ("client", "ERR wrong number of arguments for 'client' command"),
            ("client id 1", "ERR wrong number of arguments for 'client|id' command"),
            ("client nope", "ERR unknown subcommand 'nope'. Try CLIENT HELP."),
        ] {
            assert_eq!(resolve(line).unwrap_err(), Reply::error(error));
        }
    }
}

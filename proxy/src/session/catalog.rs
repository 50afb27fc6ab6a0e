//! COMMAND, from the command table. Cluster clients use it to find a command's keys.

use bytes::Bytes;
use roost_redis::table::{self, Access, Command, Keys, Spec};
use roost_redis::{Reply, glob};

use super::{Answer, SYNTAX_ERROR, help, is_word};

fn offered() -> impl Iterator<Item = &'static Spec> {
    table::public().filter(|spec| spec.access != Access::Refused)
}

fn top_level() -> impl Iterator<Item = &'static Spec> {
    offered().filter(|spec| !spec.name.contains('|'))
}

pub fn command(subcommand: &str, args: &[Bytes]) -> Answer {
    let names = |pattern: &[u8]| {
        let matching = offered()
            .filter(|spec| glob::matches(&pattern.to_ascii_lowercase(), spec.name.as_bytes()));
        Reply::bulks(matching.map(|spec| spec.name.into()))
    };
    Ok(match (subcommand, args) {
        ("help", _) => help("command"),
        ("count", _) => Reply::count(top_level().count()),
        ("" | "info", []) => Reply::Array(top_level().map(describe).collect()),
        ("info", names) => {
            let find = |name: &Bytes| offered().find(|spec| is_word(name, spec.name));
            let found = names.iter().map(|name| find(name).map_or(Reply::Null, describe));
            Reply::Array(found.collect())
        }
        ("list", []) => names(b"*"),
        ("list", [by, kind, pattern]) if is_word(by, "filterby") && is_word(kind, "pattern") => {
            names(pattern)
        }
        ("getkeys", line) => keys(line)?,
        _ => return Err(SYNTAX_ERROR),
    })
}

fn keys(line: &[Bytes]) -> Answer {
    let command = Command::resolve_public(line.into()).map_err(|error| {
        Reply::error(match error {
            Reply::Error(text) if text.starts_with(b"ERR wrong number") => {
                "ERR Invalid number of arguments specified for command"
            }
            _ => "ERR Invalid command specified",
        })
    })?;
    match command.spec.keys {
        Keys::None => Err(Reply::error("ERR The command has no key arguments")),
        _ => Ok(Reply::bulks(command.keys().cloned())),
    }
}

fn describe(spec: &'static Spec) -> Reply {
    let (first, last, step, is_movable) = match spec.keys {
        Keys::None => (0, 0, 0, false),
        Keys::Range { first, last, step } => (first.into(), last.into(), step.into(), false),
        Keys::Counted { destination: true, .. } => (1, 1, 1, true),
        Keys::Counted { .. } | Keys::Found(_) => (0, 0, 0, true),
    };
    let writes = spec.access == Access::Write;
    let reads = spec.access == Access::Read;
    let set = |words: &[(bool, &'static str)]| {
        Reply::Set(words.iter().filter(|word| word.0).map(|word| Reply::Status(word.1)).collect())
    };
    let is_subcommand = |other: &&Spec| {
        spec.has_subcommands() && other.name.split_once('|').is_some_and(|it| it.0 == spec.name)
    };
    let subcommands = offered().filter(is_subcommand);
    Reply::Array(vec![
        Reply::bulk(spec.name),
        Reply::Integer(spec.arity.into()),
        set(&[
            (writes, "write"),
            (reads, "readonly"),
            (spec.adds_data, "denyoom"),
            (spec.is_blocking, "blocking"),
            (is_movable, "movablekeys"),
        ]),
        Reply::Integer(first),
        Reply::Integer(last),
        Reply::Integer(step),
        set(&[(writes, "@write"), (reads, "@read"), (spec.is_blocking, "@blocking")]),
        set(&[]),
        set(&[]),
        Reply::Array(subcommands.map(describe).collect()),
    ])
}

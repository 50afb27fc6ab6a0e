//! The commands that one script runs, and what it is allowed to run.

use bytes::Bytes;
use roost_redis::slot::{Slot, SlotRange};
use roost_redis::table::{Access, Command};
use roost_redis::{Protocol, REDIS_VERSION, Reply};

use super::{Mode, sharding};
use crate::Context;
use crate::args::is_keyword;
use crate::commands::keys::parse_table;
use crate::error::{Error, Result};
use crate::lua::{self, Entry, Interpreter, Invocation};
use crate::txn::Txn;
use crate::types::scripts::Flags;

const WRONG_ARITY: Error = Error::new("ERR Wrong number of args calling Redis command from script");
const UNKNOWN: Error = Error::new("ERR Unknown Redis command called from script");

pub struct Session<'t, 'a> {
    txn: &'t mut Txn<'a>,
    /// A script's SELECT lasts until the script ends.
    table: u8,
    may_write: bool,
    /// The tenant is full. As in Redis, a script that has begun to write may finish.
    may_not_add: bool,
    /// The slot of its first declared key. In a sharded tenant it may reach no other.
    slot: Option<Slot>,
}

impl<'t, 'a> Session<'t, 'a> {
    /// A script without a shebang has no `flags`.
    pub fn run(
        txn: &'t mut Txn<'a>,
        lua: &Interpreter,
        entry: &Entry,
        invocation: &Invocation,
        flags: Option<Flags>,
        mode: Mode,
    ) -> Result<Reply> {
        if txn.context.is_full && flags.is_some_and(|flags| !flags.runs_when_full()) {
            return Err(txn.refuse_as_full());
        }
        // These are replies and not failures, because EVAL has stored the script all the same.
        if txn.context.sharded && flags.is_some_and(Flags::forbids_sharding) {
            return Ok(Reply::error(
                "ERR Can not run script on cluster, 'no-cluster' flag is set.",
            ));
        }
        if mode == Mode::ReadOnly && flags.is_some_and(|flags| !flags.forbids_writes()) {
            return Ok(Reply::error(
                "ERR Can not execute a script with write flag using *_ro command.",
            ));
        }
        let declared = invocation.keys.first().map(|key| Slot::of(key));
        let mut session = Self {
            table: txn.context.table,
            may_write: mode == Mode::ReadWrite && !flags.is_some_and(Flags::forbids_writes),
            may_not_add: txn.context.is_full && flags.is_none(),
            slot: declared.filter(|&slot| txn.context.slots.contains(slot)),
            txn,
        };
        lua.invoke(entry, invocation, &mut |args, protocol| session.call(args, protocol))
    }

    fn call(&mut self, args: Vec<Bytes>, protocol: Protocol) -> Result<Reply> {
        if let Some(answer) = self.answer(&args) {
            return Ok(answer.unwrap_or_else(Reply::from));
        }
        let (command, slots) = match self.admit(args) {
            Ok(admitted) => admitted,
            Err(refusal) => return Ok(refusal.into()),
        };
        let context =
            Context { table: self.table, protocol, slots, is_full: false, ..self.txn.context };
        // The reply goes into the Lua heap, which has a limit of its own.
        let replies = self.txn.meter.replies;
        let reply = crate::commands::call(self.txn, &command, context);
        self.txn.meter.replies = replies;
        reply
    }

    /// Gives the command, and the slots that it is to see.
    fn admit(&mut self, args: Vec<Bytes>) -> Result<(Command, SlotRange)> {
        let command = Command::resolve_public(args)
            .map_err(|refusal| if lua::is_wrong_arity(&refusal) { WRONG_ARITY } else { UNKNOWN })?;
        let spec = command.spec;
        let is_scripting = super::HANDLERS.iter().any(|own| own.0 == spec.name);
        let runs_here = matches!(spec.access, Access::Read | Access::Write);
        if !runs_here || is_scripting && !spec.name.ends_with("|help") {
            return Err(Error::new("ERR This Redis command is not allowed from script"));
        }
        if spec.access == Access::Write && !self.may_write {
            return Err(Error::new("ERR Write commands are not allowed from read-only scripts."));
        }
        if spec.adds_data && self.may_not_add {
            return Err(self.txn.refuse_as_full());
        }
        let mut slots = self.txn.context.slots;
        if self.txn.context.sharded {
            slots = sharding::confine(&command, self.slot)?.unwrap_or(slots);
        }
        if matches!(spec.name, "xread" | "xreadgroup") && asks_to_block(&command.args[1..]) {
            let refusal = " command is not allowed with BLOCK option from scripts";
            return Err(super::quoting("", &command.args[0], refusal));
        }
        // These go through the log, but Redis does not call them writes.
        let only_replicates = matches!(spec.name, "pfcount" | "publish" | "spublish");
        self.may_not_add &= spec.access != Access::Write || only_replicates;
        Ok((command, slots))
    }

    /// The few of the proxy's commands that make sense without a connection.
    fn answer(&mut self, args: &[Bytes]) -> Option<Result<Reply>> {
        let (name, args) = args.split_first()?;
        let known = ["echo", "info", "ping", "select", "time"];
        let now_ms = self.txn.now_ms();
        Some(match (known.into_iter().find(|known| is_keyword(name, known))?, args) {
            ("ping", []) => Ok(Reply::Status("PONG")),
            ("ping" | "echo", [message]) => Ok(Reply::Bulk(message.clone())),
            ("ping", _) => Err(Error::wrong_arity("ping")),
            ("select", [index]) => parse_table(index).map(|table| {
                self.table = table;
                Reply::OK
            }),
            ("time", []) => Ok(Reply::bulks(
                [now_ms / 1000, now_ms % 1000 * 1000].map(|it| it.to_string().into()),
            )),
            ("info", _) => {
                Ok(Reply::Verbatim(format!("# Server\r\nredis_version:{REDIS_VERSION}\r\n").into()))
            }
            _ => Err(WRONG_ARITY),
        })
    }
}

/// Reads XREAD's options. Other blocking commands just do not wait inside a script.
fn asks_to_block(mut options: &[Bytes]) -> bool {
    loop {
        options = match options {
            [option, _, ..] if is_keyword(option, "block") => return true,
            [option, _, _, rest @ ..] if is_keyword(option, "group") => rest,
            [option, _, rest @ ..] if is_keyword(option, "count") => rest,
            [option, rest @ ..] if is_keyword(option, "noack") => rest,
            _ => return false,
        };
    }
}

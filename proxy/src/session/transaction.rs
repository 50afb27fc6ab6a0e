//! MULTI, EXEC, DISCARD and WATCH. The proxy queues; the partition runs it all as one command.

use std::collections::BTreeMap;

use bytes::Bytes;
use roost_redis::limits::{
    MAX_ARGUMENTS, MAX_LOCAL_REPLY_BYTES, MAX_REQUEST_BYTES, MAX_WATCHED_BYTES,
};
use roost_redis::slot::{Slot, SlotRange};
use roost_redis::table::{Access, Command, Spread};
use roost_redis::transaction::{Transaction, Watch};
use roost_redis::{Reply, frame};
use roost_runtime::time::sleep;

use super::{Answer, Session, find_table};
use crate::routing::{Failure, Tenant};
use crate::stages::{Batch, CROSS_SLOT, Item, Stage, common, merge};

#[derive(Default)]
pub struct Watches {
    tokens: BTreeMap<(u8, Bytes), i64>,
    pub size_bytes: usize,
}

#[derive(Default)]
pub struct Queue {
    /// Each with the table that it will run in.
    commands: Vec<(u8, Command)>,
    table: u8,
    size_bytes: usize,
    arguments: usize,
    is_aborted: bool,
}

impl Queue {
    pub fn len(&self) -> usize {
        self.commands.len()
    }

    pub fn held_bytes(&self) -> usize {
        if self.is_aborted { 0 } else { self.size_bytes }
    }
}

/// Redis has none of these, so clients pipeline past a WATCH without looking at its reply.
const TRANSIENT_ERRORS: [&[u8]; 3] = [b"-THROTTLED", b"-TRYAGAIN", b"-TIMEOUT"];

/// No leader hands out this token.
const FAILED_WATCH: i64 = -1;

const NOT_ALLOWED: &str = "ERR Command not allowed inside a transaction";

/// Why a sharded tenant cannot have it in a transaction.
fn refusal_if_sharded(command: &Command) -> Option<&'static str> {
    match command.spec.spread {
        Spread::ByCursor => Some(NOT_ALLOWED),
        Spread::Refused(error) => Some(error),
        _ => None,
    }
}

/// The position of its partition. The tenant may have become sharded since MULTI.
fn home(tenant: &Tenant, transaction: &Transaction) -> Answer<usize> {
    if !tenant.is_sharded() {
        return Ok(0);
    }
    let commands = || transaction.commands.iter().map(|(_, command)| command);
    if let Some(error) = commands().find_map(refusal_if_sharded) {
        return Err(Reply::error(format!("EXECABORT Transaction discarded because of: {error}")));
    }
    let watched = transaction.watches.iter().map(|watch| &watch.key);
    let slots = commands().flat_map(Command::keys).chain(watched).map(|key| Slot::of(key));
    Ok(tenant.partition_of(common(slots, Slot(0)).ok_or(Reply::error(CROSS_SLOT))?))
}

fn is_local(command: &Command) -> bool {
    command.spec.access == Access::Connection
}

/// A copy, since a slice would pin the whole input buffer for as long as the client likes.
fn detach(arg: &Bytes) -> Bytes {
    Bytes::copy_from_slice(arg)
}

impl Session {
    pub(super) fn begin_or_discard(&mut self, name: &str) -> Answer {
        match (name, &self.queue) {
            ("multi", Some(_)) => return Err(Reply::error("ERR MULTI calls can not be nested")),
            ("multi", None) => self.queue = Some(Queue { table: self.table, ..Queue::default() }),
            (_, Some(_)) => self.discard_transaction(),
            (_, None) => return Err(Reply::error("ERR DISCARD without MULTI")),
        }
        Ok(Reply::OK)
    }

    pub(super) fn discard_transaction(&mut self) {
        self.queue = None;
        self.watches = Watches::default();
    }

    /// After a command that could not be queued, EXEC runs nothing.
    pub fn abort_transaction(&mut self) {
        if let Some(queue) = &mut self.queue {
            queue.is_aborted = true;
            queue.commands = Vec::new();
        }
    }

    pub(super) fn enqueue(&mut self, tenant: &Tenant, command: Command) -> Answer {
        let name = command.spec.name;
        if name == "watch" {
            return Err(Reply::error("ERR WATCH inside MULTI is not allowed"));
        }
        let queue = self.queue.as_mut().expect("MULTI has begun a transaction");
        queue.size_bytes += command.size_bytes();
        queue.arguments += command.args.len();
        let refusal = match refusal_if_sharded(&command) {
            _ if queue.size_bytes > MAX_REQUEST_BYTES || queue.arguments > MAX_ARGUMENTS => {
                "ERR the transaction is too large; split it into smaller ones"
            }
            _ if ["auth", "hello", "monitor"].contains(&name) || name.ends_with("subscribe") => {
                NOT_ALLOWED
            }
            Some(error) if tenant.is_sharded() => error,
            _ => {
                if name == "select" {
                    queue.table = find_table(tenant, &command.args[1]).unwrap_or(queue.table);
                }
                if !queue.is_aborted {
                    let args = command.args.iter().map(detach).collect();
                    queue.commands.push((queue.table, Command { args, ..command }));
                }
                return Ok(Reply::Status("QUEUED"));
            }
        };
        self.abort_transaction();
        Err(Reply::error(refusal))
    }

    pub(super) async fn watch(&mut self, keys: &[Bytes], stages: &impl Stage) -> Answer<Bytes> {
        let size_bytes = |key: &Bytes| key.len() + 2 * size_of::<Bytes>();
        let added_bytes: usize = keys.iter().map(size_bytes).sum();
        self.may_remember(added_bytes)?;
        if self.watches.size_bytes + added_bytes > MAX_WATCHED_BYTES {
            return Err(Reply::error("ERR too many keys are watched; UNWATCH some first"));
        }
        let reply = self.ask("watch", keys, stages).await;
        let is_transient = TRANSIENT_ERRORS.iter().any(|code| reply.starts_with(code));
        let (tokens, reply) = match frame::integers(reply.clone()) {
            Some(tokens) => (tokens, Reply::OK.to_bytes(self.protocol)),
            None if is_transient => (vec![FAILED_WATCH; keys.len()], reply),
            None => return Ok(reply),
        };
        for (key, token) in keys.iter().zip(tokens) {
            // Watching a key again must not hide a change since the first time.
            let known = self.watches.tokens.entry((self.table, detach(key))).or_insert_with(|| {
                self.watches.size_bytes += size_bytes(key);
                token
            });
            if *known == FAILED_WATCH {
                *known = token;
            }
        }
        Ok(reply)
    }

    pub(super) async fn exec(&mut self, tenant: &Tenant, stages: &impl Stage) -> Answer<Bytes> {
        let queue = self.queue.take().ok_or(Reply::error("ERR EXEC without MULTI"))?;
        let tokens = std::mem::take(&mut self.watches).tokens;
        if queue.is_aborted {
            return Err(Reply::error(
                "EXECABORT Transaction discarded because of previous errors.",
            ));
        }
        if tokens.values().any(|&token| token == FAILED_WATCH) {
            return Err(Reply::error(
                "EXECABORT Transaction discarded because a WATCH had failed.",
            ));
        }
        let watches = tokens.into_iter().map(|((table, key), token)| Watch { table, key, token });
        let remote = queue.commands.iter().filter(|(_, command)| !is_local(command)).cloned();
        let transaction = Transaction { watches: watches.collect(), commands: remote.collect() };
        let reply = self.run_transaction(transaction, stages).await?;
        if !queue.commands.iter().any(|(_, command)| is_local(command)) {
            return Ok(reply);
        }
        // It was aborted, or it failed as a whole.
        let Some(from_partition) = frame::items(reply.clone()) else { return Ok(reply) };
        let replies = self.add_local_replies(tenant, &queue, from_partition, stages).await;
        Ok(frame::array(replies.len(), replies))
    }

    /// Runs the commands that the proxy answers, and puts their replies among the partition's.
    async fn add_local_replies(
        &mut self,
        tenant: &Tenant,
        queue: &Queue,
        from_partition: Vec<Bytes>,
        stages: &impl Stage,
    ) -> Vec<Bytes> {
        const TOO_LARGE: Bytes =
            Bytes::from_static(b"-ERR not executed: the replies before it are too large\r\n");
        let mut from_partition = from_partition.into_iter();
        let mut replies = Vec::new();
        let mut local_bytes = 0;
        for (_, command) in &queue.commands {
            if !is_local(command) {
                replies.push(from_partition.next().unwrap_or_default());
            } else if local_bytes > MAX_LOCAL_REPLY_BYTES && command.spec.name != "select" {
                replies.push(TOO_LARGE);
            } else {
                let answer = self.answer(tenant, command, stages).await;
                let reply = answer.unwrap_or_else(|error| error.to_bytes(self.protocol));
                local_bytes += reply.len();
                replies.push(reply);
                if let Some(pause) = self.client.take_pause() {
                    self.client.close.requested.run_until_cancelled(sleep(pause)).await;
                }
            }
        }
        replies
    }

    async fn run_transaction(
        &self,
        transaction: Transaction,
        stages: &impl Stage,
    ) -> Answer<Bytes> {
        let commands = transaction.commands.iter().enumerate();
        let spanning =
            commands.filter(|(_, (_, c))| matches!(c.spec.spread, Spread::Everywhere(_)));
        let (positions, commands): (Vec<_>, Vec<_>) =
            spanning.map(|(at, step)| (at, step.clone())).unzip();

        let (reply, slots) = self.run_at_home(transaction, stages).await?;
        let goes_on = !positions.is_empty() && slots != SlotRange::ALL;
        let Some(mut replies) = goes_on.then(|| frame::items(reply.clone())).flatten() else {
            return Ok(reply);
        };
        // Only now is it certain that no watch has aborted it.
        let elsewhere =
            Transaction { watches: Vec::new(), commands: commands.clone() }.into_command();
        let batch =
            Batch { is_admitted: true, ..self.batch(vec![Item::Remainder(elsewhere, slots)]) };
        let others = stages.answer(batch).await.into_reply().and_then(frame::items);
        let others = others.ok_or(Failure::MayHaveRun.reply())?;
        for (nth, (&position, (_, command))) in positions.iter().zip(commands).enumerate() {
            let Spread::Everywhere(how) = command.spec.spread else { continue };
            let parts = others.iter().skip(nth).step_by(positions.len());
            let parts = parts.chain([&replies[position]]).cloned().map(Item::Answered).collect();
            let merged = merge(how, command.spec.access == Access::Write, parts, &[]);
            replies[position] = merged.into_reply().unwrap_or_default();
        }
        Ok(frame::array(replies.len(), replies))
    }

    /// Also returns the slots that its partition had when it ran.
    async fn run_at_home(
        &self,
        mut transaction: Transaction,
        stages: &impl Stage,
    ) -> Answer<(Bytes, SlotRange)> {
        loop {
            let tenant = self.tenant()?;
            let home = home(&tenant, &transaction)?;
            let slots = tenant.routes[home].slots;
            let items = vec![Item::Routed(transaction.into_command(), home)];
            let mut batch = Batch { tenant: Some(tenant), ..self.batch(items) };
            stages.run(&mut batch).await;
            match { batch.items }.swap_remove(0) {
                Item::Routed(moved, _) => {
                    transaction = Transaction::parse(&moved.args[2..]).expect("it was built here");
                }
                item => return Ok((item.into_reply().unwrap_or_default(), slots)),
            }
        }
    }
}

//! MULTI, EXEC, DISCARD and WATCH. The proxy queues; the partition runs it all as one command.

use std::collections::BTreeMap;

use bytes::Bytes;
use roost_redis::limits::{MAX_ARGUMENTS, MAX_REQUEST_BYTES};
use roost_redis::slot::Slot;
use roost_redis::table::{Access, Command, Spread};
use roost_redis::transaction::{Transaction, Watch};
use roost_redis::{Reply, frame};

use super::{Answer, Session, find_table};
use crate::delivery::Failure;
use crate::routing::Tenant;
use crate::stages::{CROSS_SLOT, Item, Stage, common, merge};

const MAX_WATCHED_BYTES: usize = 8 << 20;

#[derive(Default)]
pub struct Watches {
    tokens: BTreeMap<(u8, Bytes), i64>,
    size_bytes: usize,
}

pub struct Queue {
    /// Each with the table that it will run in.
    commands: Vec<(u8, Command)>,
    table: u8,
    size_bytes: usize,
    arguments: usize,
    is_spoiled: bool,
}

impl Queue {
    pub fn len(&self) -> usize {
        self.commands.len()
    }
}

/// A copy, since a slice would pin the whole input buffer for as long as the client likes.
fn detach(arg: &Bytes) -> Bytes {
    Bytes::copy_from_slice(arg)
}

impl Session {
    pub(super) fn begin_or_discard(&mut self, name: &str) -> Answer {
        match (name, &self.queue) {
            ("multi", Some(_)) => return Err(Reply::error("ERR MULTI calls can not be nested")),
            ("multi", None) => {
                let (commands, table) = (Vec::new(), self.table);
                self.queue =
                    Some(Queue { commands, table, size_bytes: 0, arguments: 0, is_spoiled: false });
            }
            (_, Some(_)) => (self.queue, self.watches) = Default::default(),
            (_, None) => return Err(Reply::error("ERR DISCARD without MULTI")),
        }
        Ok(Reply::OK)
    }

    /// After a command that could not be queued, EXEC runs nothing.
    pub fn spoil_transaction(&mut self) {
        if let Some(queue) = &mut self.queue {
            (queue.is_spoiled, queue.commands) = (true, Vec::new());
        }
    }

    pub(super) fn enqueue(&mut self, tenant: &Tenant, command: Command) -> Answer {
        let name = command.spec.name;
        let Some(queue) = self.queue.as_mut().filter(|_| name != "watch") else {
            return Err(Reply::error("ERR WATCH inside MULTI is not allowed"));
        };
        queue.size_bytes += command.size_bytes();
        queue.arguments += command.args.len();
        let refusal = match command.spec.spread {
            _ if queue.size_bytes > MAX_REQUEST_BYTES || queue.arguments > MAX_ARGUMENTS => {
                "ERR the transaction is too large; split it into smaller ones"
            }
            _ if ["auth", "hello", "monitor"].contains(&name) || name.ends_with("subscribe") => {
                "ERR Command not allowed inside a transaction"
            }
            Spread::ByCursor if tenant.intent.sharded => {
                "ERR Command not allowed inside a transaction"
            }
            Spread::Refused(error) if tenant.intent.sharded => error,
            _ => {
                if name == "select" {
                    queue.table = find_table(tenant, &command.args[1]).unwrap_or(queue.table);
                }
                if !queue.is_spoiled {
                    queue.commands.push((
                        queue.table,
                        Command { args: command.args.iter().map(detach).collect(), ..command },
                    ));
                }
                return Ok(Reply::Status("QUEUED"));
            }
        };
        self.spoil_transaction();
        Err(Reply::error(refusal))
    }

    pub(super) async fn watch(&mut self, keys: &[Bytes], stages: &mut impl Stage) -> Answer<Bytes> {
        let size_bytes = |key: &Bytes| key.len() + 2 * size_of::<Bytes>();
        if self.watches.size_bytes + keys.iter().map(size_bytes).sum::<usize>() > MAX_WATCHED_BYTES
        {
            return Err(Reply::error("ERR too many keys are watched; UNWATCH some first"));
        }
        let reply =
            self.ask(Item::New(Command::internal("watch", keys.iter().cloned())), stages).await;
        let Some(tokens) = frame::integers(reply.clone()) else { return Ok(reply) };
        for (key, token) in keys.iter().zip(tokens) {
            // Watching a key again must not hide a change since the first time.
            self.watches.tokens.entry((self.table, detach(key))).or_insert_with(|| {
                self.watches.size_bytes += size_bytes(key);
                token
            });
        }
        Ok(Reply::OK.to_bytes(self.protocol))
    }

    pub(super) async fn exec(&mut self, tenant: &Tenant, stages: &mut impl Stage) -> Answer<Bytes> {
        let queue = self.queue.take().ok_or(Reply::error("ERR EXEC without MULTI"))?;
        let tokens = std::mem::take(&mut self.watches).tokens.into_iter();
        if queue.is_spoiled {
            return Err(Reply::error(
                "EXECABORT Transaction discarded because of previous errors.",
            ));
        }
        let is_local = |command: &Command| command.spec.access == Access::Connection;
        let transaction = Transaction {
            watches: tokens.map(|((table, key), token)| Watch { table, key, token }).collect(),
            commands: queue
                .commands
                .iter()
                .filter(|(_, command)| !is_local(command))
                .cloned()
                .collect(),
        };
        let reply = self.run_transaction(tenant, transaction, stages).await?;
        if !queue.commands.iter().any(|(_, command)| is_local(command)) {
            return Ok(reply);
        }
        // It was aborted, or it failed as a whole.
        let Some(from_partition) = frame::items(reply.clone()) else { return Ok(reply) };
        let (mut from_partition, mut replies) = (from_partition.into_iter(), Vec::new());
        for (_, command) in &queue.commands {
            replies.push(match is_local(command) {
                true => self
                    .answer(tenant, command, stages)
                    .await
                    .unwrap_or_else(|e| e.to_bytes(self.protocol)),
                false => from_partition.next().unwrap_or_default(),
            });
        }
        Ok(frame::array(replies.len(), replies))
    }

    async fn run_transaction(
        &self,
        tenant: &Tenant,
        transaction: Transaction,
        stages: &mut impl Stage,
    ) -> Answer<Bytes> {
        if !tenant.intent.sharded {
            return Ok(self.ask(Item::Routed(transaction.into_command(), 0), stages).await);
        }
        let keys = transaction.commands.iter().flat_map(|(_, command)| command.keys());
        let slots =
            keys.chain(transaction.watches.iter().map(|watch| &watch.key)).map(|key| Slot::of(key));
        let home = tenant.partition_of(common(slots, Slot(0)).ok_or(Reply::error(CROSS_SLOT))?);
        let commands = transaction.commands.iter().enumerate();
        let spanning: Vec<_> =
            commands.filter(|(_, (_, c))| matches!(c.spec.spread, Spread::Everywhere(_))).collect();
        let (positions, commands): (Vec<_>, Vec<_>) =
            spanning.into_iter().map(|(at, step)| (at, step.clone())).unzip();

        let reply = self.ask(Item::Routed(transaction.into_command(), home), stages).await;
        let Some(mut replies) = frame::items(reply.clone()).filter(|_| !positions.is_empty())
        else {
            return Ok(reply);
        };
        // Only now is it certain that no watch has aborted it.
        let elsewhere =
            Transaction { watches: Vec::new(), commands: commands.clone() }.into_command();
        let others = (0..tenant.routes.len()).filter(|&partition| partition != home);
        let batch = stages
            .run(self.batch(others.map(|other| Item::Routed(elsewhere.clone(), other)).collect()))
            .await;
        let others = batch.items.into_iter().map(|item| frame::items(item.into_reply()?));
        let others = others.collect::<Option<Vec<_>>>().ok_or(Failure::MayHaveRun.reply())?;
        for (nth, (position, (_, command))) in positions.into_iter().zip(commands).enumerate() {
            let Spread::Everywhere(how) = command.spec.spread else { continue };
            let parts = others
                .iter()
                .map(|other| &other[nth])
                .chain([&replies[position]])
                .cloned()
                .map(Item::Answered);
            let merged = merge(how, command.spec.access == Access::Write, parts.collect(), &[]);
            replies[position] = merged.into_reply().unwrap_or_default();
        }
        Ok(frame::array(replies.len(), replies))
    }
}

//! A connection's own state, and the commands that the proxy answers.

mod catalog;
mod clients;
mod cluster;
mod config;
mod info;
mod login;
mod subscriptions;
mod transaction;

use std::sync::Arc;
use std::sync::atomic::Ordering;

use bytes::Bytes;
use roost_redis::limits::TABLES;
use roost_redis::table::{Access, Command, quotable, wrong_arity};
use roost_redis::{Protocol, REDIS_VERSION, Reply, integer};
use tokio::time::Instant;

use crate::activity::unix_time;
use crate::blocking::{Block, Waiter};
use crate::client::Client;
use crate::listener::Shared;
use crate::routing::Tenant;
use crate::stages::{Batch, Item, Stage, logged_out};

/// Bounds the matching of names and patterns, which runs on the async runtime.
const MAX_QUERY_BYTES: usize = 32 << 10;

const SYNTAX_ERROR: Reply = Reply::Error(Bytes::from_static(b"ERR syntax error"));
const NOT_AN_INTEGER: Reply =
    Reply::Error(Bytes::from_static(b"ERR value is not an integer or out of range"));

type Answer<T = Reply> = Result<T, Reply>;

pub struct Session {
    shared: Arc<Shared>,
    pub client: Arc<Client>,
    /// As it was at login. Only what outlives changes to the tenant may be read from it.
    login: Option<Arc<Tenant>>,
    table: u8,
    pub protocol: Protocol,
    watches: transaction::Watches,
    queue: Option<transaction::Queue>,
    subscriptions: subscriptions::Subscriptions,
    is_monitor: bool,
    pub has_quit: bool,
}

impl Session {
    pub fn new(shared: Arc<Shared>, client: Arc<Client>) -> Self {
        let mut session = Self {
            shared,
            client,
            login: None,
            table: 0,
            protocol: Protocol::Resp2,
            watches: Default::default(),
            queue: None,
            subscriptions: Default::default(),
            is_monitor: false,
            has_quit: false,
        };
        session.enter(session.anonymous_tenant());
        session
    }

    /// Leaves all that belongs to the present tenant.
    fn enter(&mut self, tenant: Option<Arc<Tenant>>) {
        self.unsubscribe_from_everything();
        (self.watches, self.queue, self.is_monitor) = (Default::default(), None, false);
        if let Some(old) = self.login.take() {
            old.activity.clients.lock().remove(&self.client.id);
            old.activity.monitors.write().retain(|monitor| monitor.id != self.client.id);
        }
        self.client.collect_mail(&mut Default::default());
        self.login = tenant.inspect(|new| {
            new.activity.clients.lock().insert(self.client.id, self.client.clone());
            new.activity.connections.fetch_add(1, Ordering::Relaxed);
        });
    }

    pub fn handles(&self, command: &Command) -> bool {
        command.spec.access == Access::Connection
            || self.queue.is_some()
            || self.is_only_listening()
    }

    pub fn is_logged_in(&self) -> bool {
        self.login.is_some()
    }

    pub fn gets_mail(&self) -> bool {
        self.is_monitor || !self.subscriptions.is_empty()
    }

    /// RESP2 cannot tell a reply from a message, so a subscriber may do little else.
    fn is_only_listening(&self) -> bool {
        self.protocol == Protocol::Resp2 && !self.subscriptions.is_empty()
    }

    pub fn batch(&self, items: Vec<Item>) -> Batch {
        Batch {
            client: self.client.clone(),
            login: self.login.as_ref().map(|tenant| tenant.id),
            tenant: None,
            table: self.table,
            protocol: self.protocol,
            items,
            purpose: None,
            is_resumed: false,
        }
    }

    pub fn waiter(&self, block: &Block, started: Instant) -> Option<Waiter> {
        let route = self.tenant().ok()?.routes.get(block.partition)?.clone();
        Some(Waiter::new(block, self.table, started, self.shared.courier.clone(), route))
    }

    fn tenant(&self) -> Answer<Arc<Tenant>> {
        let id = self.login.as_ref().map(|tenant| tenant.id);
        id.and_then(|id| self.shared.routing.tenant(id)).ok_or_else(|| logged_out(id))
    }

    /// Returns the encoded reply: several for a subscription, with any messages that precede them.
    pub async fn execute(&mut self, command: Command, stages: &mut impl Stage) -> Bytes {
        let name = command.spec.name;
        if let Some(tenant) = &self.login {
            tenant.activity.note(&self.client, self.table, &command);
        }
        self.client.profile.lock().last_command = name;
        let reply = self
            .dispatch(command, stages)
            .await
            .unwrap_or_else(|error| error.to_bytes(self.protocol));
        self.update_profile();
        reply
    }

    fn update_profile(&self) {
        let mut profile = self.client.profile.lock();
        (profile.table, profile.protocol, profile.is_monitor) =
            (self.table, self.protocol, self.is_monitor);
        profile.subscriptions = self.subscriptions.counts();
        profile.queued = self.queue.as_ref().map(transaction::Queue::len);
        profile.last_active = std::time::Instant::now();
    }

    async fn dispatch(&mut self, command: Command, stages: &mut impl Stage) -> Answer<Bytes> {
        let (name, args) = (command.spec.name, &command.args[1..]);
        let reply = match name {
            "quit" => {
                self.has_quit = true;
                Reply::OK
            }
            "reset" => {
                self.enter(self.anonymous_tenant());
                (self.table, self.protocol, self.client.profile.lock().name) =
                    (0, Protocol::Resp2, None);
                Reply::Status("RESET")
            }
            _ if self.is_only_listening() && name != "ping" && !name.ends_with("subscribe") => {
                return Err(Reply::error(format!(
                    "ERR Can't execute '{name}': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET \
                     are allowed in this context"
                )));
            }
            "exec" if !args.is_empty() => {
                (self.queue, self.watches) = Default::default();
                return Err(Reply::error(
                    "EXECABORT Transaction discarded because of: wrong number of arguments for 'exec' command",
                ));
            }
            "exec" => return self.exec(&*self.tenant()?, stages).await,
            "multi" | "discard" => self.tenant().and_then(|_| self.begin_or_discard(name))?,
            _ if self.queue.is_some() => self.enqueue(&*self.tenant()?, command)?,
            "auth" => self.auth(args).await?,
            "hello" => self.hello(args).await?,
            "watch" => return self.watch(args, stages).await,
            _ if name.ends_with("subscribe") => {
                return self.change_subscriptions(&*self.tenant()?, &command).await;
            }
            _ => return self.answer(&*self.tenant()?, &command, stages).await,
        };
        Ok(reply.to_bytes(self.protocol))
    }

    /// The commands that may also be part of a transaction.
    async fn answer(
        &mut self,
        tenant: &Tenant,
        command: &Command,
        stages: &mut impl Stage,
    ) -> Answer<Bytes> {
        let name = command.spec.name;
        let (family, subcommand) = name.split_once('|').unwrap_or((name, ""));
        let args = &command.args[if subcommand.is_empty() { 1 } else { 2 }..];
        let reply = match (family, args) {
            ("config" | "command", _)
                if subcommand != "getkeys" && command.size_bytes() > MAX_QUERY_BYTES =>
            {
                return Err(Reply::error("ERR too many or too long arguments"));
            }
            ("ping", [] | [_]) if self.is_only_listening() => {
                Reply::bulks(["pong".into(), args.first().cloned().unwrap_or_default()])
            }
            ("ping", []) => Reply::Status("PONG"),
            ("ping" | "echo", [message]) => Reply::Bulk(message.clone()),
            ("select", [table]) => {
                self.table = find_table(tenant, table)?;
                Reply::OK
            }
            ("unwatch", _) => {
                self.watches = Default::default();
                Reply::OK
            }
            ("monitor", _) => {
                if !std::mem::replace(&mut self.is_monitor, true) {
                    tenant.activity.monitors.write().push(self.client.clone());
                }
                Reply::OK
            }
            ("time", _) => {
                let now = unix_time();
                Reply::bulks(
                    [now.as_secs(), now.subsec_micros().into()].map(|part| part.to_string().into()),
                )
            }
            ("lastsave", _) => Reply::count(unix_time().as_secs()),
            ("role", _) => Reply::Array(vec![
                Reply::bulk("master"),
                Reply::Integer(0),
                Reply::Array(Vec::new()),
            ]),
            ("acl", _) => Reply::bulk(tenant.intent.name.clone()),
            ("wait" | "waitaof", _) => wait(tenant, family, args)?,
            ("slowlog", _) => info::slow_log(tenant, subcommand, args)?,
            ("client", _) => self.client_command(tenant, subcommand, args)?,
            ("command", _) => catalog::command(subcommand, args)?,
            ("cluster" | "asking" | "readonly" | "readwrite", _) => {
                cluster::command(&self.shared, tenant, subcommand, args)?
            }
            ("config", _) => return self.config(tenant, subcommand, args, stages).await,
            ("info", _) => self.info(tenant, args, stages).await,
            _ => return Err(Reply::error(wrong_arity(name))),
        };
        Ok(reply.to_bytes(self.protocol))
    }

    /// Sends one item through the stages, and returns its encoded reply.
    async fn ask(&self, item: Item, stages: &mut impl Stage) -> Bytes {
        stages
            .run(self.batch(vec![item]))
            .await
            .items
            .swap_remove(0)
            .into_reply()
            .unwrap_or_default()
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.enter(None);
    }
}

fn find_table(tenant: &Tenant, table: &[u8]) -> Answer<u8> {
    let index =
        integer::parse(table).or_else(|| Some(tenant.intent.table_named(table)?.index.into()));
    let index = i32::try_from(index.ok_or(NOT_AN_INTEGER)?).map_err(|_| {
        Reply::error("ERR value is out of range, value must between -2147483648 and 2147483647")
    })?;
    u8::try_from(index)
        .ok()
        .filter(|&index| index < TABLES)
        .ok_or(Reply::error("ERR DB index is out of range"))
}

/// Every acknowledged write is already fsynced on the leader and on enough others for a majority.
fn wait(tenant: &Tenant, name: &str, args: &[Bytes]) -> Answer {
    let numbers = args
        .iter()
        .map(|arg| integer::parse(arg))
        .collect::<Option<Vec<_>>>()
        .ok_or(NOT_AN_INTEGER)?;
    if numbers.last().is_some_and(|&timeout| timeout < 0) {
        return Err(Reply::error("ERR timeout is negative"));
    }
    let others = Reply::count(tenant.intent.partitions[0].replicas.len() / 2);
    Ok(if name == "wait" { others } else { Reply::Array(vec![Reply::Integer(1), others]) })
}

fn is_word(arg: &[u8], word: &str) -> bool {
    arg.eq_ignore_ascii_case(word.as_bytes())
}

fn quoting(before: &str, input: &[u8], after: &str) -> Reply {
    Reply::error([before.as_bytes(), quotable(input, 128), after.as_bytes()].concat())
}

fn fields<const N: usize>(fields: [(&'static str, Reply); N]) -> Reply {
    Reply::Map(fields.into_iter().map(|(name, value)| (Reply::bulk(name), value)).collect())
}

/// The reply to a container's HELP.
fn help(container: &str) -> Reply {
    let subcommands = roost_redis::table::public().filter(|spec| spec.access == Access::Connection);
    let names = subcommands.filter_map(|spec| spec.name.strip_prefix(container)?.strip_prefix('|'));
    Reply::Array(
        ["Subcommands, which work as in Redis:"]
            .into_iter()
            .chain(names)
            .map(Reply::Status)
            .collect(),
    )
}

//! A connection's own state, and the commands that the proxy answers.

mod catalog;
mod clients;
mod cluster;
mod config;
mod info;
mod login;
mod permissions;
mod subscriptions;
mod tenant;
mod transaction;

use std::net::SocketAddr;
use std::sync::Arc;

use bytes::Bytes;
use roost_net::Remote;
use roost_net::tls::Acceptor;
use roost_proto::cluster::Member;
use roost_redis::c_string::quotable;
use roost_redis::limits::{MAX_QUERY_BYTES, TABLES};
use roost_redis::table::{Access, Command, wrong_arity};
use roost_redis::{Protocol, REDIS_VERSION, Reply, integer};
use roost_runtime::clock::unix_time;
use roost_runtime::rate::Pacer;
use roost_runtime::task::yield_now;
use roost_runtime::time::Instant;
use roost_tenancy::memory::{Grant, MemoryBudget};

use self::tenant::timed;
use crate::activity::MAX_MONITORS;
use crate::auth::CredentialHandle;
use crate::client::Client;
use crate::reporter::Reporter;
use crate::routing::{PartitionClient, Routing, Tenant};
use crate::stages::{Batch, Item, Stage, logged_out};

/// The families whose work grows with the tenant's clients or partitions, or with the command table.
const COSTLY: [&str; 7] =
    ["client|list", "client|kill", "cluster", "command", "config", "info", "slowlog"];

const SYNTAX_ERROR: Reply = Reply::Error(Bytes::from_static(b"ERR syntax error"));
const NOT_AN_INTEGER: Reply =
    Reply::Error(Bytes::from_static(b"ERR value is not an integer or out of range"));

type Answer<T = Reply> = Result<T, Reply>;

/// What every connection can reach.
pub struct Shared {
    pub routing: Arc<Routing>,
    pub partitions: Arc<PartitionClient>,
    pub reporter: Arc<Reporter>,
    pub unauthenticated_commands: Pacer,
    /// Spreads out the replies to wrong passwords. Sent together, they would be retried together.
    pub failed_logins: Pacer,
    pub memory: Arc<MemoryBudget>,
    pub me: Member,
    pub max_clients: usize,
    pub started: Instant,
    pub tls: Option<Acceptor>,
}

impl Shared {
    /// By default one tenant leaves a fifth of the connections to the others.
    pub fn max_connections(&self, tenant: &Tenant) -> usize {
        let default = self.max_clients - self.max_clients / 5;
        let limit = tenant.intent.settings.max_connections.map_or(default, |limit| limit as usize);
        limit.min(self.max_clients)
    }
}

pub struct Session {
    pub shared: Arc<Shared>,
    pub remote: Remote,
    pub client: Arc<Client>,
    /// As it was at login. Only what outlives changes to the tenant may be read from it.
    login: Option<Arc<Tenant>>,
    /// The credential behind `login`.
    credential: Option<Arc<CredentialHandle>>,
    /// Why it could not enter the tenant that needs no login.
    anonymous_error: Option<Reply>,
    /// Its commands are meant for the tenant that it named, so RESET must not put it in `default`.
    has_tried_login: bool,
    /// What the tenant's buffers and the proxy's budget count for it. That leaves out push messages.
    held: Grant,
    /// When its latest commands were read.
    arrived: Instant,
    pub table: u8,
    pub protocol: Protocol,
    watches: transaction::Watches,
    queue: Option<transaction::Queue>,
    subscriptions: subscriptions::Subscriptions,
    is_monitor: bool,
    pub has_quit: bool,
}

impl Session {
    pub fn new(shared: Arc<Shared>, remote: Remote, local_address: SocketAddr) -> Self {
        let client = Client::new(remote.id, remote.address, local_address, remote.close.clone());
        let mut session = Self {
            held: shared.memory.empty_grant(),
            shared,
            remote,
            client: Arc::new(client),
            login: None,
            credential: None,
            anonymous_error: None,
            has_tried_login: false,
            arrived: Instant::now(),
            table: 0,
            protocol: Protocol::Resp2,
            watches: Default::default(),
            queue: None,
            subscriptions: Default::default(),
            is_monitor: false,
            has_quit: false,
        };
        session.enter_anonymously();
        session
    }

    pub fn handles(&self, command: &Command) -> bool {
        command.spec.access == Access::Connection
            || self.login.is_none()
            || self.queue.is_some()
            || self.is_only_listening()
            || self.forbids(command)
    }

    pub fn is_logged_in(&self) -> bool {
        self.login.is_some()
    }

    pub fn gets_pushes(&self) -> bool {
        self.is_monitor || !self.subscriptions.is_empty()
    }

    /// RESP2 cannot tell a reply from a message, so a subscriber may do little else.
    fn is_only_listening(&self) -> bool {
        self.protocol == Protocol::Resp2 && !self.subscriptions.is_empty()
    }

    pub fn batch(&self, items: Vec<Item>) -> Batch {
        Batch {
            login: self.login.as_ref().map(|tenant| tenant.id),
            table: self.table,
            protocol: self.protocol,
            // What it reads under a WATCH decides what it writes.
            may_be_stale: self.watches.size_bytes == 0,
            ..Batch::new(self.client.clone(), items, self.arrived + self.client.node_delay())
        }
    }

    /// The commands that follow have not waited for anything yet.
    pub fn note_arrival(&mut self) {
        self.arrived = Instant::now();
        self.client.reset_node_delay();
    }

    fn tenant(&self) -> Answer<Arc<Tenant>> {
        let id = self.login.as_ref().map(|tenant| tenant.id);
        match id.and_then(|id| self.shared.routing.tenant(id)) {
            Some(tenant) if !self.client.is_revoked() => Ok(tenant),
            _ => Err(self.anonymous_error.clone().unwrap_or_else(|| logged_out(&self.client, id))),
        }
    }

    /// Returns the encoded reply: several for a subscription, with any messages that precede them.
    pub async fn execute(&mut self, command: Command, stages: &impl Stage) -> Bytes {
        let name = command.spec.name;
        let request_bytes = command.size_bytes();
        if let Some(tenant) = &self.login {
            tenant.activity.note(&self.client, self.table, [&command].into_iter(), self.arrived);
        }
        self.client.profile.lock().last_command = Some(name);
        let reply = self.dispatch(command, stages).await;
        let reply = reply.unwrap_or_else(|error| error.to_bytes(self.protocol));
        self.update_profile();
        // The tenant was deleted before the profile showed that this connection waits for messages.
        if self.gets_pushes() && self.tenant().is_err() {
            self.client.close.requested.cancel();
        }
        self.pace(request_bytes + reply.len());
        reply
    }

    fn update_profile(&self) {
        let mut profile = self.client.profile.lock();
        profile.table = self.table;
        profile.protocol = self.protocol;
        profile.is_monitor = self.is_monitor;
        profile.subscriptions = self.subscriptions.counts();
        profile.queued = self.queue.as_ref().map(transaction::Queue::len);
        profile.last_active = Some(self.arrived);
    }

    async fn dispatch(&mut self, command: Command, stages: &impl Stage) -> Answer<Bytes> {
        let name = command.spec.name;
        let args = &command.args[1..];
        let reply = match name {
            _ if self.forbids(&command) => return Err(self.refuse(&command)),
            "quit" => {
                self.has_quit = true;
                Reply::OK
            }
            "reset" => {
                self.leave();
                self.enter_anonymously();
                if self.login.is_none() {
                    // With a new grace period each time, one tenant could keep new clients out.
                    self.remote.demote();
                }
                self.table = 0;
                self.protocol = Protocol::Resp2;
                self.client.profile.lock().name = None;
                Reply::Status("RESET")
            }
            _ if self.is_only_listening() && name != "ping" && !name.ends_with("subscribe") => {
                return Err(Reply::error(format!(
                    "ERR Can't execute '{name}': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET \
                     are allowed in this context"
                )));
            }
            "exec" if !args.is_empty() => {
                self.discard_transaction();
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
        stages: &impl Stage,
    ) -> Answer<Bytes> {
        let is_costly = |family: &&str| command.spec.name.starts_with(family);
        if !COSTLY.iter().any(is_costly) {
            return self.answer_unpaced(tenant, command, stages).await;
        }
        let (reply, busy) = Box::pin(timed(self.answer_unpaced(tenant, command, stages))).await;
        self.client.pause(tenant.activity.book_cpu(busy));
        yield_now().await;
        reply
    }

    async fn answer_unpaced(
        &mut self,
        tenant: &Tenant,
        command: &Command,
        stages: &impl Stage,
    ) -> Answer<Bytes> {
        let name = command.spec.name;
        let (family, subcommand) = name.split_once('|').unwrap_or((name, ""));
        let args = &command.args[if subcommand.is_empty() { 1 } else { 2 }..];
        let reply = match (family, args) {
            ("config" | "command" | "client" | "info", _)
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
                let mut monitors = tenant.activity.monitors.write();
                if !self.is_monitor && monitors.len() >= MAX_MONITORS {
                    return Err(Reply::error(format!(
                        "ERR a tenant may have {MAX_MONITORS} monitors on a proxy; close one first"
                    )));
                }
                if !std::mem::replace(&mut self.is_monitor, true) {
                    monitors.push(self.client.clone());
                }
                Reply::OK
            }
            ("time", _) => {
                let now = unix_time();
                let parts = [now.as_secs(), now.subsec_micros().into()];
                Reply::bulks(parts.map(|part| part.to_string().into()))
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
                cluster::command(&self.shared, tenant, &self.client, subcommand, args)?
            }
            ("config", _) => return self.config(tenant, subcommand, args, stages).await,
            ("info", _) => self.info(tenant, args, stages).await,
            _ => return Err(Reply::error(wrong_arity(name))),
        };
        Ok(reply.to_bytes(self.protocol))
    }

    /// Sends an internal command through the stages, and returns its encoded reply.
    async fn ask(&self, name: &'static str, args: &[Bytes], stages: &impl Stage) -> Bytes {
        let item = Item::New(Command::internal(name, args.iter().cloned()));
        stages.answer(self.batch(vec![item])).await.into_reply().unwrap_or_default()
    }
}

fn find_table(tenant: &Tenant, table: &[u8]) -> Answer<u8> {
    let index =
        integer::parse(table).or_else(|| Some(tenant.intent.table_named(table)?.index.into()));
    let index = i32::try_from(index.ok_or(NOT_AN_INTEGER)?).map_err(|_| {
        Reply::error("ERR value is out of range, value must between -2147483648 and 2147483647")
    })?;
    let index = u8::try_from(index).ok().filter(|&index| index < TABLES);
    index.ok_or(Reply::error("ERR DB index is out of range"))
}

/// Every acknowledged write is already fsynced on the leader and on enough others for a majority.
fn wait(tenant: &Tenant, name: &str, args: &[Bytes]) -> Answer {
    let numbers: Option<Vec<_>> = args.iter().map(|arg| integer::parse(arg)).collect();
    let numbers = numbers.ok_or(NOT_AN_INTEGER)?;
    if numbers.last().is_some_and(|&timeout| timeout < 0) {
        return Err(Reply::error("ERR timeout is negative"));
    }
    let others = Reply::count(tenant.replicas() / 2);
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
    let lines = std::iter::once("Subcommands, which work as in Redis:").chain(names);
    Reply::Array(lines.map(Reply::Status).collect())
}

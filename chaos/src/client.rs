//! A real Redis connection that records what it sent, and what it may conclude from each reply.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Result, anyhow, bail};
use redis::{Connection, FromRedisValue, Value};

use crate::{Journal, eventually};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
const RECONNECT_PAUSE: Duration = Duration::from_millis(100);

/// Longer than a proxy retries, so only a frozen proxy makes a client give up.
const READ_TIMEOUT: Duration = Duration::from_secs(20);

#[derive(Clone, Debug, PartialEq)]
pub enum Outcome {
    Done(Value),
    /// `TRYAGAIN`, `THROTTLED`, or never sent.
    DidNotRun,
    /// `TIMEOUT`, or a lost connection.
    MayHaveRun,
}

#[derive(Clone, Debug)]
pub struct Call {
    pub sent_ns: i64,
    pub answered_ns: i64,
    pub outcome: Outcome,
}

impl Call {
    /// `None` unless the command is known to have run.
    pub fn reply<T: FromRedisValue>(&self) -> Result<Option<T>> {
        match &self.outcome {
            Outcome::Done(value) => Ok(Some(T::from_redis_value(value.clone())?)),
            _ => Ok(None),
        }
    }
}

pub fn connect(proxy: SocketAddr, tenant: &str, password: &str) -> redis::RedisResult<Connection> {
    let mut connection = redis::Client::open(format!("redis://{tenant}:{password}@{proxy}"))?
        .get_connection_with_timeout(CONNECT_TIMEOUT)?;
    connection.set_read_timeout(Some(READ_TIMEOUT))?;
    redis::cmd("PING").exec(&mut connection)?;
    Ok(connection)
}

/// The start of an EVAL. The script's spaces become tabs, so that it stays one argument.
pub fn script(lua: &str) -> String {
    format!("EVAL {}", lua.split_whitespace().collect::<Vec<_>>().join("\t"))
}

pub struct Client<'a> {
    name: String,
    proxy: SocketAddr,
    login: (String, String),
    history: &'a Journal,
    connection: Option<Connection>,
    /// Order is promised only within one connection.
    connections: u32,
    tokens: u32,
}

impl<'a> Client<'a> {
    pub fn new(
        name: String,
        proxy: SocketAddr,
        tenant: &str,
        password: &str,
        history: &'a Journal,
    ) -> Self {
        let login = (tenant.into(), password.into());
        Self { name, proxy, login, history, connection: None, connections: 0, tokens: 0 }
    }

    /// A value that no other command of the run has: `CLIENT.CONNECTION:NUMBER`.
    pub fn token(&mut self) -> String {
        self.tokens += 1;
        format!("{}.{}:{}", self.name, self.connections, self.tokens)
    }

    /// Pipelines commands whose arguments are separated by spaces. Fails on any error reply that
    /// a fault does not explain.
    pub fn run(&mut self, commands: &[String]) -> Result<Vec<Call>> {
        let sent_ns = self.history.now_ns();
        if self.connection.is_none() {
            self.connection = connect(self.proxy, &self.login.0, &self.login.1).ok();
        }
        let Some(connection) = &mut self.connection else {
            std::thread::sleep(RECONNECT_PAUSE);
            return Ok(vec![
                Call { sent_ns, answered_ns: sent_ns, outcome: Outcome::DidNotRun };
                commands.len()
            ]);
        };
        let pack = |line: &String| {
            redis::Cmd::new().arg(line.split(' ').collect::<Vec<_>>()).get_packed_command()
        };
        let mut is_open = connection
            .send_packed_command(&commands.iter().flat_map(pack).collect::<Vec<_>>())
            .is_ok();
        let mut calls = Vec::new();
        for command in commands {
            let reply = is_open.then(|| connection.recv_response().ok()).flatten();
            is_open = reply.is_some();
            let answered_ns = self.history.now_ns();
            self.history.note(format_args!(
                "{} sent {:.6} {command} -> {reply:?}",
                self.name,
                sent_ns as f64 / 1e9
            ));
            let outcome = match reply {
                None => Outcome::MayHaveRun,
                Some(Value::ServerError(error)) => match error.code() {
                    "TRYAGAIN" | "THROTTLED" => Outcome::DidNotRun,
                    "OOM" | "EXECABORT" if error.to_string().contains("is nearly full") => {
                        Outcome::DidNotRun
                    }
                    "TIMEOUT" => Outcome::MayHaveRun,
                    _ => bail!("{} got an unexpected error for {command}: {error}", self.name),
                },
                Some(value) => Outcome::Done(value),
            };
            calls.push(Call { sent_ns, answered_ns, outcome });
        }
        if !is_open {
            self.connection = None;
            self.connections += 1;
        }
        Ok(calls)
    }

    pub fn run_one(&mut self, command: String) -> Result<Call> {
        Ok(self.run(&[command])?.remove(0))
    }

    /// Repeats the commands, which must be safe to repeat, until all are answered.
    pub fn insist(&mut self, commands: &[String]) -> Result<Vec<Call>> {
        eventually("the cluster answers", || match self.run(commands) {
            Ok(calls) if calls.iter().any(|call| !matches!(call.outcome, Outcome::Done(_))) => {
                Err(anyhow!("{} is not answered", commands[0]))
            }
            result => Ok(result),
        })?
    }

    pub fn read<T: FromRedisValue>(&mut self, command: String) -> Result<T> {
        self.insist(&[command])?[0].reply()?.ok_or_else(|| anyhow!("no reply"))
    }
}

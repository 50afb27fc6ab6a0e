//! A connection's own state, and the commands that read or change it.

use std::sync::Arc;

use bytes::Bytes;
use roost_proto::{DEFAULT_TENANT, TenantId};
use roost_redis::limits::TABLES;
use roost_redis::table::{Access, Command, quotable, wrong_arity};
use roost_redis::{Protocol, Reply, integer};

use crate::routing::{Routing, Tenant};
use crate::stages::{Batch, Item, logged_out};

/// The version of Redis that Roost behaves as. Clients choose features by it.
const REDIS_VERSION: &str = "7.2.0";
const MAX_CLIENT_NAME_BYTES: usize = 4096;

const WRONG_PASSWORD: &str = "WRONGPASS invalid username-password pair or user is disabled.";

type Answer = Result<Reply, Reply>;

pub struct Session {
    routing: Arc<Routing>,
    id: i64,
    /// The client came over loopback.
    is_local: bool,
    tenant: Option<TenantId>,
    table: u8,
    name: Option<Bytes>,
    pub protocol: Protocol,
    pub has_quit: bool,
}

impl Session {
    pub fn new(routing: Arc<Routing>, id: i64, is_local: bool) -> Self {
        let open = routing.tenant_named(DEFAULT_TENANT.as_bytes()).filter(|t| t.login.is_open());
        let tenant = open.filter(|_| is_local).map(|tenant| tenant.id);
        Self {
            routing,
            id,
            is_local,
            tenant,
            table: 0,
            name: None,
            protocol: Protocol::Resp2,
            has_quit: false,
        }
    }

    pub fn handles(command: &Command) -> bool {
        command.spec.access == Access::Connection
    }

    pub fn is_logged_in(&self) -> bool {
        self.tenant.is_some()
    }

    pub fn batch(&self, items: Vec<Item>) -> Batch {
        Batch {
            login: self.tenant,
            tenant: None,
            table: self.table,
            protocol: self.protocol,
            items,
            is_resumed: false,
        }
    }

    pub async fn execute(&mut self, command: &Command) -> Reply {
        let args = &command.args[1..];
        let answer = match command.spec.name {
            "auth" => self.auth(args).await,
            "hello" => self.hello(args).await,
            "quit" => {
                self.has_quit = true;
                Ok(Reply::OK)
            }
            "reset" => {
                *self = Self::new(self.routing.clone(), self.id, self.is_local);
                Ok(Reply::Status("RESET"))
            }
            name => {
                self.current_tenant().and_then(|tenant| self.execute_logged_in(&tenant, name, args))
            }
        };
        answer.unwrap_or_else(|error| error)
    }

    fn current_tenant(&self) -> Result<Arc<Tenant>, Reply> {
        self.tenant.and_then(|id| self.routing.tenant(id)).ok_or_else(|| logged_out(self.tenant))
    }

    fn execute_logged_in(&mut self, tenant: &Tenant, name: &str, args: &[Bytes]) -> Answer {
        match (name, args) {
            ("ping", []) => Ok(Reply::Status("PONG")),
            ("ping" | "echo", [message]) => Ok(Reply::Bulk(message.clone())),
            ("select", [table]) => self.select(tenant, table),
            ("client|id", _) => Ok(Reply::Integer(self.id)),
            ("client|getname", _) => Ok(Reply::bulk_or_null(self.name.clone())),
            ("client|setname", [_, name]) => {
                self.name = client_name(name)?;
                Ok(Reply::OK)
            }
            ("client|setinfo", [_, attribute, value]) => set_info(attribute, value),
            _ => Err(Reply::error(wrong_arity(name))),
        }
    }

    fn select(&mut self, tenant: &Tenant, table: &[u8]) -> Answer {
        let index = integer::parse(table).filter(|&index| i32::try_from(index).is_ok());
        let index = index
            .or_else(|| Some(tenant.intent.table_named(table)?.index.into()))
            .ok_or(Reply::error("ERR value is not an integer or out of range"))?;
        let index = u8::try_from(index).ok().filter(|&index| index < TABLES);
        self.table = index.ok_or(Reply::error("ERR DB index is out of range"))?;
        Ok(Reply::OK)
    }

    async fn auth(&mut self, args: &[Bytes]) -> Answer {
        match args {
            [tenant, password] => self.log_in(tenant, password).await?,
            [secret] => {
                let mut parts = secret.splitn(2, |&byte| byte == b':');
                if let (Some(tenant), Some(password)) = (parts.next(), parts.next())
                    && self.log_in(tenant, password).await.is_ok()
                {
                    return Ok(Reply::OK);
                }
                let default = self.routing.tenant_named(DEFAULT_TENANT.as_bytes());
                if default.is_some_and(|default| default.login.is_open()) {
                    // Taking any password here would let a mistyped login write to the wrong tenant.
                    return Err(Reply::error(if secret.contains(&b':') || !self.is_local {
                        WRONG_PASSWORD
                    } else {
                        "ERR AUTH <password> called without any password configured for the default \
                         user. Are you sure your configuration is correct?"
                    }));
                }
                self.log_in(DEFAULT_TENANT.as_bytes(), secret).await?;
            }
            _ => return Err(Reply::error("ERR syntax error")),
        }
        Ok(Reply::OK)
    }

    async fn log_in(&mut self, name: &[u8], password: &[u8]) -> Result<(), Reply> {
        let tenant = self.routing.tenant_named(name).ok_or(Reply::error(WRONG_PASSWORD))?;
        let accepted = if tenant.login.is_open() {
            self.is_local
        } else {
            tenant.login.verify(password).await
        };
        if !accepted {
            return Err(Reply::error(WRONG_PASSWORD));
        }
        self.tenant = Some(tenant.id);
        Ok(())
    }

    /// HELLO [protocol [AUTH tenant password] [SETNAME name]]
    async fn hello(&mut self, args: &[Bytes]) -> Answer {
        let protocol = match args.first().map(|version| integer::parse(version)) {
            None => self.protocol,
            Some(Some(2)) => Protocol::Resp2,
            Some(Some(3)) => Protocol::Resp3,
            Some(Some(_)) => return Err(Reply::error("NOPROTO unsupported protocol version")),
            Some(None) => {
                return Err(Reply::error("ERR Protocol version is not an integer or out of range"));
            }
        };
        let (mut login, mut name) = (None, self.name.clone());
        let mut options = args.get(1..).unwrap_or_default();
        while let [option, rest @ ..] = options {
            options = match rest {
                [tenant, password, rest @ ..] if option.eq_ignore_ascii_case(b"auth") => {
                    login = Some((tenant, password));
                    rest
                }
                [new_name, rest @ ..] if option.eq_ignore_ascii_case(b"setname") => {
                    name = client_name(new_name)?;
                    rest
                }
                _ => return Err(quoting("ERR Syntax error in HELLO option '", option, "'")),
            };
        }
        if let Some((tenant, password)) = login {
            self.log_in(tenant, password).await?;
        }
        self.current_tenant().map_err(|_| {
            Reply::error(
                "NOAUTH HELLO must be called with the client already authenticated, otherwise the \
                 HELLO <proto> AUTH <user> <pass> option can be used to authenticate the client and \
                 select the RESP protocol version at the same time",
            )
        })?;
        (self.protocol, self.name) = (protocol, name);
        let fields = [
            ("server", Reply::bulk("redis")),
            ("version", Reply::bulk(REDIS_VERSION)),
            ("proto", Reply::Integer(if protocol == Protocol::Resp3 { 3 } else { 2 })),
            ("id", Reply::Integer(self.id)),
            ("mode", Reply::bulk("standalone")),
            ("role", Reply::bulk("master")),
            ("modules", Reply::Array(Vec::new())),
        ];
        Ok(Reply::Map(fields.into_iter().map(|(name, value)| (Reply::bulk(name), value)).collect()))
    }
}

fn is_label(text: &[u8]) -> bool {
    text.len() <= MAX_CLIENT_NAME_BYTES && text.iter().all(u8::is_ascii_graphic)
}

/// A copy, so that it does not pin the input buffer.
fn client_name(name: &[u8]) -> Result<Option<Bytes>, Reply> {
    if !is_label(name) {
        return Err(Reply::error(
            "ERR Client names cannot contain spaces, newlines or special characters.",
        ));
    }
    Ok((!name.is_empty()).then(|| Bytes::copy_from_slice(name)))
}

/// Libraries announce themselves as they connect.
fn set_info(attribute: &[u8], value: &[u8]) -> Answer {
    if ![b"lib-name".as_slice(), b"lib-ver"]
        .iter()
        .any(|known| attribute.eq_ignore_ascii_case(known))
    {
        return Err(quoting("ERR Unrecognized option '", attribute, "'"));
    }
    if !is_label(value) {
        return Err(quoting(
            "ERR ",
            attribute,
            " cannot contain spaces, newlines or special characters.",
        ));
    }
    Ok(Reply::OK)
}

fn quoting(before: &str, input: &[u8], after: &str) -> Reply {
    Reply::error([before.as_bytes(), quotable(input, 128), after.as_bytes()].concat())
}

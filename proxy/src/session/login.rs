//! AUTH and HELLO.

use std::sync::Arc;

use bytes::Bytes;
use roost_proto::DEFAULT_TENANT;
use roost_redis::{Protocol, Reply, integer};

use super::clients::client_name;
use super::{Answer, REDIS_VERSION, SYNTAX_ERROR, Session, fields, is_word, quoting};
use crate::routing::Tenant;

const WRONG_PASSWORD: &str = "WRONGPASS invalid username-password pair or user is disabled.";

impl Session {
    /// The tenant that a client is in without logging in.
    pub(super) fn anonymous_tenant(&self) -> Option<Arc<Tenant>> {
        let default = self.shared.routing.tenant_named(DEFAULT_TENANT.as_bytes());
        default.filter(|default| default.login.is_open() && self.client.is_local())
    }

    pub(super) async fn auth(&mut self, args: &[Bytes]) -> Answer {
        match args {
            [tenant, password] => self.log_in(tenant, password).await?,
            [secret] => {
                let mut parts = secret.splitn(2, |&byte| byte == b':');
                if let (Some(tenant), Some(password)) = (parts.next(), parts.next())
                    && self.log_in(tenant, password).await.is_ok()
                {
                    return Ok(Reply::OK);
                }
                // Taking any password here would let a mistyped login write to the wrong tenant.
                if self.anonymous_tenant().is_some() {
                    return Err(Reply::error(if secret.contains(&b':') {
                        WRONG_PASSWORD
                    } else {
                        "ERR AUTH <password> called without any password configured for the default \
                         user. Are you sure your configuration is correct?"
                    }));
                }
                self.log_in(DEFAULT_TENANT.as_bytes(), secret).await?;
            }
            _ => return Err(SYNTAX_ERROR),
        }
        Ok(Reply::OK)
    }

    async fn log_in(&mut self, name: &[u8], password: &[u8]) -> Answer<()> {
        let tenant = self.shared.routing.tenant_named(name).ok_or(Reply::error(WRONG_PASSWORD))?;
        let accepted = if tenant.login.is_open() {
            self.client.is_local()
        } else {
            tenant.login.verify(password).await
        };
        if !accepted {
            return Err(Reply::error(WRONG_PASSWORD));
        }
        if self.login.as_ref().is_none_or(|current| current.id != tenant.id) {
            self.enter(Some(tenant));
        }
        Ok(())
    }

    /// HELLO [protocol [AUTH tenant password] [SETNAME name]]
    pub(super) async fn hello(&mut self, args: &[Bytes]) -> Answer {
        let protocol = match args.first().map(|version| integer::parse(version)) {
            None => self.protocol,
            Some(Some(2)) => Protocol::Resp2,
            Some(Some(3)) => Protocol::Resp3,
            Some(Some(_)) => return Err(Reply::error("NOPROTO unsupported protocol version")),
            Some(None) => {
                return Err(Reply::error("ERR Protocol version is not an integer or out of range"));
            }
        };
        let (mut login, mut name) = (None, self.client.profile.lock().name.clone());
        let mut options = args.get(1..).unwrap_or_default();
        while let [option, rest @ ..] = options {
            options = match rest {
                [tenant, password, rest @ ..] if is_word(option, "auth") => {
                    login = Some((tenant, password));
                    rest
                }
                [new_name, rest @ ..] if is_word(option, "setname") => {
                    name = client_name(new_name)?;
                    rest
                }
                _ => return Err(quoting("ERR Syntax error in HELLO option '", option, "'")),
            };
        }
        if let Some((tenant, password)) = login {
            self.log_in(tenant, password).await?;
        }
        let tenant = self.tenant().map_err(|_| {
            Reply::error(
                "NOAUTH HELLO must be called with the client already authenticated, otherwise the \
                 HELLO <proto> AUTH <user> <pass> option can be used to authenticate the client and \
                 select the RESP protocol version at the same time",
            )
        })?;
        (self.protocol, self.client.profile.lock().name) = (protocol, name);
        Ok(fields([
            ("server", Reply::bulk("redis")),
            ("version", Reply::bulk(REDIS_VERSION)),
            ("proto", Reply::Integer(if protocol == Protocol::Resp3 { 3 } else { 2 })),
            ("id", Reply::Integer(self.client.id)),
            ("mode", Reply::bulk(tenant.mode())),
            ("role", Reply::bulk("master")),
            ("modules", Reply::Array(Vec::new())),
        ]))
    }
}

//! AUTH and HELLO.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use roost_proto::DEFAULT_TENANT;
use roost_redis::{Protocol, Reply, integer};

use super::clients::client_name;
use super::{Answer, REDIS_VERSION, SYNTAX_ERROR, Session, fields, is_word, quoting};
use crate::lobby::Standing;
use crate::login::Verdict;
use crate::pass::Pass;
use crate::routing::Tenant;

const WRONG_PASSWORD: &str = "WRONGPASS invalid username-password pair or user is disabled.";
const NO_PASSWORD: &str = "ERR AUTH <password> called without any password configured for the \
    default user. Are you sure your configuration is correct?";
const BUSY: &str = "TRYAGAIN too many wrong passwords are being tried, so this one was not \
    checked. Send it again";

/// Every wrong password takes at least this long, so that remembering does not speed up guessing.
const REFUSAL_DELAY: Duration = Duration::from_millis(100);

impl Session {
    /// The tenant that a client is in without logging in.
    pub(super) fn anonymous_login(&self) -> Option<(Arc<Tenant>, Arc<Pass>)> {
        let default = self.shared.routing.tenant_named(DEFAULT_TENANT.as_bytes())?;
        self.open_pass(&default).map(|pass| (default, pass))
    }

    fn open_pass(&self, tenant: &Tenant) -> Option<Arc<Pass>> {
        tenant.login.open_pass().filter(|_| self.client.is_local())
    }

    pub(super) async fn auth(&mut self, args: &[Bytes]) -> Answer {
        match args {
            [tenant, password] => self.log_in(tenant, password).await?,
            [secret] => {
                let mut parts = secret.splitn(2, |&byte| byte == b':');
                if let (Some(tenant), Some(password)) = (parts.next(), parts.next()) {
                    match self.log_in(tenant, password).await {
                        Err(error) if error == Reply::error(WRONG_PASSWORD) => {}
                        settled => return settled.map(|()| Reply::OK),
                    }
                }
                let Some((default, _)) = self.anonymous_login() else {
                    return self
                        .log_in(DEFAULT_TENANT.as_bytes(), secret)
                        .await
                        .map(|()| Reply::OK);
                };
                // Taking any password here would let a mistyped login write to the wrong tenant.
                match self.verify(&default, secret).await {
                    Verdict::Right(pass) => self.enter(default, pass)?,
                    Verdict::Busy => return Err(Reply::error(BUSY)),
                    Verdict::Wrong if secret.contains(&b':') => {
                        return Err(Reply::error(WRONG_PASSWORD));
                    }
                    Verdict::Wrong => return Err(Reply::error(NO_PASSWORD)),
                }
            }
            _ => return Err(SYNTAX_ERROR),
        }
        Ok(Reply::OK)
    }

    async fn verify(&self, tenant: &Tenant, password: &[u8]) -> Verdict {
        let verdict = self.client.dropped.run_until_cancelled(tenant.login.verify(password));
        verdict.await.unwrap_or(Verdict::Busy)
    }

    async fn log_in(&mut self, name: &[u8], password: &[u8]) -> Answer<()> {
        let tenant = self.shared.routing.tenant_named(name);
        let verdict = match &tenant {
            Some(tenant) => match self.verify(tenant, password).await {
                Verdict::Wrong => self.open_pass(tenant).map_or(Verdict::Wrong, Verdict::Right),
                verdict => verdict,
            },
            None => Verdict::Wrong,
        };
        match (verdict, tenant) {
            (Verdict::Right(pass), Some(tenant)) => self.enter(tenant, pass),
            (Verdict::Busy, _) => Err(Reply::error(BUSY)),
            _ => {
                if self.login.is_none() {
                    self.shared.lobby.enter(&self.client, Standing::Spent);
                }
                let delay = REFUSAL_DELAY + self.shared.lobby.book_failure();
                self.client.dropped.run_until_cancelled(tokio::time::sleep(delay)).await;
                Err(Reply::error(WRONG_PASSWORD))
            }
        }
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

//! AUTH and HELLO.
//!
//! Invariant: a login that fails, for any reason, leaves the connection in no tenant. Redis keeps the
//! previous user, but here that is another keyspace, which commands sent behind the login would reach.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use roost_proto::DEFAULT_TENANT;
use roost_redis::{Protocol, Reply, integer};
use roost_runtime::time::{Instant, sleep};

use super::clients::client_name;
use super::{Answer, REDIS_VERSION, SYNTAX_ERROR, Session, fields, is_word, quoting};
use crate::auth::{CredentialHandle, Verdict, is_password_required};
use crate::routing::Tenant;

const WRONG_PASSWORD: &str = "WRONGPASS invalid username-password pair or user is disabled.";
const BUSY: &str = "TRYAGAIN too many wrong passwords are being tried, so this one was not \
    checked. Send it again";

/// Every wrong password takes at least this long, so that remembering does not speed up guessing.
const REFUSAL_DELAY: Duration = Duration::from_millis(100);
const SECONDS_PER_FAILURE: f64 = 0.001;

impl Session {
    /// Enters the tenant `default`, if it is open to this client.
    pub(super) fn enter_anonymously(&mut self) {
        self.anonymous_error = None;
        if !self.has_tried_login
            && let Some(default) = self.shared.routing.tenant_named(DEFAULT_TENANT.as_bytes())
            && let Some(credential) = self.passwordless(&default)
        {
            self.anonymous_error = self.enter(default, credential).err();
        }
    }

    fn passwordless(&self, tenant: &Tenant) -> Option<Arc<CredentialHandle>> {
        let is_allowed = self.client.is_local() && !is_password_required();
        if is_allowed { tenant.credentials.passwordless() } else { None }
    }

    /// AUTH [user] password
    pub(super) async fn auth(&mut self, args: &[Bytes]) -> Answer {
        let outcome = match args {
            [user, password] => self.log_in(user, password).await,
            [password] => self.log_in(DEFAULT_TENANT.as_bytes(), password).await,
            _ => Err(SYNTAX_ERROR),
        };
        outcome.map(|()| Reply::OK).inspect_err(|_| self.log_out())
    }

    fn log_out(&mut self) {
        self.has_tried_login = true;
        self.anonymous_error = None;
        if self.login.is_some() {
            // A subscriber that stayed connected would miss its messages unawares.
            self.has_quit |= self.gets_pushes();
            self.leave();
            self.remote.demote();
        }
    }

    async fn log_in(&mut self, user: &[u8], password: &[u8]) -> Answer<()> {
        self.has_tried_login = true;
        for (name, password) in interpretations(user, password) {
            let Some(tenant) = self.shared.routing.tenant_named(name) else { continue };
            match self.verify(&tenant, password).await {
                Verdict::Right(credential) => return self.enter(tenant, credential),
                Verdict::Busy => return Err(Reply::error(BUSY)),
                Verdict::Wrong => {}
            }
        }
        self.log_out();
        self.remote.demote();
        let delay =
            REFUSAL_DELAY + self.shared.failed_logins.book(SECONDS_PER_FAILURE, Instant::now());
        self.client.close.forced.run_until_cancelled(sleep(delay)).await;
        Err(Reply::error(WRONG_PASSWORD))
    }

    /// A tenant without a password takes only the empty one. Any other was meant for another tenant.
    async fn verify(&self, tenant: &Tenant, password: &[u8]) -> Verdict {
        if password.is_empty() {
            return self.passwordless(tenant).map_or(Verdict::Wrong, Verdict::Right);
        }
        let verdict =
            self.client.close.forced.run_until_cancelled(tenant.credentials.verify(password));
        verdict.await.unwrap_or(Verdict::Busy)
    }

    /// HELLO [protocol [AUTH user password] [SETNAME name]]
    pub(super) async fn hello(&mut self, args: &[Bytes]) -> Answer {
        let reply = self.handshake(args).await;
        if reply.is_err() && args.iter().any(|arg| is_word(arg, "auth")) {
            self.log_out();
        }
        reply
    }

    async fn handshake(&mut self, args: &[Bytes]) -> Answer {
        let protocol = match args.first().map(|version| integer::parse(version)) {
            None => self.protocol,
            Some(Some(2)) => Protocol::Resp2,
            Some(Some(3)) => Protocol::Resp3,
            Some(Some(_)) => return Err(Reply::error("NOPROTO unsupported protocol version")),
            Some(None) => {
                return Err(Reply::error("ERR Protocol version is not an integer or out of range"));
            }
        };
        let mut login = None;
        let mut name = self.client.profile.lock().name.clone();
        let mut options = args.get(1..).unwrap_or_default();
        while let [option, rest @ ..] = options {
            options = match rest {
                [user, password, rest @ ..] if is_word(option, "auth") => {
                    login = Some((user, password));
                    rest
                }
                [new_name, rest @ ..] if is_word(option, "setname") => {
                    name = client_name(new_name)?;
                    rest
                }
                _ => return Err(quoting("ERR Syntax error in HELLO option '", option, "'")),
            };
        }
        if let Some((user, password)) = login {
            self.log_in(user, password).await?;
        }
        let tenant = self.tenant().map_err(|_| {
            Reply::error(
                "NOAUTH HELLO must be called with the client already authenticated, otherwise the \
                 HELLO <proto> AUTH <user> <credential> option can be used to authenticate the client and \
                 select the RESP protocol version at the same time",
            )
        })?;
        self.protocol = protocol;
        self.client.profile.lock().name = name;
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

/// The tenants and passwords that a login may mean, in the order in which they are tried.
///
/// A client that has only a password sends it as the user `default`. That password may be
/// `TENANT:PASSWORD`, or be the default tenant's own and have a colon in it.
fn interpretations<'a>(
    user: &'a [u8],
    password: &'a [u8],
) -> impl Iterator<Item = (&'a [u8], &'a [u8])> {
    let may_name_tenant = user == DEFAULT_TENANT.as_bytes();
    let colon = password.iter().position(|&byte| may_name_tenant && byte == b':');
    let named = colon.map(|at| (&password[..at], &password[at + 1..]));
    named.into_iter().chain([(user, password)])
}

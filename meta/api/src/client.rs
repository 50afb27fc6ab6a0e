//! A blocking client for the admin API.

mod trust;

use std::io::Read;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;
pub use trust::Trust;
use ureq::http::{HeaderValue, Request, Response, header};
use ureq::middleware::MiddlewareNext;
use ureq::{Agent, Body, SendBody};

use crate::{
    AdminError, CheckReport, ErrorKind, Event, HotKeys, LeaderChange, NewPool, NewTenant,
    NodeChange, NodeStatus, OperationState, OperationStatus, PoolChange, PoolStatus,
    RebalanceReport, Rebalancing, Recovery, RecoveryReport, ReplicaMove, Status, TableChange,
    TenantChange, TenantHistory, TenantStatus,
};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);

/// Longer than the server takes to give up on a change.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(60);
const MAX_ANSWER_BYTES: u64 = 1 << 30;

const POLL_INTERVAL: Duration = Duration::from_millis(100);

/// How long a wait for an operation goes on while the meta group does not answer.
const OUTAGE_PATIENCE: Duration = Duration::from_secs(20);

type Result<T> = std::result::Result<T, AdminError>;

type Sent = std::result::Result<Response<Body>, ureq::Error>;

#[derive(Clone)]
pub struct Client {
    address: String,
    timeout: Option<Duration>,
    trust: Option<Trust>,
    token: Option<String>,
}

impl Client {
    /// `address` is `HOST:PORT`.
    pub fn new(address: impl ToString) -> Self {
        let address = address.to_string();
        Self { address, timeout: Some(ANSWER_TIMEOUT), trust: None, token: None }
    }

    /// With `None` it speaks plain text.
    pub fn with_tls(self, trust: Option<Trust>) -> Self {
        Self { trust, ..self }
    }

    pub fn with_token(self, token: &str) -> Self {
        Self { token: Some(token.into()), ..self }
    }

    pub fn with_timeout(self, timeout: Option<Duration>) -> Self {
        Self { timeout, ..self }
    }

    pub fn status(&self) -> Result<Status> {
        self.get(&["status"])
    }

    pub fn tenants(&self) -> Result<Vec<TenantStatus>> {
        self.get(&["tenants"])
    }

    pub fn tenant(&self, name: &str) -> Result<TenantStatus> {
        self.get(&["tenants", name]).map(|tenant| self.with_reachable_endpoints(tenant))
    }

    pub fn hot_keys(&self, tenant: &str) -> Result<HotKeys> {
        self.get(&["tenants", tenant, "hot"])
    }

    pub fn create_tenant(&self, tenant: &NewTenant) -> Result<TenantStatus> {
        self.post(&["tenants"], tenant).map(|tenant| self.with_reachable_endpoints(tenant))
    }

    /// Does not wait for the splits or moves that it starts. See [`Client::wait`].
    pub fn change_tenant(&self, name: &str, change: &TenantChange) -> Result<TenantStatus> {
        self.patch(&["tenants", name], change).map(|tenant| self.with_reachable_endpoints(tenant))
    }

    fn with_reachable_endpoints(&self, mut tenant: TenantStatus) -> TenantStatus {
        tenant.endpoints.iter_mut().for_each(|it| replace_wildcard(it, &self.address));
        tenant
    }

    pub fn delete_tenant(&self, name: &str) -> Result<Value> {
        self.delete(&["tenants", name])
    }

    pub fn change_table(
        &self,
        tenant: &str,
        table: &str,
        change: &TableChange,
    ) -> Result<TenantStatus> {
        self.patch(&["tenants", tenant, "tables", table], change)
    }

    pub fn check(&self, tenant: &str) -> Result<CheckReport> {
        self.read(self.agent().post(self.url(&["tenants", tenant, "check"])).send_empty())
    }

    pub fn recover_tenant(&self, name: &str, recovery: &Recovery) -> Result<RecoveryReport> {
        self.post(&["tenants", name, "recover"], recovery)
    }

    pub fn move_replica(
        &self,
        partition: u64,
        from: &str,
        to: Option<&str>,
    ) -> Result<OperationStatus> {
        let request = ReplicaMove { from: from.into(), to: to.map(str::to_owned) };
        self.post(&["partitions", &partition.to_string(), "move"], &request)
    }

    /// Returns once the node leads.
    pub fn prefer_leader(&self, partition: u64, node: &str) -> Result<Value> {
        let request = LeaderChange { node: node.into() };
        self.post(&["partitions", &partition.to_string(), "lead"], &request)
    }

    pub fn nodes(&self) -> Result<Vec<NodeStatus>> {
        self.get(&["nodes"])
    }

    pub fn drain_node(&self, name: &str) -> Result<OperationStatus> {
        self.read(self.agent().post(self.url(&["nodes", name, "drain"])).send_empty())
    }

    pub fn undrain_node(&self, name: &str) -> Result<Value> {
        self.delete(&["nodes", name, "drain"])
    }

    pub fn move_node(&self, name: &str, pool: &str) -> Result<OperationStatus> {
        self.patch(&["nodes", name], &NodeChange { pool: pool.into() })
    }

    pub fn remove_node(&self, name: &str) -> Result<OperationStatus> {
        self.delete(&["nodes", name])
    }

    /// A meta member, which takes an operation, or a proxy, which does not.
    pub fn remove_member(&self, name: &str) -> Result<Option<OperationStatus>> {
        self.delete(&["members", name])
    }

    pub fn pools(&self) -> Result<Vec<PoolStatus>> {
        self.get(&["pools"])
    }

    pub fn create_pool(&self, name: &str, replicas: u32) -> Result<Value> {
        self.post(&["pools"], &NewPool { name: name.into(), replicas })
    }

    pub fn change_pool(&self, name: &str, change: &PoolChange) -> Result<Option<OperationStatus>> {
        self.patch(&["pools", name], change)
    }

    pub fn hold_format(&self, held: bool) -> Result<crate::FormatStatus> {
        self.patch(&["format"], &crate::FormatChange { held })
    }

    pub fn rebalance(&self, request: &Rebalancing) -> Result<RebalanceReport> {
        self.post(&["rebalance"], request)
    }

    pub fn history(&self, tenant: &str) -> Result<TenantHistory> {
        self.get(&["tenants", tenant, "history"])
    }

    pub fn delete_pool(&self, name: &str) -> Result<Value> {
        self.delete(&["pools", name])
    }

    /// Those that ended lately, and then those under way.
    pub fn operations(&self) -> Result<Vec<OperationStatus>> {
        self.get(&["operations"])
    }

    pub fn operation(&self, id: u64) -> Result<OperationStatus> {
        self.get(&["operations", &id.to_string()])
    }

    pub fn cancel_operation(&self, id: u64) -> Result<OperationStatus> {
        self.delete(&["operations", &id.to_string()])
    }

    /// Oldest first.
    pub fn events(&self) -> Result<Vec<Event>> {
        self.get(&["events"])
    }

    /// Until the operation has ended or stalled, across changes of the meta leader.
    pub fn wait(&self, id: u64) -> Result<OperationStatus> {
        self.wait_while(id, |_| true)
    }

    /// As [`Client::wait`], but only as long as `goes_on`, which is called after each poll.
    pub fn wait_while(
        &self,
        id: u64,
        mut goes_on: impl FnMut(&OperationStatus) -> bool,
    ) -> Result<OperationStatus> {
        let mut answered = Instant::now();
        loop {
            match self.operation(id) {
                Ok(it) if it.state == OperationState::Running && goes_on(&it) => {
                    answered = Instant::now()
                }
                Err(error)
                    if matches!(error.kind, ErrorKind::Unavailable | ErrorKind::Undecided) =>
                {
                    if answered.elapsed() > OUTAGE_PATIENCE {
                        let message = format!(
                            "operation {id} is stored, but {} no longer answers for the meta group; \
                             see `roost operation list`, perhaps with another --admin",
                            self.address
                        );
                        return Err(AdminError::new(ErrorKind::Undecided, message));
                    }
                }
                outcome => return outcome,
            }
            std::thread::sleep(POLL_INTERVAL);
        }
    }

    /// A GET whose answer may be of any size. The timeout bounds only the wait for its start, and
    /// an answer that is cut short is an error of the reader.
    pub fn stream(
        &self,
        path: &[&str],
        query: &[(&str, &str)],
    ) -> Result<impl Read + Send + use<>> {
        let request = self.agent().get(self.url(path)).query_pairs(query.iter().copied());
        let request = request.config().timeout_global(None).timeout_recv_response(self.timeout);
        Ok(self.body(request.build().call())?.into_reader())
    }

    pub(crate) fn get<T: DeserializeOwned>(&self, path: &[&str]) -> Result<T> {
        self.read(self.agent().get(self.url(path)).call())
    }

    pub(crate) fn delete<T: DeserializeOwned>(&self, path: &[&str]) -> Result<T> {
        self.read(self.agent().delete(self.url(path)).call())
    }

    pub(crate) fn post<T: DeserializeOwned>(
        &self,
        path: &[&str],
        body: &impl Serialize,
    ) -> Result<T> {
        self.read(self.agent().post(self.url(path)).send_json(body))
    }

    pub(crate) fn patch<T: DeserializeOwned>(
        &self,
        path: &[&str],
        change: &impl Serialize,
    ) -> Result<T> {
        self.read(self.agent().patch(self.url(path)).send_json(change))
    }

    fn agent(&self) -> Agent {
        let config = Agent::config_builder().http_status_as_error(false).proxy(None);
        let mut config = config.max_redirects(0).timeout_global(self.timeout);
        if let Some(trust) = &self.trust {
            config = config.tls_config(trust.config());
        }
        if let Some(token) = &self.token {
            let bearer = format!("Bearer {token}");
            config =
                config.middleware(move |mut request: Request<SendBody>, next: MiddlewareNext| {
                    let mut value =
                        HeaderValue::from_str(&bearer).map_err(ureq::http::Error::from)?;
                    value.set_sensitive(true);
                    request.headers_mut().insert(header::AUTHORIZATION, value);
                    next.handle(request)
                });
        }
        // This one covers the handshake too.
        let round_trips = if self.trust.is_some() { 3 } else { 1 };
        config.timeout_connect(Some(CONNECT_TIMEOUT * round_trips)).build().into()
    }

    fn url(&self, path: &[&str]) -> String {
        let path: Vec<_> = path.iter().map(|segment| percent_encode(segment)).collect();
        let scheme = if self.trust.is_some() { "https" } else { "http" };
        format!("{scheme}://{}/v1/{}", self.address, path.join("/"))
    }

    fn read<T: DeserializeOwned>(&self, sent: Sent) -> Result<T> {
        self.json(self.body(sent)?)
    }

    /// Turns an error status into its [`AdminError`].
    fn body(&self, sent: Sent) -> Result<Body> {
        let response = sent.map_err(|error| self.failure(&error))?;
        match response.status().is_success() {
            true => Ok(response.into_body()),
            false => Err(self.json(response.into_body())?),
        }
    }

    fn json<T: DeserializeOwned>(&self, mut body: Body) -> Result<T> {
        body.with_config().limit(MAX_ANSWER_BYTES).read_json().map_err(|error| self.failure(&error))
    }

    fn failure(&self, error: &ureq::Error) -> AdminError {
        let address = &self.address;
        if let Some(advice) = trust::advice(error) {
            return AdminError::new(ErrorKind::Denied, format!("no TLS with {address}: {advice}"));
        }
        let refused = matches!(error, ureq::Error::Io(io) if io.kind() == std::io::ErrorKind::ConnectionRefused);
        let kind = if refused { ErrorKind::Unavailable } else { ErrorKind::Undecided };
        let advice = "is the cluster running, and is --admin its admin address?";
        AdminError::new(kind, format!("no answer from Roost at {address} ({error}); {advice}"))
    }
}

/// Makes `text` safe as one part of a URL.
pub fn percent_encode(text: &str) -> String {
    let encode = |byte: u8| match byte {
        b'-' | b'_' | b'.' | b'~' => char::from(byte).to_string(),
        _ if byte.is_ascii_alphanumeric() => char::from(byte).to_string(),
        _ => format!("%{byte:02X}"),
    };
    text.bytes().map(encode).collect()
}

/// Only `roost serve` advertises a wildcard, and its proxy is where its admin port is.
fn replace_wildcard(endpoint: &mut String, admin: &str) {
    if let Ok(address) = endpoint.parse::<SocketAddr>()
        && address.ip().is_unspecified()
        && let Some((host, _)) = admin.rsplit_once(':')
    {
        *endpoint = format!("{host}:{}", address.port());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_proxy_on_every_address_is_reached_where_the_admin_port_is() {
        let mut endpoints = ["0.0.0.0:6379", "[::]:6380", "10.0.0.2:6379"].map(String::from);
        endpoints.iter_mut().for_each(|endpoint| replace_wildcard(endpoint, "roost.test:7379"));
        assert_eq!(endpoints, ["roost.test:6379", "roost.test:6380", "10.0.0.2:6379"]);
    }
}

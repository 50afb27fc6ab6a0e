//! A blocking client for the admin API.

use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;
use ureq::http::Response;
use ureq::{Agent, Body};

use crate::{
    AdminError, CheckReport, ErrorKind, HotKeys, NewTenant, Status, TableChange, TenantChange,
    TenantStatus,
};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);

/// Longer than the server takes to give up on a change.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(60);
const MAX_ANSWER_BYTES: u64 = 1 << 30;

type Result<T> = std::result::Result<T, AdminError>;

pub struct Client {
    address: String,
    timeout: Option<Duration>,
}

impl Client {
    /// `address` is `HOST:PORT`.
    pub fn new(address: impl ToString) -> Self {
        Self { address: address.to_string(), timeout: Some(ANSWER_TIMEOUT) }
    }

    pub fn with_timeout(self, timeout: Option<Duration>) -> Self {
        Self { timeout, ..self }
    }

    pub fn status(&self) -> Result<Status> {
        self.read(self.agent().get(self.url(&["status"])).call())
    }

    pub fn tenants(&self) -> Result<Vec<TenantStatus>> {
        self.read(self.agent().get(self.url(&["tenants"])).call())
    }

    pub fn tenant(&self, name: &str) -> Result<TenantStatus> {
        self.read(self.agent().get(self.url(&["tenants", name])).call())
    }

    pub fn hot_keys(&self, tenant: &str) -> Result<HotKeys> {
        self.read(self.agent().get(self.url(&["tenants", tenant, "hot"])).call())
    }

    pub fn create_tenant(&self, tenant: &NewTenant) -> Result<TenantStatus> {
        self.read(self.agent().post(self.url(&["tenants"])).send_json(tenant))
    }

    pub fn change_tenant(&self, name: &str, change: &TenantChange) -> Result<TenantStatus> {
        self.patch(&["tenants", name], change)
    }

    pub fn delete_tenant(&self, name: &str) -> Result<serde_json::Value> {
        self.read(self.agent().delete(self.url(&["tenants", name])).call())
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

    fn patch(&self, path: &[&str], change: &impl Serialize) -> Result<TenantStatus> {
        self.read(self.agent().patch(self.url(path)).send_json(change))
    }

    fn agent(&self) -> Agent {
        let config = Agent::config_builder().http_status_as_error(false).proxy(None);
        config.timeout_connect(Some(CONNECT_TIMEOUT)).timeout_global(self.timeout).build().into()
    }

    fn url(&self, path: &[&str]) -> String {
        let path: Vec<_> = path.iter().map(|segment| percent_encode(segment)).collect();
        format!("http://{}/v1/{}", self.address, path.join("/"))
    }

    fn read<T: DeserializeOwned>(
        &self,
        sent: std::result::Result<Response<Body>, ureq::Error>,
    ) -> Result<T> {
        let failed = |error: ureq::Error| {
            let refused = matches!(&error, ureq::Error::Io(io) if io.kind() == std::io::ErrorKind::ConnectionRefused);
            let kind = if refused { ErrorKind::Unavailable } else { ErrorKind::Undecided };
            let advice = "is the cluster running, and is --admin its admin address?";
            AdminError::new(
                kind,
                format!("no answer from Roost at {} ({error}); {advice}", self.address),
            )
        };
        let mut response = sent.map_err(failed)?;
        let succeeded = response.status().is_success();
        let body = response.body_mut().with_config().limit(MAX_ANSWER_BYTES);
        if succeeded {
            body.read_json().map_err(failed)
        } else {
            Err(body.read_json().map_err(failed)?)
        }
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

//! Tenants, and the ways to reach them.

use std::io::{Read, Write};
use std::net::{IpAddr, Ipv4Addr, SocketAddr, TcpStream};

use anyhow::{Context, Result, ensure};
use redis::InfoDict;
use roost_api::{Client, NewTenant, SettingsChange, TenantChange, TenantStatus};
use roost_chaos::PATIENCE;

const PASSWORD: &str = "secret";

pub fn admin(port: u16) -> Client {
    Client::new(SocketAddr::from((Ipv4Addr::LOCALHOST, port)))
}

pub fn quota(units_per_second: u64) -> SettingsChange {
    SettingsChange { quota: Some(Some(units_per_second)), ..Default::default() }
}

/// An address on loopback, and whom to log in as.
#[derive(Clone)]
pub struct Endpoint {
    pub ip: IpAddr,
    pub port: u16,
    pub tenant: Option<String>,
}

impl Endpoint {
    /// With no login.
    pub fn local(port: u16) -> Self {
        Self { ip: Ipv4Addr::LOCALHOST.into(), port, tenant: None }
    }

    pub fn connect(&self) -> Result<redis::Connection> {
        let mut connection =
            redis::Client::open((self.ip.to_string(), self.port))?.get_connection()?;
        connection.set_read_timeout(Some(PATIENCE))?;
        if let Some(tenant) = &self.tenant {
            redis::cmd("AUTH").arg(tenant).arg(PASSWORD).exec(&mut connection)?;
        }
        Ok(connection)
    }

    pub fn socket(&self) -> Result<TcpStream> {
        let mut socket = TcpStream::connect((self.ip, self.port))?;
        socket.set_nodelay(true)?;
        socket.set_read_timeout(Some(PATIENCE))?;
        if let Some(tenant) = &self.tenant {
            socket.write_all(&redis::cmd("AUTH").arg(tenant).arg(PASSWORD).get_packed_command())?;
            let mut reply = [0; 256];
            let length = socket.read(&mut reply)?;
            let reply = String::from_utf8_lossy(&reply[..length]);
            ensure!(reply == "+OK\r\n", "cannot log in as {tenant}: {reply}");
        }
        Ok(socket)
    }
}

pub struct Tenant {
    pub name: String,
    /// One for each proxy.
    pub endpoints: Vec<Endpoint>,
    admin_port: u16,
}

impl Tenant {
    /// With the password that an [`Endpoint`] sends.
    pub fn describe(name: &str) -> NewTenant {
        NewTenant { name: name.into(), password: PASSWORD.into(), ..Default::default() }
    }

    /// With `partitions`, it is sharded.
    pub fn create(
        admin_port: u16,
        name: &str,
        partitions: Option<u32>,
        settings: SettingsChange,
    ) -> Result<Self> {
        let new = NewTenant { partitions, settings, ..Self::describe(name) };
        let name = name.to_owned();
        let status =
            admin(admin_port).create_tenant(&new).with_context(|| format!("creating {name}"))?;
        let endpoint = |address: &String| {
            Ok(Endpoint {
                tenant: Some(name.clone()),
                ..Endpoint::local(address.parse::<SocketAddr>()?.port())
            })
        };
        let endpoints = status.endpoints.iter().map(endpoint).collect::<Result<Vec<_>>>()?;
        ensure!(!endpoints.is_empty(), "{name} has no live proxy");
        Ok(Self { name, endpoints, admin_port })
    }

    pub fn endpoint(&self) -> &Endpoint {
        &self.endpoints[0]
    }

    pub fn status(&self) -> Result<TenantStatus> {
        Ok(admin(self.admin_port).tenant(&self.name)?)
    }

    pub fn change(&self, change: &TenantChange) -> Result<()> {
        Ok(admin(self.admin_port).change_tenant(&self.name, change).map(drop)?)
    }

    pub fn set(&self, settings: SettingsChange) -> Result<()> {
        self.change(&TenantChange { settings, ..Default::default() })
    }

    /// The sums over all proxies.
    pub fn counters(&self) -> Result<Counters> {
        let mut sums = [0.0; Counters::FIELDS.len()];
        for endpoint in &self.endpoints {
            let info: InfoDict = redis::cmd("INFO").arg("roost").query(&mut endpoint.connect()?)?;
            for (sum, field) in sums.iter_mut().zip(Counters::FIELDS) {
                *sum += info.get::<f64>(field).with_context(|| format!("INFO has no {field}"))?;
            }
        }
        Ok(Counters(sums))
    }
}

/// From `INFO roost`.
#[derive(Clone, Copy)]
pub struct Counters([f64; Counters::FIELDS.len()]);

impl Counters {
    const FIELDS: [&str; 5] = [
        "ru_charged",
        "proxy_cache_hits",
        "proxy_cache_misses",
        "node_cache_hits",
        "node_cache_misses",
    ];

    pub fn since(self, earlier: Self) -> Self {
        Self(std::array::from_fn(|field| self.0[field] - earlier.0[field]))
    }

    pub fn request_units(self) -> f64 {
        self.0[0]
    }

    pub fn proxy_hit_percent(self) -> f64 {
        100.0 * self.0[1] / (self.0[1] + self.0[2]).max(1.0)
    }

    pub fn node_hit_percent(self) -> f64 {
        100.0 * self.0[3] / (self.0[3] + self.0[4]).max(1.0)
    }
}

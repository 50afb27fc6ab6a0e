//! The live server: its URL, logging in, and asking how far it is.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use rustls::ClientConfig;
use url::Url;

use crate::connection::Connection;
use crate::{Error, Result};

/// It has no `Debug`, and shows as its address alone, so that the password is never printed.
pub struct Source {
    address: String,
    user: Option<String>,
    pub password: Option<String>,
    /// The URL asks for TLS, so the caller must set `tls`.
    pub wants_tls: bool,
    pub tls: Option<Arc<ClientConfig>>,
}

/// A point in a source's history of writes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Position {
    pub replication_id: String,
    pub offset: u64,
}

/// Why a connection to the source ended.
pub enum Disconnect {
    Lost(io::Error),
    /// The source's error, which trying again would not change.
    Refused(String),
    /// The source is loading or has lost its own master.
    Busy(String),
    Failed(Error),
}

impl From<io::Error> for Disconnect {
    fn from(error: io::Error) -> Self {
        Self::Lost(error)
    }
}

impl std::fmt::Display for Source {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        out.write_str(&self.address)
    }
}

impl Source {
    /// No error repeats the URL.
    pub fn parse(url: &str) -> Result<Self> {
        let wrong = |flaw: &str| {
            let form = "redis[s]://[[USER]:PASSWORD@]HOST[:PORT]";
            Error::Source(format!("the source's URL {flaw}; its form is {form}"))
        };
        let url = Url::parse(url.trim())
            .map_err(|_| wrong("is malformed, or has a password that needs percent-encoding"))?;
        let wants_tls = match url.scheme() {
            "redis" | "valkey" => false,
            "rediss" | "valkeys" => true,
            _ => return Err(wrong("has the wrong scheme")),
        };
        let host = url.host_str().filter(|host| !host.is_empty()).ok_or(wrong("has no host"))?;
        if !["", "/", "/0"].contains(&url.path()) || url.query().or(url.fragment()).is_some() {
            return Err(wrong("has something after the port, but all databases are followed"));
        }
        let user = Some(url.username()).filter(|user| !user.is_empty());
        Ok(Self {
            address: format!("{host}:{}", url.port().unwrap_or(6379)),
            user: user.map(percent_decode),
            password: url.password().map(percent_decode),
            wants_tls,
            tls: None,
        })
    }

    pub(super) fn connect(&self, timeout: Duration) -> std::result::Result<Connection, Disconnect> {
        let mut connection = Connection::connect(&self.address, self.tls.as_ref(), timeout)?;
        // Redis 5 knows no users, and redis-cli takes a lone name for the password.
        let user = self.user.as_deref().filter(|&user| user != "default");
        let login: Vec<_> = user.into_iter().chain(self.password.as_deref()).collect();
        if !login.is_empty() {
            let reply = connection.call(&[&["AUTH"], &login[..]].concat())?;
            // A server that does not know AUTH repeats its arguments.
            if !reply.starts_with('+') {
                let code = reply.split(' ').next().unwrap_or_default().trim_start_matches('-');
                return Err(match reply.contains("max number of clients") {
                    true => Disconnect::Busy("it has too many clients".into()),
                    false => Disconnect::Refused(format!("{code} to the user and password")),
                });
            }
        }
        Ok(connection)
    }
}

/// Asks a source for its position, over a connection that it keeps.
pub struct Probe<'a> {
    source: &'a Source,
    connection: Option<Connection>,
}

impl<'a> Probe<'a> {
    pub fn new(source: &'a Source) -> Self {
        Self { source, connection: None }
    }

    /// `None` if it is down, or does not let this user ask.
    pub fn position(&mut self) -> Option<Position> {
        const TIMEOUT: Duration = Duration::from_secs(5);
        let mut connection =
            self.connection.take().or_else(|| self.source.connect(TIMEOUT).ok())?;
        let header = connection.call(&["INFO", "replication"]).ok()?;
        let info =
            if header.starts_with('$') { connection.text(&header).ok()? } else { String::new() };
        self.connection = Some(connection);
        let field = |name| info.lines().find_map(|line| line.strip_prefix(name));
        let offset = field("master_repl_offset:")?.parse().ok()?;
        Some(Position { replication_id: field("master_replid:")?.into(), offset })
    }
}

fn percent_decode(text: &str) -> String {
    // As a form's field, where these three would be special.
    let field = text.replace('+', "%2B").replace('&', "%26").replace('=', "%3D");
    url::form_urlencoded::parse(field.as_bytes()).map(|(name, _)| name).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_gives_the_address_and_the_login() {
        let source = Source::parse("rediss://ann:p%40s+s=&@[::1]/0").unwrap();
        assert_eq!((source.to_string(), source.wants_tls), ("[::1]:6379".into(), true));
        assert_eq!((source.user, source.password), (Some("ann".into()), Some("p@s+s=&".into())));
    }

    #[test]
    fn no_error_shows_the_password() {
        for url in ["redis://:hunter#2@h", "http://:hunter@h", "redis://:hunter@h/3", "hunter@h:1"]
        {
            assert!(!Source::parse(url).err().expect(url).to_string().contains("hunter"));
        }
    }
}

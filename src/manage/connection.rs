//! How a command reaches the admin API, and prints its answer.

use std::net::ToSocketAddrs;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Result, ensure};
use clap::error::ErrorKind;
use clap::{ArgMatches, Args, FromArgMatches, Subcommand};
use roost_api::{Client, Trust};
use roost_net::tls::AUTHORITY_FILE;
use serde::Serialize;

use crate::security::{self, token};
use crate::terminal::print;
use crate::units::address;

const HEADING: &str = "Connection";

#[derive(Args)]
struct ConnectionFlags {
    /// The admin address of any meta member
    #[arg(long, global = true, default_value = "127.0.0.1:7379", value_name = "HOST:PORT")]
    #[arg(value_parser = address, help_heading = HEADING)]
    admin: String,
    /// A directory from `roost cert`: use TLS with its ca.crt, and send its admin.token
    #[arg(long, global = true, value_name = "DIR", help_heading = HEADING)]
    tls_dir: Option<PathBuf>,
    /// Use TLS, and trust the certificate authorities in this file
    #[arg(long, global = true, value_name = "FILE", help_heading = HEADING)]
    ca: Option<PathBuf>,
    /// Use TLS, and trust the system's certificate authorities
    #[arg(long, global = true, help_heading = HEADING)]
    tls: bool,
    /// Read the admin token from this file, or from standard input with `-` [default: ROOST_TOKEN, or admin.token in --tls-dir]
    #[arg(long, global = true, value_name = "FILE", help_heading = HEADING)]
    token_file: Option<PathBuf>,
    /// Allow sending the admin token to another machine without TLS
    #[arg(long, global = true, help_heading = HEADING)]
    insecure: bool,
    /// Print JSON instead of tables
    #[arg(long, global = true, help_heading = "General")]
    json: bool,
}

#[derive(Args)]
pub struct Connected<C: Subcommand> {
    #[command(subcommand)]
    pub command: C,
    #[command(flatten)]
    pub connection: Connection,
}

/// Its files are read with the command line, so one that cannot be used is bad usage.
pub struct Connection {
    pub json: bool,
    ca: Option<PathBuf>,
    client: Client,
}

impl Connection {
    fn new(flags: ConnectionFlags) -> Result<Self> {
        let of_dir = if flags.tls { None } else { flags.tls_dir.as_ref() };
        let ca = flags.ca.or(of_dir.map(|dir| dir.join(AUTHORITY_FILE)));
        let trust =
            ca.as_deref().map(Trust::file).transpose()?.or(flags.tls.then_some(Trust::System));
        let mut client = Client::new(&flags.admin);
        if let Some(source) =
            token::Source::find(flags.token_file.as_deref(), flags.tls_dir.as_deref())
        {
            ensure!(
                trust.is_some() || flags.insecure || !is_remote(&flags.admin),
                "the admin token would go to {} in plain text; add --ca FILE or --tls, or --insecure",
                flags.admin
            );
            client = client.with_token(&source.read()?[0]);
        }
        Ok(Self { json: flags.json, ca, client: client.with_tls(trust) })
    }

    pub fn client(&self) -> Client {
        self.client.clone()
    }

    /// For the port of a proxy whose clients use TLS.
    pub fn tls_config(&self) -> Result<Arc<rustls::ClientConfig>> {
        security::client_config(self.ca.as_deref())
    }

    pub fn show<T: Serialize>(
        &self,
        answer: &T,
        for_people: impl FnOnce(&T) -> String,
    ) -> Result<()> {
        print(if self.json { serde_json::to_string_pretty(answer)? } else { for_people(answer) });
        Ok(())
    }
}

fn is_remote(address: &str) -> bool {
    !address.to_socket_addrs().is_ok_and(|mut all| all.all(|it| it.ip().is_loopback()))
}

impl Args for Connection {
    fn augment_args(command: clap::Command) -> clap::Command {
        ConnectionFlags::augment_args(command)
    }

    fn augment_args_for_update(command: clap::Command) -> clap::Command {
        ConnectionFlags::augment_args_for_update(command)
    }
}

impl FromArgMatches for Connection {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        Self::new(ConnectionFlags::from_arg_matches(matches)?)
            .map_err(|error| clap::Error::raw(ErrorKind::InvalidValue, format!("{error:#}\n")))
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        Self::from_arg_matches(matches).map(|parsed| *self = parsed)
    }
}

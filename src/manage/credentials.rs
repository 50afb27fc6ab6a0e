//! The commands under `roost credential`.

use anyhow::Result;
use clap::Subcommand;
use roost_api::{CredentialChange, CredentialStatus};

use super::secret::{Password, PasswordFlags};
use super::{Connection, tables};
use crate::terminal::or_dash;
use crate::units;

#[derive(Subcommand)]
pub enum CredentialCommand {
    /// Add a password to a tenant. It is generated unless you give one
    #[command(after_help = "Examples:\n  roost credential add shop reports --read-only\n  \
        roost credential add shop debugging --expires-in 2h\n  \
        roost credential add shop workers --password-file /run/secrets/workers")]
    Add {
        /// The tenant's name
        tenant: String,
        /// A name for the credential, such as that of the application that uses it
        name: String,
        #[command(flatten)]
        password: PasswordFlags,
        /// Allow only commands that read
        #[arg(long)]
        read_only: bool,
        /// Revoke it and close its connections after this long
        #[arg(long, value_name = "DURATION", value_parser = units::milliseconds)]
        expires_in: Option<u64>,
    },
    /// Replace a credential's password, and keep the old one working for --overlap
    #[command(after_help = "Examples:\n  roost credential rotate shop main\n  \
        roost credential rotate shop reports --overlap 7d --password-file -\n  \
        roost credential rotate shop main --overlap 0s    # it has leaked")]
    Rotate {
        /// The tenant's name
        tenant: String,
        /// The credential's name, from `roost credential list`
        name: String,
        #[command(flatten)]
        password: PasswordFlags,
        /// How long the old password and its connections keep working
        #[arg(long, default_value = "1h", value_name = "DURATION")]
        #[arg(value_parser = units::milliseconds)]
        overlap: u64,
    },
    /// List a tenant's credentials, without their passwords
    #[command(after_help = "Examples:\n  roost credential list shop")]
    List {
        /// The tenant's name
        tenant: String,
    },
    /// Revoke a credential, and close its connections
    #[command(after_help = "Examples:\n  roost credential revoke shop reports\n  \
        roost credential revoke shop main.old    # ends an overlap early")]
    Revoke {
        /// The tenant's name
        tenant: String,
        /// The credential's name, from `roost credential list`
        name: String,
    },
}

pub fn run(command: CredentialCommand, connection: &Connection) -> Result<()> {
    let client = connection.client();
    match command {
        CredentialCommand::Add { tenant, name, password, read_only, expires_in } => {
            let change = CredentialChange {
                read_only: Some(read_only),
                expires_in_ms: Some(expires_in),
                must_be_new: true,
                ..CredentialChange::default()
            };
            set_password(&tenant, &name, password, change, connection)
        }
        CredentialCommand::Rotate { tenant, name, password, overlap } => {
            let overlap_ms = Some(overlap);
            let change = CredentialChange { overlap_ms, must_exist: true, ..Default::default() };
            set_password(&tenant, &name, password, change, connection)
        }
        CredentialCommand::List { tenant } => {
            connection.show(&client.tenant(&tenant)?.credentials, |all| tables::credentials(all))
        }
        CredentialCommand::Revoke { tenant, name } => connection
            .show(&client.revoke_credential(&tenant, &name)?, |_| format!("Revoked {name}.")),
    }
}

fn set_password(
    tenant: &str,
    name: &str,
    password: PasswordFlags,
    change: CredentialChange,
    connection: &Connection,
) -> Result<()> {
    let client = connection.client();
    let password = password.read()?.unwrap_or_else(Password::generate);
    // First, so that no other request comes between storing a generated password and showing it.
    let status = client.tenant(tenant)?;
    let change = CredentialChange { password: Some(password.text()), ..change };
    let outcome = client.set_credential(tenant, name, &change)?;
    let done = match &outcome.previous {
        _ if outcome.is_new => format!("Added {name}."),
        _ if !outcome.is_new_password => format!("{name} has that password already."),
        Some(CredentialStatus { name, expires_ms, .. }) => {
            format!(
                "The old password works as {name} until {}.",
                or_dash(expires_ms.map(units::show_time))
            )
        }
        None => "The old password has ended.".into(),
    };
    password.announce(&done, &outcome, &status, connection)
}

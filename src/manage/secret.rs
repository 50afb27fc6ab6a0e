//! Passwords that need not be on the command line.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use clap::Args;
use clap::error::ErrorKind;
use roost_api::{TenantStatus, generate_password};
use roost_tenancy::password::MAX_BYTES;
use serde::Serialize;

use super::Connection;

#[derive(Args)]
#[group(id = "secret", multiple = true)]
pub struct PasswordFlags {
    /// The password. Other users of this machine can see it here, so prefer --password-file
    #[arg(long)]
    password: Option<String>,
    /// Read the password from this file, or from standard input with `-`
    #[arg(long, value_name = "FILE")]
    password_file: Option<PathBuf>,
    /// Generate a strong password. It is shown only once
    #[arg(long)]
    generate_password: bool,
}

pub enum Password {
    Typed(String),
    FromFile(String),
    Generated(String),
}

impl PasswordFlags {
    pub fn read(self) -> Result<Option<Password>> {
        Ok(match (self.password, self.password_file, self.generate_password) {
            (None, None, false) => None,
            (Some(text), None, false) => Some(Password::Typed(text)),
            (None, Some(path), false) => Some(Password::FromFile(read(&path)?)),
            (None, None, true) => Some(Password::generate()),
            _ => misused("give only one"),
        })
    }

    pub fn require(self) -> Result<Password> {
        Ok(self.read()?.unwrap_or_else(|| misused("give one")))
    }
}

/// Clap cannot check this, since it takes what --config gives for a default.
fn misused(advice: &str) -> ! {
    let message = format!("{advice} of --password, --password-file and --generate-password\n");
    clap::Error::raw(ErrorKind::ArgumentConflict, message).exit()
}

impl Password {
    pub fn generate() -> Self {
        Self::Generated(generate_password())
    }

    pub fn text(&self) -> String {
        let (Self::Typed(text) | Self::FromFile(text) | Self::Generated(text)) = self;
        text.clone()
    }

    /// Prints `done` and how to connect, or else `answer` with any generated password beside it.
    pub fn announce<T: Serialize>(
        &self,
        done: &str,
        answer: &T,
        tenant: &TenantStatus,
        connection: &Connection,
    ) -> Result<()> {
        let mut json = serde_json::to_value(answer)?;
        let advice = match self {
            Self::Typed(text) => tenant.url(text),
            Self::FromFile(_) => tenant.url("PASSWORD"),
            Self::Generated(text) => {
                json["password"] = text.as_str().into();
                json["url"] = tenant.url(text).into();
                format!("{}\nThe password is not shown again.", tenant.url(text))
            }
        };
        connection.show(&json, |_| format!("{done} Connect with {advice}"))
    }
}

/// All of a file, or of standard input for `-`, less the line end that closes it.
pub fn read(path: &Path) -> Result<String> {
    // Enough to tell that it is too long, since the file may have no end.
    let limit = MAX_BYTES as u64 + 3;
    let mut bytes = Vec::new();
    let (source, outcome) = if path == Path::new("-") {
        ("standard input".into(), std::io::stdin().take(limit).read_to_end(&mut bytes))
    } else {
        let outcome = File::open(path).and_then(|file| file.take(limit).read_to_end(&mut bytes));
        (path.display().to_string(), outcome)
    };
    outcome.with_context(|| format!("cannot read a password from {source}"))?;
    let line = bytes.strip_suffix(b"\r\n").or(bytes.strip_suffix(b"\n")).unwrap_or(&bytes);
    ensure!(
        (1..=MAX_BYTES).contains(&line.len()) && !line.contains(&b'\n'),
        "{source} must hold a password and no more: one line of 1 to {MAX_BYTES} bytes"
    );
    String::from_utf8(line.into()).ok().with_context(|| format!("{source} is not UTF-8 text"))
}

//! Where the admin token comes from. It is never a flag, since others can read command lines.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use roost_net::tls::TOKEN_FILE;

const VARIABLE: &str = "ROOST_TOKEN";

/// Guesses are not slowed down, so a token must be too long to guess.
const LENGTHS: std::ops::RangeInclusive<usize> = 16..=1024;

#[derive(Clone)]
pub enum Source {
    File(PathBuf),
    StandardInput,
    Variable,
}

impl Source {
    pub fn find(token_file: Option<&Path>, tls_dir: Option<&Path>) -> Option<Self> {
        match token_file {
            Some(path) if path == "-" => Some(Self::StandardInput),
            Some(path) => Some(Self::File(path.into())),
            None if std::env::var_os(VARIABLE).is_some() => Some(Self::Variable),
            None => tls_dir.map(|dir| Self::File(dir.join(TOKEN_FILE))),
        }
    }

    /// One for each line, and at least one. A server takes any of them; a client sends the first.
    pub fn read(&self) -> Result<Vec<String>> {
        let (name, text) = match self {
            Self::File(path) => (path.display().to_string(), crate::text::read(path)),
            // Only one line, since a password may follow.
            Self::StandardInput => {
                let line = std::io::stdin().lines().next();
                ("standard input".into(), Ok(line.transpose()?.unwrap_or_default()))
            }
            Self::Variable => (VARIABLE.into(), Ok(std::env::var(VARIABLE).unwrap_or_default())),
        };
        let text = text.with_context(|| format!("cannot read the admin token from {name}"))?;
        let lines = text.lines().map(str::trim).filter(|line| !line.is_empty());
        let tokens: Vec<_> = lines.map(str::to_owned).collect();
        let is_valid = |token: &String| {
            LENGTHS.contains(&token.len()) && token.bytes().all(|byte| byte.is_ascii_graphic())
        };
        ensure!(
            !tokens.is_empty() && tokens.iter().all(is_valid),
            "{name} must hold an admin token of {} to {} ASCII characters, with no spaces; \
             `roost cert` makes one",
            LENGTHS.start(),
            LENGTHS.end()
        );
        Ok(tokens)
    }
}

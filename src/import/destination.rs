//! The tenant that is loaded, and a temporary credential for it.

use anyhow::{Result, anyhow};
use clap::Args;
use roost_api::{Loan, TenantStatus};
use roost_backup::Amount;
use roost_import::{DumpStats, Error, Options, Session, Target};

use crate::manage::Connection;
use crate::terminal::confirm;
use crate::units::show_size;

/// What becomes of the keys that the tenant has. Without either flag it must have none.
#[derive(Args, Clone, Copy)]
pub struct Existing {
    /// Remove all of the tenant's keys and functions first
    #[arg(long, conflicts_with = "merge")]
    pub replace: bool,
    /// Keep the tenant's keys, but overwrite any that has the name of a loaded key
    #[arg(long)]
    pub merge: bool,
    /// Do not ask for confirmation when --replace would remove over half of the tenant's data
    #[arg(long)]
    pub yes: bool,
}

impl Existing {
    pub fn choice(self) -> roost_import::Existing {
        match self {
            Self { replace: true, .. } => roost_import::Existing::Replace,
            Self { merge: true, .. } => roost_import::Existing::Merge,
            _ => roost_import::Existing::Refuse,
        }
    }
}

pub(super) fn amount_in(session: &Session) -> roost_import::Result<Amount> {
    session.count().map(|(keys, bytes)| Amount { keys, bytes })
}

/// Its bytes err on the high side, so that a tenant's overhead is not taken for a loss.
pub fn amount_of(survey: &DumpStats) -> Amount {
    Amount { keys: survey.keys, bytes: survey.max_stored_bytes }
}

pub fn show_amount(Amount { keys, bytes }: Amount) -> String {
    format!("{} (about {})", counted(keys, "key", "keys"), show_size(bytes))
}

pub(super) fn counted(count: u64, one: &str, many: &str) -> String {
    format!("{count} {}", if count == 1 { one } else { many })
}

pub struct Destination {
    pub(super) tenant: TenantStatus,
    pub(super) target: Target,
    _credential: Loan,
}

impl Destination {
    pub fn open(connection: &Connection, name: &str) -> Result<Self> {
        let client = connection.client();
        let tenant = client.tenant(name)?;
        let tls = tenant.tls.then(|| connection.tls_config()).transpose()?;
        let credential = client.borrow_credential(name, "import", false)?;
        let password = credential.password().into();
        let endpoints = tenant.endpoints.clone();
        let target = Target { tenant: name.into(), password, endpoints, tls };
        Ok(Self { tenant, target, _credential: credential })
    }

    /// Logs in, and changes no data.
    pub fn log_in(&self, options: Options) -> Result<Session> {
        Session::begin(&self.target, options).map_err(|error| self.explain(error))
    }

    pub(super) fn explain(&self, error: Error) -> anyhow::Error {
        let name = &self.tenant.name;
        match error {
            Error::NotEmpty => anyhow!(
                "tenant {name} has keys, so nothing was changed; add --replace to remove them \
                 first, or --merge to keep them"
            ),
            error => error.into(),
        }
    }

    /// Asks before `--replace` shrinks the tenant by much. `origin` names what is loaded.
    pub fn confirm_replacement(
        &self,
        session: &Session,
        existing: Existing,
        origin: &str,
        incoming: Amount,
    ) -> Result<()> {
        if !existing.replace || existing.yes {
            return Ok(());
        }
        let name = &self.tenant.name;
        let present = amount_in(session)?;
        if !incoming.is_much_less_than(present) {
            return Ok(());
        }
        let present = show_amount(present);
        let incoming = show_amount(incoming);
        confirm(name, &format!("replace the {present} of {name} with the {incoming} of {origin}"))
    }

    /// Refuses a dump that cannot fit, and warns of what will be lost.
    pub(super) fn approve(&self, survey: &DumpStats) -> roost_import::Result<()> {
        for module in &survey.modules {
            eprintln!("warning: what the module {module} saved beside the keys is left out");
        }
        let TenantStatus { name, settings, .. } = &self.tenant;
        let Some(storage) = settings.storage_bytes.filter(|&most| survey.data_bytes > most) else {
            return Ok(());
        };
        let needed = show_size(survey.data_bytes);
        let storage = show_size(storage);
        let excess = format!("the dump holds {needed}, and the --storage of {name} is {storage}");
        if !self.evicts() {
            return Err(Error::Refused(excess));
        }
        eprintln!("warning: {excess}, so keys will be evicted");
        Ok(())
    }

    pub(super) fn evicts(&self) -> bool {
        let settings = &self.tenant.settings;
        let has_policy = settings.eviction.as_ref().is_some_and(|policy| policy != "noeviction");
        has_policy && settings.storage_bytes.is_some()
    }
}

//! Restoring a backup.
//!
//! 1. Verify all of it, and ask before it replaces much more than it holds.
//! 2. Record the restore in the meta group. A missing tenant is created in the same step, with the
//!    credentials that it may still have but no limits, which could slow the load or evict what it loads.
//! 3. Load the parts through a proxy, which routes each key by the tenant's present partitions.
//! 4. Give the tenant its settings and tables, and end the record.
//!
//! Every step can be repeated, and the record tells a second run that the data is the first's.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use roost_api::{
    BackupOrigin, Client, ErrorKind, NewRestore, NewTenant, TableChange, TableStatus, TenantChange,
    TenantDefinition, TenantStatus,
};
use roost_backup::{Backup, Location, Manifest};
use roost_import::{Options, Session};
use serde::Serialize;

use super::flags::RestoreFlags;
use super::inspect::verify;
use crate::import::{Destination, Existing, show_amount, with_progress};
use crate::manage::Connection;
use crate::units::show_size;

const ELECTION_PATIENCE: Duration = Duration::from_secs(60);
const POLL_INTERVAL: Duration = Duration::from_millis(50);

#[derive(Serialize)]
struct Restored {
    tenant: String,
    backup: String,
    created: bool,
    #[serde(flatten)]
    loaded: Loaded,
    #[serde(flatten)]
    passwords: Option<Passwords>,
}

#[derive(Default, Serialize)]
struct Loaded {
    keys: u64,
    /// Keys whose time has passed since the backup.
    expired: u64,
    /// Keys and libraries that this cluster cannot take.
    skipped: u64,
}

/// What a created tenant has of the backup's credentials, by name.
#[derive(Serialize)]
struct Passwords {
    restored_credentials: Vec<String>,
    withheld_credentials: Vec<String>,
}

pub fn run(flags: &RestoreFlags) -> Result<()> {
    let RestoreFlags { tenant: name, connection, .. } = flags;
    let client = connection.client();
    let location = Location::open(&flags.from)?;
    let earlier = client.backup_status()?.restores.into_iter().find(|it| it.tenant == *name);
    let backup = earlier.as_ref().map(|earlier| location.named(&earlier.backup)).transpose()?;
    let backup = backup.flatten().map_or_else(|| location.newest(name), Ok)?;
    let Manifest { name: backup_name, tenant: original, .. } = &backup.manifest;
    let resumes = earlier.is_some_and(|earlier| earlier.backup == *backup_name);
    if let Some(larger) = location.before_loss(&backup.manifest)? {
        eprintln!(
            "warning: {backup_name} has {}, and an earlier backup has {}; for that one, give --from {}",
            show_amount(backup.manifest.amount()),
            show_amount(larger.manifest.amount()),
            larger.place()
        );
    }
    let present = match client.tenant(name) {
        Err(error) if error.kind == ErrorKind::NotFound => None,
        tenant => Some(tenant?),
    };
    let begin = |tenant| {
        let origin =
            Some(BackupOrigin { cluster: original.cluster.clone(), tenant: original.name.clone() });
        client.begin_restore(name, &NewRestore { backup: backup_name.clone(), tenant, origin })
    };
    match &present {
        Some(tenant) => check_fit(flags, tenant, &backup, resumes)?,
        None => {
            verify(&backup, None, flags.skip_unsupported)?;
            begin(Some(new_tenant(flags, &client, original)?))?;
        }
    }
    wait_for_leaders(&client, name)?;
    let destination = Destination::open(connection, name)?;
    // A second run replaces the keys of the first, and removes a part of one that has expired since.
    let existing = Existing { merge: flags.existing.merge || resumes, ..flags.existing };
    let choice = existing.choice();
    let skips_unsupported = flags.skip_unsupported;
    let session = destination.log_in(Options {
        existing: choice,
        skips_unsupported,
        ..Options::default()
    })?;
    if present.is_some() {
        let incoming = verify(&backup, Some(&session), skips_unsupported)?;
        destination.confirm_replacement(&session, existing, backup_name, incoming)?;
    }
    let record = begin(None)?;
    // Schedules keep it from now on, but one may have deleted it meanwhile.
    backup.check_sizes()?;
    let advice = || format!("{name} is partly restored; run the same command again");
    if existing.replace {
        session.clear().with_context(advice)?;
    }
    // A tenant that was missing had no limits to verify against.
    let loaded = load(&backup, &session).map_err(|error| {
        let is_unfit = matches!(error.downcast_ref(), Some(roost_import::Error::Unsupported(_)));
        error.context(advice() + if is_unfit { " with --skip-unsupported" } else { "" })
    })?;
    configure(&client, name, &backup, &session, record.made_tenant).with_context(advice)?;
    let tenant = client.tenant(name).with_context(advice)?;
    client.end_restore(name).with_context(advice)?;

    let restored = Restored {
        tenant: name.clone(),
        backup: backup_name.clone(),
        created: record.made_tenant,
        loaded,
        passwords: record.made_tenant.then(|| Passwords::of(&tenant, original)),
    };
    connection.show(&restored, |restored| for_people(restored, original))
}

pub fn abandon(name: &str, connection: &Connection) -> Result<()> {
    connection.show(&connection.client().end_restore(name)?, |_| {
        format!("{name} stays as it is. Check its data, and its limits in `roost tenant show`.")
    })
}

/// A tenant that exists keeps its shape and its limits.
fn check_fit(
    flags: &RestoreFlags,
    tenant: &TenantStatus,
    backup: &Backup,
    resumes: bool,
) -> Result<()> {
    let name = &tenant.name;
    let count = tenant.partitions.len();
    ensure!(
        resumes || flags.partitions.is_none_or(|wanted| wanted as usize == count),
        "{name} exists, and --partitions is only for a new tenant; use `roost tenant set`"
    );
    let original = &backup.manifest.tenant.name;
    let Existing { replace, merge, .. } = flags.existing;
    ensure!(
        original == name || backup.was_named() || resumes || !(replace || merge),
        "there is no backup of {name} there, so nothing was changed; to load that of {original} \
         over its keys, give --from {}",
        backup.place()
    );
    let staying = if merge && !resumes { tenant.bytes } else { 0 };
    let needed = backup.manifest.total(|part| part.dump.stored_bytes).saturating_add(staying);
    ensure!(
        tenant.settings.storage_bytes.is_none_or(|quota| needed <= quota),
        "{name} needs room for {}, so nothing was changed; raise its --storage first",
        show_size(needed)
    );
    Ok(())
}

fn new_tenant(
    flags: &RestoreFlags,
    client: &Client,
    original: &TenantDefinition,
) -> Result<NewTenant> {
    let same_pool = client.pools()?.into_iter().map(|it| it.name).find(|it| *it == original.pool);
    let partitions = original.sharded.then_some(original.partitions.len() as u32);
    Ok(NewTenant {
        name: flags.tenant.clone(),
        hashes: Some(original.credentials.clone()),
        pool: flags.pool.clone().or(same_pool),
        partitions: flags.partitions.or(partitions),
        ..NewTenant::default()
    })
}

fn wait_for_leaders(client: &Client, name: &str) -> Result<()> {
    let started = Instant::now();
    while client.tenant(name)?.partitions.iter().any(|partition| partition.leader.is_none()) {
        ensure!(
            started.elapsed() < ELECTION_PATIENCE,
            "a partition of {name} has no leader; see `roost status`, then run this again"
        );
        std::thread::sleep(POLL_INTERVAL);
    }
    Ok(())
}

fn load(backup: &Backup, session: &Session) -> Result<Loaded> {
    with_progress("Restoring", backup.manifest.total(|part| part.dump.rdb_bytes), |progress| {
        let mut loaded = Loaded::default();
        for part in &backup.manifest.parts {
            let counts = roost_import::load(backup.open(part)?, session, progress)?;
            loaded.keys += counts.keys;
            loaded.expired += counts.expired;
            loaded.skipped += counts.skipped;
        }
        Ok(loaded)
    })
}

/// A tenant that existed takes only tables, and only where it has none of its own.
fn configure(
    client: &Client,
    name: &str,
    backup: &Backup,
    session: &Session,
    is_new: bool,
) -> Result<()> {
    let original = &backup.manifest.tenant;
    let events = &backup.manifest.parts[0].dump.notify_keyspace_events;
    if is_new && !events.is_empty() {
        session.call(&["CONFIG", "SET", "notify-keyspace-events", events])?;
    }
    let own_tables = client.tenant(name)?.tables;
    for table in &original.tables {
        let clashes = |own: &TableStatus| {
            own.index == table.index || (own.name.is_some() && own.name == table.name)
        };
        if !own_tables.iter().any(clashes) {
            let default_ttl_ms = Some(table.default_ttl_ms);
            let change = TableChange { name: Some(table.name.clone()), default_ttl_ms };
            client.change_table(name, &table.index.to_string(), &change)?;
        }
    }
    if is_new {
        let settings = original.settings.clone();
        // The original had these limits with this data, even if it was full.
        let change = TenantChange { settings, confirmed: true, ..TenantChange::default() };
        client.change_tenant(name, &change)?;
    }
    Ok(())
}

fn for_people(restored: &Restored, original: &TenantDefinition) -> String {
    let Restored { tenant, backup, passwords, .. } = restored;
    let Loaded { keys, expired, skipped } = &restored.loaded;
    let mut text = format!("Restored {keys} keys into {tenant} from {backup}.");
    if *expired > 0 {
        text += &format!(" Another {expired} have expired since.");
    }
    if *skipped > 0 {
        text += &format!(" Left out {skipped} that it cannot hold.");
    }
    text + "\n"
        + &match passwords {
            Some(passwords) => passwords.describe(tenant, original),
            None => format!("{tenant} keeps its own settings and passwords."),
        }
}

impl Passwords {
    /// A rotation renames the old password, so credentials are told by when that was set.
    fn of(tenant: &TenantStatus, original: &TenantDefinition) -> Self {
        let saved = &original.credentials.credentials;
        let restored = tenant.credentials.iter().filter(|present| {
            saved.iter().any(|credential| credential.created_ms == present.created_ms)
        });
        let withheld = saved.iter().filter(|credential| {
            tenant.credentials.iter().all(|present| credential.created_ms != present.created_ms)
        });
        Self {
            restored_credentials: restored.map(|it| it.name.clone()).collect(),
            withheld_credentials: withheld.map(|it| it.name.clone()).collect(),
        }
    }

    fn describe(&self, tenant: &str, original: &TenantDefinition) -> String {
        let restored = self.restored_credentials.join(", ");
        let withheld = self.withheld_credentials.join(", ");
        let mut text = format!("{tenant} has the backup's settings");
        if !restored.is_empty() {
            text += &format!(", and the passwords of these credentials: {restored}");
        }
        if original.name != tenant {
            text += &format!(". The passwords of {} do not work under another name", original.name);
        } else if !withheld.is_empty() {
            text += &format!(
                ". These have been or may have been revoked, replaced or left to expire since, \
                 and are not restored: {withheld}"
            );
        }
        if restored.is_empty() {
            text += &format!(
                ".\nNobody can log in until it has a new password: \
                 `roost tenant set {tenant} --generate-password`"
            );
        }
        text + "."
    }
}

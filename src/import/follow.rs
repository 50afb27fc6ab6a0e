//! `roost import TENANT --follow URL`: signals, and what the operator sees meanwhile.

use std::mem::discriminant;
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{Result, anyhow, ensure};
use clap::error::ErrorKind;
use parking_lot::Mutex;
use roost_import::{DumpStats, Error, Follower, Outcome, Session, Source, Status, SyncReason};
use roost_runtime::fatal;

use super::destination::{amount_in, amount_of, show_amount};
use super::progress::{StatusLine, share};
use super::{Destination, ImportFlags};
use crate::manage::secret;
use crate::roles::stop_signal;
use crate::security::client_config;
use crate::terminal::print;
use crate::units::show_size;

static STOP: AtomicBool = AtomicBool::new(false);

pub fn run(flags: &ImportFlags, url: &str) -> Result<()> {
    // Parsed here because clap would repeat the value, and with it the password.
    let mut source = Source::parse(url).unwrap_or_else(|error| {
        clap::Error::raw(ErrorKind::InvalidValue, format!("{error}\n")).exit()
    });
    if let Some(path) = &flags.source_password_file {
        source.password = Some(secret::read(path)?);
    }
    source.tls = source.wants_tls.then(|| client_config(flags.source_ca.as_deref())).transpose()?;
    let name = &flags.tenant;
    let destination = Destination::open(&flags.connection, name)?;
    ensure!(
        !destination.evicts(),
        "tenant {name} evicts keys, so it would drift from its source; nothing was changed. \
         Run `roost tenant set {name} --eviction noeviction` until the switch"
    );
    fatal::stop_on_panic();
    stop_on_signal()?;

    let line = StatusLine::new();
    let has_written = AtomicBool::new(false);
    let latest = Mutex::new(None);
    let report = |status: &Status| {
        let kind = discriminant(status);
        let is_new_kind = latest.lock().replace(kind) != Some(kind);
        match (flags.connection.json, is_new_kind) {
            (true, _) => print(serde_json::json!(status)),
            (false, true) => line.keep(&describe(status, &source)),
            (false, false) => line.show(describe(status, &source)),
        }
    };
    let follower = Follower {
        source: &source,
        target: &destination.target,
        existing: flags.existing.choice(),
        stop: &STOP,
        report: &report,
        approve: &|survey, session, reason| {
            destination.approve(survey)?;
            if reason == SyncReason::First {
                let origin = source.to_string();
                let incoming = amount_of(survey);
                let ask =
                    || destination.confirm_replacement(session, flags.existing, &origin, incoming);
                line.pause(ask).map_err(|error| Error::Declined(error.to_string()))?;
            } else {
                expect_no_loss(name, &source, survey, session, reason)?;
            }
            has_written.store(true, Ordering::Relaxed);
            Ok(())
        },
    };
    let outcome = follower.follow();
    drop(line);
    let outcome = outcome.map_err(|error| match error {
        Error::NotEmpty | Error::Declined(_) => destination.explain(error),
        _ if !has_written.into_inner() => anyhow!("{error}\nNothing was changed."),
        _ if flags.existing.merge => anyhow!("{error}\nTenant {name} is behind its source."),
        _ => anyhow!("{error}\nTenant {name} is behind its source. To start over, add --replace."),
    })?;
    let Outcome { offset, is_confirmed, .. } = outcome;
    if flags.connection.json {
        let mut json = serde_json::json!(outcome);
        json["state"] = "stopped".into();
        print(json);
    } else if is_confirmed {
        print(format_args!(
            "Stopped. Tenant {name} has every write of {source}, up to its offset {offset}."
        ));
    }
    ensure!(
        is_confirmed,
        "tenant {name} has the writes up to the offset {offset}, but {source} did not confirm that \
         those are all"
    );
    Ok(())
}

/// `--yes` does not count here: it was given before anybody knew of this dump.
fn expect_no_loss(
    name: &str,
    source: &Source,
    survey: &DumpStats,
    session: &Session,
    reason: SyncReason,
) -> roost_import::Result<()> {
    let present = amount_in(session)?;
    let incoming = amount_of(survey);
    let cause = match reason {
        // Clients may have refilled a part of a source that restarted empty.
        SyncReason::NewHistory if incoming.is_notably_less_than(present) => {
            "has restarted or been replaced"
        }
        _ if incoming.is_much_less_than(present) => "no longer has the writes that were missed",
        _ => return Ok(()),
    };
    Err(Error::Declined(format!(
        "{source} {cause}, and now holds only {}. Tenant {name} keeps its {}, and follows no more.\n\
         If the source has lost data, the tenant may have the only copy: back it up with `roost backup`, \
         and switch the application to it. If the source is right, run this again with --replace --yes.",
        show_amount(incoming),
        show_amount(present)
    )))
}

fn stop_on_signal() -> Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let first = runtime.block_on(async { stop_signal() })?;
    std::thread::spawn(move || {
        runtime.block_on(async {
            first.await;
            let second = stop_signal();
            STOP.store(true, Ordering::Relaxed);
            eprintln!("Stopping, once the source's last writes are applied. Press Ctrl-C again to stop at once.");
            if let Ok(second) = second {
                second.await;
                fatal::stop(format_args!("stopped at once; keys expire again in five minutes"));
            }
        });
    });
    Ok(())
}

fn describe(status: &Status, source: &Source) -> String {
    let lag = |bytes, ms| format!("lag {:.1} s, {}", ms as f64 / 1000.0, show_size(bytes));
    match *status {
        Status::Connecting => format!("Connecting to {source}"),
        Status::Receiving { bytes: 0 } => format!("Waiting for a dump from {source}"),
        Status::Receiving { bytes } => format!("Receiving the dump: {}", show_size(bytes)),
        Status::Checking { bytes, total_bytes } => {
            format!("Checking: {}", share(bytes, total_bytes))
        }
        Status::Loading { bytes, total_bytes } => format!("Loading: {}", share(bytes, total_bytes)),
        Status::Behind { lag_bytes, lag_ms } => format!("Catching up: {}", lag(lag_bytes, lag_ms)),
        Status::CaughtUp { lag_bytes, lag_ms } => format!(
            "Caught up: {}. To switch, stop the source's writers and press Ctrl-C",
            lag(lag_bytes, lag_ms)
        ),
        Status::Disconnected { ref reason } => format!("Lost {source} ({reason}); trying again"),
    }
}

//! `roost import TENANT FILE`: one pass to check the dump, and one to load it.

use std::fs::{DirEntry, File};
use std::io::{self, IsTerminal, Read, Seek};
use std::path::Path;
use std::time::Instant;

use anyhow::{Context, Result, anyhow, bail, ensure};
use roost_import::{DumpStats, Error, FROM_APPEND_ONLY, Options};
use serde::Serialize;

use super::destination::{amount_of, counted};
use super::{Destination, ImportFlags, with_progress};
use crate::units::show_size;

#[derive(Serialize)]
struct Report<'a> {
    tenant: &'a str,
    dry_run: bool,
    seconds: f64,
    #[serde(flatten)]
    survey: DumpStats,
}

pub fn run(flags: &ImportFlags, path: &Path) -> Result<()> {
    let started = Instant::now();
    let name = &flags.tenant;
    // A URL may have a password in it, which an error about a missing file would show.
    ensure!(!path.to_string_lossy().contains("://"), "a live server is given as --follow URL");
    let destination = Destination::open(&flags.connection, name)?;
    let shown = if path == "-" { "standard input".into() } else { path.display().to_string() };
    let mut dump = open(path).with_context(|| format!("cannot read {shown}"))?;
    let size_bytes = dump.metadata()?.len();
    let session = destination.log_in(Options {
        existing: flags.existing.choice(),
        skips_unsupported: flags.skip_unsupported,
        holds_expiry: false,
    })?;

    let unchanged = |error: Error| anyhow!("{shown}: {error}\nNothing was changed.");
    let mut survey = with_progress("Checking", size_bytes, |seen| {
        roost_import::check_for(&dump, &session, seen)
    })
    .map_err(unchanged)?;
    if !flags.skip_unsupported
        && let Err(error) = survey.expect_all_supported()
    {
        return Err(anyhow!("{} Add --skip-unsupported to load the rest.", unchanged(error)));
    }
    destination.approve(&survey).map_err(unchanged)?;

    if !flags.dry_run {
        destination.confirm_replacement(&session, flags.existing, &shown, amount_of(&survey))?;
        dump.rewind()?;
        let again = if flags.existing.merge { "--merge" } else { "--replace" };
        let advice =
            format!("Tenant {name} may have a part of the dump. Run this again with {again}.");
        let cleared = if flags.existing.replace { session.clear() } else { Ok(()) };
        survey = with_progress("Loading", size_bytes, |seen| {
            cleared.and_then(|()| roost_import::load(&dump, &session, seen))
        })
        .map_err(|error| anyhow!("{error}\n{advice}"))?;
    }
    let seconds = started.elapsed().as_secs_f64();
    let report = Report { tenant: name, dry_run: flags.dry_run, seconds, survey };
    flags.connection.show(&report, describe)
}

fn open(path: &Path) -> Result<File> {
    let source: Box<dyn Read> = if path == "-" {
        ensure!(!io::stdin().is_terminal(), "it is a terminal; pipe a dump in");
        Box::new(io::stdin())
    } else {
        let file = File::open(path)?;
        let kind = file.metadata()?.file_type();
        if kind.is_dir() {
            let is_manifest =
                |entry: DirEntry| entry.path().extension() == Some("manifest".as_ref());
            let is_append_only = path.read_dir()?.flatten().any(is_manifest);
            ensure!(!is_append_only, "it holds append-only files, not a dump; {FROM_APPEND_ONLY}");
            bail!("it is a directory; name the dump.rdb in it");
        }
        if kind.is_file() {
            return Ok(file);
        }
        Box::new(file)
    };
    Ok(roost_import::copy_to_disk(source)?)
}

fn describe(Report { tenant, dry_run, seconds, survey }: &Report) -> String {
    let mut what =
        format!("{} ({})", counted(survey.keys, "key", "keys"), show_size(survey.data_bytes));
    if survey.libraries > 0 {
        what += " and ";
        what += &counted(survey.libraries, "function library", "function libraries");
    }
    let mut text = match dry_run {
        true => format!("The dump is sound. It would load {what} into {tenant}."),
        false => format!("Loaded {what} into {tenant} in {seconds:.1} s."),
    };
    if survey.expired > 0 {
        text += &format!("\nLeft out as expired: {}.", counted(survey.expired, "key", "keys"));
    }
    if let Err(error) = survey.expect_all_supported() {
        text += &format!("\nSkipped {}, because {error}", survey.skipped);
    }
    text
}

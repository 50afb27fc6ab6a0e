//! A place that holds backups, each in a folder. To read from, it may also be one such folder.

mod backup;
mod retention;
mod take;

use std::collections::BTreeMap;
use std::fmt;
use std::io::{self, Read};

pub use self::backup::Backup;
pub use self::retention::{Scheduled, surplus};
use crate::manifest::{MANIFEST, is_part_file};
use crate::store::{self, Files, Store};
use crate::{Error, Manifest, Name, Result};

const MAX_MANIFEST_BYTES: u64 = 16 << 20;

pub struct Location {
    text: String,
    pub(crate) store: Box<dyn Store>,
}

pub struct Listed<'a> {
    pub name: String,
    pub state: State<'a>,
}

pub enum State<'a> {
    Complete(Box<Backup<'a>>),
    /// It is being taken, or never was finished.
    Incomplete,
    /// Its manifest is damaged or too new, or could not be fetched.
    Unreadable(Error),
}

impl Location {
    /// `text` is a directory or `s3://BUCKET/PREFIX`. Reaches neither yet.
    pub fn open(text: &str) -> Result<Self> {
        let store = store::open(text).map_err(Error::Refused)?;
        let text = if text == "/" { text } else { text.trim_end_matches('/') };
        Ok(Self { text: text.into(), store })
    }

    /// Oldest first.
    pub fn list(&self, tenant: Option<&str>) -> Result<Vec<Listed<'_>>> {
        if self.is_one_backup()? {
            return Ok(vec![self.inspect("")]);
        }
        self.list_where(|name| tenant.is_none_or(|tenant| name.tenant() == tenant))
    }

    /// The newest complete backup of `tenant`; or, if there is none of that name, of the only
    /// tenant here. It never passes over one that it cannot read.
    pub fn newest(&self, tenant: &str) -> Result<Backup<'_>> {
        let mut listed = self.list(Some(tenant))?;
        if listed.is_empty() {
            listed = self.list(None)?;
        }
        let mut by_origin = BTreeMap::new();
        let mut unreadable = BTreeMap::new();
        for Listed { name, state } in listed {
            let owner = Name::parse(&name).map(|name| name.tenant().to_owned());
            match state {
                State::Complete(backup) => {
                    let tenant = &backup.manifest.tenant;
                    by_origin.insert((tenant.name.clone(), tenant.cluster.clone()), backup);
                    unreadable.remove(&owner);
                }
                State::Unreadable(error) => _ = unreadable.insert(owner, error),
                State::Incomplete => {}
            }
        }
        unreadable.into_values().next().map_or(Ok(()), Err)?;
        if by_origin.len() > 1 {
            let line = |((tenant, cluster), backup): (_, Box<Backup>)| {
                format!("\n  {} ({tenant} in cluster {cluster})", backup.place())
            };
            let newest: String = by_origin.into_iter().map(line).collect();
            return Err(Error::Refused(format!(
                "{self} holds backups of several tenants or clusters, so name one backup. \
                 The newest of each:{newest}"
            )));
        }
        let newest = by_origin.pop_first().map(|(_, backup)| *backup);
        newest.ok_or_else(|| Error::Refused(format!("there is no complete backup in {self}")))
    }

    /// The complete backup of that name, if it is one of several here.
    pub fn named(&self, name: &str) -> Result<Option<Backup<'_>>> {
        let Some(name) = Name::parse(name) else { return Ok(None) };
        match self.inspect(&name.to_string()).state {
            State::Complete(backup) => Ok(Some(*backup)),
            State::Incomplete => Ok(None),
            State::Unreadable(error) => Err(error),
        }
    }

    /// The newest of the same tenant's earlier backups that holds much more than `later`.
    pub fn before_loss(&self, later: &Manifest) -> Result<Option<Backup<'_>>> {
        let mut newest_first = self.list(Some(&later.tenant.name))?.into_iter().rev();
        Ok(newest_first.find_map(|listed| {
            let State::Complete(backup) = listed.state else { return None };
            let earlier = &backup.manifest;
            let is_wanted = earlier.tenant.cluster == later.tenant.cluster
                && earlier.started_ms < later.started_ms
                && later.amount().is_much_less_than(earlier.amount());
            is_wanted.then_some(*backup)
        }))
    }

    pub(crate) fn is_one_backup(&self) -> Result<bool> {
        Ok(self.files("")?.keys().any(|file| file == MANIFEST || is_part_file(file)))
    }

    /// Oldest first.
    fn list_where(&self, is_wanted: impl Fn(&Name) -> bool) -> Result<Vec<Listed<'_>>> {
        let folders = self.store.folders().map_err(self.failed("", ""))?;
        let mut names: Vec<_> = folders.iter().filter_map(|folder| Name::parse(folder)).collect();
        names.sort();
        Ok(names
            .iter()
            .filter(|name| is_wanted(name))
            .map(|name| self.inspect(&name.to_string()))
            .collect())
    }

    pub(crate) fn inspect(&self, folder: &str) -> Listed<'_> {
        let mut name = if folder.is_empty() { self.text.clone() } else { folder.into() };
        let state = match self.manifest(folder) {
            Ok(Some(manifest)) => {
                if folder.is_empty() {
                    name.clone_from(&manifest.name);
                }
                State::Complete(Backup { location: self, folder: folder.into(), manifest }.into())
            }
            Ok(None) => State::Incomplete,
            Err(error) => State::Unreadable(error),
        };
        Listed { name, state }
    }

    fn manifest(&self, folder: &str) -> Result<Option<Manifest>> {
        let Some(bytes) = self.size_of(folder, MANIFEST, &self.files(folder)?)? else {
            return Ok(None);
        };
        let failed = self.failed(folder, MANIFEST);
        let mut text = Vec::new();
        let file = self.store.open(folder, MANIFEST, bytes).map_err(&failed)?;
        file.take(MAX_MANIFEST_BYTES).read_to_end(&mut text).map_err(&failed)?;
        Manifest::decode(&text, &self.place(folder, MANIFEST)).map(Some)
    }

    /// `None` only if the file is known to be absent. `listed` is what the folder's listing gave.
    pub(crate) fn size_of(&self, folder: &str, file: &str, listed: &Files) -> Result<Option<u64>> {
        let failed = self.failed(folder, file);
        if listed.contains_key(file) || !self.store.has(folder, file).map_err(&failed)? {
            return Ok(listed.get(file).copied());
        }
        // It may have been finished since the listing.
        let bytes = self.files(folder)?.get(file).copied();
        bytes.map(Some).ok_or_else(|| failed(io::Error::other("it is there, but cannot be read")))
    }

    pub(crate) fn files(&self, folder: &str) -> Result<Files> {
        self.store.files(folder).map_err(self.failed(folder, ""))
    }

    pub(crate) fn place(&self, folder: &str, file: &str) -> String {
        let steps = [&self.text, folder, file].into_iter().filter(|step| !step.is_empty());
        steps.collect::<Vec<_>>().join("/")
    }

    pub(crate) fn failed(&self, folder: &str, file: &str) -> impl Fn(io::Error) -> Error + use<> {
        let place = self.place(folder, file);
        move |error| Error::Io(place.clone(), error)
    }
}

impl fmt::Display for Location {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        self.text.fmt(out)
    }
}

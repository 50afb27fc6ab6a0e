//! The difference between a tenant and its declaration, and the requests that remove it.
//!
//! What a declaration leaves out returns to its default, except what would move data or lock
//! clients out: the pool, the partitions and the main password.

use anyhow::{Context, Result, ensure};
use roost_api::{
    AdminError, Autoscale, Client, CredentialChange, MAIN_CREDENTIAL, NewTenant, SETTINGS,
    SettingsChange, TableChange, TenantChange, TenantKind, TenantStatus,
};
use serde::Serialize;
use serde_json::Value;

use super::file::{Credential, Declared, Table};
use crate::manage::settings;
use crate::units::show_milliseconds;

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Action {
    Create,
    Change,
    Keep,
}

#[derive(Serialize)]
pub struct Difference {
    pub key: String,
    /// Absent for what is new.
    pub from: Option<String>,
    pub to: String,
}

enum Request {
    Create(NewTenant),
    Change(TenantChange),
    Table(u32, TableChange),
    Credential(String, CredentialChange),
    Revoke(String),
}

#[derive(Serialize)]
pub struct TenantDiff {
    pub name: String,
    pub action: Action,
    pub differences: Vec<Difference>,
    /// What it will do that needs consent, which [`TenantDiff::carry_out`] takes as given.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub consequence: Option<String>,
    #[serde(skip)]
    requests: Vec<Request>,
}

impl TenantDiff {
    /// Fails if the cluster would refuse the tenant's settings.
    pub fn make(
        client: &Client,
        declared: Declared,
        now: Option<&TenantStatus>,
        overlap_ms: Option<u64>,
    ) -> Result<Self> {
        let action = if now.is_some() { Action::Change } else { Action::Create };
        let name = declared.name.clone();
        let mut diff =
            Self { name, action, differences: Vec::new(), consequence: None, requests: Vec::new() };
        match now {
            Some(now) => diff.change(client, &declared, now)?,
            None => diff.create(client, &declared)?,
        }
        diff.tables(&declared, now);
        diff.credentials(client, declared, now, overlap_ms)?;
        if diff.requests.is_empty() {
            diff.action = Action::Keep;
        }
        Ok(diff)
    }

    /// Returns the operations that it started.
    pub fn carry_out(&self, client: &Client) -> Result<Vec<u64>> {
        let name = &self.name;
        let mut operations = Vec::new();
        for request in &self.requests {
            match request {
                Request::Create(tenant) => _ = client.create_tenant(tenant)?,
                Request::Change(change) => {
                    operations
                        .extend(change.started(&client.change_tenant(name, change)?.operations));
                }
                Request::Table(index, change) => {
                    _ = client.change_table(name, &index.to_string(), change)?
                }
                Request::Credential(which, change) => {
                    _ = client.set_credential(name, which, change)?
                }
                Request::Revoke(which) => _ = client.revoke_credential(name, which)?,
            }
        }
        Ok(operations)
    }

    fn note(&mut self, key: impl Into<String>, from: Option<String>, to: impl ToString) {
        let from = if self.action == Action::Create { None } else { from };
        self.differences.push(Difference { key: key.into(), from, to: to.to_string() });
    }

    fn create(&mut self, client: &Client, declared: &Declared) -> Result<()> {
        let password = declared.password.clone();
        let tenant = NewTenant {
            name: declared.name.clone(),
            password: password
                .context("a new tenant needs password-file, password-env or password")?,
            pool: declared.pool.clone(),
            partitions: declared.partitions,
            settings: self.settings(declared, None)?,
            ..NewTenant::default()
        };
        declared.pool.iter().for_each(|pool| self.note("pool", None, pool));
        declared.partitions.iter().for_each(|count| self.note("partitions", None, count));
        client.create_tenant(&NewTenant { dry_run: true, ..tenant.clone() })?;
        self.requests.push(Request::Create(tenant));
        Ok(())
    }

    fn change(&mut self, client: &Client, declared: &Declared, now: &TenantStatus) -> Result<()> {
        ensure!(
            declared.partitions.is_none() || now.kind == TenantKind::Sharded,
            "it is a single tenant, and sharding cannot be undone; run `roost tenant set {} --sharded` first",
            now.name
        );
        // Partitions also split by themselves, and never merge.
        let partitions = declared.partitions.filter(|&count| count as usize > now.partitions.len());
        let pool = declared.pool.clone().filter(|pool| *pool != now.pool);
        pool.iter().for_each(|pool| self.note("pool", Some(now.pool.clone()), pool));
        if let Some(count) = partitions {
            self.note("partitions", Some(now.partitions.len().to_string()), count);
        }
        let settings = self.settings(declared, Some(now))?;
        if !self.differences.is_empty() {
            let change = TenantChange { partitions, pool, settings, ..TenantChange::default() };
            let trial = TenantChange { dry_run: true, ..change.clone() };
            // The cluster asks for confirmation only once it has found nothing else wrong.
            match client.change_tenant(&now.name, &trial) {
                Err(AdminError { consequence: Some(it), .. }) => self.consequence = Some(it),
                outcome => _ = outcome?,
            }
            let confirmed = self.consequence.is_some();
            self.requests.push(Request::Change(TenantChange { confirmed, ..change }));
        }
        Ok(())
    }

    fn settings(
        &mut self,
        declared: &Declared,
        now: Option<&TenantStatus>,
    ) -> Result<SettingsChange> {
        let mut changed = serde_json::Map::new();
        let is_scaled = declared.settings["autoscale"] == serde_json::json!(Autoscale::On);
        let is_unbounded_cache = declared.settings["max_storage_bytes"].is_null()
            && declared.settings["eviction"].as_str().is_some_and(|policy| policy != "noeviction");
        for setting in SETTINGS {
            let from = now.map_or(setting.default_value(), |now| settings::current(setting, now));
            let to = &declared.settings[setting.field];
            // A declared quota is only where the autoscaler starts.
            let is_autoscalers = is_scaled
                && (setting.field == "quota"
                    || setting.field == "storage_bytes" && !is_unbounded_cache)
                && !from.is_null()
                && !to.is_null();
            if from != *to && !is_autoscalers {
                let [old, new] = [&from, to].map(|value| settings::show(setting, value));
                self.note(setting.flag(), Some(old), new);
                changed.insert(setting.field.into(), to.clone());
            }
        }
        Ok(serde_json::from_value(Value::Object(changed))?)
    }

    fn tables(&mut self, declared: &Declared, now: Option<&TenantStatus>) {
        let mut later = Vec::new();
        for index in 0..u32::from(roost_redis::limits::TABLES) {
            let from = now.iter().flat_map(|now| &now.tables).find(|table| table.index == index);
            let from = from.map_or_else(Table::default, |table| Table {
                name: table.name.clone(),
                default_ttl_ms: table.default_ttl_ms,
            });
            let to = declared.tables.get(&index).cloned().unwrap_or_default();
            let shown = |table: &Table| {
                [table.name.clone(), table.default_ttl_ms.map(show_milliseconds)]
                    .map(|it| it.unwrap_or_else(|| "none".into()))
            };
            for ((key, from), to) in
                ["name", "default-ttl"].iter().zip(shown(&from)).zip(shown(&to))
            {
                if from != to {
                    self.note(format!("tables.{index}.{key}"), Some(from), to);
                }
            }
            // Names are given up first, since another table may take one.
            if from.name.is_some() && from.name != to.name {
                let unnamed = TableChange { name: Some(None), default_ttl_ms: None };
                self.requests.push(Request::Table(index, unnamed));
            }
            if from != to {
                let change =
                    TableChange { name: Some(to.name), default_ttl_ms: Some(to.default_ttl_ms) };
                later.push(Request::Table(index, change));
            }
        }
        self.requests.extend(later);
    }

    fn credentials(
        &mut self,
        client: &Client,
        declared: Declared,
        now: Option<&TenantStatus>,
        overlap_ms: Option<u64>,
    ) -> Result<()> {
        let present = now.map_or(&[][..], |now| &now.credentials);
        // One that expires is an old password in its overlap, or on loan to an import.
        let revoked: Vec<_> = present
            .iter()
            .filter(|it| it.name != MAIN_CREDENTIAL && it.expires_ms.is_none())
            .filter(|it| !declared.credentials.contains_key(&it.name))
            .collect();
        // A new tenant gets its main password when it is created.
        let main = now.and(declared.password);
        let main = main
            .map(|password| (MAIN_CREDENTIAL.into(), Credential { password, read_only: false }));
        for (name, Credential { password, read_only }) in
            main.into_iter().chain(declared.credentials)
        {
            let key = match name.as_str() {
                MAIN_CREDENTIAL => "password".into(),
                _ => format!("credentials.{name}"),
            };
            let change = CredentialChange {
                password: Some(password),
                read_only: Some(read_only),
                overlap_ms,
                ..CredentialChange::default()
            };
            let access = |read_only| if read_only { "read-only" } else { "read and write" };
            let old = present.iter().find(|it| it.name == name);
            if now.is_some() {
                let trial = CredentialChange { dry_run: true, ..change.clone() };
                let outcome =
                    client.set_credential(&self.name, &name, &trial).context(key.clone())?;
                if !outcome.is_changed {
                    continue;
                }
                if old.is_some() && outcome.is_new_password {
                    self.note(&key, None, "another password");
                }
            }
            if old.is_none_or(|old| old.read_only != read_only) {
                self.note(key, old.map(|old| access(old.read_only).into()), access(read_only));
            }
            self.requests.push(Request::Credential(name, change));
        }
        for credential in revoked {
            self.note(format!("credentials.{}", credential.name), None, "revoked");
            self.requests.push(Request::Revoke(credential.name.clone()));
        }
        Ok(())
    }
}

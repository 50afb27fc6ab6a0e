//! Reads a file that declares tenants. All of it is checked before anything is asked of the cluster.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use roost_api::{MAIN_CREDENTIAL, MAX_CREDENTIALS, SETTINGS, check_name, check_table};
use roost_tenancy::password;
use serde::Deserialize;
use toml::Value;

use crate::manage::settings;
use crate::units;

pub struct Declared {
    pub name: String,
    pub pool: Option<String>,
    pub partitions: Option<u32>,
    pub password: Option<String>,
    /// By their fields in [`SETTINGS`].
    pub settings: BTreeMap<&'static str, serde_json::Value>,
    pub tables: BTreeMap<u32, Table>,
    pub credentials: BTreeMap<String, Credential>,
}

#[derive(Clone, Default, PartialEq)]
pub struct Table {
    pub name: Option<String>,
    pub default_ttl_ms: Option<u64>,
}

pub struct Credential {
    pub password: String,
    pub read_only: bool,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    #[serde(default)]
    tenants: BTreeMap<String, toml::Table>,
}

pub fn read(path: &Path) -> Result<Vec<Declared>> {
    let text = crate::text::read(path)?;
    let File { tenants } = toml::from_str(&text).map_err(|error| {
        // The parser's own message quotes the line, which may hold a password.
        let before = error.span().and_then(|span| text.get(..span.start)).unwrap_or_default();
        anyhow::anyhow!("line {}: {}", before.matches('\n').count() + 1, error.message())
    })?;
    ensure!(!tenants.is_empty(), "it declares no tenant; begin each with [tenants.NAME]");
    let dir = path.parent().unwrap_or(path);
    let declare = |(name, keys): (String, _)| {
        tenant(&name, Keys::new(keys)?, dir).with_context(|| format!("in [tenants.{name}]"))
    };
    tenants.into_iter().map(declare).collect()
}

fn tenant(name: &str, mut keys: Keys, dir: &Path) -> Result<Declared> {
    let mut declared = Declared {
        name: name.into(),
        pool: keys.take("pool", |text| Ok(text.to_owned()))?,
        partitions: keys.take("partitions", units::number)?,
        password: keys.take_password(dir)?,
        settings: BTreeMap::new(),
        tables: BTreeMap::new(),
        credentials: BTreeMap::new(),
    };
    for setting in SETTINGS {
        let value = keys.take(&setting.flag(), |text| settings::parse_declared(setting, text))?;
        declared.settings.insert(setting.field, value.unwrap_or_else(|| setting.default_value()));
    }
    for (index, keys) in keys.take_sections("tables")? {
        let (number, table) = table(&index, keys).with_context(|| format!("table {index}"))?;
        ensure!(declared.tables.insert(number, table).is_none(), "table {number} is there twice");
    }
    let names: Vec<_> = declared.tables.values().flat_map(|table| &table.name).collect();
    if let Some(name) = names.iter().find(|name| names.iter().filter(|it| it == name).count() > 1) {
        bail!("two tables are named {name}");
    }
    for (name, keys) in keys.take_sections("credentials")? {
        ensure!(name != MAIN_CREDENTIAL, "the credential {name} is the tenant's own password");
        check_name("credential", &name)?;
        ensure!(
            declared.credentials.len() + 1 < MAX_CREDENTIALS,
            "a tenant has at most {MAX_CREDENTIALS} credentials, its own password among them"
        );
        let credential = credential(keys, dir).with_context(|| format!("credential {name}"))?;
        let others = declared.credentials.values().map(|other| &other.password);
        ensure!(
            others.chain(&declared.password).all(|other| *other != credential.password),
            "credential {name} needs a password of its own"
        );
        declared.credentials.insert(name, credential);
    }
    keys.finish().map(|()| declared)
}

fn table(index: &str, mut keys: Keys) -> Result<(u32, Table)> {
    let count = u32::from(roost_redis::limits::TABLES);
    let index = index.parse().ok().filter(|&index| index < count);
    let index = index.with_context(|| format!("a table is a number below {count}"))?;
    let table = Table {
        name: keys.take("name", |text| Ok(text.to_owned()))?,
        default_ttl_ms: keys.take("default-ttl", units::milliseconds)?,
    };
    check_table(table.name.as_deref(), table.default_ttl_ms)?;
    keys.finish().map(|()| (index, table))
}

fn credential(mut keys: Keys, dir: &Path) -> Result<Credential> {
    let password = keys.take_password(dir)?;
    let read_only = keys.take("read-only", settings::boolean)?.unwrap_or(false);
    keys.finish()?;
    let password = password.context("it needs password-file, password-env or password")?;
    Ok(Credential { password, read_only })
}

/// The keys of one section that have not been taken, and the names that were looked for.
struct Keys {
    left: BTreeMap<String, Value>,
    known: Vec<String>,
}

impl Keys {
    /// As in a `--config` file, `_` is as good as `-`.
    fn new(section: toml::Table) -> Result<Self> {
        let mut left = BTreeMap::new();
        for (key, value) in section {
            ensure!(left.insert(key.replace('_', "-"), value).is_none(), "{key} is there twice");
        }
        Ok(Self { left, known: Vec::new() })
    }

    fn remove(&mut self, key: &str) -> Option<Value> {
        self.known.push(key.into());
        self.left.remove(key)
    }

    /// Errors never hold the value, which may be a password.
    fn take<T>(
        &mut self,
        key: &str,
        parse: impl FnOnce(&str) -> Result<T, String>,
    ) -> Result<Option<T>> {
        let text = match self.remove(key) {
            None => return Ok(None),
            Some(Value::String(text)) => text,
            Some(value @ (Value::Integer(_) | Value::Boolean(_)))
                if !key.starts_with("password") =>
            {
                value.to_string()
            }
            Some(other) => {
                bail!("{key}: expected text in quotes, and found a TOML {}", other.type_str())
            }
        };
        parse(&text).map(Some).map_err(|problem| anyhow::anyhow!("{key}: {problem}"))
    }

    fn take_sections(&mut self, key: &str) -> Result<Vec<(String, Self)>> {
        let misshapen = || format!("{key}: expected sections such as [tenants.NAME.{key}.KEY]");
        let Some(sections) = self.remove(key) else { return Ok(Vec::new()) };
        let open = |(name, section): (&String, &Value)| {
            Ok((name.clone(), Self::new(section.as_table().with_context(misshapen)?.clone())?))
        };
        sections.as_table().with_context(misshapen)?.iter().map(open).collect()
    }

    fn take_password(&mut self, dir: &Path) -> Result<Option<String>> {
        let from_file = |name: &str| {
            let path = if name == "-" { PathBuf::from(name) } else { dir.join(name) };
            crate::manage::secret::read(&path).map_err(|error| format!("{error:#}"))
        };
        let from_variable = |name: &str| {
            std::env::var(name).map_err(|_| format!("the variable {name} is not set to text"))
        };
        let given = [
            self.take("password-file", from_file)?,
            self.take("password-env", from_variable)?,
            self.take("password", |text| Ok(text.to_owned()))?,
        ];
        let mut given = given.into_iter().flatten();
        let password = given.next();
        ensure!(
            given.next().is_none(),
            "give only one of password-file, password-env and password"
        );
        ensure!(
            password.as_ref().is_none_or(|text| (1..=password::MAX_BYTES).contains(&text.len())),
            "a password has 1 to {} bytes",
            password::MAX_BYTES
        );
        Ok(password)
    }

    fn finish(self) -> Result<()> {
        match self.left.keys().next() {
            Some(key) => bail!("there is no key {key:?}; the keys are {}", self.known.join(", ")),
            None => Ok(()),
        }
    }
}

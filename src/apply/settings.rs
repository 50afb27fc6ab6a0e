//! A tenant's settings as keys in a file, named like the flags of `roost tenant set`.

use std::collections::BTreeMap;

use roost_api::{Autoscale, TenantStatus};
use roost_proto::cluster;
use serde_json::{Value, json};

use crate::units;

/// By the fields of [`roost_api::SettingsChange`].
pub type Settings = BTreeMap<&'static str, Value>;

#[derive(Clone, Copy)]
enum Kind {
    Number,
    Count,
    Size,
    Duration,
    Switch,
    Policy,
    Mode,
}

pub struct Setting {
    pub field: &'static str,
    kind: Kind,
}

const fn setting(field: &'static str, kind: Kind) -> Setting {
    Setting { field, kind }
}

pub const ALL: &[Setting] = &[
    setting("quota", Kind::Number),
    setting("storage_bytes", Kind::Size),
    setting("max_wait_ms", Kind::Duration),
    setting("cache_ttl_ms", Kind::Duration),
    setting("proxy_groups", Kind::Count),
    setting("eviction", Kind::Policy),
    setting("max_connections", Kind::Count),
    setting("max_buffered_bytes", Kind::Size),
    setting("bypass_cache", Kind::Switch),
    setting("follower_reads", Kind::Switch),
    setting("autoscale", Kind::Mode),
    setting("min_quota", Kind::Number),
    setting("max_quota", Kind::Number),
    setting("min_storage_bytes", Kind::Size),
    setting("max_storage_bytes", Kind::Size),
];

pub fn boolean(text: &str) -> Result<bool, String> {
    text.parse().map_err(|_| "expected true or false".into())
}

/// What a tenant has now.
pub fn of(tenant: &TenantStatus) -> Settings {
    let homes = [json!(tenant.settings), json!(tenant.scaling)];
    let find = |field| homes.iter().find_map(|home| home.get(field).cloned()).unwrap_or_default();
    ALL.iter().map(|setting| (setting.field, find(setting.field))).collect()
}

impl Setting {
    pub fn key(&self) -> String {
        self.field.trim_end_matches("_bytes").trim_end_matches("_ms").replace('_', "-")
    }

    /// As the admin API reports a setting that was never made.
    pub fn default(&self) -> Value {
        match (self.field, self.kind) {
            ("max_wait_ms", _) => json!(roost_api::DEFAULT_MAX_WAIT_MS),
            ("max_buffered_bytes", _) => json!(cluster::Settings::default().buffer_limit_bytes()),
            (_, Kind::Switch) => json!(false),
            (_, Kind::Mode) => json!(Autoscale::Off),
            _ => Value::Null,
        }
    }

    pub fn parse(&self, text: &str) -> Result<Value, String> {
        Ok(match self.kind {
            Kind::Switch => json!(boolean(text)?),
            Kind::Mode => {
                let mode = serde_json::from_value::<Autoscale>(text.into());
                json!(mode.map_err(|_| "expected off, advise or on")?)
            }
            _ if text == "none" => self.default(),
            Kind::Number => json!(units::number::<u64>(text)?),
            Kind::Count => json!(units::number::<u32>(text)?),
            Kind::Size => json!(units::size(text)?),
            Kind::Duration => json!(units::milliseconds(text)?),
            Kind::Policy => json!(Some(text.to_ascii_lowercase()).filter(|it| it != "noeviction")),
        })
    }

    pub fn show(&self, value: &Value) -> String {
        match (self.kind, value, value.as_u64()) {
            (_, Value::Null, _) => "none".into(),
            (_, Value::String(text), _) => text.clone(),
            (Kind::Size, _, Some(bytes)) => units::show_size(bytes),
            (Kind::Duration, _, Some(milliseconds)) => units::show_milliseconds(milliseconds),
            _ => value.to_string(),
        }
    }
}

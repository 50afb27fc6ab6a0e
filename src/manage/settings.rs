//! A tenant's settings as text: as flags, as keys in a file, and in tables. [`SETTINGS`] lists them.

use clap::builder::{BoolValueParser, TypedValueParser};
use clap::{Arg, ArgMatches, Args, Command, FromArgMatches};
use roost_api::SettingKind::*;
use roost_api::{Autoscale, SETTINGS, Setting, SettingsChange, TenantStatus};
use serde_json::{Value, json};

use crate::units;

pub struct SettingsFlags(pub Box<SettingsChange>);

impl Args for SettingsFlags {
    fn augment_args(command: Command) -> Command {
        command.args(SETTINGS.iter().map(flag))
    }

    fn augment_args_for_update(command: Command) -> Command {
        Self::augment_args(command)
    }
}

impl FromArgMatches for SettingsFlags {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let given = |it: &Setting| Some((it.field, matches.get_one::<Value>(it.field)?.clone()));
        let change = serde_json::from_value(SETTINGS.iter().filter_map(given).collect());
        Ok(Self(change.expect("each row of SETTINGS has a field of its kind")))
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        Self::from_arg_matches(matches).map(|parsed| *self = parsed)
    }
}

fn flag(setting: &'static Setting) -> Arg {
    let default = setting.default.map(|it| format!(" [default: {}]", show(setting, &it.into())));
    let flag = Arg::new(setting.field)
        .long(setting.flag())
        .help(format!("{}{}", setting.help, default.unwrap_or_default()))
        .help_heading("Limits and caching (`none` removes a setting)")
        .value_parser(move |text: &str| parse(setting, text));
    match setting.kind {
        RequestUnits => flag.value_name("RU"),
        Count => flag.value_name("N"),
        Size => flag.value_name("SIZE"),
        Duration | RequiredDuration => flag.value_name("DURATION"),
        Policy => flag.value_name("POLICY"),
        Mode => flag.value_name("MODE"),
        Switch => flag
            .value_name("BOOL")
            .value_parser(BoolValueParser::new().map(Value::Bool))
            .num_args(0..=1)
            .require_equals(true)
            .default_missing_value("true"),
    }
}

pub fn boolean(text: &str) -> Result<bool, String> {
    text.parse().map_err(|_| "expected true or false".into())
}

fn parse(setting: &Setting, text: &str) -> Result<Value, String> {
    Ok(match setting.kind {
        Switch => json!(boolean(text)?),
        Mode => {
            let mode = serde_json::from_value::<Autoscale>(text.into());
            json!(mode.map_err(|_| "expected off, advise or on")?)
        }
        RequestUnits | Count | Size | Duration | Policy if text == "none" => Value::Null,
        RequestUnits => json!(units::number::<u64>(text)?),
        Count => json!(units::number::<u32>(text)?),
        Size => json!(units::size(text)?),
        Duration | RequiredDuration => json!(units::milliseconds(text)?),
        Policy => json!(text),
    })
}

/// Gives the value as the API would report it, so that it can be compared with [`current`].
pub fn parse_declared(setting: &Setting, text: &str) -> Result<Value, String> {
    match setting.kind {
        Switch | Mode => parse(setting, text),
        _ if text == "none" => Ok(setting.default_value()),
        Policy => Ok(json!(Some(text.to_ascii_lowercase()).filter(|it| it != "noeviction"))),
        _ => parse(setting, text),
    }
}

pub fn current(setting: &Setting, tenant: &TenantStatus) -> Value {
    let homes = [json!(tenant.settings), json!(tenant.scaling)];
    homes.iter().find_map(|home| home.get(setting.field).cloned()).unwrap_or_default()
}

pub fn show(setting: &Setting, value: &Value) -> String {
    match (setting.kind, value, value.as_u64()) {
        (_, Value::Null, _) => "none".into(),
        (_, Value::String(text), _) => text.clone(),
        (Size, _, Some(bytes)) => units::show_size(bytes),
        (Duration | RequiredDuration, _, Some(ms)) => units::show_milliseconds(ms),
        _ => value.to_string(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse_flags(line: &str) -> Result<Value, clap::Error> {
        let command = SettingsFlags::augment_args(Command::new("set").no_binary_name(true));
        let matches = command.try_get_matches_from(line.split(' '))?;
        Ok(json!(SettingsFlags::from_arg_matches(&matches)?.0))
    }

    #[test]
    fn every_flag_sets_its_field() {
        for setting in SETTINGS {
            let (text, value) = match setting.kind {
                RequestUnits | Count => ("7", json!(7)),
                Size => ("1KiB", json!(1024)),
                Duration | RequiredDuration => ("2s", json!(2000)),
                Switch => ("false", json!(false)),
                Policy => ("allkeys-lru", json!("allkeys-lru")),
                Mode => ("advise", json!("advise")),
            };
            let change = parse_flags(&format!("--{}={text}", setting.flag())).unwrap();
            assert_eq!(change[setting.field], value);
        }
    }

    #[test]
    fn none_removes_only_what_can_be_absent() {
        let change = parse_flags("--quota none --bypass-cache").unwrap();
        assert_eq!((change.get("quota"), change.get("storage_bytes")), (Some(&Value::Null), None));
        assert_eq!(change["bypass_cache"], true);
        assert!(parse_flags("--max-wait none").is_err());
    }
}

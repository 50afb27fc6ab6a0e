//! Gives every flag a `ROOST_*` variable and a key in the `--config` file.
//!
//! A flag beats its variable, which beats the file, which beats the default.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::path::{Path, PathBuf};

use clap::error::ErrorKind;
use clap::{Arg, Command, Parser};

type Settings = BTreeMap<String, Vec<String>>;

/// Flags that move or give up data.
const ONLY_TYPED: &[&str] = &[
    "allow-empty",
    "recover",
    "replace",
    "merge",
    "skip-unsupported",
    "follow",
    "generate-password",
];

/// What was meant for a member or a new tenant must not move, split, rename or lock one that exists.
const ONLY_TYPED_IN_CHANGES: &[&str] =
    &["pool", "replicas", "partitions", "sharded", "name", "password", "password-file"];
const CHANGES: &[&str] = &["set", "add", "rotate"];

/// Exits with status 2 on bad usage.
pub fn parse<T: Parser>() -> T {
    let mut command = T::command();
    let settings = config_path(std::env::args_os()).map(|path| {
        read(&path, &command).unwrap_or_else(|problem| {
            command.error(ErrorKind::InvalidValue, format!("{}: {problem}", path.display())).exit()
        })
    });
    let matches = with_settings(command, &settings.unwrap_or_default()).get_matches();
    T::from_arg_matches(&matches).unwrap_or_else(|error| error.exit())
}

/// The file supplies defaults, so it must be found before the command line is parsed.
fn config_path(mut args: impl Iterator<Item = OsString>) -> Option<PathBuf> {
    while let Some(arg) = args.next() {
        if arg == "--config" {
            return args.next().map(PathBuf::from);
        }
        if let Some(path) = arg.to_str().and_then(|arg| arg.strip_prefix("--config=")) {
            return Some(path.into());
        }
    }
    std::env::var_os("ROOST_CONFIG").map(PathBuf::from)
}

fn read(path: &Path, command: &Command) -> Result<Settings, String> {
    let text = std::fs::read_to_string(path).map_err(|error| error.to_string())?;
    let table: toml::Table = text.parse().map_err(|error: toml::de::Error| error.to_string())?;
    let setting = |(key, value): (String, toml::Value)| {
        let flag = key.replace('_', "-");
        if !has_setting(command, &flag) {
            return Err(format!(
                "there is no setting {key:?}; keys are the names of flags, except those that move \
                 or give up data"
            ));
        }
        let values = value.as_array().cloned().unwrap_or_else(|| vec![value]);
        let text =
            |value: &toml::Value| value.as_str().map_or_else(|| value.to_string(), str::to_owned);
        Ok((flag, values.iter().map(text).collect()))
    };
    table.into_iter().map(setting).collect()
}

fn setting_of<'a>(command: &str, arg: &'a Arg) -> Option<&'a str> {
    let is_only_typed = |flag: &&str| {
        ONLY_TYPED.contains(flag)
            || CHANGES.contains(&command) && ONLY_TYPED_IN_CHANGES.contains(flag)
    };
    arg.get_long().filter(|flag| !is_only_typed(flag))
}

/// In any command, since one file may serve several.
fn has_setting(command: &Command, flag: &str) -> bool {
    command.get_arguments().any(|arg| setting_of(command.get_name(), arg) == Some(flag))
        || command.get_subcommands().any(|command| has_setting(command, flag))
}

fn with_settings(command: Command, settings: &Settings) -> Command {
    let name = command.get_name().to_owned();
    let configure = |arg: Arg| {
        let Some(flag) = setting_of(&name, &arg).map(str::to_owned) else { return arg };
        let arg = arg
            .env(format!("ROOST_{}", flag.to_uppercase().replace('-', "_")))
            .hide_env_values(true);
        match settings.get(&flag) {
            // Hidden from the help, since it may be a password.
            Some(values) => {
                let takes_values = arg.get_action().takes_values();
                arg.default_values(values).hide_default_value(takes_values).required(false)
            }
            None => arg,
        }
    };
    command.mut_args(configure).mut_subcommands(|command| with_settings(command, settings))
}

pub fn print_completions<T: Parser>(shell: clap_complete::Shell) {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut T::command(), "roost", &mut script);
    crate::admin::print(String::from_utf8_lossy(&script).trim_end());
}

//! Gives flags a `ROOST_*` variable and a key in the `--config` file.
//!
//! A flag beats its variable, which beats the file, which beats the default.
//!
//! Invariant: consent to move or give up data comes only from the command line. A variable or a file
//! outlasts the one command that it was meant for.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::path::{Path, PathBuf};

use clap::error::ErrorKind;
use clap::{Arg, Command, Parser};

type Settings = BTreeMap<String, Vec<String>>;

/// The switches that are settings. Every other switch counts as consent, so a new one starts out safe.
const SETTING_SWITCHES: &[&str] = &[
    "default-tenant",
    "dry-run",
    "explain",
    "insecure",
    "json",
    "no-wait",
    "open-default-tenant",
    "plain-clients",
    "quorum-reads",
    "read-only",
    "sum",
    "tls",
];

/// A flag with one of these words in its name is consent, even if it takes a value.
const CONSENT_WORDS: &[&str] =
    &["allow", "confirm", "discard", "follow", "force", "overwrite", "purge", "replace", "yes"];

/// What was meant for a member or a new tenant must not move, split, rename, lock or shrink one that exists.
const ONLY_TYPED_IN_CHANGES: &[&str] =
    &["pool", "replicas", "partitions", "name", "password", "password-file", "storage", "eviction"];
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
    let text = crate::text::read(path).map_err(|error| error.to_string())?;
    let table: toml::Table = text.parse().map_err(|error: toml::de::Error| error.to_string())?;
    let setting = |(key, value): (String, toml::Value)| {
        let flag = key.replace('_', "-");
        if !any_flag(command, &|name, arg| setting_of(name, arg) == Some(&flag)) {
            return Err(match any_flag(command, &|_, arg| arg.get_long() == Some(&flag)) {
                true => format!(
                    "--{flag} counts only on the command line, like all flags that move or give up \
                     data; remove {key:?} from the file"
                ),
                false => format!("there is no setting {key:?}; keys are the names of flags"),
            });
        }
        let values = value.as_array().cloned().unwrap_or_else(|| vec![value]);
        let text =
            |value: &toml::Value| value.as_str().map_or_else(|| value.to_string(), str::to_owned);
        Ok((flag, values.iter().map(text).collect()))
    };
    table.into_iter().map(setting).collect()
}

fn setting_of<'a>(command: &str, arg: &'a Arg) -> Option<&'a str> {
    let flag = arg.get_long()?;
    let is_consent = match arg.get_action().takes_values() {
        true => flag.split('-').any(|word| CONSENT_WORDS.contains(&word)),
        false => !SETTING_SWITCHES.contains(&flag),
    };
    let is_for_new_only = CHANGES.contains(&command) && ONLY_TYPED_IN_CHANGES.contains(&flag);
    (!is_consent && !is_for_new_only).then_some(flag)
}

/// In any command, since one file may serve several. `is_wanted` also gets the command's name.
fn any_flag(command: &Command, is_wanted: &impl Fn(&str, &Arg) -> bool) -> bool {
    command.get_arguments().any(|arg| is_wanted(command.get_name(), arg))
        || command.get_subcommands().any(|command| any_flag(command, is_wanted))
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
    crate::terminal::print(String::from_utf8_lossy(&script).trim_end());
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use clap::{ArgAction, CommandFactory};

    use super::*;
    use crate::cli::Cli;

    /// Every flag of every subcommand.
    fn flags(command: &Command) -> Vec<&Arg> {
        let own = command.get_arguments().filter(|arg| arg.get_long().is_some());
        own.chain(command.get_subcommands().flat_map(flags)).collect()
    }

    /// Configures `command` from a file that has a key for each of its flags. Returns the flags that
    /// then have a variable or the file's value, in any subcommand.
    fn configurable(command: Command, is_wanted: impl Fn(&Arg) -> bool) -> BTreeSet<String> {
        let name = |arg: &Arg| arg.get_long().unwrap().to_owned();
        let key = |arg| (name(arg), vec!["from the file".to_owned()]);
        let settings: Settings = flags(&command).into_iter().map(key).collect();
        let command = with_settings(command, &settings);
        let is_configured = |arg: &&Arg| {
            arg.get_env().is_some() || arg.get_default_values().contains(&"from the file".into())
        };
        let wanted = flags(&command).into_iter().filter(|arg| is_wanted(arg));
        wanted.filter(is_configured).map(name).collect()
    }

    #[test]
    fn no_command_takes_consent_from_a_variable_or_a_file() {
        let switches = configurable(Cli::command(), |arg| !arg.get_action().takes_values());
        assert_eq!(Vec::from_iter(switches), SETTING_SWITCHES);

        let all = configurable(Cli::command(), |_| true);
        assert!(all.contains("admin") && all.contains("follower-reads"));
        for flag in &all {
            assert!(!flag.split('-').any(|word| CONSENT_WORDS.contains(&word)), "--{flag}");
            let others = ["recover", "merge", "skip-unsupported", "generate-password", "sharded"];
            assert!(!others.contains(&flag.as_str()), "--{flag}");
        }
        let skips_a_question = |arg: &Arg| {
            arg.get_help().is_some_and(|help| help.to_string().to_lowercase().contains("not ask"))
        };
        assert_eq!(configurable(Cli::command(), skips_a_question), [].into());
    }

    #[test]
    fn a_new_confirmation_is_covered_without_being_listed() {
        let wipe = Command::new("wipe")
            .arg(Arg::new("switch").long("really").action(ArgAction::SetTrue))
            .arg(Arg::new("valued").long("allow-loss-of"))
            .arg(Arg::new("setting").long("batch-size"));
        let command = Command::new("roost").subcommand(Command::new("tenant").subcommand(wipe));
        assert_eq!(configurable(command, |_| true), ["batch-size".to_owned()].into());
    }
}

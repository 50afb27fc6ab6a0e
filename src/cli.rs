//! The commands of `roost`.

use std::path::PathBuf;

use clap::{ArgMatches, Args, FromArgMatches, Parser, Subcommand};

use crate::analysis::{forecast, rebalance, simulate};
use crate::apply::ApplyFlags;
use crate::backup::BackupCommand;
use crate::import::ImportFlags;
use crate::manage::{ManageCommand, NodeCommand};
use crate::roles::flags::{MetaFlags, NodeFlags, PlaygroundFlags, ProxyFlags, ServeFlags};
use crate::security::cert;
use crate::telemetry::LogFlags;

/// One durable, shared cluster that gives every application its own Redis
#[derive(Parser)]
#[command(
    name = "roost",
    version,
    after_help = "Examples:\n  \
    roost serve                                 # Redis on 127.0.0.1:6379\n  \
    roost playground                            # three zones on this machine\n  \
    roost tenant create shop --password secret  # prints the URL to connect with\n  \
    roost status\n\n\
    Flags also have ROOST_* variables and keys in the --config file, except those that move or\n\
    give up data, such as --yes: their variables are ignored, and their keys are refused."
)]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
    /// A TOML file whose keys are the names of flags
    #[arg(long, global = true, value_name = "FILE", help_heading = "General")]
    config: Option<PathBuf>,
    #[command(flatten)]
    pub logs: LogFlags,
}

#[derive(Subcommand)]
pub enum Command {
    /// Run every role in one process, with one replica
    #[command(after_help = "Examples:\n  roost serve --dir /var/lib/roost\n  \
        roost cert --host db.example.com && roost serve --bind 0.0.0.0 \\\n    \
        --advertise-host db.example.com --tls-dir roost-tls")]
    Serve(ServeFlags),
    /// Run a real cluster on this machine, a process for each member
    #[command(after_help = "Examples:\n  roost playground --nodes 6 --proxies 2\n  \
        roost cert && roost playground --tls-dir roost-tls")]
    Playground(PlaygroundFlags),
    /// Run a member of the meta group, which holds tenants and routing
    #[command(after_help = "Examples:\n  \
        roost meta --dir /var/lib/roost/meta --zone a --bind 10.0.1.10 --tls-dir /etc/roost/tls \\\n    \
        --join 10.0.1.10:7380,10.0.2.10:7380,10.0.3.10:7380")]
    Meta(MetaFlags),
    /// Run a data node; or list, drain and remove nodes
    #[command(after_help = "Examples:\n  \
        roost node --dir /var/lib/roost/node --zone a --bind 10.0.1.11 --tls-dir /etc/roost/tls \\\n    \
        --join 10.0.1.10:7380\n  roost node list\n  roost node drain node-2")]
    Node(NodeArguments),
    /// Run a proxy, which Redis clients connect to
    #[command(after_help = "Examples:\n  \
        roost proxy --dir /var/lib/roost/proxy --zone a --bind 10.0.1.12 --tls-dir /etc/roost/tls \\\n    \
        --join 10.0.1.10:7380")]
    Proxy(ProxyFlags),
    #[command(flatten)]
    Manage(ManageCommand),
    /// Create and change tenants so that they match a TOML file
    Apply(ApplyFlags),
    /// Copy data from Redis or Valkey into a tenant, from an RDB file or a running server
    #[command(after_help = "Examples:\n  roost import shop dump.rdb\n  \
        gunzip -c dump.rdb.gz | roost import shop - --replace\n  \
        roost import shop --follow redis://old-redis:6379 --source-password-file password.txt")]
    Import(ImportFlags),
    #[command(flatten)]
    Backup(BackupCommand),
    /// Predict the next 168 hours of usage from a CSV file
    Forecast(forecast::Flags),
    /// Even out the load on a pool's nodes
    Rebalance(rebalance::Flags),
    /// Show what autoscaling and rebalancing would do over months, from recorded usage
    Simulate(simulate::Flags),
    /// Make or renew the certificates and the admin token for --tls-dir
    #[command(after_help = "Examples:\n  \
        roost cert --host db.example.com && roost serve --tls-dir roost-tls\n  \
        roost cert --authority ca --host 10.0.1.10 --out meta-a    # once for each machine\n  \
        roost cert --authority ca --out meta-a                     # renew it")]
    Cert(cert::CertFlags),
    /// Print a script that makes a shell complete roost's commands and flags
    #[command(after_help = "Examples:\n  source <(roost completions bash)\n  \
        roost completions fish > ~/.config/fish/completions/roost.fish")]
    Completions {
        /// The shell that the script is for
        shell: clap_complete::Shell,
    },
}

/// `roost node` runs a node unless it is given a command.
pub enum NodeArguments {
    Run(Box<NodeFlags>),
    Manage(NodeCommand),
}

impl Args for NodeArguments {
    fn augment_args(command: clap::Command) -> clap::Command {
        let command = NodeCommand::augment_subcommands(NodeFlags::augment_args(command));
        command.subcommand_negates_reqs(true).args_conflicts_with_subcommands(true)
    }

    fn augment_args_for_update(command: clap::Command) -> clap::Command {
        Self::augment_args(command)
    }
}

impl FromArgMatches for NodeArguments {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        match matches.subcommand() {
            Some(_) => NodeCommand::from_arg_matches(matches).map(Self::Manage),
            None => NodeFlags::from_arg_matches(matches).map(|flags| Self::Run(flags.into())),
        }
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        Self::from_arg_matches(matches).map(|parsed| *self = parsed)
    }
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    use super::*;

    fn undescribed(command: &clap::Command) -> Vec<String> {
        let is_described = |arg: &&clap::Arg| {
            arg.get_help().is_some_and(|help| !help.to_string().starts_with('['))
        };
        let own = command.get_arguments().filter(|arg| !is_described(arg));
        let own = own.map(|arg| format!("{} {}", command.get_name(), arg.get_id()));
        own.chain(command.get_subcommands().flat_map(undescribed)).collect()
    }

    #[test]
    fn every_argument_has_a_description() {
        assert_eq!(undescribed(&Cli::command()), [""; 0]);
    }
}

//! The `roost` binary: every role, and the commands that administer them.

mod admin;
mod apply;
mod backup;
mod cli;
mod config;
mod import;
mod native;
mod planning;
mod playground;
mod roles;
mod security;
mod telemetry;
mod units;

use cli::{Cli, Command, NodeArguments};
use roost_proto::fatal;

fn main() {
    let cli: Cli = config::parse();
    let _ = (*roost_proto::tls::provider()).clone().install_default();
    telemetry::start_logs(&cli.logs);
    let result = match cli.command {
        Command::Serve(flags) => roles::run_with_node(roles::serve(flags)),
        Command::Meta(flags) => roles::run(roles::meta(flags)),
        Command::Node(NodeArguments::Run(flags)) => roles::run_with_node(roles::node(*flags)),
        Command::Node(NodeArguments::Admin(command)) => admin::run_for_nodes(command),
        Command::Proxy(flags) => roles::run(roles::proxy(flags)),
        Command::Playground(flags) => playground::run(&flags),
        Command::Admin(command) => admin::run(command),
        Command::Apply(command) => apply::run(command),
        Command::Import(command) => import::run(command),
        Command::Backup(command) => backup::run(command),
        Command::Planning(command) => planning::run(command),
        Command::Security(command) => security::run(command),
        Command::Completions { shell } => {
            config::print_completions::<Cli>(shell);
            Ok(())
        }
    };
    if let Err(error) = result {
        fatal::stop(format_args!("{error:#}"));
    }
}

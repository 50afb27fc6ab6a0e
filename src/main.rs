//! The `roost` binary: every role, and the commands that administer them.

mod analysis;
mod apply;
mod backup;
mod cli;
mod config;
mod import;
mod manage;
mod native;
mod playground;
mod roles;
mod security;
mod telemetry;
mod terminal;
mod text;
mod units;

use cli::{Cli, Command, NodeArguments};
use roost_runtime::fatal;

fn main() {
    let cli: Cli = config::parse();
    let _ = (*roost_net::tls::provider()).clone().install_default();
    telemetry::start_logs(&cli.logs);
    let result = match cli.command {
        Command::Serve(flags) => roles::run_with_node(roles::serve(flags)),
        Command::Meta(flags) => roles::run(roles::meta(flags)),
        Command::Node(NodeArguments::Run(flags)) => roles::run_with_node(roles::node(*flags)),
        Command::Node(NodeArguments::Manage(command)) => manage::run_for_nodes(command),
        Command::Proxy(flags) => roles::run(roles::proxy(flags)),
        Command::Playground(flags) => playground::run(&flags),
        Command::Manage(command) => manage::run(command),
        Command::Apply(flags) => apply::run(flags),
        Command::Import(flags) => import::run(flags),
        Command::Backup(command) => backup::run(command),
        Command::Forecast(flags) => analysis::forecast::run(&flags),
        Command::Rebalance(flags) => analysis::rebalance::run(&flags),
        Command::Simulate(flags) => analysis::simulate::run(&flags),

        Command::Cert(flags) => security::cert::run(&flags),
        Command::Completions { shell } => {
            config::print_completions::<Cli>(shell);
            Ok(())
        }
    };
    if let Err(error) = result {
        fatal::stop(format_args!("{error:#}"));
    }
}

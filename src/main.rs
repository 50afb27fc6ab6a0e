//! The `roost` binary: every role, and the commands that administer them.

mod admin;
mod cli;
mod config;
mod planning;
mod playground;
mod roles;
mod units;

use cli::{Cli, Command, NodeArguments};
use roost_proto::fatal;
use tracing_subscriber::EnvFilter;

#[global_allocator]
static ALLOCATOR: tikv_jemallocator::Jemalloc = tikv_jemallocator::Jemalloc;

fn main() {
    let cli: Cli = config::parse();
    let logs =
        tracing_subscriber::fmt().with_env_filter(EnvFilter::new(&cli.log)).with_target(false);
    let is_terminal = std::io::IsTerminal::is_terminal(&std::io::stderr());
    logs.with_writer(std::io::stderr).with_ansi(is_terminal).log_internal_errors(false).init();
    let result = match cli.command {
        Command::Serve(flags) => roles::run(roles::serve(flags)),
        Command::Meta(flags) => roles::run(roles::meta(flags)),
        Command::Node(NodeArguments::Run(flags)) => roles::run(roles::node(*flags)),
        Command::Node(NodeArguments::Admin(command)) => admin::run_for_nodes(command),
        Command::Proxy(flags) => roles::run(roles::proxy(flags)),
        Command::Playground(flags) => playground::run(&flags),
        Command::Admin(command) => admin::run(command),
        Command::Planning(command) => planning::run(command),
    };
    if let Err(error) = result {
        fatal::stop(format_args!("{error:#}"));
    }
}

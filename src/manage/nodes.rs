//! The commands under `roost node`.

use anyhow::Result;
use clap::{Args, Subcommand};

use super::waiting::WaitFlags;
use super::{Connection, cluster_tables};

#[derive(Subcommand)]
pub enum NodeCommand {
    /// List the nodes, with what each holds
    #[command(after_help = "Examples:\n  roost node list")]
    List(Connection),
    /// Move every replica off a node, and place no new ones on it
    #[command(after_help = "Examples:\n  \
        roost node drain node-2\n  \
        roost node drain node-2 --no-wait")]
    Drain(Subject),
    /// Let a node take replicas again
    #[command(after_help = "Examples:\n  roost node undrain node-2")]
    Undrain {
        /// The node's name, from `roost node list`
        name: String,
        #[command(flatten)]
        connection: Connection,
    },
    /// Drain a node, and put it in another pool
    #[command(after_help = "Examples:\n  roost node set node-4 --pool quiet")]
    Set {
        /// The pool that it joins
        #[arg(long)]
        pool: String,
        #[command(flatten)]
        subject: Subject,
    },
    /// Drain a node, live or dead, and remove it for good. A live node's process then exits
    #[command(after_help = "Examples:\n  roost node remove node-2")]
    Remove(Subject),
}

#[derive(Args)]
pub struct Subject {
    /// The node's name, from `roost node list`
    name: String,
    #[command(flatten)]
    wait: WaitFlags,
    #[command(flatten)]
    connection: Connection,
}

pub fn run(command: NodeCommand) -> Result<()> {
    match command {
        NodeCommand::List(connection) => {
            connection.show(&connection.client().nodes()?, |nodes| cluster_tables::nodes(nodes))
        }
        NodeCommand::Drain(Subject { name, wait, connection }) => {
            connection.wait_and_show(connection.client().drain_node(&name)?, &wait)
        }
        NodeCommand::Undrain { name, connection } => connection
            .show(&connection.client().undrain_node(&name)?, |_| format!("{name} takes replicas.")),
        NodeCommand::Set { pool, subject: Subject { name, wait, connection } } => {
            connection.wait_and_show(connection.client().move_node(&name, &pool)?, &wait)
        }
        NodeCommand::Remove(Subject { name, wait, connection }) => {
            connection.wait_and_show(connection.client().remove_node(&name)?, &wait)
        }
    }
}

//! The commands under `roost node`.

use anyhow::Result;
use clap::{Args, Subcommand};

use super::cluster_tables;
use super::flags::{Connection, Patience};

#[derive(Subcommand)]
pub enum NodeAdmin {
    /// List the nodes, with what each holds
    List(Connection),
    /// Move every replica off a node, and give it no more
    Drain(Subject),
    /// Let a node take replicas again
    Undrain {
        name: String,
        #[command(flatten)]
        connection: Connection,
    },
    /// Drain a node, and put it in another pool
    Set {
        #[arg(long = "pool", value_name = "POOL")]
        new_pool: String,
        #[command(flatten)]
        subject: Subject,
    },
    /// Drain a node, live or dead, and remove it for good. A live one exits
    Remove(Subject),
}

#[derive(Args)]
pub struct Subject {
    name: String,
    #[command(flatten)]
    patience: Patience,
    #[command(flatten)]
    connection: Connection,
}

pub fn run(command: NodeAdmin) -> Result<()> {
    match command {
        NodeAdmin::List(connection) => {
            connection.show(&connection.client().nodes()?, |nodes| cluster_tables::nodes(nodes))
        }
        NodeAdmin::Drain(Subject { name, patience, connection }) => {
            connection.see_through(connection.client().drain_node(&name)?, &patience)
        }
        NodeAdmin::Undrain { name, connection } => connection
            .show(&connection.client().undrain_node(&name)?, |_| format!("{name} takes replicas.")),
        NodeAdmin::Set { new_pool, subject: Subject { name, patience, connection } } => {
            connection.see_through(connection.client().move_node(&name, &new_pool)?, &patience)
        }
        NodeAdmin::Remove(Subject { name, patience, connection }) => {
            connection.see_through(connection.client().remove_node(&name)?, &patience)
        }
    }
}

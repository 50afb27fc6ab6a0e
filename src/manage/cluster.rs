//! The commands that change where replicas are, and who is in the cluster.

use anyhow::Result;
use clap::Subcommand;
use roost_api::{Event, PoolChange};

use super::waiting::WaitFlags;
use super::{Connection, cluster_tables as tables, waiting};

#[derive(Subcommand)]
pub enum PartitionCommand {
    /// Move one of a partition's replicas to another node
    #[command(after_help = "Examples:\n  \
        roost partition move 7 --from node-1\n  \
        roost partition move 7 --from node-1 --to node-4 --no-wait")]
    Move {
        /// The partition's number, from `roost tenant show`
        partition: u64,
        /// The node that has the replica now
        #[arg(long, value_name = "NODE")]
        from: String,
        /// The node that gets it [default: the emptiest that may take it]
        #[arg(long, value_name = "NODE")]
        to: Option<String>,
        #[command(flatten)]
        wait: WaitFlags,
    },
    /// Make one of a partition's replicas its preferred leader
    #[command(after_help = "Examples:\n  roost partition lead 7 node-2")]
    Lead {
        /// The partition's number, from `roost tenant show`
        partition: u64,
        /// A node that has a replica of it
        node: String,
    },
}

#[derive(Subcommand)]
pub enum MemberCommand {
    /// Remove a meta member for good, or a proxy that has stopped
    #[command(after_help = "Examples:\n  \
        roost member remove proxy-2\n  \
        roost member remove meta-3")]
    Remove {
        /// The member's name, from `roost status`
        name: String,
        #[command(flatten)]
        wait: WaitFlags,
    },
}

#[derive(Subcommand)]
pub enum FormatCommand {
    /// Keep the current format, even after every member has been upgraded
    #[command(after_help = "Examples:\n  roost format hold")]
    Hold,
    /// Move to the newest format that every member supports. After that you cannot roll back
    #[command(after_help = "Examples:\n  roost format raise")]
    Raise,
}

#[derive(Subcommand)]
pub enum PoolCommand {
    /// List the pools, with their capacity and usage
    #[command(after_help = "Examples:\n  roost pool list")]
    List,
    /// Create a pool, for nodes to join with --pool
    #[command(after_help = "Examples:\n  \
        roost pool create quiet\n  \
        roost pool create scratch --replicas 1")]
    Create {
        /// The pool's name
        name: String,
        /// How many replicas each partition has. Each is in a different zone
        #[arg(long, default_value_t = 3)]
        replicas: u32,
    },
    /// Change a pool's number of replicas, or whether it is rebalanced
    #[command(after_help = "Examples:\n  \
        roost pool set default --replicas 3\n  \
        roost pool set quiet --rebalance=false")]
    Set {
        /// The pool's name
        name: String,
        /// Add or drop replicas until each partition has this many
        #[arg(long, value_name = "N", required_unless_present = "rebalance")]
        replicas: Option<u32>,
        /// Whether the cluster moves replicas, leaders and nodes by itself to even out the load
        #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true)]
        #[arg(default_missing_value = "true")]
        rebalance: Option<bool>,
        #[command(flatten)]
        wait: WaitFlags,
    },
    /// Delete a pool that has no nodes and no tenants
    #[command(after_help = "Examples:\n  roost pool delete quiet")]
    Delete {
        /// The pool's name
        name: String,
    },
}

#[derive(Subcommand)]
pub enum OperationCommand {
    /// List the operations that are under way, and those that ended recently
    #[command(after_help = "Examples:\n  roost operation list")]
    List,
    /// Wait for an operation to end, and fail unless it reached its goal
    #[command(after_help = "Examples:\n  roost operation wait 12")]
    Wait {
        /// The operation's number, from `roost operation list`
        id: u64,
    },
    /// Stop an operation, and undo the moves that it has not finished
    #[command(after_help = "Examples:\n  roost operation cancel 12")]
    Cancel {
        /// The operation's number, from `roost operation list`
        id: u64,
        #[command(flatten)]
        wait: WaitFlags,
    },
}

pub fn partition(command: PartitionCommand, connection: &Connection) -> Result<()> {
    let client = connection.client();
    match command {
        PartitionCommand::Move { partition, from, to, wait } => {
            connection.wait_and_show(client.move_replica(partition, &from, to.as_deref())?, &wait)
        }
        PartitionCommand::Lead { partition, node } => connection
            .show(&client.prefer_leader(partition, &node)?, |_| {
                format!("{node} leads partition {partition}.")
            }),
    }
}

pub fn member(
    MemberCommand::Remove { name, wait }: MemberCommand,
    connection: &Connection,
) -> Result<()> {
    match connection.client().remove_member(&name)? {
        Some(operation) => connection.wait_and_show(operation, &wait),
        None => {
            connection.show(&serde_json::json!({ "removed": name }), |_| format!("Removed {name}."))
        }
    }
}

pub fn format(command: FormatCommand, connection: &Connection) -> Result<()> {
    let format = connection.client().hold_format(matches!(command, FormatCommand::Hold))?;
    connection.show(&format, tables::format)
}

pub fn pool(command: PoolCommand, connection: &Connection) -> Result<()> {
    let client = connection.client();
    match command {
        PoolCommand::List => connection.show(&client.pools()?, |pools| tables::pools(pools)),
        PoolCommand::Create { name, replicas } => connection
            .show(&client.create_pool(&name, replicas)?, |_| {
                format!("Created pool {name}. Start nodes with --pool {name}.")
            }),
        PoolCommand::Set { name, replicas, rebalance, wait } => {
            match client.change_pool(&name, &PoolChange { replicas, rebalance })? {
                Some(operation) => connection.wait_and_show(operation, &wait),
                None => connection.show(&client.pools()?, |pools| tables::pools(pools)),
            }
        }
        PoolCommand::Delete { name } => {
            connection.show(&client.delete_pool(&name)?, |_| format!("Deleted pool {name}."))
        }
    }
}

pub fn operation(command: OperationCommand, connection: &Connection) -> Result<()> {
    let client = connection.client();
    match command {
        OperationCommand::List => {
            connection.show(&client.operations()?, |all| tables::operations(all))
        }
        OperationCommand::Wait { id } => {
            connection.wait_and_show(client.operation(id)?, &WaitFlags { no_wait: false })
        }
        OperationCommand::Cancel { id, wait } => {
            let mut operation = client.cancel_operation(id)?;
            if !wait.no_wait {
                operation = waiting::follow(&client, id, |_| true)?;
            }
            connection.show(&operation, waiting::outcome)
        }
    }
}

pub fn events(
    tenant: Option<&str>,
    kinds: &[String],
    count: usize,
    connection: &Connection,
) -> Result<()> {
    let mut events = connection.client().events()?;
    events.retain(|event: &Event| tenant.is_none() || event.tenant.as_deref() == tenant);
    events.retain(|event| kinds.is_empty() || kinds.contains(&event.kind));
    connection.show(&&events[events.len().saturating_sub(count)..], |events| tables::events(events))
}

//! The command line of the admin commands.

use clap::{Args, Subcommand, ValueEnum};

use super::Connection;
use super::cluster::{MemberCommand, OperationCommand, PartitionCommand, PoolCommand};
use super::settings::Settings;
use crate::units::{self, OrNone, or_none};

#[derive(Subcommand)]
pub enum AdminCommand {
    /// Show the members, and the health of every tenant
    Status(Connection),
    /// Create, change, show and delete tenants
    Tenant {
        #[command(subcommand)]
        command: TenantCommand,
        #[command(flatten)]
        connection: Connection,
    },
    /// Name a tenant's numbered databases, and give them default TTLs
    Table {
        #[command(subcommand)]
        command: TableCommand,
        #[command(flatten)]
        connection: Connection,
    },
    /// Move a replica, or choose a leader
    Partition {
        #[command(subcommand)]
        command: PartitionCommand,
        #[command(flatten)]
        connection: Connection,
    },
    /// Remove meta members and proxies
    Member {
        #[command(subcommand)]
        command: MemberCommand,
        #[command(flatten)]
        connection: Connection,
    },
    /// Create, change and delete pools of nodes
    Pool {
        #[command(subcommand)]
        command: PoolCommand,
        #[command(flatten)]
        connection: Connection,
    },
    /// Follow and cancel moves, splits, drains and repairs
    Operation {
        #[command(subcommand)]
        command: OperationCommand,
        #[command(flatten)]
        connection: Connection,
    },
    /// Show what the cluster has decided, and why
    Events {
        /// Only this tenant's
        #[arg(long)]
        tenant: Option<String>,
        /// How many of the latest
        #[arg(long, default_value_t = 50)]
        count: usize,
        #[command(flatten)]
        connection: Connection,
    },
    /// Compare the checksums of a tenant's replicas, while it serves
    Check {
        tenant: String,
        #[command(flatten)]
        connection: Connection,
    },
}

#[derive(Args)]
pub struct Patience {
    /// Return once the operation has started
    #[arg(long)]
    pub no_wait: bool,
}

#[derive(Subcommand)]
pub enum TenantCommand {
    /// Create a tenant, and print its URL
    Create {
        name: String,
        #[arg(long)]
        password: String,
        /// The pool whose nodes hold it [default: default]
        #[arg(long)]
        pool: Option<String>,
        /// Make it sharded, with Redis Cluster's rules, over this many partitions
        #[arg(long)]
        partitions: Option<u32>,
        #[command(flatten)]
        settings: Settings,
    },
    /// Change a tenant's password, settings, partitions or pool
    Set {
        name: String,
        #[arg(long)]
        password: Option<String>,
        /// Split it into this many partitions, while it serves
        #[arg(long)]
        partitions: Option<u32>,
        /// Hold it to Redis Cluster's rules, so that it can be split. This cannot be undone
        #[arg(long)]
        sharded: bool,
        /// Move it to this pool, while it serves
        #[arg(long = "pool", value_name = "POOL")]
        new_pool: Option<String>,
        #[command(flatten)]
        patience: Patience,
        #[command(flatten)]
        settings: Settings,
    },
    /// List the tenants
    List,
    /// Show a tenant's settings, its use of each limit, and its partitions
    Show { name: String },
    /// Show a tenant's most requested keys, and its biggest
    Hot { name: String },
    /// Print a tenant's hourly usage and quota over the last 30 days, as CSV
    History(Usage),
    /// Print what a tenant is expected to use in each of the next 168 hours, as CSV
    Forecast(Usage),
    /// Delete a tenant and all of its data
    Delete {
        name: String,
        /// Do not ask first
        #[arg(long)]
        yes: bool,
    },
    /// Carry on from what is left of partitions that have lost their majority for good
    Recover {
        name: String,
        /// Start a partition that has no survivor again, with no keys
        #[arg(long)]
        allow_empty: bool,
        /// Do not ask first
        #[arg(long)]
        yes: bool,
    },
}

#[derive(Args)]
pub struct Usage {
    pub name: String,
    #[arg(long, default_value = "ru")]
    pub resource: Resource,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum Resource {
    Ru,
    Storage,
}

#[derive(Subcommand)]
pub enum TableCommand {
    /// List the tables that have a name or a default TTL
    List { tenant: String },
    /// Set or remove a table's name or default TTL. Its keys stay as they are
    #[command(visible_alias = "create")]
    Set {
        tenant: String,
        /// Its number, 0 to 15, or its present name
        table: String,
        /// A name that SELECT accepts, or `none`
        #[arg(long, value_parser = or_none(|name| Ok(name.to_owned())))]
        name: Option<OrNone<String>>,
        /// The TTL of keys that are written without one, or `none`
        #[arg(long, value_name = "DURATION", value_parser = or_none(units::milliseconds))]
        default_ttl: Option<OrNone<u64>>,
    },
}

//! The command line of the admin commands.

use clap::{Args, Subcommand, ValueEnum};

use super::cluster::{
    FormatCommand, MemberCommand, OperationCommand, PartitionCommand, PoolCommand,
};
use super::credentials::CredentialCommand;
use super::secret::PasswordFlags;
use super::settings::SettingsFlags;
use super::waiting::WaitFlags;
use super::{Connected, Connection};
use crate::units::{self, OrNone, or_none};

#[derive(Subcommand)]
pub enum ManageCommand {
    /// Show the members, and the health of every tenant
    #[command(after_help = "Examples:\n  \
        roost status\n  \
        roost status --admin meta-1.internal:7379 --json")]
    Status(Connection),
    /// Create, change, show and delete tenants
    #[command(after_help = "Examples:\n  \
        roost tenant create shop --generate-password\n  \
        roost tenant set shop --quota 20000\n  \
        roost tenant show shop")]
    Tenant(Connected<TenantCommand>),
    /// Add, rotate, list and revoke a tenant's passwords
    #[command(after_help = "Examples:\n  \
        roost credential add shop reports --read-only\n  \
        roost credential rotate shop main --overlap 1d\n  \
        roost credential revoke shop reports")]
    Credential(Connected<CredentialCommand>),
    /// Name a tenant's numbered databases, and give them default TTLs
    #[command(after_help = "Examples:\n  \
        roost table set shop 1 --name sessions --default-ttl 1h\n  \
        roost table list shop")]
    Table(Connected<TableCommand>),
    /// Move a partition's replica, or choose its leader
    #[command(after_help = "Examples:\n  \
        roost partition move 7 --from node-1 --to node-4\n  \
        roost partition lead 7 node-2")]
    Partition(Connected<PartitionCommand>),
    /// Remove meta members and proxies
    #[command(after_help = "Examples:\n  roost member remove proxy-2")]
    Member(Connected<MemberCommand>),
    /// Keep the cluster's data format during an upgrade, so that you can roll back
    #[command(after_help = "Examples:\n  roost format hold\n  roost format raise")]
    Format(Connected<FormatCommand>),
    /// Create, change and delete pools of nodes
    #[command(after_help = "Examples:\n  roost pool create quiet\n  roost pool list")]
    Pool(Connected<PoolCommand>),
    /// List, wait for and cancel moves, splits, drains and repairs
    #[command(after_help = "Examples:\n  roost operation list\n  roost operation wait 12")]
    Operation(Connected<OperationCommand>),
    /// Show what operators have changed and what the cluster has decided, and why
    #[command(after_help = "Examples:\n  \
        roost events --tenant shop\n  \
        roost events --kind admin,refused --count 1000 --json")]
    Events {
        /// Show only this tenant's events
        #[arg(long)]
        tenant: Option<String>,
        /// Show only these kinds: `admin` (operators' changes), `refused`, or any other from the EVENT column
        #[arg(long, value_delimiter = ',')]
        kind: Vec<String>,
        /// How many of the latest events to show
        #[arg(long, default_value_t = 50)]
        count: usize,
        #[command(flatten)]
        connection: Connection,
    },
    /// Compare the checksums of a tenant's replicas, while it serves
    #[command(after_help = "Examples:\n  roost check shop")]
    Check {
        /// The tenant's name
        tenant: String,
        #[command(flatten)]
        connection: Connection,
    },
}

#[derive(Subcommand)]
pub enum TenantCommand {
    /// Create a tenant, and print its URL
    #[command(after_help = "Examples:\n  \
        roost tenant create shop --generate-password --quota 5000 --storage 10GiB\n  \
        roost tenant create feed --password-file /run/secrets/feed --partitions 8\n  \
        roost tenant create cache --password secret --storage 1GiB --eviction allkeys-lru")]
    Create {
        /// The tenant's name, which is also the user name of its clients
        name: String,
        #[command(flatten)]
        password: PasswordFlags,
        /// The pool whose nodes hold it [default: default]
        #[arg(long)]
        pool: Option<String>,
        /// Shard it over this many partitions. As in Redis Cluster, a command's keys must then share a slot
        #[arg(long)]
        partitions: Option<u32>,
        #[command(flatten)]
        settings: SettingsFlags,
    },
    /// Change a tenant's password, settings, partitions or pool
    #[command(after_help = "Examples:\n  \
        roost tenant set shop --quota 20000 --cache-ttl none\n  \
        roost tenant set shop --password-file - --overlap 1h\n  \
        roost tenant set shop --sharded --partitions 4")]
    Set {
        /// The tenant's name
        name: String,
        #[command(flatten)]
        password: PasswordFlags,
        /// How long the old password and its connections keep working [default: they end at once]
        #[arg(long, value_name = "DURATION", value_parser = units::milliseconds, requires = "secret")]
        overlap: Option<u64>,
        /// Split it into this many partitions, while it serves
        #[arg(long)]
        partitions: Option<u32>,
        /// Make it sharded, so that it can be split. As in Redis Cluster, a command's keys must then share a slot. This cannot be undone
        #[arg(long)]
        sharded: bool,
        /// Move it to this pool, while it serves
        #[arg(long)]
        pool: Option<String>,
        /// Do not ask first if its storage limit would be below what it stores
        #[arg(long)]
        yes: bool,
        #[command(flatten)]
        wait: WaitFlags,
        #[command(flatten)]
        settings: SettingsFlags,
    },
    /// List the tenants
    #[command(after_help = "Examples:\n  roost tenant list\n  roost tenant list --json")]
    List,
    /// Show a tenant's settings, its use of each limit, and its partitions
    #[command(after_help = "Examples:\n  roost tenant show shop")]
    Show {
        /// The tenant's name
        name: String,
    },
    /// Show a tenant's most requested keys, and its biggest
    #[command(after_help = "Examples:\n  roost tenant hot shop")]
    Hot {
        /// The tenant's name
        name: String,
    },
    /// Print a tenant's hourly usage and quota over the last 30 days, as CSV
    #[command(after_help = "Examples:\n  \
        roost tenant history shop > usage.csv\n  \
        roost tenant history shop --resource storage")]
    History(Usage),
    /// Print what a tenant is expected to use in each of the next 168 hours, as CSV
    #[command(after_help = "Examples:\n  \
        roost tenant forecast shop\n  \
        roost tenant forecast shop --resource storage")]
    Forecast(Usage),
    /// Delete a tenant and all of its data
    #[command(after_help = "Examples:\n  \
        roost tenant delete shop\n  \
        roost tenant delete shop --yes")]
    Delete {
        /// The tenant's name
        name: String,
        /// Do not ask first
        #[arg(long)]
        yes: bool,
    },
    /// Bring back partitions that have lost most of their replicas for good. Recent writes may be lost
    #[command(after_help = "Examples:\n  \
        roost tenant recover shop\n  \
        roost tenant recover cache --allow-empty --yes")]
    Recover {
        /// The tenant's name
        name: String,
        /// If a partition has no replica left, replace it with an empty one
        #[arg(long)]
        allow_empty: bool,
        /// Do not ask first
        #[arg(long)]
        yes: bool,
    },
}

#[derive(Args)]
pub struct Usage {
    /// The tenant's name
    pub name: String,
    /// Request units or storage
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
    #[command(after_help = "Examples:\n  roost table list shop")]
    List {
        /// The tenant's name
        tenant: String,
    },
    /// Set or remove a table's name or default TTL. Its keys stay as they are
    #[command(visible_alias = "create")]
    #[command(after_help = "Examples:\n  \
        roost table set shop 1 --name sessions --default-ttl 1h\n  \
        roost table set shop sessions --default-ttl none")]
    Set {
        /// The tenant's name
        tenant: String,
        /// The table's number, 0 to 15, or its current name
        table: String,
        /// A name that SELECT accepts, or `none`
        #[arg(long, value_parser = or_none(|name| Ok(name.to_owned())))]
        name: Option<OrNone<String>>,
        /// The TTL of keys that are written without one, or `none`
        #[arg(long, value_name = "DURATION", value_parser = or_none(units::milliseconds))]
        default_ttl: Option<OrNone<u64>>,
    },
}

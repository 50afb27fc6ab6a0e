//! The command line of backups, restores and exports.

use std::path::PathBuf;

use clap::{Args, Subcommand, value_parser};

use crate::import::Existing;
use crate::manage::{Connected, Connection};
use crate::units;

#[derive(Subcommand)]
pub enum BackupCommand {
    /// Back up a tenant's data, functions, settings and credentials, while it serves
    #[command(after_help = "Examples:\n  roost backup shop --to /var/backups/roost\n  \
        roost backup shop --to s3://backups/roost\n\n\
        S3 takes AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY, AWS_REGION and AWS_ENDPOINT_URL.")]
    Backup {
        /// The tenant's name
        tenant: String,
        /// A directory, or s3://BUCKET/PREFIX. The backup gets a folder of its own there
        #[arg(long, value_name = "LOCATION")]
        to: String,
        #[command(flatten)]
        connection: Connection,
    },
    /// List, verify and schedule backups
    #[command(after_help = "Examples:\n  roost backups list /var/backups/roost\n  \
        roost backups schedule shop --to s3://backups/roost --every 6h --keep 28")]
    Backups(Connected<BackupsCommand>),
    /// Load a backup into a tenant, which is created if it is missing
    #[command(
        after_help = "Examples:\n  roost restore shop --from /var/backups/roost --replace\n  \
        roost restore shop-copy --from s3://backups/roost --partitions 4"
    )]
    Restore(RestoreFlags),
    /// Write a tenant's data and functions as an RDB file that Redis and Valkey load
    #[command(after_help = "Examples:\n  roost export shop dump.rdb")]
    Export {
        /// The tenant's name
        tenant: String,
        /// The file to write. An existing one is replaced only once the export is complete
        #[arg(value_name = "FILE.rdb")]
        file: PathBuf,
        #[command(flatten)]
        connection: Connection,
    },
}

#[derive(Args)]
pub struct RestoreFlags {
    /// The tenant to load it into
    pub tenant: String,
    /// A backup's folder, or a directory or s3://BUCKET/PREFIX with many backups, to use the newest complete one
    #[arg(long, value_name = "LOCATION")]
    pub from: String,
    /// Create the tenant sharded, with this many partitions [default: as in the backup]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..))]
    pub partitions: Option<u32>,
    /// Create the tenant in this pool [default: the one that it was in, or else `default`]
    #[arg(long)]
    pub pool: Option<String>,
    /// Leave out what this cluster cannot take, such as a value above its --max-value-size
    #[arg(long)]
    pub skip_unsupported: bool,
    #[command(flatten)]
    pub existing: Existing,
    #[command(flatten)]
    pub connection: Connection,
}

#[derive(Subcommand)]
pub enum BackupsCommand {
    /// List the backups in a location, complete or not. Needs no cluster
    #[command(after_help = "Examples:\n  roost backups list s3://backups/roost --tenant shop")]
    List(Selection),
    /// Read all of each backup, and check its checksums and contents. Needs no cluster
    #[command(after_help = "Examples:\n  roost backups verify /var/backups/roost")]
    Verify(Selection),
    /// Back a tenant up at regular intervals, starting now. This replaces any schedule that it has
    #[command(after_help = "Examples:\n  \
        roost backups schedule shop --to s3://backups/roost --every 6h --keep 28")]
    Schedule {
        /// The tenant's name
        tenant: String,
        /// s3://BUCKET/PREFIX, or an absolute path on the meta members. For S3, the meta members need the AWS_* variables
        #[arg(long, value_name = "LOCATION")]
        to: String,
        /// The time from the start of one backup to the start of the next
        #[arg(long, default_value = "1d", value_name = "DURATION", value_parser = units::milliseconds)]
        every: u64,
        /// How many of this schedule's backups to keep; older ones are deleted
        #[arg(long, default_value_t = 7, value_name = "N", value_parser = value_parser!(u32).range(1..))]
        keep: u32,
    },
    /// End a tenant's schedule. Its backups stay
    #[command(after_help = "Examples:\n  roost backups unschedule shop")]
    Unschedule {
        /// The tenant's name
        tenant: String,
    },
    /// Show the schedules, how each is doing, and restores that have not finished
    #[command(after_help = "Examples:\n  roost backups status --json")]
    Status,
    /// Give up an unfinished restore. The tenant keeps what was loaded, and can be backed up again
    #[command(after_help = "Examples:\n  roost backups abandon-restore shop")]
    AbandonRestore {
        /// The tenant's name
        tenant: String,
    },
}

#[derive(Args)]
pub struct Selection {
    /// A directory or s3://BUCKET/PREFIX that holds backups, or one backup
    pub location: String,
    /// Only this tenant's backups
    #[arg(long)]
    pub tenant: Option<String>,
}

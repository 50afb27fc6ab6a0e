//! Why a command failed, in Redis's words wherever Redis has them.

use bytes::Bytes;
use roost_redis::Reply;

pub type Result<T> = std::result::Result<T, Error>;

/// The whole text of an error reply, starting with its code.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Error(Bytes);

impl Error {
    pub const WRONG_TYPE: Self =
        Self::new("WRONGTYPE Operation against a key holding the wrong kind of value");
    pub const SYNTAX: Self = Self::new("ERR syntax error");
    /// Reaches the client in full, with the subcommand as the client spelled it.
    pub const SUBCOMMAND_SYNTAX: Self =
        Self::new("ERR unknown subcommand or wrong number of arguments");
    pub const NOT_AN_INTEGER: Self = Self::new("ERR value is not an integer or out of range");
    pub const NOT_A_FLOAT: Self = Self::new("ERR value is not a valid float");
    pub const NOT_POSITIVE: Self = Self::new("ERR value is out of range, must be positive");
    pub const NO_SUCH_KEY: Self = Self::new("ERR no such key");
    pub const READS_TOO_MUCH: Self = Self::new(roost_redis::limits::READS_TOO_MUCH);
    pub const WRITES_TOO_MUCH: Self = Self::new(
        "ERR the command would write too much at once; nothing was changed. \
         Split it into smaller commands",
    );
    pub const WORKS_TOO_MUCH: Self = Self::new(
        "ERR the command took too much work and was stopped; nothing was changed. \
         Split it into smaller commands, scan, or use a simpler pattern",
    );
    pub const SCRIPT_TOO_SLOW: Self = Self::new(
        "ERR the script ran for too long and was stopped; nothing was changed. \
         Split its work over several calls",
    );
    pub const WAITS_TOO_LONG: Self = Self::new(
        "ERR the command waited too long for the node's disk or CPU and was stopped; nothing was \
         changed. Try again later, or split it into smaller commands",
    );
    /// The node runs the command again, so no client sees this.
    pub const WANTS_MEMORY: Self = Self::new("ERR the command must wait for memory");
    pub const FULL: Self = Self::new("OOM command not allowed when used memory > 'maxmemory'.");
    pub const DISK_FULL: Self = Self::new(
        "OOM the disk of a node that holds this data is nearly full; nothing was executed. \
         Reads and deletes still work. Delete keys, or ask your operator for more space",
    );

    pub const fn new(message: &'static str) -> Self {
        Self(Bytes::from_static(message.as_bytes()))
    }

    /// For a message that is put together at run time.
    pub fn built(message: impl Into<Bytes>) -> Self {
        Self(message.into())
    }

    pub fn is_for_space(&self) -> bool {
        *self == Self::FULL || *self == Self::DISK_FULL
    }

    /// Whether it is for a limit that all the commands of a transaction or a script share.
    pub fn is_for_shared_limit(&self) -> bool {
        [
            Self::READS_TOO_MUCH,
            Self::WRITES_TOO_MUCH,
            Self::WORKS_TOO_MUCH,
            Self::SCRIPT_TOO_SLOW,
            Self::WAITS_TOO_LONG,
            Self::WANTS_MEMORY,
        ]
        .contains(self)
    }

    pub fn after(&self, prefix: &str) -> Self {
        Self::built([prefix.as_bytes(), &self.0].concat())
    }

    pub fn wrong_arity(command: &str) -> Self {
        Self::built(roost_redis::table::wrong_arity(command))
    }
}

impl From<Error> for Reply {
    fn from(error: Error) -> Self {
        Self::Error(error.0)
    }
}

impl From<roost_rdb::Error> for Error {
    fn from(error: roost_rdb::Error) -> Self {
        match error {
            roost_rdb::Error::Corrupt(_) => Self::new("ERR Bad data format"),
            error => Self::built(format!("ERR {error}; nothing was changed")),
        }
    }
}

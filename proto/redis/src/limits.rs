//! Bounds on what one client request can cost. `docs/commands.md` lists them for users.

/// Tables (numbered databases) per tenant.
pub const TABLES: u8 = 16;

/// All the arguments of one command together. A command travels in one message.
pub const MAX_REQUEST_BYTES: usize = 128 << 20;

pub const MAX_ARGUMENTS: usize = 4 << 20;

/// The longest string, as in Redis. Only APPEND, SETRANGE and SETBIT can build one this long.
pub const MAX_STRING_BYTES: usize = 512 << 20;

/// What one command may read or put in its reply; it leaves room for the longest string.
pub const MAX_READ_BYTES: usize = 576 << 20;

/// What one command may write. Its writes travel in one log entry.
pub const MAX_WRITE_BYTES: usize = 256 << 20;

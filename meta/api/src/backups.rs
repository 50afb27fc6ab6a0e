//! Dumps and scheduled backups.

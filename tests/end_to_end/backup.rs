//! Backups, restores and exports.

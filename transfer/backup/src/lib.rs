//! Backups of a tenant, in a directory or an object store.

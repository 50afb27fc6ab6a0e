//! Backups that are taken while the cluster fails and splits.

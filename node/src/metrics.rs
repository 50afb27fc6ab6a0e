//! A node's metrics.

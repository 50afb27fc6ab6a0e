//! The store's figures, for monitoring.

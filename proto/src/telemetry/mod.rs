//! Metrics and traces, as the roles record them.

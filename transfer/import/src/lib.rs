//! Loads a tenant from a Redis dump or a live Redis.

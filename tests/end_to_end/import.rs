//! Moving in from Redis.

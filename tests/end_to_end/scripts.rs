//! Scripts: their limits, their sandbox, and what they see of a sharded tenant.

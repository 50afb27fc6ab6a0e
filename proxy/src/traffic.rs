//! How a tenant's commands have fared on this proxy since it started.

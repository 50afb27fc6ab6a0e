//! The tenants that every run has.

pub const SINGLE_TENANT: &str = "single";
pub const SHARDED_TENANT: &str = "sharded";
/// Reads from proxies' caches and from followers.
pub const CACHED_TENANT: &str = "cached";
/// Is always full, and evicts.
pub const EVICTING_TENANT: &str = "evicting";
/// Has its keys replaced by imports.
pub const IMPORTED_TENANT: &str = "imported";
/// All but the first are sharded.
pub const TENANTS: [&str; 5] =
    [SINGLE_TENANT, SHARDED_TENANT, CACHED_TENANT, EVICTING_TENANT, IMPORTED_TENANT];

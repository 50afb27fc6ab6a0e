//! A size-aware cache that is fair between tenants.

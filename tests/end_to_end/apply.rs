//! Tenants declared in a file.

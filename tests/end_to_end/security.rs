//! TLS, and the admin token.

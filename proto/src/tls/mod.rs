//! Certificates, and the two ends of a TLS connection.

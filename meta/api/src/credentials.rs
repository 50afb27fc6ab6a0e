//! A tenant's passwords.

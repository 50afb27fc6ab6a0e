//! A tenant's passwords, and the record of admin changes.

//! Input that is too large, and a full disk.

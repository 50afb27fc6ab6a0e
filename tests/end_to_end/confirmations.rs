//! Changes that would lose data ask first.

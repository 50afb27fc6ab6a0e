//! How each Redis type is stored.

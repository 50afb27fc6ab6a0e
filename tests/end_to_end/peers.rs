//! Real Redis and Valkey servers, and comparing their contents.

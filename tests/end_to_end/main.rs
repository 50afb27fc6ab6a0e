//! The real binary, through real clients.

mod admin;
mod connections;
mod data;
mod differential;
mod playground;
mod support;

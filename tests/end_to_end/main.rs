//! The real binary, through real clients.

mod admin;
mod blocking;
mod clients;
mod connections;
mod data;
mod differential;
mod introspection;
mod playground;
mod pubsub;
mod support;
mod transactions;

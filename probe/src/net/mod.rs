//! The sockets beside the state machines.

mod client;
mod server;
mod socket;

pub use client::trace;
pub use server::Server;

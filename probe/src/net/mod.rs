//! The sockets beside the state machines.

mod client;
mod clock;
mod control;
mod counts;
mod filter;
mod member;
mod server;
mod socket;
mod sys;
mod tap;

use std::time::Duration;

pub use client::{Route, trace};
pub use counts::ServerCounts;
pub use server::Server;

/// How soon a request to stop is noticed.
const STOP_LATENCY: Duration = Duration::from_millis(100);

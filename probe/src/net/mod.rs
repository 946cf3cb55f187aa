//! The sockets beside the state machines.

mod clock;
mod control;
mod counts;
mod flows;
mod inbox;
mod member;
mod outlet;
mod prober;
mod responder;
mod route;
mod run;
mod server;
mod socket;
mod sys;
mod trace;

use std::time::Duration;

pub use counts::ServerCounts;
#[cfg(test)]
pub(crate) use member::packet;
pub use prober::{Prober, TestId};
pub use route::Route;
pub use server::{Server, ServerControl};
pub use trace::{Progress, trace};

/// How soon a request to stop is noticed.
const STOP_LATENCY: Duration = Duration::from_millis(100);

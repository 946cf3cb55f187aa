//! The two ends of a test.
//!
//! [`Sender`] and [`Reflector`] are state machines that open no socket and read no clock.
//! [`trace`], [`Prober`] and [`Server`] drive them over UDP. A sender ends in a [`Report`].
//! So do a [`Collector`] and a [`Capture`], for tests that others run.

mod clock;
mod collector;
mod datagram;
mod hops;
mod net;
mod protection;
mod reflector;
pub mod report;
mod sender;
mod survey;

pub use clock::{ClockQuality, Now};
pub use collector::{Collector, CollectorSettings, Refused};
pub use datagram::{Datagram, Outgoing};
pub use net::{Prober, Progress, Route, Server, ServerControl, ServerCounts, TestId, trace};
pub use protection::Authentication;
pub use reflector::{Answered, Disclosure, Ignored, Provisioned, Reflector, ReflectorSettings};
pub use report::Report;
pub use sender::{
    AccessSettings, Action, Inquiry, Marking, ResidualSettings, SendFailure, Sender, SenderSettings,
};
pub use survey::Capture;

/// Why a test cannot start or go on.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A setting is out of range.
    #[error("{0}")]
    Setting(String),
    /// A socket call failed.
    #[error("cannot {action}: {cause}")]
    Socket {
        /// What was being done, with the address.
        action: String,
        /// What the system said.
        cause: std::io::Error,
    },
}

impl From<bertrace_wire::Error> for Error {
    fn from(error: bertrace_wire::Error) -> Self {
        Self::Setting(error.to_string())
    }
}

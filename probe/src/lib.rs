//! The two ends of a test.
//!
//! [`Sender`] and [`Reflector`] are state machines that open no socket and read no clock.
//! [`trace`], [`Prober`] and [`Server`] drive them over UDP. A sender ends in a [`Report`].

mod clock;
mod datagram;
mod net;
mod protection;
mod reflector;
pub mod report;
mod sender;

pub use clock::{ClockQuality, Now};
pub use datagram::{Datagram, Outgoing};
pub use net::{Prober, Progress, Route, Server, ServerCounts, TestId, trace};
pub use protection::Authentication;
pub use reflector::{Answered, Disclosure, Ignored, Provisioned, Reflector, ReflectorSettings};
pub use report::Report;
pub use sender::{
    AccessSettings, Action, Inquiry, ResidualSettings, SendFailure, Sender, SenderSettings,
};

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

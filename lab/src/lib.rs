//! Network namespaces joined by wires that damage bits.
//!
//! A [`Scenario`] describes a sender, some routers and a reflector; [`Lab::build`] makes them. The
//! namespaces have no names and are held only by this process, so they end with it however it ends.
//! Nothing here touches the host's own network.

mod lab;
mod namespace;
mod network;
mod node;
mod process;
mod scenario;
mod topology;
mod wire;

pub use lab::{Lab, Medium, Place};
pub use namespace::gain_privileges;
pub use node::Node;
pub use process::{Output, Process};
pub use scenario::{Family, Scenario, WireSpec};
pub use wire::{Code, Conditions, Counts, Fate, Frame, Wire};

/// Why a lab cannot be built or run.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The scenario is wrong.
    #[error("{0}")]
    Scenario(String),
    /// The system refused something.
    #[error("cannot {action}: {cause}")]
    System {
        /// What was being done.
        action: String,
        /// What the system said.
        cause: std::io::Error,
    },
    /// A program in the lab did not do what it should.
    #[error("{0}")]
    Program(String),
}

/// Says what a failed system call was for.
trait Context<T> {
    fn doing(self, action: impl Into<String>) -> Result<T, Error>;
}

impl<T, E: Into<std::io::Error>> Context<T> for Result<T, E> {
    fn doing(self, action: impl Into<String>) -> Result<T, Error> {
        self.map_err(|cause| Error::System { action: action.into(), cause: cause.into() })
    }
}

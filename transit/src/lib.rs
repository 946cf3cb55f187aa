//! The transit node: it writes its interfaces' readings into passing probes.
//!
//! [`Node`] says what is written, as a function of a packet and two [`Port`]s; it does no I/O.
//! [`Daemon`] applies that to forwarded traffic, by one of two engines that give the same bytes.
//! [`Watcher`] keeps the ports up to date, for the daemon and for the ends of a test.
//! [`Exporter`] tells a collector of the packets that ask for that.

mod daemon;
mod ebpf;
mod edge;
mod engine;
mod entry;
mod export;
mod flows;
mod ids;
mod instance;
mod node;
mod outcome;
mod packet;
mod port;
mod settings;
mod userspace;
mod watcher;

#[cfg(test)]
mod differential;

pub use daemon::{Daemon, DaemonState};
pub use export::{ExportCounts, ExportSettings, Exporter, Notebook};
pub use ids::{Ids, default_interface_id};
pub use node::{Arrival, Node, NodeSettings, unix_nanos};
pub use outcome::{Outcome, Tally};
pub use port::{Port, Ports};
pub use settings::{EngineChoice, Settings, TcHook};
pub use watcher::Watcher;

/// Why a node cannot start or go on.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A setting is out of range.
    #[error(transparent)]
    Setting(#[from] bertrace_wire::Error),
    /// The counters cannot be read.
    #[error(transparent)]
    Counters(#[from] bertrace_counters::Error),
    /// The interfaces cannot be listed or watched.
    #[error("cannot watch the network interfaces: {0}")]
    Interfaces(std::io::Error),
    /// The process with this ID is already a transit node in this network namespace.
    #[error("another bertrace transit is running here, as process {0}")]
    AlreadyRunning(i32),
    /// The eBPF engine failed; the text says what it needs.
    #[error("the eBPF engine {0}")]
    Ebpf(String),
    /// The userspace engine failed; the text says what it needs.
    #[error("the userspace engine {0}")]
    Userspace(String),
    /// There is no socket for exports to this collector.
    #[error("cannot export to {0}: {1}")]
    Export(std::net::SocketAddr, std::io::Error),
    /// Both failed.
    #[error("no engine works here: {0}; {1}")]
    NoEngine(Box<Error>, Box<Error>),
}

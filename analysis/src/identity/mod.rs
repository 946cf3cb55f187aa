//! Whether two observations are of the same node, port or link. No other module decides that.
//!
//! - A node is known by its node ID, or else by the address from which it sends ICMP messages.
//! - A port is known by its node and its interface ID.
//! - A link is known by its receiving port.
//! - A link whose receiving node was not reached is known by its sending port.
//! - A node ID or a host name that several routers have says nothing, and is not used.
//!
//! [`node`] applies these rules while packets come in, [`flows`] when several flows are joined into
//! paths, [`link`] to the paths of a report, and [`neighbour`] to what their ports hear by LLDP.

pub(crate) mod flows;
pub(crate) mod link;
pub(crate) mod neighbour;
pub(crate) mod node;

pub use link::LinkKey;

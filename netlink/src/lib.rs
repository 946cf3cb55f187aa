//! Blocking netlink requests. This crate is plumbing for the other bertrace crates, and a program
//! that uses those has no need to depend on it, except to name an [`IfIndex`].
//!
//! The sockets and framing come from the rust-netlink crates. This adds what they leave to an
//! async runtime: sending a [`Message`] over a [`Connection`] and collecting the answer.
#![forbid(unsafe_code)]

mod connection;
mod first_hop;
mod generic;
mod if_index;
mod ipsec;
mod links;
mod message;
mod neighbours;
mod route_events;
mod routes;
mod tunnels;

pub use connection::{Connection, Protocol, messages};
pub use first_hop::{
    FirstHop, NeighbourState, SentFlow, egress, first_hop, neighbour_state, uplinks,
};
pub use generic::Family;
pub use if_index::IfIndex;
pub use ipsec::security_associations;
pub use links::{Link, LinkEvents, LinkIoam, LinkStats, LinkType, links};
pub use message::{Message, attribute, attributes, flags, unsigned};
pub use neighbours::{NextHop, next_hop};
pub use route_events::RouteEvents;
pub use routes::{Forwarding, ReceivedFlow, forwarding, has_own_route, pushes_label};
pub use tunnels::TunnelEnds;

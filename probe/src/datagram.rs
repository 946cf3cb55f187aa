//! What passes between the state machines and their sockets.

use std::net::SocketAddr;

/// A UDP datagram as it was received.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Datagram<'a> {
    /// The UDP payload.
    pub payload: &'a [u8],
    /// Where it came from.
    pub source: SocketAddr,
    /// Where it was sent.
    pub destination: SocketAddr,
    /// The TTL or Hop Limit with which it arrived.
    pub ttl: u8,
    /// Its Hop-by-Hop header; empty if it had none.
    pub hop_by_hop: &'a [u8],
    /// When it arrived, in nanoseconds since 1970.
    pub received: u64,
    /// The index of the interface by which it arrived.
    pub interface: u32,
}

impl<'a> Datagram<'a> {
    /// A datagram straight from a neighbour, with no extension header.
    pub fn new(
        payload: &'a [u8],
        source: SocketAddr,
        destination: SocketAddr,
        received: u64,
    ) -> Self {
        Self { payload, source, destination, ttl: 255, hop_by_hop: &[], received, interface: 0 }
    }
}

/// A UDP datagram to be sent, with TTL 255.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Outgoing {
    /// The UDP payload.
    pub payload: Vec<u8>,
    /// Its Hop-by-Hop header; empty for none.
    pub hop_by_hop: Vec<u8>,
}

impl Outgoing {
    pub(crate) fn clear(&mut self) {
        self.payload.clear();
        self.hop_by_hop.clear();
    }
}

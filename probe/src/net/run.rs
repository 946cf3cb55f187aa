//! Datagrams to one peer that go to the kernel as one, which it cuts up as late as it can.
//!
//! That costs a fraction of sending each, and all leave within microseconds of their timestamps. A
//! virtual link may carry them on uncut, so those that a router is to write into are never merged.

use std::io;
use std::net::SocketAddr;

use super::socket::Socket;
use crate::Outgoing;

/// The first waits while the others are made, which makes its timestamp early.
const MAX_DATAGRAMS: usize = 8;
/// The longest of them. All together must fit one datagram.
const MAX_LEN: usize = 8000;

#[derive(Debug, Default)]
pub(super) struct Run {
    /// Their source and destination, and the length of each.
    key: Option<([SocketAddr; 2], usize)>,
    merged: Outgoing,
}

impl Run {
    pub fn is_full(&self) -> bool {
        self.key.is_some_and(|(_, len)| self.merged.payload.len() == MAX_DATAGRAMS * len)
    }

    /// Whether a datagram of `len` octets between these `ends` could join it.
    pub fn has_room_for(&self, ends: [SocketAddr; 2], len: usize) -> bool {
        !self.is_full() && self.key.is_none_or(|key| key == (ends, len))
    }

    /// Returns whether it has taken `datagram`. If not, it must be sent before that.
    pub fn add(&mut self, ends: [SocketAddr; 2], datagram: &Outgoing) -> bool {
        let len = datagram.payload.len();
        // The kernel cuts up only what has a checksum.
        let is_plain = !(datagram.has_lists || datagram.zero_checksum || datagram.by_member)
            && (datagram.hop_limit, datagram.ticket) == (None, None)
            && datagram.hop_by_hop.is_empty()
            && (1..=MAX_LEN).contains(&len);
        let is_alike = self.key.is_none() || self.merged.traffic_class == datagram.traffic_class;
        if !(is_plain && is_alike && self.has_room_for(ends, len)) {
            return false;
        }
        (self.key, self.merged.traffic_class) = (Some((ends, len)), datagram.traffic_class);
        self.merged.payload.extend_from_slice(&datagram.payload);
        true
    }

    /// Sends what it holds, and tells `count` of each datagram's destination and fate.
    pub fn send(&mut self, socket: &mut Socket, mut count: impl FnMut(SocketAddr, io::Result<()>)) {
        let Some(([own, peer], len)) = self.key.take() else { return };
        let number = self.merged.payload.len() / len;
        if number == 1 {
            count(peer, socket.send(&self.merged, own.ip(), 0, peer));
        } else if socket.send_cut(&self.merged, len, own.ip(), peer).is_ok() {
            (0..number).for_each(|_| count(peer, Ok(())));
        } else {
            // Some devices refuse, and all do if a datagram needs fragments.
            let mut single =
                Outgoing { traffic_class: self.merged.traffic_class, ..Outgoing::default() };
            for payload in self.merged.payload.chunks(len) {
                payload.clone_into(&mut single.payload);
                count(peer, socket.send(&single, own.ip(), 0, peer));
            }
        }
        self.merged.payload.clear();
    }
}

//! Generic segmentation offload (GSO): datagrams to one peer go to the kernel as one, and the
//! kernel splits them as late as it can.
//!
//! That costs a fraction of sending each, and all leave within microseconds of their timestamps. A
//! virtual link may carry them on unsplit, so those that a router is to write into are never
//! merged.

use std::io;
use std::net::SocketAddr;

use bertrace_netlink::IfIndex;
use bertrace_wire::Endpoints;

use super::socket::{SendingEnds, Socket};
use crate::datagram::Outgoing;

/// The first datagram waits while the others are made, which makes its timestamp early.
const MAX_DATAGRAMS: usize = 8;
/// The longest datagram that is merged. A full batch must fit into one UDP datagram.
const MAX_LEN: usize = 8000;

/// The most datagrams and bytes that every kernel takes in one call. Timestamps of load matter little,
/// so its batches are that large.
const KERNEL_MAX_DATAGRAMS: usize = 64;
const KERNEL_MAX_BYTES: usize = 65_400;

/// How many datagrams of `len` bytes a batch of load holds.
pub(super) fn load_capacity(len: usize) -> usize {
    (KERNEL_MAX_BYTES / len.max(1)).clamp(1, KERNEL_MAX_DATAGRAMS)
}

/// What all datagrams of a batch have in common.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
struct BatchKey {
    ends: Endpoints<SocketAddr>,
    interface: IfIndex,
    len: usize,
    capacity: usize,
}

impl BatchKey {
    fn of_probes(ends: Endpoints<SocketAddr>, len: usize) -> Self {
        Self { ends, interface: IfIndex::NONE, len, capacity: MAX_DATAGRAMS }
    }
}

#[derive(Debug, Default)]
pub(super) struct GsoBatch {
    /// `None` while the batch is empty.
    key: Option<BatchKey>,
    merged: Outgoing,
}

impl GsoBatch {
    pub fn is_full(&self) -> bool {
        self.key.is_some_and(|key| self.merged.payload.len() == key.capacity * key.len)
    }

    /// Whether a datagram of `len` bytes between these `ends` could join the batch.
    pub fn has_room_for(&self, ends: Endpoints<SocketAddr>, len: usize) -> bool {
        !self.is_full() && self.key.is_none_or(|key| key == BatchKey::of_probes(ends, len))
    }

    /// Returns whether the batch has taken `datagram`. If not, send the batch before the datagram.
    pub fn add(&mut self, ends: Endpoints<SocketAddr>, datagram: &Outgoing) -> bool {
        let len = datagram.payload.len();
        datagram.flow_label.is_none()
            && datagram.hop_by_hop.is_empty()
            && len <= MAX_LEN
            && self.merge(BatchKey::of_probes(ends, len), datagram)
    }

    /// The same for a datagram of load, which leaves by `interface` unless that is [`IfIndex::NONE`].
    pub fn add_load(
        &mut self,
        ends: Endpoints<SocketAddr>,
        interface: IfIndex,
        datagram: &Outgoing,
    ) -> bool {
        let len = datagram.payload.len();
        self.merge(BatchKey { ends, interface, len, capacity: load_capacity(len) }, datagram)
    }

    fn merge(&mut self, key: BatchKey, datagram: &Outgoing) -> bool {
        // The kernel splits only what has a checksum.
        let is_plain = !(datagram.has_lists || datagram.zero_checksum || datagram.by_member)
            && datagram.hop_limit.is_none()
            && datagram.ticket.is_none()
            && datagram.destination_options.is_empty()
            && key.len > 0;
        if !is_plain || self.is_full() {
            return false;
        }
        if self.key.is_none() {
            self.key = Some(key);
            self.merged.traffic_class = datagram.traffic_class;
            self.merged.flow_label = datagram.flow_label;
            self.merged.hop_by_hop.clone_from(&datagram.hop_by_hop);
        }
        let is_alike = self.key == Some(key)
            && self.merged.traffic_class == datagram.traffic_class
            && self.merged.flow_label == datagram.flow_label
            && is_same_header(&self.merged.hop_by_hop, &datagram.hop_by_hop);
        if is_alike {
            self.merged.payload.extend_from_slice(&datagram.payload);
        }
        is_alike
    }

    /// Sends the batch, and calls `on_sent` with each datagram's destination, payload and result.
    pub fn send(
        &mut self,
        socket: &mut Socket,
        mut on_sent: impl FnMut(SocketAddr, &[u8], io::Result<()>),
    ) {
        let Some(BatchKey { ends, interface, len, .. }) = self.key.take() else { return };
        let exit =
            SendingEnds { source: ends.source.ip(), interface, destination: ends.destination };
        let is_sent = self.merged.payload.len() > len
            && socket.send_segments(&self.merged, len, exit).is_ok();
        for payload in self.merged.payload.chunks(len) {
            // Some devices refuse GSO, and all do if a datagram needs fragments.
            let sent =
                if is_sent { Ok(()) } else { socket.send_one_of(&self.merged, payload, exit) };
            on_sent(ends.destination, payload, sent);
        }
        self.merged.payload.clear();
    }
}

/// `memcmp` with AVX-512 takes over 100 ns for vectors that have no memory, so those are not given to it.
fn is_same_header(one: &[u8], other: &[u8]) -> bool {
    if one.is_empty() { other.is_empty() } else { one == other }
}

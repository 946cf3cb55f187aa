//! Carries what was noted of a probe from its first turn in the queue to its second.

use std::collections::VecDeque;
use std::net::SocketAddr;

use super::queue::MAX_WAITING;
use crate::Arrival;
use crate::packet::Ip;

/// As many as the queue can hold. Probes that never depart are pushed out by later ones.
const CAPACITY: usize = MAX_WAITING as usize;

/// A probe's sequence number, timestamp and SSID, which NAT leaves alone.
type Key = [u8; 16];

#[derive(Debug)]
pub(super) struct Arrivals {
    stamp_port: u16,
    /// Oldest first.
    waiting: VecDeque<(Key, [SocketAddr; 2], Arrival)>,
}

impl Arrivals {
    pub fn new(stamp_port: u16) -> Self {
        Self { stamp_port, waiting: VecDeque::new() }
    }

    pub fn keep(&mut self, packet: &[u8], arrival: Arrival) {
        if self.waiting.len() == CAPACITY {
            self.waiting.pop_front();
        }
        self.waiting.extend(self.identify(packet).map(|(key, ends)| (key, ends, arrival)));
    }

    /// The note for this packet, and whether its addresses or ports have changed since.
    pub fn take(&mut self, packet: &[u8]) -> Option<(Arrival, bool)> {
        let (key, ends) = self.identify(packet)?;
        let unchanged = self.waiting.iter().position(|old| (old.0, old.1) == (key, ends));
        let position = unchanged.or_else(|| self.waiting.iter().position(|old| old.0 == key))?;
        self.waiting.remove(position).map(|(_, _, arrival)| (arrival, unchanged.is_none()))
    }

    fn identify(&self, packet: &[u8]) -> Option<(Key, [SocketAddr; 2])> {
        let probe = Ip::parse(packet)?.probe(packet, self.stamp_port).ok()??;
        Some((*packet[probe.payload].first_chunk()?, [probe.source, probe.destination]))
    }
}

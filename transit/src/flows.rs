//! The packet counts behind the HbH Loss TLV, in a bounded table.

use std::net::SocketAddr;
use std::num::NonZeroUsize;

use lru::LruCache;

/// How many tests are remembered. The one that has been silent longest makes room.
pub(crate) const CAPACITY: NonZeroUsize = NonZeroUsize::new(16_384).unwrap();

/// One direction of one test.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Flow {
    /// Source and destination.
    pub ends: [SocketAddr; 2],
    pub ssid: u16,
}

/// The two sides of a node, in the order of the halves of an entry.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Side {
    Ingress,
    Egress,
}

#[derive(Debug)]
pub(crate) struct Flows(LruCache<Flow, [u64; 2]>);

impl Flows {
    pub fn new() -> Self {
        Self(LruCache::new(CAPACITY))
    }

    /// Counts a packet, and returns the count with it.
    pub fn count(&mut self, flow: Flow, side: Side) -> u64 {
        let count = &mut self.0.get_or_insert_mut(flow, Default::default)[side as usize];
        *count += 1;
        *count
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_running_test_outlives_a_flood_of_others() {
        let address = SocketAddr::from(([192, 0, 2, 1], 862));
        let flow = |ssid| Flow { ends: [address; 2], ssid };
        let mut flows = Flows::new();
        for ssid in 1..=60_000 {
            flows.count(flow(ssid), Side::Ingress);
            if ssid % 1000 == 0 {
                assert_eq!(flows.count(flow(0), Side::Ingress), u64::from(ssid / 1000));
            }
        }
        assert_eq!(flows.0.len(), CAPACITY.get());
    }
}

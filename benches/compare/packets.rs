//! The kinds of packet that a router is measured with.

use bertrace_wire::ioam::{Allocation, Search, Shape, Trace, TraceType};
use bertrace_wire::lists::{Direction, List, Lists};
use bertrace_wire::{CodePoints, padding, stamp, tlv};

/// The lists have room for this many.
const HOPS: usize = 4;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Ordinary,
    /// With a pre-allocated trace of bits 0, 1 and 12.
    Traced,
    Incremental,
    /// STAMP with the Delay, Loss, Bandwidth and Interface Errors TLVs.
    Tlvs,
    /// As `trace` sends it: a trace, all lists both ways, and padding to be checked.
    Probe,
}

impl Kind {
    pub fn name(self) -> &'static str {
        ["ordinary", "IOAM trace", "incremental trace", "four HbH TLVs", "a whole probe"]
            [self as usize]
    }

    pub fn port(self) -> u16 {
        if matches!(self, Self::Tlvs | Self::Probe) { stamp::PORT } else { 9 }
    }

    /// Its Hop-by-Hop header.
    pub fn header(self) -> Vec<u8> {
        let allocation = match self {
            Self::Traced | Self::Probe => Allocation::Preallocated,
            Self::Incremental => Allocation::Incremental,
            _ => return Vec::new(),
        };
        let trace_type = TraceType::from_bits(&[0, 1, 12]);
        Shape { allocation, namespace: 0, trace_type, room: 12 * HOPS }.header()
    }

    pub fn payload(self) -> Vec<u8> {
        let lists = match self {
            Self::Tlvs => List::ALL[..4].to_vec(),
            Self::Probe => List::ALL.repeat(2),
            _ => return vec![0; 64],
        };
        let (mut payload, types) = (vec![0; 44], CodePoints::default());
        for list in lists {
            tlv::push_request(&mut payload, types.type_of(list), (HOPS * list.entry_len()) as u16);
        }
        if self == Self::Probe {
            add_padding(&mut payload, 640);
        }
        payload
    }

    /// Whether the first router has written all that it should into a packet of this kind.
    pub fn is_filled(self, header: &[u8], payload: &[u8]) -> bool {
        let has_entry = || match Trace::find(header, Some(0)) {
            Ok(Search::Found(trace)) => {
                trace.entries(header).flatten().any(|entry| entry.node_id == Some(1))
            }
            _ => false,
        };
        let has_entries = || {
            let lists = Lists::find(payload, &CodePoints::default(), Direction::Forward);
            let entries = lists.unwrap_or_default().read(payload, 1);
            entries.times.is_some() && entries.counts.is_some() && entries.errors.is_some()
        };
        (header.is_empty() || has_entry()) && (self.port() != stamp::PORT || has_entries())
    }
}

/// Adds the TLVs of residual BER, with `len` octets of padding.
pub fn add_padding(payload: &mut Vec<u8>, len: usize) {
    let (types, mut value) = (CodePoints::default(), vec![0; len]);
    padding::fill(&mut value, &padding::DEFAULT_PATTERN);
    tlv::push_request(payload, types.ber_count, 4);
    tlv::push_request(payload, types.ber_burst, 4);
    tlv::push(payload, types.ber_pattern, &padding::DEFAULT_PATTERN);
    tlv::push(payload, tlv::EXTRA_PADDING, &value);
}

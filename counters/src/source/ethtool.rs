//! Link modes, FEC statistics and the standard MAC counters, from ethtool netlink.
//!
//! The messages are decoded here because the crates for them refuse empty and per-lane arrays, or
//! cut 8-octet bins short.

use std::io;

use bertrace_netlink::{Family, Message, attribute, attributes, unsigned};

use crate::sample::known_speed;
use crate::{Bin, Fec, FecCounters, Source};

mod header {
    pub const DEV_INDEX: u16 = 1;
    pub const FLAGS: u16 = 3;
    pub const COMPACT_BITSETS: u32 = 1;
    /// Without this flag a reply has no counters.
    pub const STATS: u32 = 4;
}

mod link_modes {
    pub const GET: u8 = 4;
    pub const HEADER: u16 = 1;
    pub const SPEED: u16 = 5;
    pub const LANES: u16 = 9;
}

mod fec {
    pub const GET: u8 = 29;
    pub const HEADER: u16 = 1;
    pub const ACTIVE: u16 = 4;
    pub const STATS: u16 = 5;
    pub const CORRECTED: u16 = 2;
    pub const UNCORRECTABLE: u16 = 3;
    pub const CORRECTED_BITS: u16 = 4;
    pub const HISTOGRAM: u16 = 5;
    pub const BIN_LOW: u16 = 2;
    pub const BIN_HIGH: u16 = 3;
    pub const BIN_VALUE: u16 = 4;
    pub const BIN_LANES: u16 = 5;
}

mod stats {
    pub const GET: u8 = 32;
    pub const HEADER: u16 = 2;
    pub const GROUPS: u16 = 3;
    pub const GROUP: u16 = 4;
    pub const GROUP_ID: u16 = 2;
    pub const STAT: u16 = 4;
    pub const ETH_MAC: u32 = 1;
    pub const FRAMES_RECEIVED: u16 = 3;
    pub const FCS_ERRORS: u16 = 4;
    pub const OCTETS_RECEIVED: u16 = 12;
}

mod bitset {
    pub const NO_MASK: u16 = 1;
    pub const SIZE: u16 = 2;
    pub const VALUE: u16 = 4;
}

/// Speed in Mb/s, and lanes.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub(super) struct LinkModes {
    pub speed: Option<u32>,
    pub lanes: Option<u32>,
}

/// The `eth-mac` group. Unlike the basic counters, it leaves out what the driver does not count.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub(super) struct MacCounters {
    pub fcs_errors: Option<u64>,
    pub frames: Option<u64>,
    pub octets: Option<u64>,
}

#[derive(Debug)]
pub(super) struct Ethtool(Family);

impl Ethtool {
    pub fn open() -> io::Result<Self> {
        Family::open("ethtool").map(Self)
    }

    pub fn link_modes(&mut self, index: u32) -> io::Result<LinkModes> {
        let reply = self
            .0
            .call(link_modes::GET, |request| address(request, link_modes::HEADER, index, 0))?;
        let number = |kind| attribute(&reply, kind).and_then(unsigned);
        Ok(LinkModes {
            speed: number(link_modes::SPEED).and_then(|speed| known_speed(speed as i64)),
            lanes: number(link_modes::LANES).map(|lanes| lanes as u32),
        })
    }

    pub fn fec(&mut self, index: u32) -> io::Result<(Option<Fec>, FecCounters)> {
        let reply =
            self.0.call(fec::GET, |request| address(request, fec::HEADER, index, header::STATS))?;
        Ok(decode_fec(&reply))
    }

    pub fn mac(&mut self, index: u32) -> io::Result<MacCounters> {
        let reply = self.0.call(stats::GET, |request| {
            address(request, stats::HEADER, index, 0).nest(stats::GROUPS, |groups| {
                let (size, value) = (stats::ETH_MAC + 1, 1_u32 << stats::ETH_MAC);
                groups
                    .put(bitset::NO_MASK, [])
                    .put(bitset::SIZE, size.to_ne_bytes())
                    .put(bitset::VALUE, value.to_ne_bytes())
            })
        })?;
        Ok(decode_mac(&reply))
    }
}

fn address(request: Message, kind: u16, index: u32, flags: u32) -> Message {
    let flags = flags | header::COMPACT_BITSETS;
    request.nest(kind, |nest| {
        nest.put(header::DEV_INDEX, index.to_ne_bytes()).put(header::FLAGS, flags.to_ne_bytes())
    })
}

fn array(value: Option<&[u8]>) -> Vec<u64> {
    value.unwrap_or_default().chunks_exact(8).filter_map(unsigned).collect()
}

fn decode_fec(reply: &[u8]) -> (Option<Fec>, FecCounters) {
    // The active mode is the number of a link-mode bit.
    let mode = attribute(reply, fec::ACTIVE).and_then(unsigned).and_then(|bit| match bit {
        49 => Some(Fec::Off),
        50 => Some(Fec::Rs),
        51 => Some(Fec::BaseR),
        74 => Some(Fec::Llrs),
        _ => None,
    });
    let stats = attribute(reply, fec::STATS).unwrap_or_default();
    // Each is empty if unsupported; else the total, followed by the lanes if there are any.
    let [bits, blocks, failed] = [fec::CORRECTED_BITS, fec::CORRECTED, fec::UNCORRECTABLE]
        .map(|kind| array(attribute(stats, kind)));
    let (mut histogram, mut symbols_by_lane) = (Vec::new(), Vec::new());
    for (_, bin) in attributes(stats).filter(|(kind, _)| *kind == fec::HISTOGRAM) {
        let number = |kind| attribute(bin, kind).and_then(unsigned);
        let (Some(low), Some(high), Some(count)) =
            (number(fec::BIN_LOW), number(fec::BIN_HIGH), number(fec::BIN_VALUE))
        else {
            continue;
        };
        histogram.push(Bin { low: low as u32, high: high as u32, count });
        let lanes = array(attribute(bin, fec::BIN_LANES));
        symbols_by_lane.resize(lanes.len().max(symbols_by_lane.len()), 0_u64);
        for (symbols, count) in symbols_by_lane.iter_mut().zip(lanes) {
            *symbols = symbols.saturating_add(count.saturating_mul(low));
        }
    }
    let lanes =
        [&bits, &blocks].into_iter().find(|array| array.len() > 1).map(|array| array[1..].to_vec());
    let counters = FecCounters {
        source: Source::EthtoolFec,
        corrected_bits: bits.first().copied(),
        corrected_blocks: blocks.first().copied(),
        uncorrectable_blocks: failed.first().copied(),
        lanes: lanes.unwrap_or(symbols_by_lane),
        histogram,
        narrow: false,
    };
    (mode, counters)
}

fn decode_mac(reply: &[u8]) -> MacCounters {
    let nests = |bytes, wanted| {
        attributes(bytes).filter(move |(kind, _)| *kind == wanted).map(|(_, nest)| nest)
    };
    let is_mac = |group: &&[u8]| {
        attribute(group, stats::GROUP_ID).and_then(unsigned) == Some(stats::ETH_MAC.into())
    };
    let group = nests(reply, stats::GROUP).find(is_mac).unwrap_or_default();
    // Each counter has a nest of its own, with one attribute whose type is the counter's number.
    let counter = |number| {
        nests(group, stats::STAT).find_map(|stat| attribute(stat, number)).and_then(unsigned)
    };
    MacCounters {
        fcs_errors: counter(stats::FCS_ERRORS),
        frames: counter(stats::FRAMES_RECEIVED),
        octets: counter(stats::OCTETS_RECEIVED),
    }
}

#[cfg(test)]
mod tests;

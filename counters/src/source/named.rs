//! Picks counters out of a list of names and values, as `ethtool -S` gives them.
//!
//! Each role takes the first of its names that is there. Counters are never added up, so an event
//! that a driver counts under two names counts once.

use super::Driver;
use crate::{Bin, FecCounters, FrameCounters, Source};

/// The kernel's limit.
const MAX_LANES: usize = 8;
/// RS(544) corrects up to 15 symbols.
const MAX_BIN: u32 = 15;

/// Gives the value of the counter with this name.
pub(super) type Lookup<'a> = &'a dyn Fn(&str) -> Option<u64>;

/// The names in `ethtool -S --all-groups` and `ethtool -I --show-fec`, then the kernel's own.
pub(super) fn standard_names() -> [Driver; 2] {
    let name = |name: &str| Some(name.to_owned());
    [
        Driver {
            crc_errors: name("eth-mac-FrameCheckSequenceErrors"),
            packets: name("eth-mac-FramesReceivedOK"),
            bytes: name("eth-mac-OctetsReceivedOK"),
            corrected_bits: name("corrected_bits"),
            corrected_blocks: name("corrected_blocks"),
            uncorrectable_blocks: name("uncorrectable_blocks"),
            lanes: name("corrected_lane_{}"),
            ..Driver::default()
        },
        Driver {
            crc_errors: name("rx_crc_errors"),
            packets: name("rx_packets"),
            bytes: name("rx_bytes"),
            ..Driver::default()
        },
    ]
}

fn value(name: Option<&String>, lookup: Lookup) -> Option<u64> {
    spellings(name?).find_map(lookup)
}

/// A name, and what is left of it in the kernel's field of 32 octets, with or without a terminator.
pub(super) fn spellings(name: &str) -> impl Iterator<Item = &str> {
    [name].into_iter().chain([32, 31].into_iter().filter_map(|len| name.get(..len)))
}

/// The CRC counter under the first of `drivers`' names for it, with the frames that belong to it:
/// port-wide ones where there are any, else the `basic` frames and octets.
pub(super) fn frames(
    drivers: &[&Driver],
    lookup: Lookup,
    source: Source,
    basic: Option<(u64, u64)>,
) -> Option<FrameCounters> {
    let (driver, crc_errors) =
        drivers.iter().find_map(|d| Some((d, value(d.crc_errors.as_ref(), lookup)?)))?;
    let traffic = |d: &Driver| {
        Some((
            value(d.packets.as_ref(), lookup)?,
            value(d.bytes.as_ref(), lookup)?,
            d.bytes_include_fcs,
        ))
    };
    let (packets, bytes, bytes_include_fcs) = traffic(driver)
        .or_else(|| drivers.iter().find_map(|driver| traffic(driver)))
        .or(basic.map(|(packets, bytes)| (packets, bytes, false)))?;
    Some(FrameCounters {
        bytes_include_fcs,
        ..FrameCounters::new(source, crc_errors, packets, bytes)
    })
}

/// The FEC counters under any of `drivers`' names.
pub(super) fn fec(drivers: &[&Driver], lookup: Lookup, source: Source) -> FecCounters {
    let first = |role: fn(&Driver) -> &Option<String>| {
        drivers.iter().find_map(|d| value(role(d).as_ref(), lookup))
    };
    let mut counters = FecCounters {
        source,
        corrected_bits: first(|driver| &driver.corrected_bits),
        corrected_blocks: first(|driver| &driver.corrected_blocks),
        uncorrectable_blocks: first(|driver| &driver.uncorrectable_blocks),
        histogram: (0..=MAX_BIN)
            .map_while(|low| {
                Some(Bin { low, high: low, count: lookup(&format!("fec_bin_{low}"))? })
            })
            .collect(),
        ..FecCounters::default()
    };
    if counters.totals().next().is_some() {
        let lanes = |template: &String| -> Vec<u64> {
            (0..MAX_LANES)
                .map_while(|lane| lookup(&template.replace("{}", &lane.to_string())))
                .collect()
        };
        let mut candidates = drivers.iter().filter_map(|driver| driver.lanes.as_ref()).map(lanes);
        counters.lanes = candidates.find(|lanes| !lanes.is_empty()).unwrap_or_default();
    }
    counters
}

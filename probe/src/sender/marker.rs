//! Marks probes for Direct Export and for alternate marking.

use std::num::NonZeroU32;

use bertrace_wire::ioam::TraceType;
use bertrace_wire::marks::{AltMark, Dex, Marks};

use super::SenderSettings;

/// Which probes ask the nodes to tell their collector.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Marking {
    /// One in this many has a DEX option.
    pub dex_every: Option<NonZeroU32>,
    /// Whether all have an AltMark option.
    pub altmark: bool,
    /// The ID of the first flow in both, of 20 bits.
    pub flow_id: u32,
}

impl Default for Marking {
    /// None, and a random flow ID.
    fn default() -> Self {
        Self {
            dex_every: None,
            altmark: false,
            flow_id: rand::random_range(0..=AltMark::MAX_FLOW_ID),
        }
    }
}

impl Marking {
    /// Whether any probe is marked.
    pub fn is_on(&self) -> bool {
        self.altmark || self.dex_every.is_some()
    }
}

#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Marker {
    probes: u64,
    /// The last batch that has had a probe with the D bit.
    timed: Option<u64>,
}

impl Marker {
    /// The marks of the next counted probe, which leaves at `now`.
    pub fn next(&mut self, settings: &SenderSettings, now: u64) -> Marks {
        let (Marking { dex_every, altmark, flow_id }, period) =
            (settings.marking, settings.code_points.mark_period);
        let number = self.probes;
        self.probes += 1;
        let dex = dex_every
            .map(|every| u64::from(every.get()))
            .filter(|&every| number.is_multiple_of(every))
            .map(|every| Dex {
                namespace: settings.namespace,
                trace_type: TraceType::from_bits(&[0, 1, 2, 3, settings.code_points.ber_bit]),
                flow_id: Some(flow_id),
                sequence: Some((number / every) as u32),
            });
        let altmark = altmark.then(|| {
            // The timed probe is the first in the middle half of its batch.
            let quarter = now / (period.as_nanos() as u64 / 4);
            let delay = matches!(quarter % 4, 1 | 2)
                && self.timed.replace(quarter / 4) != Some(quarter / 4);
            AltMark { delay, ..AltMark::at(flow_id, now, period) }
        });
        Marks { dex, altmark }
    }
}

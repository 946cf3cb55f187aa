//! Where a probe's count of wrong padding bits rises.

use bertrace_wire::ErrorsValue;
use bertrace_wire::lists::Entries;

use super::vote::Vote;
use crate::report::PaddingErrors;

/// Whether the counts of a reply are known to be as the nodes wrote them.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Certainty {
    Sure,
    Doubtful,
}

/// What one probe gained between two nodes that count.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Rise {
    first_hop: usize,
    bits: u64,
}

/// A node's count. One that writes anything else has found no wrong bit.
pub(super) fn count(entries: &Entries) -> Option<u64> {
    entries
        .errors
        .map(|word| if let ErrorsValue::PaddingErrors(count) = word.value { count } else { 0 })
}

/// The rise at each hop that counts. `entries` starts with the end that sent, and the other end
/// counted `at_end`. `None` if the count ever falls, since then some entry is probably damaged.
pub(super) fn rises(entries: &[Entries], at_end: u32) -> Option<Vec<(usize, Rise)>> {
    let last = entries.len() - 1;
    let routers = (1..last).filter_map(|hop| Some((hop, count(&entries[hop])?)));
    let mut previous = (0, 0);
    let rise = |(hop, count): (usize, u64)| {
        let (since, before) = std::mem::replace(&mut previous, (hop, count));
        Some((hop, Rise { first_hop: since + 1, bits: count.checked_sub(before)? }))
    };
    routers.chain([(last, at_end.into())]).map(rise).collect()
}

#[derive(Debug, Clone, Copy, Default)]
struct Tally {
    figures: PaddingErrors,
    /// Where the span started in the probes without a rise, and in those with one.
    first_hop: [Vote<usize>; 2],
}

/// All the rises at one hop, by [`Certainty`].
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Rises([Tally; 2]);

impl Rises {
    pub fn add(&mut self, rise: Rise, certainty: Certainty) {
        let Tally { figures, first_hop } = &mut self.0[certainty as usize];
        first_hop[usize::from(rise.bits > 0)].add(rise.first_hop);
        figures.packets += 1;
        figures.errored_packets += u64::from(rise.bits > 0);
        figures.bit_errors += rise.bits;
    }

    pub fn figures(&self) -> Option<PaddingErrors> {
        let [sure, doubtful] = self.0.map(|tally| tally.figures);
        let spans =
            [1, 0].into_iter().flat_map(|rose| self.0.map(|tally| tally.first_hop[rose].winner()));
        Some(PaddingErrors {
            first_hop: spans.flatten().next()?,
            packets: sure.packets + doubtful.packets,
            errored_packets: sure.errored_packets + doubtful.errored_packets,
            bit_errors: sure.bit_errors + doubtful.bit_errors,
        })
    }
}

/// Drops the doubtful rises of the hops that have under a quarter of a direction's. Damage to a
/// count can move a rise to the next hop, but only in a small share of the probes.
pub(super) fn settle(hops: Vec<&mut Rises>) {
    let doubtful = |rises: &Rises| rises.0[Certainty::Doubtful as usize].figures.errored_packets;
    let all: u64 = hops.iter().map(|rises| doubtful(rises)).sum();
    for rises in hops.into_iter().filter(|rises| 4 * doubtful(rises) < all) {
        let Tally { figures, first_hop } = &mut rises.0[Certainty::Doubtful as usize];
        (figures.errored_packets, figures.bit_errors, first_hop[1]) = (0, 0, Vote::default());
    }
}

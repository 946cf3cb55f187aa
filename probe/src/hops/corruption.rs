//! Where a probe's count of wrong padding bits rises.

use bertrace_wire::ErrorsValue;
use bertrace_wire::lists::Entries;

use super::Seen;
use super::vote::Vote;
use crate::report::PaddingErrors;

/// Whether the counts of a reply are known to be as the nodes wrote them.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Certainty {
    Sure,
    Doubtful,
}

/// What one probe gained between two nodes that count.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Rise {
    first_hop: usize,
    bits: u64,
    /// Of how many.
    compared: u64,
}

/// A node's count. One that writes anything else has found no wrong bit.
pub(crate) fn count(entries: &Entries) -> Option<u64> {
    entries
        .errors
        .map(|word| if let ErrorsValue::PaddingErrors(count) = word.value { count } else { 0 })
}

/// The rise at each hop that counts. `nodes` starts with the end that sent, and the other end
/// counted `at_end` wrong bits among `compared`. `None` if the count ever falls, since then some
/// entry is probably damaged.
pub(crate) fn rises(nodes: &[Seen], at_end: u32, compared: u64) -> Option<Vec<(usize, Rise)>> {
    let last = nodes.len() - 1;
    let routers = (1..last).filter_map(|hop| Some((hop, count(&nodes[hop].entries)?)));
    let mut previous = (0, 0);
    let rise = |(hop, count): (usize, u64)| {
        let (since, before) = std::mem::replace(&mut previous, (hop, count));
        Some((hop, Rise { first_hop: since + 1, bits: count.checked_sub(before)?, compared }))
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
pub(crate) struct Rises([Tally; 2]);

impl Rises {
    pub fn add(&mut self, rise: Rise, certainty: Certainty) {
        let Tally { figures, first_hop } = &mut self.0[certainty as usize];
        first_hop[usize::from(rise.bits > 0)].add(rise.first_hop);
        figures.packets += 1;
        figures.errored_packets += u64::from(rise.bits > 0);
        figures.bit_errors += rise.bits;
        figures.bits += rise.compared;
    }

    pub fn absorb(&mut self, other: &Self) {
        for (own, other) in self.0.iter_mut().zip(other.0) {
            own.figures = sum(own.figures, other.figures);
            own.first_hop
                .iter_mut()
                .zip(&other.first_hop)
                .for_each(|(own, other)| own.absorb(other));
        }
    }

    pub fn errored_packets(&self) -> u64 {
        self.0.iter().map(|tally| tally.figures.errored_packets).sum()
    }

    pub fn figures(&self) -> Option<PaddingErrors> {
        let [sure, doubtful] = self.0.map(|tally| tally.figures);
        let spans =
            [1, 0].into_iter().flat_map(|rose| self.0.map(|tally| tally.first_hop[rose].winner()));
        Some(PaddingErrors { first_hop: spans.flatten().next()?, ..sum(sure, doubtful) })
    }
}

fn sum(one: PaddingErrors, other: PaddingErrors) -> PaddingErrors {
    PaddingErrors {
        packets: one.packets + other.packets,
        errored_packets: one.errored_packets + other.errored_packets,
        bits: one.bits + other.bits,
        bit_errors: one.bit_errors + other.bit_errors,
        ..one
    }
}

/// Keeps rare damage in mind over several rounds of an endless test.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Memory {
    count: u64,
    quiet_rounds: u32,
}

impl Memory {
    const ROUNDS: u32 = 6;

    /// Ends a round, and returns whether a `count` of errors is 0, or has not moved for long.
    pub fn lapses(&mut self, count: u64) -> bool {
        let has_moved = std::mem::replace(&mut self.count, count) != count;
        self.quiet_rounds = if has_moved { 0 } else { self.quiet_rounds.saturating_add(1) };
        count == 0 || self.quiet_rounds >= Self::ROUNDS
    }
}

/// Drops the doubtful rises of the hops that have under a quarter of a direction's. Damage to a
/// count can move a rise to the next hop, but only in a small share of the probes.
pub(crate) fn settle(hops: Vec<&mut Rises>) {
    let doubtful = |rises: &Rises| rises.0[Certainty::Doubtful as usize].figures.errored_packets;
    let all: u64 = hops.iter().map(|rises| doubtful(rises)).sum();
    for rises in hops.into_iter().filter(|rises| 4 * doubtful(rises) < all) {
        let Tally { figures, first_hop } = &mut rises.0[Certainty::Doubtful as usize];
        (figures.errored_packets, figures.bit_errors, first_hop[1]) = (0, 0, Vote::default());
    }
}

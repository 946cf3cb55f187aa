//! Takes one reply apart into what each hop wrote.

use bertrace_wire::ioam::{NodeData, Search, Trace};
use bertrace_wire::lists::{Direction, Entries, INITIAL_TTL, Lists};
use bertrace_wire::{Timestamp, reflected};

use super::ledger::Sent;
use super::reply::Received;
use super::{MAX_HOPS, SenderSettings};
use crate::report::Refusal;

/// How many nanoseconds a node's clock may be corrected by while it holds a packet.
const CLOCK_SLACK: i64 = 100_000;

/// The hops of both directions, as one reply shows them.
#[derive(Debug)]
pub(super) struct HopData {
    /// By direction: the end that sent, then each hop.
    pub entries: [Vec<Entries>; 2],
    /// By direction: the Hop-by-Hop header, and the TTL that its packet started with.
    headers: [(Vec<u8>, u8); 2],
    /// Whether the TTL that the reflector reports cannot be the one that it received.
    pub ttl_is_unknown: bool,
    /// Whether the reflector returned the lists without knowing them.
    pub reflector_is_foreign: bool,
}

impl HopData {
    /// `replies_with_loss` counts the replies that have carried the Loss TLV, this one included.
    pub fn new(
        reply: &Received,
        probe: &Sent,
        replies_with_loss: u64,
        settings: &SenderSettings,
    ) -> Self {
        let datagram = reply.datagram;
        // A reflector that does not start at 255 starts at one of the other usual values.
        let start_ttl =
            [64, 128].into_iter().find(|&start| start >= datagram.ttl).unwrap_or(INITIAL_TTL);
        let reverse_hops = (usize::from(start_ttl - datagram.ttl) + 1).min(MAX_HOPS);
        let forward_hops = Some(usize::from(INITIAL_TTL - reply.base.sender_ttl) + 1)
            .filter(|&hops| hops <= MAX_HOPS);
        let hops = [forward_hops.unwrap_or(reverse_hops), reverse_hops];

        let [mut forward, mut reverse] = Direction::BOTH.map(|direction| {
            // An authenticated test has no lists.
            let lists = settings
                .authentication
                .is_none()
                .then(|| Lists::find(reply.usable, &settings.code_points, direction));
            let lists = lists.and_then(Result::ok).unwrap_or_default();
            (0..=hops[direction as usize])
                .map(|hop| lists.read(reply.usable, hop))
                .collect::<Vec<_>>()
        });
        // Two flipped bits can cancel in a checksum, so what cannot be true is left out.
        let round_trip = Timestamp::from_unix_nanos(datagram.received).nanos_since(probe.left);
        let is_possible = |[arrived, left]: &[Timestamp; 2]| {
            (-CLOCK_SLACK..=round_trip.saturating_add(CLOCK_SLACK))
                .contains(&left.nanos_since(*arrived))
        };
        for entries in forward.iter_mut().chain(&mut reverse) {
            entries.times = entries.times.filter(is_possible);
            entries.counts = entries
                .counts
                .filter(|counts| counts.iter().all(|&count| Some(count) <= probe.loss_count));
        }
        let end = |time, count: Option<u64>| Entries {
            times: Some([time; 2]),
            counts: count.map(|c| [c; 2]),
            ..Entries::default()
        };
        forward[0] = end(probe.left, probe.loss_count);
        let reflector = &mut forward[hops[0]];
        reflector.times = reply.times.filter(is_possible);
        reverse[0] = *reflector;
        reverse[hops[1]] = end(
            Timestamp::from_unix_nanos(datagram.received),
            probe.loss_count.map(|_| replies_with_loss),
        );

        let header = reply.value(settings.code_points.reflected_header).zip(settings.shape());
        let header = header.map_or_else(Vec::new, |(value, shape)| reflected::header(value, shape));
        Self {
            entries: [forward, reverse],
            headers: [(header, INITIAL_TTL), (datagram.hop_by_hop.to_vec(), start_ttl)],
            ttl_is_unknown: forward_hops.is_none(),
            reflector_is_foreign: settings
                .code_points
                .lists
                .iter()
                .any(|&kind| reply.refusal(kind) == Some(Refusal::Unrecognised)),
        }
    }

    /// The number of hops out and back.
    pub fn hops(&self) -> [usize; 2] {
        self.entries.each_ref().map(|entries| entries.len() - 1)
    }

    pub fn has_trace(&self) -> bool {
        self.headers.iter().any(|(header, _)| !header.is_empty())
    }

    /// Whether the reply left with a TTL from which no router can derive its place in a list.
    pub fn reply_ttl_is_low(&self) -> bool {
        self.headers[1].1 != INITIAL_TTL
    }

    /// Each hop's entry in the trace of one direction, in the order of `entries`, and whether that
    /// trace overflowed.
    pub fn trace(
        &self,
        direction: Direction,
        settings: &SenderSettings,
    ) -> (Vec<Option<NodeData<'_>>>, bool) {
        let (header, start_ttl) = &self.headers[direction as usize];
        let mut by_hop = vec![None; self.entries[direction as usize].len()];
        let Ok(Search::Found(trace)) = Trace::find(header, Some(settings.namespace)) else {
            return (by_hop, false);
        };
        let ber = |entry: &NodeData| entry.unassigned_word(settings.code_points.ber_bit);
        for entry in trace.entries(header).map_while(Result::ok) {
            let hop = entry.hop_limit.and_then(|limit| start_ttl.checked_sub(limit));
            // Where the kernel and bertrace have both written, the entry with the BER counts.
            if let Some(slot) = hop.and_then(|hop| by_hop.get_mut(usize::from(hop)))
                && slot.as_ref().and_then(ber).is_none()
            {
                *slot = Some(entry);
            }
        }
        (by_hop, trace.overflowed())
    }
}

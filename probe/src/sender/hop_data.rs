//! Takes one reply apart into what each hop wrote.

use bertrace_wire::ioam::{NodeData, Search, Trace};
use bertrace_wire::lists::{Direction, Entries, INITIAL_TTL, Lists};
use bertrace_wire::stamp::{Mode, Reply};
use bertrace_wire::tlv::{self, flag};
use bertrace_wire::{Timestamp, reflected};

use super::ledger::Sent;
use super::{MAX_HOPS, SenderSettings};
use crate::Datagram;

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
        datagram: &Datagram,
        reply: &Reply,
        probe: &Sent,
        replies_with_loss: u64,
        settings: &SenderSettings,
    ) -> Self {
        // A reflector that does not start at 255 starts at one of the other usual values.
        let start_ttl =
            [64, 128].into_iter().find(|&start| start >= datagram.ttl).unwrap_or(INITIAL_TTL);
        let reverse_hops = (usize::from(start_ttl - datagram.ttl) + 1).min(MAX_HOPS);
        let forward_hops =
            Some(usize::from(INITIAL_TTL - reply.sender_ttl) + 1).filter(|&hops| hops <= MAX_HOPS);
        let hops = [forward_hops.unwrap_or(reverse_hops), reverse_hops];

        let [mut forward, mut reverse] = Direction::BOTH.map(|direction| {
            let lists = Lists::find(datagram.payload, settings.code_points.lists, direction)
                .unwrap_or_default();
            (0..=hops[direction as usize])
                .map(|hop| lists.read(datagram.payload, hop))
                .collect::<Vec<_>>()
        });
        let end = |time, count: Option<u64>| Entries {
            times: Some([time; 2]),
            counts: count.map(|c| [c; 2]),
            ..Entries::default()
        };
        forward[0] = end(probe.timestamp, probe.loss_count);
        let reflector = &mut forward[hops[0]];
        reflector.times =
            (!reply.origin.estimate.is_ptp()).then_some([reply.received, reply.origin.sent]);
        reverse[0] = *reflector;
        reverse[hops[1]] = end(
            Timestamp::from_unix_nanos(datagram.received),
            probe.loss_count.map(|_| replies_with_loss),
        );

        let mut data = Self {
            entries: [forward, reverse],
            headers: [(Vec::new(), INITIAL_TTL), (datagram.hop_by_hop.to_vec(), start_ttl)],
            ttl_is_unknown: forward_hops.is_none(),
            reflector_is_foreign: false,
        };
        data.read_flags_and_header(datagram.payload, settings);
        data
    }

    fn read_flags_and_header(&mut self, payload: &[u8], settings: &SenderSettings) {
        let tlvs = tlv::iter(payload, Mode::Unauthenticated.base_len()).map_while(Result::ok);
        for tlv in tlvs.take_while(|tlv| tlv.flags & flag::MALFORMED == 0) {
            if settings.code_points.list_of(tlv.kind).is_some() {
                self.reflector_is_foreign |= tlv.flags & flag::UNRECOGNISED != 0;
            } else if tlv.kind == settings.code_points.reflected_header
                && tlv.flags == 0
                && let Some(shape) = settings.shape()
            {
                self.headers[0].0 = reflected::header(&payload[tlv.value], shape);
            }
        }
    }

    /// The number of hops out and back.
    pub fn hops(&self) -> [usize; 2] {
        self.entries.each_ref().map(|entries| entries.len() - 1)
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

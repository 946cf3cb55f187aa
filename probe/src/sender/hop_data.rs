//! Takes one reply apart into what each hop wrote.

use bertrace_wire::lists::{Direction, INITIAL_TTL, Lists};
use bertrace_wire::{Timestamp, reflected};

use super::ledger::Sent;
use super::reply::Received;
use super::{MAX_HOPS, SenderSettings};
use crate::hops::{Seen, add_trace, start_ttl};
use crate::report::Refusal;

/// How many nanoseconds a node's clock may be corrected by while it holds a packet.
const CLOCK_SLACK: i64 = 100_000;

/// The hops of both directions, as one reply shows them.
#[derive(Debug, Clone)]
pub(super) struct HopData {
    /// By direction: the end that sent, then each hop.
    pub nodes: [Vec<Seen>; 2],
    /// Whether the TTL that the reflector reports cannot be the one that it received.
    pub ttl_is_unknown: bool,
    /// Whether the reply left with a TTL from which no router can derive its place in a list.
    pub reply_ttl_is_low: bool,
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
        let start_ttl = start_ttl(datagram.ttl);
        let reverse_hops = (usize::from(start_ttl - datagram.ttl) + 1).min(MAX_HOPS);
        let forward_hops = Some(usize::from(INITIAL_TTL - reply.base.sender_ttl) + 1)
            .filter(|&hops| hops <= MAX_HOPS);
        let hops = [forward_hops.unwrap_or(reverse_hops), reverse_hops];

        // Two flipped bits can cancel in a checksum, so what cannot be true is left out.
        let arrived = Timestamp::from_unix_nanos(datagram.received);
        let inside = -CLOCK_SLACK..=arrived.nanos_since(probe.left).saturating_add(CLOCK_SLACK);
        let is_possible = |[came, left]: &[Timestamp; 2]| inside.contains(&left.nanos_since(*came));
        let [mut forward, mut reverse] = Direction::BOTH.map(|direction| {
            // An authenticated test has no lists.
            let lists = settings
                .authentication
                .is_none()
                .then(|| Lists::find(reply.usable, &settings.code_points, direction));
            let lists = lists.and_then(Result::ok).unwrap_or_default();
            let read = |hop| {
                let mut seen = Seen::listed(&lists, reply.usable, hop);
                let entries = &mut seen.entries;
                entries.times = entries.times.filter(is_possible);
                entries.counts = entries
                    .counts
                    .filter(|counts| counts.iter().all(|&count| Some(count) <= probe.loss_count));
                seen
            };
            (0..=hops[direction as usize]).map(read).collect::<Vec<_>>()
        });
        let set_end = |end: &mut Seen, time, count: Option<u64>| {
            *end = Seen::default();
            (end.entries.times, end.entries.counts) =
                (Some([time; 2]), count.map(|count| [count; 2]));
        };
        set_end(&mut forward[0], probe.left, probe.loss_count);
        forward[hops[0]].entries.times = reply.times.filter(is_possible);
        reverse[0] = forward[hops[0]];
        set_end(&mut reverse[hops[1]], arrived, probe.loss_count.map(|_| replies_with_loss));

        let (namespace, ber_bit) = (Some(settings.namespace), settings.code_points.ber_bit);
        if let Some((value, shape)) =
            reply.value(settings.code_points.reflected_header).zip(settings.shape())
        {
            add_trace(
                &mut forward,
                &reflected::header(value, shape, &probe.marks),
                INITIAL_TTL,
                namespace,
                ber_bit,
            );
        }
        add_trace(&mut reverse[..hops[1]], datagram.hop_by_hop, start_ttl, namespace, ber_bit);
        let lists = settings.code_points.lists;
        Self {
            nodes: [forward, reverse],
            ttl_is_unknown: forward_hops.is_none(),
            reply_ttl_is_low: start_ttl != INITIAL_TTL && reverse_hops > 1,
            reflector_is_foreign: lists
                .iter()
                .any(|&kind| reply.refusal(kind) == Some(Refusal::Unrecognised)),
        }
    }

    /// The number of hops out and back.
    pub fn hops(&self) -> [usize; 2] {
        self.nodes.each_ref().map(|nodes| nodes.len() - 1)
    }
}

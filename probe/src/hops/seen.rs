//! What one packet shows of one node.

use bertrace_wire::ioam::{BerField, NodeData, Search, Trace};
use bertrace_wire::lists::{Entries, INITIAL_TTL, Identity, List, Lists};

/// One node, as one reply shows it.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Seen {
    pub entries: Entries,
    /// Whether the Identity list reaches this far, so that an empty entry says something too.
    pub is_listed: bool,
    /// Its entry in the IOAM trace.
    pub traced: Option<(Identity, Option<BerField>)>,
    /// Whether the trace had run out of room before it.
    pub is_past_trace: bool,
}

impl Seen {
    /// What the node at `hop` has written into the `lists` of a `payload`.
    pub fn listed(lists: &Lists, payload: &[u8], hop: usize) -> Self {
        Self {
            entries: lists.read(payload, hop),
            is_listed: lists.slot(List::Identity, hop).is_some(),
            ..Self::default()
        }
    }
}

/// The TTL with which a packet that has `ttl` started: 255, or one of the other usual values.
pub(crate) fn start_ttl(ttl: u8) -> u8 {
    [64, 128].into_iter().find(|&start| start >= ttl).unwrap_or(INITIAL_TTL)
}

/// What a node's IOAM fields say.
pub(crate) fn traced(entry: &NodeData, ber_bit: u8) -> (Identity, Option<BerField>) {
    let identity = Identity {
        node_id: entry.node_id,
        ingress_id: entry.ingress_id,
        egress_id: entry.egress_id,
    };
    (identity, entry.unassigned_word(ber_bit).and_then(BerField::decode))
}

/// Gives each node its entry from the trace in `header`, whose packet started with `start_ttl`.
pub(crate) fn add_trace(
    nodes: &mut [Seen],
    header: &[u8],
    start_ttl: u8,
    namespace: Option<u16>,
    ber_bit: u8,
) {
    let Ok(Search::Found(trace)) = Trace::find(header, namespace) else { return };
    for entry in trace.entries(header).map_while(Result::ok) {
        let hop =
            entry.hop_limit.and_then(|limit| start_ttl.checked_sub(limit)).filter(|&hop| hop > 0);
        // Where a node has written twice, the entry with the BER counts.
        if let Some(node) = hop.and_then(|hop| nodes.get_mut(usize::from(hop)))
            && node.traced.is_none_or(|(_, ber)| ber.is_none())
        {
            node.traced = Some(traced(&entry, ber_bit));
        }
    }
    if trace.overflowed() {
        nodes
            .iter_mut()
            .rev()
            .take_while(|node| node.traced.is_none())
            .for_each(|node| node.is_past_trace = true);
    }
}

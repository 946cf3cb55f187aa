//! What a node writes into a packet. This is the reference for both engines.
//!
//! A packet is seen twice. On arrival the node writes the ingress halves of its Delay and Loss
//! entries; on departure, when the egress interface is known, everything else.

use std::time::SystemTime;

use bertrace_wire::ioam::{NodeData, Search, Shape, Trace};
use bertrace_wire::lists::{Direction, List, Lists, hop_of};
use bertrace_wire::stamp::{self, Mode, Request};
use bertrace_wire::{CodePoints, Timestamp, checksum};
use etherparse::Ipv6Header;

use crate::flows::{Flows, Side};
use crate::packet::Ip;
use crate::{Flow, Outcome, Port, Tally};

const MAX_NODE_ID: u32 = 0x00FF_FFFE;

/// The time of day as [`Node`] takes it: nanoseconds since 1970.
pub fn unix_nanos() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |elapsed| elapsed.as_nanos() as u64)
}

/// Who a node is, and which packets it takes for probes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct NodeSettings {
    /// The ID in its trace entries, of 24 bits.
    pub node_id: Option<u32>,
    /// The IOAM namespace whose traces it fills.
    pub namespace: u16,
    /// The STAMP port.
    pub port: u16,
    /// The experimental code points.
    pub code_points: CodePoints,
}

impl Default for NodeSettings {
    fn default() -> Self {
        Self { node_id: None, namespace: 0, port: stamp::PORT, code_points: CodePoints::default() }
    }
}

impl NodeSettings {
    /// Checks the node ID and the code points.
    pub fn validate(&self) -> Result<(), bertrace_wire::Error> {
        if let Some(id) = self.node_id.filter(|&id| id > MAX_NODE_ID) {
            let (field, rule) = ("the node ID", "at most 16777214");
            return Err(bertrace_wire::Error::Invalid { field, value: id as usize, rule });
        }
        self.code_points.validate()
    }
}

/// One side's pass over a probe's TLVs.
#[derive(Debug, Clone, Copy)]
struct Pass<'a> {
    side: Side,
    hop: usize,
    now: u64,
    /// Ingress and egress; on arrival they are not needed yet.
    ports: Option<[&'a Port; 2]>,
}

/// A STAMP payload, and the checksum that covers it.
struct Payload<'a> {
    bytes: &'a mut [u8],
    checksum: u16,
    edited: bool,
}

impl Payload<'_> {
    fn put(&mut self, at: Option<usize>, new: &[u8]) {
        if let Some(at) = at {
            let old = &mut self.bytes[at..at + new.len()];
            self.checksum = checksum::replace(self.checksum, at, old, new);
            old.copy_from_slice(new);
            self.edited = true;
        }
    }
}

/// A node's settings, and its counts of the tests that pass it. Times are [`unix_nanos`].
#[derive(Debug)]
pub struct Node {
    settings: NodeSettings,
    flows: Flows,
    tally: Tally,
}

impl Node {
    /// A node that has seen no packet.
    pub fn new(settings: NodeSettings) -> Self {
        Self { settings, flows: Flows::new(), tally: Tally::default() }
    }

    /// Its settings.
    pub fn settings(&self) -> &NodeSettings {
        &self.settings
    }

    /// What [`Node::depart`] has done so far.
    pub fn tally(&self) -> Tally {
        self.tally
    }

    /// Edits an IP packet that has just been received. Returns whether it changed.
    pub fn arrive(&mut self, packet: &mut [u8], now: u64) -> bool {
        Ip::parse(packet)
            .filter(|ip| !ip.has_hop_by_hop || ip.holds_hop_by_hop(packet))
            .is_some_and(|ip| {
                let pass = Pass { side: Side::Ingress, hop: hop_of(ip.ttl), now, ports: None };
                self.edit_probe(packet, &ip, pass) == Some(Outcome::TlvsFilled)
            })
    }

    /// Edits an IP packet that is about to leave, with its TTL already lowered. Returns whether it
    /// may have changed. Whatever is malformed or has no room stays as it is.
    pub fn depart(
        &mut self,
        packet: &mut Vec<u8>,
        ingress: &Port,
        egress: &Port,
        now: u64,
    ) -> bool {
        let Some(ip) = Ip::parse(packet) else { return false };
        let outcomes = if ip.has_hop_by_hop && !ip.holds_hop_by_hop(packet) {
            [Some(Outcome::HeaderMalformed), None]
        } else {
            let pass = Pass {
                side: Side::Egress,
                hop: hop_of(ip.ttl) - 1,
                now,
                ports: Some([ingress, egress]),
            };
            // The TLVs come first, because an incremental trace moves them.
            [
                self.edit_probe(packet, &ip, pass),
                self.edit_trace(packet, &ip, [ingress, egress], now),
            ]
        };
        outcomes.iter().flatten().for_each(|&outcome| self.tally.count(outcome));
        let edits = [Outcome::TlvsFilled, Outcome::TraceFilled, Outcome::TraceOverflow];
        outcomes.iter().flatten().any(|outcome| edits.contains(outcome))
    }

    /// Writes a reflector's own entries into the `payload` of a request that arrived with `ttl`.
    /// `times` are when it arrived and when the reply leaves.
    pub fn end_tlvs(
        &mut self,
        payload: &mut [u8],
        flow: Flow,
        ttl: u8,
        ingress: &Port,
        times: [u64; 2],
    ) {
        let egress = Port::unmeasured(0, 0);
        let mut payload = Payload { bytes: payload, checksum: 0, edited: false };
        for (side, ports) in [(Side::Ingress, None), (Side::Egress, Some([ingress, &egress]))] {
            let pass = Pass { side, hop: hop_of(ttl), now: times[side as usize], ports };
            self.edit_tlvs(&mut payload, [flow.source, flow.destination], Direction::Forward, pass);
        }
    }

    /// Adds a reflector's own entry to the trace in a Hop-by-Hop `header` that arrived with `ttl`.
    /// Returns the shape in which the trace was sent, whatever its namespace.
    pub fn end_trace(
        &self,
        header: &mut Vec<u8>,
        ttl: u8,
        ingress: &Port,
        now: u64,
    ) -> Option<Shape> {
        if let Ok(Search::Found(trace)) = Trace::find(header, Some(self.settings.namespace)) {
            let shape = trace.shape();
            // Like Linux, a destination writes the Hop Limit that it would forward with.
            let entry =
                self.trace_entry(ttl.saturating_sub(1), [ingress, &Port::unmeasured(0, 0)], now);
            trace.add(header, 0, &entry, usize::MAX);
            return Some(shape);
        }
        match Trace::find(header, None) {
            Ok(Search::Found(trace)) => Some(trace.shape()),
            _ => None,
        }
    }

    fn edit_probe(&mut self, packet: &mut [u8], ip: &Ip, pass: Pass) -> Option<Outcome> {
        let probe = match ip.probe(packet, self.settings.port) {
            Ok(probe) => probe?,
            Err(outcome) => return Some(outcome),
        };
        let checksum_field = probe.checksum_at..probe.checksum_at + 2;
        let checksum =
            u16::from_be_bytes([packet[probe.checksum_at], packet[probe.checksum_at + 1]]);
        let mut payload = Payload { bytes: &mut packet[probe.payload], checksum, edited: false };
        let outcome =
            self.edit_tlvs(&mut payload, [probe.source, probe.destination], probe.direction, pass);
        let checksum = payload.checksum;
        packet[checksum_field].copy_from_slice(&checksum.to_be_bytes());
        outcome
    }

    fn edit_tlvs(
        &mut self,
        payload: &mut Payload,
        [source, destination]: [std::net::SocketAddr; 2],
        direction: Direction,
        pass: Pass,
    ) -> Option<Outcome> {
        let base = Request::parse(payload.bytes, Mode::Unauthenticated).ok()?;
        let lists = match Lists::find(payload.bytes, self.settings.code_points.lists, direction) {
            Ok(lists) if lists.is_empty() => return None,
            Ok(lists) if lists.is_sealed() => return Some(Outcome::TlvsSealed),
            Ok(lists) => lists,
            Err(_) => return Some(Outcome::TlvsMalformed),
        };
        let half = |list| lists.slot(list, pass.hop).map(|at| at + 8 * pass.side as usize);
        payload.put(half(List::Delay), &Timestamp::from_unix_nanos(pass.now).0.to_be_bytes());
        if lists.has(List::Loss) {
            let count = self.flows.count(Flow { source, destination, ssid: base.ssid }, pass.side);
            payload.put(half(List::Loss), &count.to_be_bytes());
        }
        if let Some([ingress, egress]) = pass.ports {
            let utilisation = [ingress.utilisation[0], egress.utilisation[1]].map(u32::to_be_bytes);
            payload.put(lists.slot(List::Bandwidth, pass.hop), utilisation.as_flattened());
            let errors = ingress.errors[base.origin.sequence as usize % 4];
            payload.put(lists.slot(List::Errors, pass.hop), &errors.to_be_bytes());
        }
        Some(if payload.edited { Outcome::TlvsFilled } else { Outcome::TlvsNoRoom })
    }

    fn edit_trace(
        &self,
        packet: &mut Vec<u8>,
        ip: &Ip,
        ports: [&Port; 2],
        now: u64,
    ) -> Option<Outcome> {
        let payload = ip.has_hop_by_hop.then(|| &packet[Ipv6Header::LEN..ip.len])?;
        let trace = match Trace::find(payload, Some(self.settings.namespace)) {
            Ok(Search::Found(trace)) => trace,
            Ok(Search::None) => return None,
            Ok(Search::Foreign) => return Some(Outcome::TraceForeign),
            Err(_) => return Some(Outcome::TraceMalformed),
        };
        let payload_len = payload.len();
        let max_growth =
            (ports[1].mtu as usize).saturating_sub(ip.len).min(usize::from(u16::MAX) - payload_len);
        let Some(growth) =
            trace.add(packet, Ipv6Header::LEN, &self.trace_entry(ip.ttl, ports, now), max_growth)
        else {
            return Some(Outcome::TraceOverflow);
        };
        packet[4..6].copy_from_slice(&((payload_len + growth) as u16).to_be_bytes());
        Some(Outcome::TraceFilled)
    }

    fn trace_entry(
        &self,
        hop_limit: u8,
        [ingress, egress]: [&Port; 2],
        now: u64,
    ) -> NodeData<'static> {
        let wide_id = |port: &Port| Some(port.index).filter(|&index| index != 0);
        let id = |port| wide_id(port).and_then(|index| u16::try_from(index).ok());
        let mut entry = NodeData::default();
        entry.hop_limit = Some(hop_limit);
        (entry.node_id, entry.wide_node_id) =
            (self.settings.node_id, self.settings.node_id.map(u64::from));
        (entry.ingress_id, entry.egress_id) = (id(ingress), id(egress));
        (entry.wide_ingress_id, entry.wide_egress_id) = (wide_id(ingress), wide_id(egress));
        // POSIX format, as Linux writes it.
        (entry.seconds, entry.fraction) =
            (Some((now / 1_000_000_000) as u32), Some((now % 1_000_000_000 / 1000) as u32));
        entry.set_unassigned_word(self.settings.code_points.ber_bit, ingress.ioam_ber);
        entry
    }
}

#[cfg(test)]
mod tests;

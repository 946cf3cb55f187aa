//! One direction of one route of a flow: its nodes, and the packets lost between them.
//!
//! A record can get lost too. So a node that has not reported a packet is taken to have missed it
//! only if no later node has reported it, and its exporter is known to have dropped nothing.

use std::collections::VecDeque;
use std::time::Duration;

use bertrace_wire::ipfix::Role;
use bertrace_wire::lists::Identity;

use super::{Passage, Point, Reliability, Witness};
use crate::hops::evidence::HopEvidence;
use crate::report::Loss;

/// A link drops everything once this many packets in a row are lost,
pub(super) const LOSSES_NEEDED: u64 = 5;
/// and its earlier loss would give such a run with no more than this chance.
const BY_CHANCE: f64 = 1e-4;
const SEQUENCES_KEPT: usize = 8;

/// The packets that were last seen at one place.
#[derive(Debug, Clone, Default)]
pub(super) struct Ended {
    pub packets: u64,
    /// The numbers of the latest.
    pub sequences: VecDeque<u32>,
}

impl Ended {
    pub fn add(&mut self, packets: u64, sequences: impl IntoIterator<Item = u32>) {
        self.packets = self.packets.saturating_add(packets);
        self.sequences.extend(sequences.into_iter().filter(|_| packets > 0));
        self.sequences.drain(..self.sequences.len().saturating_sub(SEQUENCES_KEPT));
    }
}

/// The loss from the nearest earlier node that exports.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Span {
    pub first_hop: usize,
    pub in_round: Loss,
    /// Up to the last packet that came through, and the packets lost since.
    earlier: Loss,
    pub run: u64,
}

impl Span {
    fn add(&mut self, first_hop: usize, sent: u64, arrived: u64) {
        if first_hop > self.first_hop {
            *self = Self { first_hop, ..Self::default() };
        } else if first_hop < self.first_hop {
            return;
        }
        self.in_round.absorb(Loss { sent, lost: sent - arrived });
        self.run = self.run.saturating_add(sent);
        if arrived > 0 {
            let run = std::mem::take(&mut self.run);
            self.earlier.absorb(Loss { sent: run, lost: run - arrived });
        }
    }

    pub fn drops_everything(&self) -> bool {
        let share = self.earlier.lost as f64 / self.earlier.sent.max(1) as f64;
        self.in_round.lost > 0
            && self.run >= LOSSES_NEEDED
            && share.powf(self.run as f64) < BY_CHANCE
    }
}

#[derive(Debug, Clone, Default)]
pub(super) struct Station {
    pub evidence: HopEvidence,
    identity: Option<Identity>,
    witness: Option<Witness>,
    /// The passages that have reached this far.
    pub passages: u64,
    pub span: Span,
    pub node_loss: Loss,
    /// Those that it did not send on, and those that it was the last to send on.
    pub ended: [Ended; 2],
    /// Those that it was the last to report, while the next node's records were not all coming.
    pub unconfirmed: Ended,
}

impl Station {
    pub fn absorb(&mut self, other: &Self) {
        self.evidence.absorb(&other.evidence);
        self.node_loss.absorb(other.node_loss);
        for (own, other) in self.ended.iter_mut().zip(&other.ended) {
            own.add(other.packets, other.sequences.iter().copied());
        }
        self.unconfirmed
            .add(other.unconfirmed.packets, other.unconfirmed.sequences.iter().copied());
        if other.span.first_hop == self.span.first_hop {
            self.span.in_round.absorb(other.span.in_round);
        }
    }
}

#[derive(Debug, Clone, Default)]
pub(super) struct Route {
    /// By hop, from the end that sends.
    pub stations: Vec<Station>,
    pub reaches_end: bool,
    /// In this round, and when the first and the last were heard of.
    pub passages: u64,
    pub seen: [Duration; 2],
    /// The packets that have left the last known node, and when the first did.
    pub beyond: Option<(u64, Duration)>,
    /// The latest packets in a row that were unconfirmed.
    pub unconfirmed: u64,
}

fn identity(point: &Point) -> Option<Identity> {
    point.seen.entries.identity.or(point.seen.traced.map(|(identity, _)| identity))
}

/// A node that dropped a packet does not know its way out, and the kernel may know no ID at all.
fn may_be_same(one: Identity, other: Identity) -> bool {
    let ids = |identity: Identity| {
        [identity.node_id, identity.ingress_id.map(u32::from), identity.egress_id.map(u32::from)]
    };
    ids(one)
        .into_iter()
        .zip(ids(other))
        .all(|(one, other)| one.zip(other).is_none_or(|(one, other)| one == other))
}

impl Route {
    pub fn len(&self) -> usize {
        self.stations.len()
    }

    pub fn fits(&self, points: &[Point]) -> bool {
        let has_ended = points.last().is_some_and(|point| point.role == Some(Role::Destination));
        let is_alike = |(station, point): (&Station, _)| {
            station.identity.zip(identity(point)).is_none_or(|(own, other)| may_be_same(own, other))
        };
        (!self.reaches_end || points.len() <= self.len())
            && (!has_ended || points.len() >= self.len())
            && self.stations.iter().zip(points).all(is_alike)
    }

    /// Whether another flow's route has the same nodes, and the same links that drop everything.
    pub fn is_same(&self, other: &Self) -> bool {
        let brief = |station: &Station| (station.identity, station.span.drops_everything());
        self.reaches_end == other.reaches_end
            && self.stations.iter().map(brief).eq(other.stations.iter().map(brief))
    }

    pub fn add(&mut self, passage: &Passage, is_reliable: Reliability) {
        let (points, known) = (&passage.points, self.len());
        self.seen = [if self.passages == 0 { passage.time } else { self.seen[0] }, passage.time];
        self.passages += 1;
        self.reaches_end |=
            points.last().is_some_and(|point| point.role == Some(Role::Destination));
        self.stations.resize_with(known.max(points.len()), Station::default);
        let nodes: Vec<_> = points.iter().map(|point| point.seen).collect();
        for (hop, (station, point)) in self.stations.iter_mut().zip(points).enumerate() {
            station.passages += 1;
            // One packet is all that a capture may have.
            (0..=usize::from(station.identity.is_none()))
                .for_each(|_| station.evidence.who.add(&point.seen));
            station.identity = station
                .identity
                .filter(|own| own.egress_id.is_some())
                .or(identity(point))
                .or(station.identity);
            station.witness = point.counts.map(|(_, witness)| witness).or(station.witness);
            station.evidence.add(&nodes[..=hop], false);
            point.words.inspect(|&words| station.evidence.add_exported(words));
        }
        if known > 0 && known < points.len() {
            self.place_earlier_losses(known, is_reliable);
        }
        self.count(passage, is_reliable);
        // Nothing lies beyond a destination, whatever it says that it has sent on.
        if self.reaches_end {
            self.beyond = None;
        }
    }

    /// The first node from `hop` on that exports.
    fn next_witness(&self, hop: usize) -> Option<(usize, Witness)> {
        (hop..self.len()).find_map(|hop| Some((hop, self.stations[hop].witness?)))
    }

    /// The route has grown beyond its `known` nodes. The packets that left those before were lost,
    /// if the next node would have reported them.
    fn place_earlier_losses(&mut self, known: usize, is_reliable: Reliability) {
        match self.beyond.take().zip(self.next_witness(known)) {
            Some(((packets, since), (hop, witness))) if is_reliable(&witness, since) => {
                self.stations[hop].span.add(known, packets, 0)
            }
            _ => self.stations[known - 1].ended[1] = Ended::default(),
        }
    }

    fn count(&mut self, passage: &Passage, is_reliable: Reliability) {
        let mut next: Option<(usize, u64)> = None;
        let run = std::mem::take(&mut self.unconfirmed);
        for (hop, point) in passage.points.iter().enumerate().rev() {
            let Some(([came, went], _)) = point.counts else { continue };
            // What a later node has counted must have passed here.
            let went = went.max(next.map_or(0, |(_, arrived)| arrived));
            let came = came.max(went);
            if point.role == Some(Role::Transit) {
                self.stations[hop].node_loss.absorb(Loss { sent: came, lost: came - went });
                self.stations[hop].ended[0].add(came - went, passage.sequence);
            }
            let arrival = match (next.replace((hop, came)), self.next_witness(hop + 1)) {
                _ if went == 0 => continue,
                (Some(arrival), _) => arrival,
                (None, Some((next, witness))) if is_reliable(&witness, passage.time) => (next, 0),
                (None, Some(_)) => {
                    self.unconfirmed = run.saturating_add(went);
                    self.stations[hop].unconfirmed.add(went, passage.sequence);
                    continue;
                }
                (None, None) => {
                    let (packets, _) = self.beyond.get_or_insert((0, passage.time));
                    *packets = packets.saturating_add(went);
                    self.stations[hop].ended[1].add(went, passage.sequence);
                    continue;
                }
            };
            self.stations[arrival.0].span.add(hop + 1, went, arrival.1);
            self.stations[hop].ended[1].add(went - arrival.1, passage.sequence);
        }
    }

    pub fn start_round(&mut self) {
        self.passages = 0;
        for station in &mut self.stations {
            station.evidence.start_round();
            (station.span.in_round, station.node_loss, station.ended, station.unconfirmed) =
                Default::default();
        }
    }
}

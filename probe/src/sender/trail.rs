//! Divides one flow's replies among the routes that it took, one after the other.
//!
//! Neither a TTL nor a trace is protected, so a new route needs two replies in a row. On a long
//! path not every probe has room to say who the nodes are. The replies in between are held back
//! until the next that does has shown the same route, so that no reading is put on the wrong link.

use std::collections::{BTreeSet, VecDeque};
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use super::corruption::{self, Certainty};
use super::evidence::HopEvidence;
use super::hop_data::HopData;
use super::note::Note;
use super::residual::Sample;

/// How many earlier routes are kept. The shortest-lived without a sign of a fault makes room.
const MAX_PAST: usize = 16;
/// Where probes are being damaged, the same wrong bit can come twice in a row.
const REPLIES_UNDER_DAMAGE: u64 = 3;
/// How many replies are held back. Where none identifies the route, the oldest are let through.
const MAX_HELD: usize = 32;

/// What one reply says of the hops.
#[derive(Debug, Clone)]
pub(super) struct Observation {
    pub data: HopData,
    /// The padding at the end of each direction that is to be judged.
    pub at_ends: [Option<Sample>; 2],
    pub certainty: Certainty,
    /// Whether its readings, times and counts are to be used.
    pub has_readings: bool,
    /// Whether it shows as much of who the nodes are as any reply does.
    pub identifies: bool,
    /// Whether its probe was sized for the path.
    pub is_sized: bool,
}

/// What a reply has brought that makes the routers' addresses worth asking for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Change {
    None,
    /// The flow is on a new route.
    Route,
    /// A further hop shows a sign of a fault.
    Alarm,
}

/// The time in which a flow kept to one route.
#[derive(Debug, Clone)]
pub(super) struct Trail {
    pub hops: [Vec<HopEvidence>; 2],
    /// The sender's end, and the interface that the replies came by.
    pub home: (SocketAddr, u32),
    pub replies: u64,
    /// When the first and the last came.
    pub seen: [Duration; 2],
    pub notes: BTreeSet<Note>,
    held: VecDeque<Observation>,
    is_identified: bool,
    /// Whether some reply was damaged, or could have been.
    has_doubts: bool,
    /// Whether the nodes have counted every probe of the flow.
    from_start: bool,
    /// The traces that overflowed, less those that did not.
    overflows: i64,
}

impl Trail {
    fn new(hops: [usize; 2], home: (SocketAddr, u32), now: Duration, from_start: bool) -> Self {
        let hops = hops.map(|hops| vec![HopEvidence::default(); hops]);
        let (notes, held) = Default::default();
        Self {
            hops,
            home,
            replies: 0,
            seen: [now; 2],
            notes,
            held,
            is_identified: false,
            has_doubts: false,
            from_start,
            overflows: 0,
        }
    }

    fn lengths(&self) -> [usize; 2] {
        self.hops.each_ref().map(Vec::len)
    }

    fn fits(&self, observation: &Observation) -> bool {
        let nodes = observation.data.nodes.iter().flat_map(|nodes| &nodes[1..]);
        let mut pairs = self.hops.iter().flatten().zip(nodes);
        self.lengths() == observation.data.hops()
            && (observation.certainty == Certainty::Doubtful
                || !pairs.any(|(hop, seen)| hop.who.contradicts(seen)))
    }

    fn add(&mut self, observation: Observation, now: Duration) {
        (self.replies, self.seen[1]) = (self.replies + 1, now);
        if observation.certainty == Certainty::Sure {
            let nodes = observation.data.nodes.iter().flat_map(|nodes| &nodes[1..]);
            self.hops.iter_mut().flatten().zip(nodes).for_each(|(hop, seen)| hop.who.add(seen));
        }
        let kept = if observation.identifies { 0 } else { MAX_HELD };
        self.has_doubts |= observation.certainty == Certainty::Doubtful;
        self.is_identified |= observation.identifies;
        self.held.push_back(observation);
        while self.held.len() > kept {
            self.held.pop_front().inspect(|oldest| self.take(oldest));
        }
    }

    fn take(&mut self, observation: &Observation) {
        let data = &observation.data;
        for ((hops, nodes), at_end) in
            self.hops.iter_mut().zip(&data.nodes).zip(observation.at_ends)
        {
            let rises =
                at_end.and_then(|sample| corruption::rises(nodes, sample.wrong, sample.bits));
            for (hop, rise) in rises.into_iter().flatten() {
                hops[hop - 1].rises.add(rise, observation.certainty);
                hops[hop - 1].has_written |= nodes[hop].entries.errors.is_some();
            }
            for (hop, evidence) in (1..).zip(hops).filter(|_| observation.has_readings) {
                evidence.add(&nodes[..=hop], self.from_start);
            }
        }
        if !observation.has_readings {
            return;
        }
        let mut nodes = data.nodes.iter().flatten();
        if observation.is_sized && nodes.clone().any(|node| node.traced.is_some()) {
            self.overflows += if nodes.any(|node| node.is_past_trace) { 1 } else { -1 };
        }
        let notes = [
            (Note::ForeignReflector, data.reflector_is_foreign),
            (Note::UnknownTtl, data.ttl_is_unknown),
            (Note::LowReplyTtl, data.reply_ttl_is_low),
        ];
        self.notes.extend(notes.into_iter().filter_map(|(note, applies)| applies.then_some(note)));
    }

    fn suspicious_hops(&self) -> usize {
        self.hops.iter().flatten().filter(|hop| hop.is_suspicious()).count()
    }

    /// The trail as it stands, for a report. Readings that are still held back are left out,
    /// unless no reply has identified the route.
    fn closed(&self) -> Self {
        let mut trail = self.clone();
        for held in std::mem::take(&mut trail.held) {
            if !trail.is_identified || !held.has_readings {
                trail.take(&held);
            }
        }
        trail.notes.extend((trail.overflows > 0).then_some(Note::TraceOverflowed));
        for hops in &mut trail.hops {
            hops.iter_mut()
                .filter(|_| self.has_doubts)
                .for_each(|hop| hop.who.drop_single_witness());
            corruption::settle(hops.iter_mut().map(|hop| &mut hop.rises).collect());
        }
        trail
    }
}

#[derive(Debug, Default)]
pub(super) struct Trails {
    past: Vec<Trail>,
    current: Option<Trail>,
    /// A route that one reply has shown.
    candidate: Option<Trail>,
    /// The replies that fitted no route which was confirmed.
    strays: u64,
}

impl Trails {
    /// Whether no reply has come in this round.
    pub fn is_empty(&self) -> bool {
        self.past.is_empty()
            && self.current.iter().chain(&self.candidate).all(|trail| trail.replies == 0)
    }

    pub fn add(
        &mut self,
        observation: Observation,
        home: (SocketAddr, u32),
        now: Duration,
    ) -> Change {
        if let Some(current) = self.current.as_mut().filter(|trail| trail.fits(&observation)) {
            let is_back =
                |other: &mut Trail| observation.identifies || other.lengths() != current.lengths();
            self.strays += self.candidate.take_if(is_back).map_or(0, |trail| trail.replies);
            let before = current.suspicious_hops();
            current.add(observation, now);
            return if current.suspicious_hops() > before { Change::Alarm } else { Change::None };
        }
        let Some(mut candidate) = self.candidate.take_if(|trail| trail.fits(&observation)) else {
            let mut trail = Trail::new(observation.data.hops(), home, now, self.current.is_none());
            trail.add(observation, now);
            self.strays += self.candidate.replace(trail).map_or(0, |trail| trail.replies);
            return Change::None;
        };
        candidate.add(observation, now);
        if candidate.replies < REPLIES_UNDER_DAMAGE
            && self.current.as_ref().is_some_and(|current| current.has_doubts)
        {
            self.candidate = Some(candidate);
            return Change::None;
        }
        self.switch_to(candidate);
        Change::Route
    }

    fn switch_to(&mut self, trail: Trail) {
        let Some(mut old) = self.current.replace(trail) else { return };
        if old.is_identified {
            old.held.clear();
        }
        if self.past.len() == MAX_PAST {
            let dullest = (0..MAX_PAST)
                .min_by_key(|&at| (self.past[at].suspicious_hops(), self.past[at].replies));
            self.past.remove(dullest.unwrap_or(0));
        }
        self.past.push(old);
    }

    /// Takes a router's address. If it had another, the route has changed where the nodes' entries
    /// do not show it: a new trail begins, and the number of its routers is returned. `is_check`
    /// says that the question followed an alarm, which may then belong to either route.
    pub fn set_address(&mut self, hop: usize, address: IpAddr, is_check: bool) -> Option<usize> {
        let current = self.current.as_mut()?;
        let known = &mut current.hops[0].get_mut(hop - 1)?.who.address;
        if *known.get_or_insert(address) == address {
            return None;
        }
        if is_check {
            current.hops[0].iter_mut().for_each(|hop| hop.who.address = None);
        }
        let (lengths, trail) = (
            current.lengths(),
            Trail::new(current.lengths(), current.home, current.seen[1], false),
        );
        self.switch_to(trail);
        Some(lengths[0] - 1)
    }

    pub fn start_round(&mut self) {
        (self.past, self.strays) = Default::default();
        self.candidate.take_if(|_| self.current.is_none());
        if let Some(current) = &mut self.current {
            (current.replies, current.seen[0]) = (0, current.seen[1]);
            current.hops.iter_mut().flatten().for_each(HopEvidence::start_round);
        }
    }

    /// Each route that had replies, the oldest first.
    pub fn closed(&self) -> impl Iterator<Item = Trail> {
        let latest = self.current.as_ref().or(self.candidate.as_ref());
        self.past.iter().chain(latest).filter(|trail| trail.replies > 0).map(Trail::closed)
    }

    /// Whether so many replies came by other routes that the flow cannot be keeping to one.
    pub fn is_spread(&self) -> bool {
        let placed: u64 = self.past.iter().chain(&self.current).map(|trail| trail.replies).sum();
        self.strays >= 4 && 3 * self.strays >= placed
    }
}

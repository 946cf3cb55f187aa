//! Reports of tests that others run, from what is seen of their packets: exports, or a capture.

mod capture;
mod route;
mod summary;

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use bertrace_wire::ipfix::Role;
pub use capture::Capture;
use route::Route;

use crate::Report;
use crate::hops::Seen;
use crate::report::{Direction, Method};

/// Further room that only the flows which are known can use.
const RESERVE: usize = 2048;
const MAX_FLOWS_PER_TEST: usize = 256;
/// For one direction of a flow. The one that has had the fewest packets makes room.
const MAX_ROUTES: usize = 4;
/// A flow is forgotten after this many rounds without a packet.
const IDLE_ROUNDS: u32 = 6;

/// An exporter's address and observation domain.
pub(crate) type Witness = (SocketAddr, u32);
/// Says whether a witness has exported all that it saw at a time.
pub(crate) type Reliability<'a> = &'a dyn Fn(&Witness, Duration) -> bool;

/// What one node says of a passage.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Point {
    pub seen: Seen,
    /// Its four Interface Errors words, if it has exported them.
    pub words: Option<[u32; 4]>,
    /// The packets that came and went, and who says so.
    pub counts: Option<([u64; 2], Witness)>,
    pub role: Option<Role>,
}

/// One direction of one flow.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Way {
    pub method: Method,
    /// The sender and the target, whichever way the packets go. The ports are 0 unless it is STAMP.
    pub ends: [SocketAddr; 2],
    pub flow_id: u32,
    pub direction: Direction,
}

impl Way {
    /// For packets between these `ends`, of which those from `stamp_port` are replies.
    pub fn new(
        method: Method,
        [source, destination]: [SocketAddr; 2],
        flow_id: u32,
        stamp_port: u16,
    ) -> Self {
        let is_reply = source.port() == stamp_port && destination.port() != stamp_port;
        let (ends, direction) = if is_reply {
            ([destination, source], Direction::Reverse)
        } else {
            ([source, destination], Direction::Forward)
        };
        let is_stamp = ends[1].port() == stamp_port;
        // A flow of other traffic can have many ports.
        let ends = if is_stamp { ends } else { ends.map(|end| SocketAddr::new(end.ip(), 0)) };
        Self { method, ends, flow_id, direction }
    }

    fn keys(&self) -> (TestKey, (u32, u16)) {
        ((self.ends[0].ip(), self.ends[1], self.method), (self.flow_id, self.ends[0].port()))
    }
}

/// A packet or a batch on its way.
#[derive(Debug, Clone)]
pub(crate) struct Passage {
    pub way: Way,
    pub sequence: Option<u32>,
    /// When it was first heard of.
    pub time: Duration,
    /// By hop, from the end that sent it.
    pub points: Vec<Point>,
}

/// The target's port is 0 for traffic that is not STAMP.
type TestKey = (IpAddr, SocketAddr, Method);

#[derive(Debug, Default)]
struct Flow {
    /// By direction, the latest last.
    routes: [Vec<Route>; 2],
    /// The packets that set out, and those that came back.
    packets: [u64; 2],
    /// Whether the sender itself exports, and its packets since any reply was seen.
    has_source: bool,
    unanswered: u64,
    idle_rounds: u32,
}

impl Flow {
    fn stations(&self) -> usize {
        self.routes.iter().flatten().map(Route::len).sum()
    }
}

#[derive(Debug)]
pub(crate) struct Survey {
    /// How many nodes are remembered, on all routes together. A new flow is then refused.
    capacity: usize,
    tests: BTreeMap<TestKey, BTreeMap<(u32, u16), Flow>>,
    stations: usize,
    /// The passages that found no room, or could not be used.
    pub left_out: u64,
}

impl Survey {
    pub fn new(capacity: usize) -> Self {
        Self { capacity, tests: BTreeMap::new(), stations: 0, left_out: 0 }
    }

    pub fn knows(&self, way: &Way) -> bool {
        let (test, flow) = way.keys();
        self.tests.get(&test).is_some_and(|flows| flows.contains_key(&flow))
    }

    /// `packets` of it count as sent, or as received if it is on the way back.
    pub fn add(&mut self, passage: &Passage, packets: u64, is_reliable: Reliability) {
        let (test, flow) = passage.way.keys();
        let is_full = self.stations >= self.capacity
            || self.tests.get(&test).is_some_and(|flows| flows.len() >= MAX_FLOWS_PER_TEST);
        if passage.points.is_empty() || (is_full && !self.knows(&passage.way)) {
            self.left_out += 1;
            return;
        }
        let flow = self.tests.entry(test).or_default().entry(flow).or_default();
        let (before, direction) = (flow.stations(), passage.way.direction);
        let routes = &mut flow.routes[direction as usize];
        let known = routes.iter().rposition(|route| route.fits(&passage.points));
        if self.stations >= self.capacity + RESERVE
            && known.is_none_or(|at| routes[at].len() < passage.points.len())
        {
            self.left_out += 1;
            return;
        }
        let mut route = known.map_or_else(Route::default, |at| routes.remove(at));
        route.add(passage, is_reliable);
        if routes.len() == MAX_ROUTES {
            routes.remove((0..MAX_ROUTES).min_by_key(|&at| routes[at].passages).unwrap_or(0));
        }
        routes.push(route);
        let total = &mut flow.packets[direction as usize];
        *total = total.saturating_add(packets);
        flow.idle_rounds = 0;
        flow.has_source |= direction == Direction::Forward
            && passage.points.first().is_some_and(|point| point.counts.is_some());
        flow.unanswered = if direction == Direction::Forward {
            flow.unanswered.saturating_add(packets)
        } else {
            0
        };
        self.stations = self.stations + flow.stations() - before;
    }

    /// A report for each test that has had packets in this round.
    pub fn reports(&self) -> impl Iterator<Item = Report> {
        self.tests.iter().filter_map(|(key, flows)| summary::report(key, flows))
    }

    pub fn start_round(&mut self) {
        for flows in self.tests.values_mut() {
            flows.retain(|_, flow| {
                flow.routes.iter_mut().flatten().for_each(Route::start_round);
                (flow.packets, flow.idle_rounds) = ([0; 2], flow.idle_rounds + 1);
                flow.idle_rounds <= IDLE_ROUNDS
            });
        }
        self.tests.retain(|_, flows| !flows.is_empty());
        self.stations = self.tests.values().flat_map(BTreeMap::values).map(Flow::stations).sum();
    }
}

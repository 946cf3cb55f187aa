//! The links that the traces and lists in captured packets tell of.

use std::net::SocketAddr;
use std::time::Duration;

use bertrace_wire::CodePoints;
use bertrace_wire::check::Check;
use bertrace_wire::ioam::{Search, Trace};
use bertrace_wire::ipfix::Role;
use bertrace_wire::lists::{self, INITIAL_TTL, Lists};
use bertrace_wire::stamp::{Mode, Reply};
use bertrace_wire::tlv::{self, flag};

use super::{Passage, Point, Survey, Way};
use crate::hops::{MAX_HOPS, Seen, add_trace, start_ttl};
use crate::report::{Direction, Method};
use crate::{Datagram, Report};

/// On all routes together.
const MAX_NODES: usize = 8192;

/// The tests in a capture, in bounded memory.
#[derive(Debug)]
pub struct Capture {
    code_points: CodePoints,
    survey: Survey,
}

impl Capture {
    /// For a domain with these code points. It takes the traces of any namespace.
    pub fn new(code_points: CodePoints) -> Self {
        Self { code_points, survey: Survey::new(MAX_NODES) }
    }

    /// Takes an IP packet, `time` into the capture. `stamp` is the mode of its payload if that is
    /// STAMP, and the reflector's port; otherwise only its Hop-by-Hop header is read.
    pub fn add(&mut self, packet: &Datagram, stamp: Option<(Mode, u16)>, time: Duration) {
        let ends = [packet.source, packet.destination];
        let (ends, port) = stamp
            .map_or((ends.map(|end| SocketAddr::new(end.ip(), 0)), 0), |(_, port)| (ends, port));
        let way = Way::new(Method::Capture, ends, 0, port);
        let (types, mode) = (self.code_points, stamp.map(|(mode, _)| mode));
        let is_damaged = |mode| {
            Check::find(packet.payload, mode, types.check).is_some_and(|check| {
                check.tlv.flags & flag::NOT_MET != 0 || !check.holds(packet.payload)
            })
        };
        if mode.is_some_and(is_damaged) {
            return;
        }
        let listed = if mode == Some(Mode::Unauthenticated) { packet.payload } else { &[] };
        let has_trace = matches!(Trace::find(packet.hop_by_hop, None), Ok(Search::Found(_)));
        self.add_way(
            way,
            self.nodes(listed, way.direction, packet.hop_by_hop, packet.ttl),
            [has_trace, false],
            time,
        );
        if let Some(mode) = mode.filter(|_| way.direction == Direction::Reverse)
            && let Ok(reply) = Reply::parse(packet.payload, mode)
        {
            let mut tlvs = tlv::iter(packet.payload, mode.base_len()).flatten();
            let header = tlvs
                .find(|tlv| tlv.kind == types.reflected_header)
                .map_or(&[][..], |tlv| &packet.payload[tlv.value]);
            self.add_way(
                Way { direction: Direction::Forward, ..way },
                self.nodes(listed, Direction::Forward, header, reply.sender_ttl),
                [false, true],
                time,
            );
        }
    }

    /// The nodes up to the one that receives a packet with this `ttl`.
    fn nodes(&self, payload: &[u8], direction: Direction, header: &[u8], ttl: u8) -> Vec<Seen> {
        let start = start_ttl(ttl);
        let lists =
            Lists::find(payload, &self.code_points, lists::Direction::BOTH[direction as usize]);
        let lists = lists.ok().filter(|_| start == INITIAL_TTL).unwrap_or_default();
        let read = |hop| Seen::listed(&lists, payload, hop);
        let mut nodes: Vec<_> =
            (0..=usize::from(start - ttl) + 1).take(MAX_HOPS + 1).map(read).collect();
        add_trace(&mut nodes, header, start, None, self.code_points.ber_bit);
        nodes
    }

    fn add_way(
        &mut self,
        way: Way,
        mut nodes: Vec<Seen>,
        [has_trace, has_arrived]: [bool; 2],
        time: Duration,
    ) {
        let has_written = |node: &Seen| {
            node.traced.is_some()
                || node.entries.errors.is_some()
                || node.entries.identity.is_some()
        };
        if has_trace || nodes.iter().any(|node| has_written(node) || node.entries.has_room) {
            nodes.pop_if(|last| !has_arrived && !has_written(last));
        } else if self.survey.knows(&way) && !has_arrived {
            // It is only counted, since its TTL may have started anywhere.
            nodes.truncate(1);
        } else {
            return;
        }
        let mut points: Vec<_> =
            nodes.into_iter().map(|seen| Point { seen, ..Point::default() }).collect();
        points
            .last_mut()
            .into_iter()
            .for_each(|last| last.role = has_arrived.then_some(Role::Destination));
        self.survey.add(
            &Passage { way, sequence: None, time, points },
            (!has_arrived).into(),
            &|_, _| false,
        );
    }

    /// A report for each pair of hosts between which a node has written.
    pub fn reports(&self) -> impl Iterator<Item = Report> {
        self.survey.reports()
    }

    /// The packets that found no room among the tests.
    pub fn left_out(&self) -> u64 {
        self.survey.left_out
    }
}

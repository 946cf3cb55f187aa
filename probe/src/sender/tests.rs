//! The sender against the real reflector and transit code, in virtual time.

use bertrace_transit::{Node, NodeSettings};
use etherparse::{
    IpHeaders, IpNumber, Ipv6Extensions, Ipv6Header, Ipv6RawExtHeader, PacketBuilder,
};

use super::*;
use crate::Reflector;
use crate::report::{Direction, HopSource, Verdict};

const CLEAN: u32 = 0x1875_3010;
const BAD: u32 = 0x9052_080D;
const LINK_DELAY: u64 = 1_000_000;

fn port(word: u32) -> Port {
    let mut port = Port::unmeasured(2, 1500);
    (port.errors, port.ioam_ber) = ([word; 4], if word == BAD { 0x8000_0001 } else { 0 });
    port
}

fn ends() -> [SocketAddr; 2] {
    ["[2001:db8::1]:5000", "[2001:db8::2]:862"].map(|address| address.parse().unwrap())
}

struct Network {
    /// `None` is a router without bertrace.
    routers: Vec<Option<Node>>,
    /// The Interface Errors word of each hop, by direction.
    words: [Vec<u32>; 2],
    reflector: Reflector,
    drops_headers: bool,
}

impl Network {
    fn new(routers: u32) -> Self {
        let node = |id| {
            let mut settings = NodeSettings::default();
            settings.node_id = Some(id);
            Some(Node::new(settings))
        };
        Self {
            routers: (1..=routers).map(node).collect(),
            words: [(); 2].map(|()| vec![CLEAN; routers as usize + 1]),
            reflector: Reflector::new(NodeSettings::default()).unwrap(),
            drops_headers: false,
        }
    }

    /// Carries a packet to the far end, and returns it with its TTL there.
    fn carry(&mut self, outgoing: &Outgoing, direction: usize, now: &mut u64) -> (Outgoing, u8) {
        let [source, destination] = [ends()[direction], ends()[1 - direction]];
        let header =
            Ipv6Header { hop_limit: 255, source: [direction as u8; 16], ..Ipv6Header::default() };
        let options = outgoing
            .hop_by_hop
            .get(2..)
            .map(|options| Ipv6RawExtHeader::new_raw(IpNumber::UDP, options).unwrap());
        let extensions =
            Ipv6Extensions { hop_by_hop_options: options, ..Ipv6Extensions::default() };
        let mut packet = Vec::new();
        let builder = PacketBuilder::ip(IpHeaders::Ipv6(header, extensions))
            .udp(source.port(), destination.port());
        builder.write(&mut packet, &outgoing.payload).unwrap();
        assert!(packet.len() <= 1500);
        let count = self.routers.len();
        for hop in 0..count {
            *now += LINK_DELAY;
            let mut router =
                self.routers[if direction == 0 { hop } else { count - 1 - hop }].as_mut();
            let arrival = router.as_mut().and_then(|node| node.arrive(&packet, *now));
            packet[7] -= 1;
            let ports = [&port(self.words[direction][hop]), &port(CLEAN)];
            router.map(|node| node.depart(&mut packet, arrival, ports, *now));
        }
        *now += LINK_DELAY;
        let udp = 40 + if packet[6] == 0 { 8 * (usize::from(packet[41]) + 1) } else { 0 };
        (
            Outgoing { payload: packet[udp + 8..].to_vec(), hop_by_hop: packet[40..udp].to_vec() },
            packet[7],
        )
    }

    /// The reply to `probe`, its TTL, and when it arrives.
    fn exchange(&mut self, probe: &Outgoing, mut now: u64) -> Option<(Outgoing, u8, u64)> {
        if self.drops_headers && !probe.hop_by_hop.is_empty() {
            return None;
        }
        let (request, ttl) = self.carry(probe, 0, &mut now);
        let datagram = Datagram {
            ttl,
            hop_by_hop: &request.hop_by_hop,
            ..Datagram::new(&request.payload, ends()[0], ends()[1], now)
        };
        let mut reply = Outgoing::default();
        self.reflector.handle(&datagram, &port(*self.words[0].last()?), now, &mut reply).ok()?;
        let (reply, ttl) = self.carry(&reply, 1, &mut now);
        Some((reply, ttl, now))
    }

    /// Runs a test. `tamper` gets the network and each reply, and returns the copies to deliver,
    /// each with a further delay.
    fn run(
        &mut self,
        settings: SenderSettings,
        mut tamper: impl FnMut(&mut Self, Outgoing) -> Vec<(Outgoing, u64)>,
    ) -> Report {
        let mut sender = Sender::new(settings, ends()[1], 1500).unwrap();
        let (mut time, mut probe, mut in_flight) =
            (0, Outgoing::default(), Vec::<(u64, Outgoing, u8)>::new());
        let now = |time| Now { elapsed: Duration::from_nanos(time), unix_nanos: time };
        loop {
            match sender.poll(now(time), &mut probe) {
                Action::Done => return sender.finish(|_| port(*self.words[1].last().unwrap())),
                Action::Send => {
                    if let Some((reply, ttl, at)) = self.exchange(&probe, time) {
                        in_flight.extend(
                            tamper(self, reply)
                                .into_iter()
                                .map(|(reply, delay)| (at + delay, reply, ttl)),
                        );
                        in_flight.sort_by_key(|(at, ..)| *at);
                    }
                }
                Action::Wait(wait)
                    if in_flight
                        .first()
                        .is_none_or(|(at, ..)| *at > time + wait.as_nanos() as u64) =>
                {
                    time += wait.as_nanos() as u64;
                }
                Action::Wait(_) => {
                    let (at, reply, ttl) = in_flight.remove(0);
                    time = at;
                    let datagram = Datagram {
                        ttl,
                        hop_by_hop: &reply.hop_by_hop,
                        ..Datagram::new(&reply.payload, ends()[1], ends()[0], at)
                    };
                    sender.handle_reply(&datagram, now(time));
                }
            }
        }
    }

    fn trace(&mut self) -> Report {
        self.run(SenderSettings::default(), |_, reply| vec![(reply, 0)])
    }
}

fn named(report: &Report) -> Vec<(Direction, usize)> {
    report.suspects.iter().map(|suspect| (suspect.direction, suspect.hop)).collect()
}

fn has_note(report: &Report, note: Note) -> bool {
    report.notes.contains(&note.to_string())
}

fn sequence(reply: &Outgoing) -> u32 {
    Reply::parse(&reply.payload, MODE).unwrap().sender.sequence
}

#[test]
fn every_link_of_every_length_of_path_is_measured_and_can_be_named() {
    for routers in [0, 1, 3, 11, 29] {
        let report = Network::new(routers).trace();
        assert_eq!((report.verdict, report.sent, report.received), (Verdict::Clean, 20, 20));
        for direction in Direction::BOTH {
            for hop in report.paths[0].hops(direction) {
                assert_eq!(
                    hop.delay_ms.map(|delay| (delay.max * 1e3).round() as i64),
                    Some(1000),
                    "{routers}: {hop:?}"
                );
                assert_eq!(hop.loss.map(|loss| loss.lost), Some(0), "{routers}: {hop:?}");
                let mut network = Network::new(routers);
                network.words[direction as usize][hop.hop - 1] = BAD;
                assert_eq!(named(&network.trace()), [(direction, hop.hop)]);
            }
        }
    }
}

#[test]
fn a_router_without_bertrace_is_a_gap_and_no_suspect() {
    let mut network = Network::new(3);
    network.routers[0] = None;
    let report = network.trace();
    assert_eq!(report.verdict, Verdict::Inconclusive);
    let sources = |hops: &[crate::report::Hop]| {
        hops.iter().map(|hop| (hop.source, hop.node_id)).collect::<Vec<_>>()
    };
    let (gap, tlv) = ((HopSource::None, None), |id| (HopSource::Tlv, id));
    assert_eq!(sources(&report.paths[0].forward), [gap, tlv(Some(2)), tlv(Some(3)), tlv(None)]);
    assert_eq!(
        sources(&report.paths[0].reverse),
        [tlv(Some(3)), tlv(Some(2)), gap, (HopSource::Local, None)]
    );
}

#[test]
fn where_headers_are_dropped_the_tlvs_go_alone_and_no_loss_is_shown() {
    let mut network = Network::new(3);
    (network.drops_headers, network.words[1][1]) = (true, BAD);
    let report = network.trace();
    assert_eq!(
        (named(&report), report.sent, report.received),
        (vec![(Direction::Reverse, 2)], 20, 20)
    );
    assert!(has_note(&report, Note::HeadersDropped));
}

#[test]
fn late_duplicate_and_unasked_replies_are_counted_apart() {
    let report =
        Network::new(1).run(SenderSettings::default(), |_, reply| match sequence(&reply) {
            5 => vec![(reply, 2_500_000_000)],
            6 => vec![(reply.clone(), 0), (reply, 1)],
            7 => {
                let mut unasked = reply.clone();
                unasked.payload[24] = 0x7F;
                vec![(unasked, 0), (reply, 1)]
            }
            _ => vec![(reply, 0)],
        });
    let counts = (report.sent, report.received, report.late, report.duplicates, report.unexpected);
    assert_eq!((report.verdict, counts), (Verdict::Clean, (20, 19, 1, 1, 1)));
}

#[test]
fn one_reply_with_an_alarm_blames_nobody_and_clears_nobody() {
    let report = Network::new(1).run(SenderSettings::default(), |network, reply| {
        network.words[0][0] = if sequence(&reply) == 9 { BAD } else { CLEAN };
        vec![(reply, 0)]
    });
    assert_eq!(report.verdict, Verdict::Inconclusive);
    assert!(has_note(&report, Note::LoneAlarm));
}

#[test]
fn a_route_that_grows_is_a_new_path_and_no_loss() {
    let report = Network::new(4).run(SenderSettings::default(), |network, reply| {
        if sequence(&reply) == 12 {
            network.routers.insert(2, Some(Node::new(NodeSettings::default())));
            network.words.iter_mut().for_each(|words| words.push(CLEAN));
        }
        vec![(reply, 0)]
    });
    assert_eq!(report.paths.iter().map(|path| path.forward.len()).collect::<Vec<_>>(), [5, 6]);
    let mut hops = report.paths.iter().flat_map(|path| path.forward.iter().chain(&path.reverse));
    assert!(hops.all(|hop| hop.loss.is_some_and(|loss| loss.lost == 0)));
    assert!(has_note(&report, Note::PathChanged) && report.verdict == Verdict::Clean);
}

#[test]
fn silence_is_unreachable_and_a_single_probe_is_enough_for_a_verdict() {
    let report = Network::new(1).run(SenderSettings::default(), |_, _| Vec::new());
    assert_eq!(
        (report.verdict, report.sent, report.received, report.rtt_ms),
        (Verdict::Unreachable, 20, 0, None)
    );

    let mut network = Network::new(3);
    network.words[0][2] = BAD;
    let report = network
        .run(SenderSettings { count: 1, ..SenderSettings::default() }, |_, reply| vec![(reply, 0)]);
    assert_eq!((named(&report), report.sent), (vec![(Direction::Forward, 3)], 1));
}

#[test]
fn no_damage_to_a_reply_causes_a_panic() {
    let mut state = 1_usize;
    for _ in 0..300 {
        let report = Network::new(3).run(SenderSettings::default(), |_, mut reply| {
            for bytes in [&mut reply.payload, &mut reply.hop_by_hop]
                .into_iter()
                .filter(|bytes| !bytes.is_empty())
            {
                state = state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
                let at = (state >> 40) % bytes.len();
                bytes[at] = (state >> 32) as u8;
            }
            vec![(reply, 0)]
        });
        assert_eq!(report.sent, 20);
    }
}

#[test]
fn a_reflector_that_only_copies_the_tlvs_still_shows_the_routers() {
    let mut network = Network::new(3);
    network.words[0][1] = BAD;
    let report =
        network.run(SenderSettings { trace: None, ..SenderSettings::default() }, |_, mut reply| {
            // It leaves U set, and writes no entry of its own into the first list.
            let lists = bertrace_wire::lists::Lists::find(
                &reply.payload,
                [245, 249, 250, 251],
                bertrace_wire::lists::Direction::Forward,
            );
            let own = lists.unwrap().slot(List::Errors, 4).unwrap();
            reply.payload[own..own + 4].fill(0);
            reply.payload[44] = 0x80;
            vec![(reply, 0)]
        });
    assert_eq!(
        (named(&report), report.paths[0].forward[3].ber),
        (vec![(Direction::Forward, 2)], None)
    );
    assert!(has_note(&report, Note::ForeignReflector));
}

#[test]
fn a_small_size_is_blamed_on_neither_the_path_nor_a_node() {
    for size in 96..400 {
        let settings = SenderSettings { size: Some(size), ..SenderSettings::default() };
        let report = Network::new(2).run(settings, |_, reply| vec![(reply, 0)]);
        assert!(!has_note(&report, Note::HeadersDropped), "{size}");
        let sources: Vec<_> = report.paths[0].forward.iter().map(|hop| hop.source).collect();
        assert_eq!(
            sources.last(),
            Some(&if size < 124 { HopSource::NoRoom } else { HopSource::Tlv }),
            "{size}"
        );
    }
}

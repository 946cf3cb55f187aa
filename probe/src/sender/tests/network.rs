//! A chain of routers in virtual time, which carries real IPv6 packets.

use std::collections::BTreeSet;

use bertrace_transit::Port;
use etherparse::{
    IpHeaders, IpNumber, Ipv6Extensions, Ipv6Header, Ipv6RawExtHeader, NetSlice, PacketBuilder,
    SlicedPacket, TransportSlice,
};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::*;
use crate::{Datagram, Reflector};

pub const CLEAN: u32 = 0x1875_3010;
pub const BAD: u32 = 0x9052_080D;
const LINK_DELAY: u64 = 1_000_000;
/// A day in 2026.
const START: u64 = 1_790_000_000_000_000_000;
const ADDRESSES: [[u8; 16]; 2] = [[1; 16], [2; 16]];

fn port(word: u32) -> Port {
    let mut port = Port::unmeasured(2, 1500);
    (port.errors, port.ioam_ber) = ([word; 4], if word == BAD { 0x8000_0001 } else { 0 });
    port
}

fn now(time: u64) -> Now {
    Now { elapsed: Duration::from_nanos(time - START), unix_nanos: time }
}

fn ends() -> [SocketAddr; 2] {
    [(ADDRESSES[0], 5000).into(), (ADDRESSES[1], 862).into()]
}

/// A link that flips bits behind the CRC.
#[derive(Debug, Clone, Copy)]
pub struct Corruption {
    pub direction: Direction,
    pub hop: usize,
    pub ber: f64,
    /// How many octets at the end of each large packet it can hit; `None` for all of every packet.
    pub tail: Option<usize>,
}

pub struct Network {
    /// `None` is a router without bertrace.
    pub routers: Vec<Option<Node>>,
    /// The Interface Errors word of each hop, by direction.
    pub words: [Vec<u32>; 2],
    pub reflector: Reflector,
    pub drops_headers: bool,
    pub drops_zero_checksum: bool,
    /// The sequence numbers of the probes that are lost on the way out.
    pub lost: BTreeSet<u32>,
    pub corruption: Option<Corruption>,
    pub flipped: u64,
    /// Every probe, with when it was sent.
    pub sent: Vec<(Duration, Outgoing)>,
    pub rng: ChaCha8Rng,
}

impl Network {
    pub fn new(routers: u32) -> Self {
        let node = |id| {
            let mut settings = NodeSettings::default();
            settings.node_id = Some(id);
            Some(Node::new(settings))
        };
        Self {
            routers: (1..=routers).map(node).collect(),
            words: [(); 2].map(|()| vec![CLEAN; routers as usize + 1]),
            reflector: Reflector::new(ReflectorSettings::default()).unwrap(),
            drops_headers: false,
            drops_zero_checksum: false,
            lost: BTreeSet::new(),
            corruption: None,
            flipped: 0,
            sent: Vec::new(),
            rng: ChaCha8Rng::seed_from_u64(1),
        }
    }

    pub fn with_reflector(self, settings: ReflectorSettings) -> Self {
        Self { reflector: Reflector::new(settings).unwrap(), ..self }
    }

    fn cross(&mut self, packet: &mut [u8], direction: usize, hop: usize, now: &mut u64) {
        *now += LINK_DELAY;
        let here = |link: &Corruption| (link.direction as usize, link.hop) == (direction, hop);
        let Some(Corruption { ber, tail, .. }) = self.corruption.filter(here) else { return };
        let start = tail
            .map_or(0, |tail| if packet.len() > 1200 { packet.len() - tail } else { packet.len() });
        for octet in &mut packet[start..] {
            if self.rng.random_bool(8.0 * ber) {
                *octet ^= 1 << self.rng.random_range(0..8);
                self.flipped += 1;
            }
        }
    }

    /// Carries a packet to the far end, and returns it with its TTL, if a kernel there would.
    fn carry(
        &mut self,
        outgoing: &Outgoing,
        direction: usize,
        now: &mut u64,
    ) -> Option<(Outgoing, u8)> {
        let [source, destination] = [ADDRESSES[direction], ADDRESSES[1 - direction]];
        let ports = (ends()[direction].port(), ends()[1 - direction].port());
        let header = Ipv6Header {
            hop_limit: 255,
            traffic_class: outgoing.traffic_class,
            source,
            destination,
            ..Ipv6Header::default()
        };
        let options = outgoing
            .hop_by_hop
            .get(2..)
            .map(|options| Ipv6RawExtHeader::new_raw(IpNumber::UDP, options).unwrap());
        let extensions =
            Ipv6Extensions { hop_by_hop_options: options, ..Ipv6Extensions::default() };
        let mut packet = Vec::new();
        PacketBuilder::ip(IpHeaders::Ipv6(header, extensions))
            .udp(ports.0, ports.1)
            .write(&mut packet, &outgoing.payload)
            .unwrap();
        assert!(packet.len() <= 1500);
        if outgoing.zero_checksum {
            let end = packet.len() - outgoing.payload.len();
            packet[end - 2..end].fill(0);
        }
        let count = self.routers.len();
        for hop in 0..count {
            self.cross(&mut packet, direction, hop + 1, now);
            let mut router =
                self.routers[if direction == 0 { hop } else { count - 1 - hop }].as_mut();
            let arrival = router.as_mut().and_then(|node| node.arrive(&packet, *now));
            packet[7] = packet[7].checked_sub(1)?;
            let ports = [&port(self.words[direction][hop]), &port(CLEAN)];
            router.map(|node| node.depart(&mut packet, arrival, ports, *now));
        }
        self.cross(&mut packet, direction, count + 1, now);

        let sliced = SlicedPacket::from_ip(&packet).ok()?;
        let (NetSlice::Ipv6(ip), TransportSlice::Udp(udp)) = (sliced.net?, sliced.transport?)
        else {
            return None;
        };
        let right =
            udp.to_header().calc_checksum_ipv6_raw(source, destination, udp.payload()).ok()?;
        let is_delivered = [ip.header().source(), ip.header().destination()]
            == [source, destination]
            && (udp.source_port(), udp.destination_port()) == ports
            && (udp.checksum() == right || (udp.checksum() == 0 && !self.drops_zero_checksum));
        let arrived = Outgoing {
            payload: udp.payload().to_vec(),
            hop_by_hop: ip.extensions().slice().to_vec(),
            traffic_class: ip.header().traffic_class(),
            zero_checksum: udp.checksum() == 0,
            ..Outgoing::default()
        };
        is_delivered.then_some((arrived, packet[7]))
    }

    /// The reply to `probe`, its TTL, and when it arrives.
    fn exchange(&mut self, probe: &Outgoing, mut time: u64) -> Option<(Outgoing, u8, u64)> {
        self.sent.push((now(time).elapsed, probe.clone()));
        if (self.drops_headers && !probe.hop_by_hop.is_empty())
            || self.lost.contains(&probe.ticket?)
        {
            return None;
        }
        let (request, ttl) = self.carry(probe, 0, &mut time)?;
        let (ingress, mut reply) = (port(*self.words[0].last()?), Outgoing::default());
        self.reflector
            .handle(&datagram(&request, 0, ttl, time), &ingress, now(time), &mut reply)
            .ok()?;
        let (reply, ttl) = self.carry(&reply, 1, &mut time)?;
        Some((reply, ttl, time))
    }

    /// Runs a test. `tamper` gets the network and each reply, and returns the copies to deliver,
    /// each with a further delay.
    pub fn run(
        &mut self,
        settings: SenderSettings,
        mut tamper: impl FnMut(&mut Self, Outgoing) -> Vec<(Outgoing, u64)>,
    ) -> Report {
        let mut sender = Sender::new(settings, ends()[1], 1500).unwrap();
        let (mut time, mut probe, mut in_flight) =
            (START, Outgoing::default(), Vec::<(u64, Outgoing, u8)>::new());
        loop {
            match sender.poll(now(time), &mut probe) {
                Action::Done => return sender.report(|_| port(*self.words[1].last().unwrap())),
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
                    sender.handle_reply(&datagram(&reply, 1, ttl, at), now(time));
                }
            }
        }
    }

    pub fn trace(&mut self) -> Report {
        self.run(SenderSettings::default(), deliver)
    }
}

fn datagram(packet: &Outgoing, direction: usize, ttl: u8, time: u64) -> Datagram<'_> {
    Datagram {
        ttl,
        hop_by_hop: &packet.hop_by_hop,
        traffic_class: packet.traffic_class,
        zero_checksum: packet.zero_checksum,
        member_id: Some(7),
        ..Datagram::new(&packet.payload, ends()[direction], ends()[1 - direction], time)
    }
}

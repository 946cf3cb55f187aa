//! From a frame to its IP packets: link headers, VLAN tags, and IP in IP.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use etherparse::{EtherType, IpNumber, LaxIpSlice, UdpHeaderSlice};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum LinkType {
    /// By its number in a capture file.
    Numbered(u16),
    /// The link header is gone, and had this EtherType.
    Stripped(u16),
}

#[derive(Debug, Clone, Copy)]
pub struct Frame<'a> {
    /// Since 1970.
    pub time: Option<Duration>,
    pub link_type: LinkType,
    pub bytes: &'a [u8],
}

const VLAN_TAGS: [u16; 3] = [0x8100, 0x88A8, 0x9100];

fn u16_at(bytes: &[u8], at: usize) -> Option<u16> {
    Some(u16::from_be_bytes(*bytes.get(at..)?.first_chunk()?))
}

impl<'a> Frame<'a> {
    /// Its VLAN IDs, and its IP packet if it has one. `Err` has a link type that is not known.
    pub fn contents(&self) -> Result<(Vec<u16>, &'a [u8]), u16> {
        let ip = Some(EtherType::IPV6.0);
        let (mut ether_type, mut at) = match self.link_type {
            LinkType::Stripped(ether_type) => (Some(ether_type), 0),
            // Ethernet, and the two versions of Linux's cooked header.
            LinkType::Numbered(1) => (u16_at(self.bytes, 12), 14),
            LinkType::Numbered(113) => (u16_at(self.bytes, 14), 16),
            LinkType::Numbered(276) => (u16_at(self.bytes, 0), 20),
            // Raw IP, and the loopback headers of the BSDs.
            LinkType::Numbered(12 | 14 | 101 | 228 | 229) => (ip, 0),
            LinkType::Numbered(0 | 108) => (ip, 4),
            LinkType::Numbered(other) => return Err(other),
        };
        let mut vlans = Vec::new();
        while ether_type.is_some_and(|kind| VLAN_TAGS.contains(&kind)) && vlans.len() < 8 {
            vlans.extend(u16_at(self.bytes, at).map(|tag| tag & 0x0FFF));
            (ether_type, at) = (u16_at(self.bytes, at + 2), at + 4);
        }
        let is_ip = ether_type == ip || ether_type == Some(EtherType::IPV4.0);
        Ok((vlans, self.bytes.get(at..).filter(|_| is_ip).unwrap_or_default()))
    }
}

/// One IP header, and what it carries.
#[derive(Debug, Clone, Copy)]
pub struct Packet<'a> {
    /// The ports are 0 unless it is UDP, and not a fragment.
    pub ends: [SocketAddr; 2],
    pub ttl: u8,
    pub traffic_class: u8,
    pub protocol: u8,
    /// Empty if it has none.
    pub hop_by_hop: &'a [u8],
    /// Behind the UDP header if there is one.
    pub payload: &'a [u8],
    pub checksum: Option<u16>,
    /// Whether the capture has kept only its start.
    pub is_cut: bool,
}

impl<'a> Packet<'a> {
    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        let (ip, _) = LaxIpSlice::from_slice(bytes).ok()?;
        let (addresses, ttl, traffic_class, hop_by_hop): ([IpAddr; 2], _, _, _) = match &ip {
            LaxIpSlice::Ipv4(ip) => (
                [ip.header().source().into(), ip.header().destination().into()],
                ip.header().ttl(),
                bytes[1],
                None,
            ),
            LaxIpSlice::Ipv6(ip) => {
                let header = ip.header();
                let hop_by_hop =
                    bertrace_wire::options::header(&bytes[header.slice().len()..]).ok();
                (
                    [header.source().into(), header.destination().into()],
                    header.hop_limit(),
                    header.traffic_class(),
                    hop_by_hop.filter(|_| header.next_header() == IpNumber::IPV6_HEADER_HOP_BY_HOP),
                )
            }
        };
        let inner = ip.payload();
        let udp = UdpHeaderSlice::from_slice(inner.payload)
            .ok()
            .filter(|_| inner.ip_number == IpNumber::UDP && !inner.fragmented);
        let udp = udp.as_ref();
        let ports = udp.map_or([0; 2], |udp| [udp.source_port(), udp.destination_port()]);
        Some(Self {
            ends: [0, 1].map(|end| SocketAddr::new(addresses[end], ports[end])),
            ttl,
            traffic_class,
            protocol: inner.ip_number.0,
            hop_by_hop: hop_by_hop.unwrap_or_default(),
            payload: udp.map_or(inner.payload, |udp| {
                inner.payload.get(8..udp.length().into()).unwrap_or(&inner.payload[8..])
            }),
            checksum: udp.map(UdpHeaderSlice::checksum),
            is_cut: inner.incomplete,
        })
    }

    /// The packet that it carries, if it is a tunnel's.
    pub fn inner(&self) -> Option<Self> {
        [IpNumber::IPV4.0, IpNumber::IPV6.0]
            .contains(&self.protocol)
            .then(|| Self::parse(self.payload))?
    }
}

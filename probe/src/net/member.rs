//! Sends by one member of a link aggregation group. The kernel's routing and the bond's hash would
//! choose any, so the packet is built here and put on the member itself.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::AsRawFd;

use bertrace_wire::lists::INITIAL_TTL;
use etherparse::{
    IpDscp, IpEcn, IpHeaders, IpNumber, Ipv4Header, Ipv6Extensions, Ipv6Header, Ipv6RawExtHeader,
    PacketBuilder,
};
use nix::sys::socket::{MsgFlags, sendto};
use socket2::{Domain, Type};

use super::sys;
use super::tap::ether_type;
use crate::Outgoing;

/// A member link, and the neighbour behind it.
#[derive(Debug, Clone, Copy)]
pub(super) struct Link {
    pub device: u32,
    pub neighbour: [u8; 6],
}

#[derive(Debug)]
pub(super) struct Injector(socket2::Socket);

impl Injector {
    /// It needs `CAP_NET_RAW`.
    pub fn open() -> io::Result<Self> {
        socket2::Socket::new(Domain::PACKET, Type::DGRAM, None).map(Self)
    }

    /// `ends` are the source and the destination.
    pub fn send(&self, outgoing: &Outgoing, ends: [SocketAddr; 2], link: Link) -> io::Result<()> {
        let to = sys::link_address(ether_type(ends[0].is_ipv6()), link.device, link.neighbour);
        let (packet, to) = packet(outgoing, ends).zip(to).ok_or(io::ErrorKind::InvalidInput)?;
        Ok(sendto(self.0.as_raw_fd(), &packet, &to, MsgFlags::MSG_DONTWAIT).map(drop)?)
    }
}

fn packet(outgoing: &Outgoing, [source, destination]: [SocketAddr; 2]) -> Option<Vec<u8>> {
    let traffic_class = outgoing.traffic_class;
    let headers = match (source.ip(), destination.ip()) {
        (IpAddr::V4(from), IpAddr::V4(to)) => {
            let header =
                Ipv4Header::new(0, INITIAL_TTL, IpNumber::UDP, from.octets(), to.octets()).ok()?;
            let (dscp, ecn) = (
                IpDscp::try_new(traffic_class >> 2).ok()?,
                IpEcn::try_new(traffic_class & 3).ok()?,
            );
            IpHeaders::Ipv4(
                Ipv4Header { dscp, ecn, ..header },
                etherparse::Ipv4Extensions::default(),
            )
        }
        (IpAddr::V6(from), IpAddr::V6(to)) => {
            let (source, destination) = (from.octets(), to.octets());
            let header = Ipv6Header {
                traffic_class,
                hop_limit: INITIAL_TTL,
                source,
                destination,
                ..Ipv6Header::default()
            };
            let options = outgoing
                .hop_by_hop
                .get(2..)
                .map(|options| Ipv6RawExtHeader::new_raw(IpNumber::UDP, options));
            IpHeaders::Ipv6(
                header,
                Ipv6Extensions {
                    hop_by_hop_options: options.transpose().ok()?,
                    ..Ipv6Extensions::default()
                },
            )
        }
        _ => return None,
    };
    let mut packet = Vec::new();
    PacketBuilder::ip(headers)
        .udp(source.port(), destination.port())
        .write(&mut packet, &outgoing.payload)
        .ok()?;
    if outgoing.zero_checksum {
        let end = packet.len() - outgoing.payload.len();
        packet[end - 2..end].fill(0);
    }
    Some(packet)
}

//! Sends by one member of a link aggregation group. The kernel's routing and the bond's hash would
//! choose any, so the packet is built here and put on the member itself.

use std::io;
use std::net::{IpAddr, SocketAddr};

use bertrace_packet::{Injector, Neighbour};
use etherparse::{
    IpDscp, IpEcn, IpHeaders, IpNumber, Ipv4Header, Ipv6Extensions, Ipv6Header, Ipv6RawExtHeader,
    PacketBuilder,
};

use crate::Outgoing;

/// A member's Micro-session ID unless it is given one: its interface index, folded into 1 to 65535.
pub(super) fn default_id(device: u32) -> u16 {
    (device.wrapping_sub(1) % 0xFFFF + 1) as u16
}

/// `ends` are the source and the destination.
pub(super) fn send(
    injector: &Injector,
    outgoing: &Outgoing,
    ends: [SocketAddr; 2],
    to: Neighbour,
) -> io::Result<()> {
    injector.send(&packet(outgoing, ends).ok_or(io::ErrorKind::InvalidInput)?, to)
}

/// The whole IP packet.
pub(crate) fn packet(
    outgoing: &Outgoing,
    [source, destination]: [SocketAddr; 2],
) -> Option<Vec<u8>> {
    let traffic_class = outgoing.traffic_class;
    let headers = match (source.ip(), destination.ip()) {
        (IpAddr::V4(from), IpAddr::V4(to)) => {
            let header =
                Ipv4Header::new(0, outgoing.ttl(), IpNumber::UDP, from.octets(), to.octets())
                    .ok()?;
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
                hop_limit: outgoing.ttl(),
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

//! The control messages that come and go with a datagram.

use std::net::IpAddr;
use std::time::Duration;

use nix::libc::{self, IPPROTO_IP, IPPROTO_IPV6, c_int, sock_extended_err};
use nix::sys::socket::ControlMessageOwned as Message;

use crate::Outgoing;

/// What came with one datagram, or with one entry of the error queue.
#[derive(Debug, Default)]
pub(super) struct Received {
    /// In nanoseconds since 1970.
    pub time: Option<u64>,
    pub ttl: u8,
    pub traffic_class: u8,
    /// The address that it was sent to; `None` for that of a group or a broadcast.
    pub destination: Option<IpAddr>,
    pub interface: u32,
    pub hop_by_hop: Vec<u8>,
    pub later_headers: Vec<u8>,
    /// An error, and the node that reported it.
    pub error: Option<(sock_extended_err, Option<IpAddr>)>,
}

impl Received {
    pub fn parse(messages: impl Iterator<Item = Message>) -> Self {
        let mut received = Self::default();
        messages.for_each(|message| received.add(message));
        received
    }

    fn add(&mut self, message: Message) {
        match message {
            Message::ScmTimestampns(time) => {
                self.time = Some(Duration::from(time).as_nanos() as u64)
            }
            Message::Ipv4Ttl(ttl) | Message::Ipv6HopLimit(ttl) => self.ttl = ttl as u8,
            Message::Ipv4Tos(class) => self.traffic_class = class,
            Message::Ipv6TClass(class) => self.traffic_class = class as u8,
            Message::Ipv4PacketInfo(info) => {
                self.destination = (info.ipi_addr == info.ipi_spec_dst)
                    .then(|| info.ipi_addr.s_addr.to_ne_bytes().into());
                self.interface = info.ipi_ifindex as u32;
            }
            Message::Ipv6PacketInfo(info) => {
                self.destination = Some(IpAddr::from(info.ipi6_addr.s6_addr))
                    .filter(|address| !address.is_multicast());
                self.interface = info.ipi6_ifindex;
            }
            Message::Ipv4RecvErr(error, from) => {
                self.error =
                    Some((error, from.map(|from| from.sin_addr.s_addr.to_ne_bytes().into())))
            }
            Message::Ipv6RecvErr(error, from) => {
                self.error = Some((error, from.map(|from| from.sin6_addr.s6_addr.into())))
            }
            Message::Unknown(other) if other.cmsg_header.cmsg_level == IPPROTO_IPV6 => {
                match other.cmsg_header.cmsg_type {
                    libc::IPV6_HOPOPTS => self.hop_by_hop = other.data_bytes,
                    libc::IPV6_DSTOPTS | libc::IPV6_RTHDR => {
                        self.later_headers.extend(other.data_bytes)
                    }
                    _ => {}
                }
            }
            _ => {}
        }
    }
}

/// The messages that send `outgoing` from `source`, by `interface` unless that is 0.
pub(super) fn for_sending(outgoing: &Outgoing, source: IpAddr, interface: u32) -> Vec<u8> {
    let mut control = Vec::with_capacity(128 + outgoing.hop_by_hop.len());
    let mut push = |level, kind, data: &[u8]| push(&mut control, level, kind, data);
    let class = c_int::from(outgoing.traffic_class).to_ne_bytes();
    match source {
        IpAddr::V4(own) => {
            push(
                IPPROTO_IP,
                libc::IP_PKTINFO,
                [interface.to_ne_bytes(), own.octets(), [0; 4]].as_flattened(),
            );
            push(IPPROTO_IP, libc::IP_TOS, &class);
        }
        IpAddr::V6(own) => {
            push(
                IPPROTO_IPV6,
                libc::IPV6_PKTINFO,
                &[&own.octets()[..], &interface.to_ne_bytes()].concat(),
            );
            push(IPPROTO_IPV6, libc::IPV6_TCLASS, &class);
        }
    }
    if let Some(ttl) = outgoing.hop_limit {
        let (level, kind) = if source.is_ipv6() {
            (IPPROTO_IPV6, libc::IPV6_HOPLIMIT)
        } else {
            (IPPROTO_IP, libc::IP_TTL)
        };
        push(level, kind, &c_int::from(ttl).to_ne_bytes());
    }
    if !outgoing.hop_by_hop.is_empty() {
        push(IPPROTO_IPV6, libc::IPV6_HOPOPTS, &outgoing.hop_by_hop);
    }
    if outgoing.ticket.is_some() {
        push(
            libc::SOL_SOCKET,
            libc::SO_TIMESTAMPING,
            &libc::SOF_TIMESTAMPING_TX_SOFTWARE.to_ne_bytes(),
        );
    }
    control
}

/// Appends a `struct cmsghdr` with its data; `nix` cannot send Hop-by-Hop options.
fn push(control: &mut Vec<u8>, level: c_int, kind: c_int, data: &[u8]) {
    control.extend((size_of::<libc::cmsghdr>() + data.len()).to_ne_bytes());
    control.extend([level, kind].map(c_int::to_ne_bytes).as_flattened());
    control.extend(data);
    control.resize(control.len().next_multiple_of(size_of::<usize>()), 0);
}

//! The control messages that come and go with a datagram.

use std::net::IpAddr;

use bertrace_netlink::unsigned;
use bertrace_packet::{Letter, socket_address};
use nix::libc::{self, IPPROTO_IP, IPPROTO_IPV6, SOL_SOCKET, c_int};

use crate::Outgoing;

/// A `struct sock_extended_err`, and the node that reported it.
#[derive(Debug, Clone, Copy)]
pub(super) struct Fault {
    pub errno: i32,
    pub origin: u8,
    pub kind: u8,
    pub info: u32,
    pub reporter: Option<IpAddr>,
}

/// What came with one datagram, or with one entry of the error queue.
#[derive(Debug, Default)]
pub(super) struct Received<'a> {
    /// In nanoseconds since 1970.
    pub time: Option<u64>,
    pub ttl: u8,
    pub traffic_class: u8,
    /// The address that it was sent to; `None` for that of a group or a broadcast.
    pub destination: Option<IpAddr>,
    pub interface: u32,
    pub hop_by_hop: &'a [u8],
    pub fault: Option<Fault>,
}

fn word(data: &[u8], at: usize) -> Option<u32> {
    data.get(at..)?.first_chunk().copied().map(u32::from_ne_bytes)
}

/// Reads a `timespec`, whose two fields have 64 bits, or 32 on some processors.
fn nanos(data: &[u8]) -> Option<u64> {
    let (seconds, nanos) = data.split_at(data.len() / 2);
    Some(unsigned(seconds)?.wrapping_mul(1_000_000_000).wrapping_add(unsigned(nanos)?))
}

/// When a message came.
pub(super) fn time(letter: &Letter) -> Option<u64> {
    let mut controls = letter.controls();
    nanos(controls.find(|control| (control.0, control.1) == (SOL_SOCKET, libc::SO_TIMESTAMPNS))?.2)
}

/// The length of each of the datagrams that a message holds, if the kernel has merged some.
pub(super) fn segment_len(letter: &Letter) -> Option<usize> {
    let mut controls = letter.controls();
    let control = controls.find(|control| (control.0, control.1) == (libc::SOL_UDP, libc::UDP_GRO));
    Some(word(control?.2, 0)? as usize)
}

impl<'a> Received<'a> {
    /// The Destination Options and Routing headers go into `later_headers`.
    pub fn parse(letter: &Letter<'a>, later_headers: &mut Vec<u8>) -> Self {
        let mut received = Self::default();
        later_headers.clear();
        for (level, kind, data) in letter.controls() {
            if level == IPPROTO_IPV6 && [libc::IPV6_DSTOPTS, libc::IPV6_RTHDR].contains(&kind) {
                later_headers.extend_from_slice(data);
            }
            received.add(level, kind, data);
        }
        received
    }

    fn add(&mut self, level: c_int, kind: c_int, data: &'a [u8]) -> Option<()> {
        match (level, kind) {
            (SOL_SOCKET, libc::SO_TIMESTAMPNS) => self.time = nanos(data),
            (IPPROTO_IP, libc::IP_TTL) | (IPPROTO_IPV6, libc::IPV6_HOPLIMIT) => {
                self.ttl = word(data, 0)? as u8
            }
            (IPPROTO_IP, libc::IP_TOS) => self.traffic_class = *data.first()?,
            (IPPROTO_IPV6, libc::IPV6_TCLASS) => self.traffic_class = word(data, 0)? as u8,
            (IPPROTO_IP, libc::IP_PKTINFO) => {
                let (own, destination) = (word(data, 4)?, word(data, 8)?);
                self.destination = (own == destination).then(|| own.to_ne_bytes().into());
                self.interface = word(data, 0)?;
            }
            (IPPROTO_IPV6, libc::IPV6_PKTINFO) => {
                let destination = IpAddr::from(*data.first_chunk::<16>()?);
                self.destination = Some(destination).filter(|address| !address.is_multicast());
                self.interface = word(data, 16)?;
            }
            (IPPROTO_IPV6, libc::IPV6_HOPOPTS) => self.hop_by_hop = data,
            (IPPROTO_IP, libc::IP_RECVERR) | (IPPROTO_IPV6, libc::IPV6_RECVERR) => {
                let (fault, reporter) = data.split_first_chunk::<16>()?;
                self.fault = Some(Fault {
                    errno: word(fault, 0)? as i32,
                    origin: fault[4],
                    kind: fault[5],
                    info: word(fault, 8)?,
                    reporter: socket_address(reporter).map(|reporter| reporter.ip()),
                });
            }
            _ => {}
        }
        Some(())
    }
}

/// Puts into `control` the messages that send `outgoing` from `source`, by `interface` unless that is 0.
pub(super) fn for_sending(
    control: &mut Vec<u8>,
    outgoing: &Outgoing,
    source: IpAddr,
    interface: u32,
) {
    control.clear();
    let mut push = |level, kind, data: &[u8]| push(control, level, kind, data);
    match source {
        IpAddr::V4(own) => {
            push(
                IPPROTO_IP,
                libc::IP_PKTINFO,
                [interface.to_ne_bytes(), own.octets(), [0; 4]].as_flattened(),
            );
        }
        IpAddr::V6(own) => {
            let mut info = [0; 20];
            info[..16].copy_from_slice(&own.octets());
            info[16..].copy_from_slice(&interface.to_ne_bytes());
            push(IPPROTO_IPV6, libc::IPV6_PKTINFO, &info);
        }
    }
    let (level, kinds) = if source.is_ipv6() {
        (IPPROTO_IPV6, [libc::IPV6_TCLASS, libc::IPV6_HOPLIMIT])
    } else {
        (IPPROTO_IP, [libc::IP_TOS, libc::IP_TTL])
    };
    let class = Some(outgoing.traffic_class).filter(|&class| class != 0);
    for (kind, value) in kinds.into_iter().zip([class, outgoing.hop_limit]) {
        value.inspect(|&value| push(level, kind, &c_int::from(value).to_ne_bytes()));
    }
    if !outgoing.hop_by_hop.is_empty() {
        push(IPPROTO_IPV6, libc::IPV6_HOPOPTS, &outgoing.hop_by_hop);
    }
    if outgoing.ticket.is_some() {
        push(SOL_SOCKET, libc::SO_TIMESTAMPING, &libc::SOF_TIMESTAMPING_TX_SOFTWARE.to_ne_bytes());
    }
}

/// Appends a `struct cmsghdr` with its data; `nix` cannot send Hop-by-Hop options.
pub(super) fn push(control: &mut Vec<u8>, level: c_int, kind: c_int, data: &[u8]) {
    control.extend((size_of::<libc::cmsghdr>() + data.len()).to_ne_bytes());
    control.extend([level, kind].map(c_int::to_ne_bytes).as_flattened());
    control.extend_from_slice(data);
    control.resize(control.len().next_multiple_of(size_of::<usize>()), 0);
}

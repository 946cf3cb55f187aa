//! A packet socket beside a UDP port, for what only the frame shows: its IP header, its source MAC
//! address, and the member link by which it came. The kernel fills it before the UDP socket.

use std::collections::VecDeque;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

use bertrace_wire::stamp::Mode;
use bertrace_wire::tlv;
use etherparse::{EtherType, LaxNetSlice, LaxSlicedPacket, TransportSlice};
use nix::sys::socket::{LinkAddr, bind, recvfrom, setsockopt};
use socket2::{Domain, SockFilter, Type};

use super::socket::{Head, head};
use super::{filter, sys};
use crate::Datagram;

/// The part of a packet that is copied: enough for the largest Hop-by-Hop header.
const KEPT_LEN: usize = 2304;
/// How many frames can wait for their datagram. Those of passing traffic never get one.
const MAX_WAITING: usize = 1024;

#[derive(Debug, Clone)]
pub(super) struct Frame {
    source: (IpAddr, u16),
    head: Head,
    pub ip_header: Vec<u8>,
    /// Empty on a link without addresses.
    pub source_mac: Vec<u8>,
    /// The lowest device that received it, under any bond or VLAN.
    pub device: u32,
}

#[derive(Debug)]
pub(super) struct Tap {
    socket: socket2::Socket,
    mode: Mode,
    types: Vec<u8>,
    waiting: VecDeque<Frame>,
}

pub(super) fn ether_type(is_ipv6: bool) -> u16 {
    if is_ipv6 { EtherType::IPV6 } else { EtherType::IPV4 }.0
}

impl Tap {
    /// Watches the packets to the port of `local` that have a TLV of one of these `types`. It needs
    /// `CAP_NET_RAW`.
    pub fn open(local: SocketAddr, mode: Mode, types: Vec<u8>) -> io::Result<Self> {
        // Without a protocol it receives nothing until it is bound, by when it has its filter.
        let socket = socket2::Socket::new(Domain::PACKET, Type::DGRAM.nonblocking(), None)?;
        let program =
            filter::with_tlv(local.is_ipv6(), local.port(), mode.base_len(), &types, KEPT_LEN);
        let program: Vec<_> =
            program.iter().map(|op| SockFilter::new(op.code, op.jt, op.jf, op.k)).collect();
        socket.attach_filter(&program)?;
        setsockopt(&socket, sys::OriginalDevice, &true)?;
        let everywhere = sys::link_address(ether_type(local.is_ipv6()), 0, [0; 6]);
        bind(socket.as_raw_fd(), &everywhere.ok_or(io::ErrorKind::Unsupported)?)?;
        Ok(Self { socket, mode, types, waiting: VecDeque::new() })
    }

    pub fn fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }

    /// Reads what has come, so that the kernel has room for more.
    pub fn drain(&mut self) {
        let mut buffer = [0; KEPT_LEN];
        for _ in 0..MAX_WAITING {
            let Ok((len, Some(from))) = recvfrom::<LinkAddr>(self.socket.as_raw_fd(), &mut buffer)
            else {
                break;
            };
            if self.waiting.len() == MAX_WAITING {
                self.waiting.pop_front();
            }
            self.waiting.extend(parse(&buffer[..len], &from));
        }
    }

    /// The frame that held `datagram`, if that has one of the TLVs.
    pub fn find(&mut self, datagram: &Datagram) -> Option<Frame> {
        tlv::iter(datagram.payload, self.mode.base_len())
            .flatten()
            .find(|tlv| self.types.contains(&tlv.kind))?;
        self.drain();
        let wanted = ((datagram.source.ip(), datagram.source.port()), head(datagram.payload));
        let at = self.waiting.iter().rposition(|frame| (frame.source, frame.head) == wanted)?;
        self.waiting.remove(at)
    }
}

fn parse(packet: &[u8], from: &LinkAddr) -> Option<Frame> {
    let sliced = LaxSlicedPacket::from_ip(packet).ok()?;
    let (source, header_len): (IpAddr, _) = match sliced.net? {
        LaxNetSlice::Ipv4(ip) => {
            (ip.header().source_addr().into(), etherparse::Ipv4Header::MIN_LEN)
        }
        LaxNetSlice::Ipv6(ip) => (ip.header().source_addr().into(), etherparse::Ipv6Header::LEN),
        LaxNetSlice::Arp(_) => return None,
    };
    let TransportSlice::Udp(udp) = sliced.transport? else { return None };
    Some(Frame {
        source: (source, udp.source_port()),
        head: head(udp.payload()),
        ip_header: packet[..header_len].to_vec(),
        source_mac: from.as_ref().sll_addr.get(..from.halen()).unwrap_or_default().to_vec(),
        device: from.ifindex() as u32,
    })
}

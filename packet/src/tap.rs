//! A packet socket beside a UDP port, for what only the frame shows: its IP header, its source MAC
//! address, and the member link by which it came. The kernel fills it before IP sees the packet.

use std::collections::VecDeque;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

use etherparse::{LaxNetSlice, LaxSlicedPacket, TransportSlice};
use nix::sys::socket::{LinkAddr, bind, recvfrom, setsockopt};
use socket2::{Domain, SockFilter, Type};

use crate::{Selection, filter, sys};

/// The part of a packet that is copied: enough for the largest Hop-by-Hop header.
const KEPT_LEN: usize = 2304;
/// How many frames can wait for their datagram. Those of passing traffic never get one.
const MAX_WAITING: usize = 1024;

/// Enough of a STAMP packet to tell it from others: it holds the number and the transmit time.
pub type Head = [u8; 28];

/// The [`Head`] of a UDP payload, filled up with zeros.
pub fn head(payload: &[u8]) -> Head {
    std::array::from_fn(|at| payload.get(at).copied().unwrap_or(0))
}

/// What was around a datagram.
#[derive(Debug, Clone)]
pub struct Frame {
    source: (IpAddr, u16),
    head: Head,
    /// The fixed IP header.
    pub ip_header: Vec<u8>,
    /// Empty on a link without addresses.
    pub source_mac: Vec<u8>,
    /// The lowest device that received it, under any bond or VLAN.
    pub device: u32,
}

/// Watches some of the UDP packets of one IP version that any interface receives.
#[derive(Debug)]
pub struct Tap {
    socket: socket2::Socket,
    is_ipv6: bool,
    selection: Selection,
    waiting: VecDeque<Frame>,
}

impl AsFd for Tap {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

impl Tap {
    /// It needs `CAP_NET_RAW`.
    pub fn open(is_ipv6: bool, selection: Selection) -> io::Result<Self> {
        // Without a protocol it receives nothing until it is bound, by when it has its filter.
        let socket = socket2::Socket::new(Domain::PACKET, Type::DGRAM.nonblocking(), None)?;
        let tap = Self { socket, is_ipv6, selection, waiting: VecDeque::new() };
        tap.attach_filter()?;
        setsockopt(&tap.socket, sys::OriginalDevice, &true)?;
        bind(tap.socket.as_raw_fd(), &sys::link_address(is_ipv6, 0, [0; 6])?)?;
        Ok(tap)
    }

    /// Changes what it watches.
    pub fn select(&mut self, selection: Selection) -> io::Result<()> {
        if std::mem::replace(&mut self.selection, selection) == self.selection {
            Ok(())
        } else {
            self.attach_filter()
        }
    }

    fn attach_filter(&self) -> io::Result<()> {
        let program = filter::select(self.is_ipv6, &self.selection, KEPT_LEN);
        let program: Vec<_> =
            program.iter().map(|op| SockFilter::new(op.code, op.jt, op.jf, op.k)).collect();
        self.socket.attach_filter(&program)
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

    /// The frame that held the datagram from `source` with this `payload`, if that is selected.
    pub fn find(&mut self, source: SocketAddr, payload: &[u8]) -> Option<Frame> {
        self.drain();
        let wanted = ((source.ip(), source.port()), head(payload));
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

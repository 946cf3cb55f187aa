//! A UDP port that shows and sets what STAMP needs of the layers below it.
//!
//! A socket does not tell whether a datagram had a checksum. So a port is two sockets, and a
//! filter in the kernel gives the second one the datagrams without.

use std::collections::VecDeque;
use std::io::{self, IoSlice};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::fd::{AsFd, BorrowedFd};
use std::time::Duration;

use bertrace_netlink::IfIndex;
use bertrace_node::unix_nanos;
use bertrace_packet::{PayloadPrefix, ReceivedMessage, payload_prefix, steer_datagrams};
use bertrace_wire::hbh_tlv::INITIAL_TTL;
use nix::errno::Errno;
use nix::libc;
use nix::poll::PollFlags;
use nix::sys::socket::{setsockopt, sockopt};
use socket2::{Domain, MsgHdr, Type};

use super::checksum::{Checksum, PerChecksum};
use super::control::{self, ExtendedError, Metadata};
use super::rx::{Queue, RxBuffers, RxMessage};
use super::{sys, vrf};
use crate::datagram::{Datagram, Outgoing};

/// The longest wait for a socket, and so how soon a request to stop is noticed.
pub(super) const STOP_LATENCY: Duration = Duration::from_millis(100);
/// How many descriptors [`Socket::fds`] gives.
pub(super) const FDS_PER_PORT: usize = 2;
/// How many datagrams can wait for the time at which they really left.
const MAX_AWAITED: usize = 256;
/// The size of the buffers that is asked for. The system's limit may be lower.
const BUFFER_LEN: usize = 4 << 20;

/// The type of the Time Exceeded message in ICMP, for IPv4 and for IPv6.
const ICMP_TIME_EXCEEDED: u8 = 11;
const ICMP6_TIME_EXCEEDED: u8 = 3;

#[derive(Debug)]
pub(super) enum Event<'a> {
    Datagram(Datagram<'a>),
    /// Datagrams with the mark of load that came together: the first, and the payloads of all. They
    /// have one length.
    Load {
        first: Datagram<'a>,
        payloads: &'a [u8],
    },
    /// A datagram to a multicast or broadcast address.
    Multicast,
    /// A message that says nothing of use.
    Irrelevant,
    /// The datagram to `destination` with this ticket was handed to the driver.
    Sent {
        destination: SocketAddr,
        ticket: u32,
        unix_nanos: u64,
    },
    /// The TTL of a datagram to `destination` ran out at `router`, which has `quoted` its payload.
    Expired {
        destination: SocketAddr,
        router: IpAddr,
        quoted: &'a [u8],
    },
    /// Any other ICMP error about a datagram to `destination`. `info` is the MTU where that is the
    /// cause.
    IcmpError {
        destination: SocketAddr,
        cause: Errno,
        info: u32,
        reporter: Option<IpAddr>,
        quoted: &'a [u8],
    },
}

/// Where the datagrams of a batch come from and go to.
#[derive(Debug, Clone, Copy)]
pub(super) struct SendingEnds {
    pub source: IpAddr,
    /// The interface that the kernel is told to use, or [`IfIndex::NONE`].
    pub interface: IfIndex,
    pub destination: SocketAddr,
}

/// A sent datagram whose transmit timestamp has not come yet.
#[derive(Debug)]
struct AwaitedTimestamp {
    destination: SocketAddr,
    ticket: u32,
    prefix: PayloadPrefix,
    len: usize,
}

#[derive(Debug)]
pub(super) struct Socket {
    sockets: PerChecksum<socket2::Socket>,
    local: SocketAddr,
    device: IfIndex,
    awaited: VecDeque<AwaitedTimestamp>,
    control: Vec<u8>,
    has_gro: bool,
}

impl Socket {
    /// Binds the same port once for each of `threads`. A flow always comes to the same thread.
    pub fn bind(address: SocketAddr, threads: usize) -> io::Result<Vec<Self>> {
        Self::bind_in(IfIndex::NONE, address, threads, false)
    }

    /// The same in a VRF. `shares_port` says that this process has bound the port outside the VRF.
    pub fn bind_in(
        vrf: IfIndex,
        address: SocketAddr,
        threads: usize,
        shares_port: bool,
    ) -> io::Result<Vec<Self>> {
        // The first socket binds for itself alone, so that a port in use is an error.
        let first = open(address, vrf)?;
        first.set_reuse_port(shares_port)?;
        let device = vrf::device_of(&first);
        first.bind(&address.into())?;
        let local = first.local_addr()?.as_socket().unwrap_or(address);
        first.set_reuse_port(true)?;
        let port = |present| {
            let sockets = PerChecksum { present, zero: join(local, vrf, Checksum::Zero)? };
            io::Result::Ok(Self {
                sockets,
                local,
                device,
                awaited: VecDeque::new(),
                control: Vec::new(),
                has_gro: false,
            })
        };
        let mut ports = vec![port(first)?];
        for _ in 1..threads {
            ports.push(port(join(local, vrf, Checksum::Present)?)?);
        }
        steer_datagrams(&ports[0].sockets.present, address.is_ipv6(), threads)?;
        Ok(ports)
    }

    /// A port for probes, which never fragments and hears of ICMP errors.
    pub fn for_probes(is_ipv6: bool, vrf: IfIndex) -> io::Result<Self> {
        let port = Self::bind_in(vrf, any_address(is_ipv6), 1, false)?.remove(0);
        for checksum in Checksum::BOTH {
            let socket = &port.sockets[checksum];
            if is_ipv6 {
                setsockopt(socket, sockopt::Ipv6DontFrag, &true)?;
                setsockopt(socket, sockopt::Ipv6RecvErr, &true)?;
            } else {
                setsockopt(socket, sys::Ipv4MtuDiscovery, &libc::IP_PMTUDISC_DO)?;
                setsockopt(socket, sockopt::Ipv4RecvErr, &true)?;
            }
        }
        Ok(port)
    }

    /// Lets the kernel hand over datagrams that came together as one, with one timestamp.
    pub fn set_gro(&mut self, is_on: bool) {
        if std::mem::replace(&mut self.has_gro, is_on) == is_on {
            return;
        }
        // The kernel asks either socket whether to merge, since it runs no filter for that.
        for checksum in Checksum::BOTH {
            // GRO only saves time, so a failure does not matter.
            let _ = setsockopt(&self.sockets[checksum], sockopt::UdpGroSegment, &is_on);
        }
    }

    /// How many bytes the kernel keeps for the port before it drops datagrams, its own share included.
    pub fn receive_buffer_len(&self) -> io::Result<usize> {
        self.sockets.present.recv_buffer_size()
    }

    pub fn local(&self) -> SocketAddr {
        self.local
    }

    /// The VRF that it is in, or [`IfIndex::NONE`].
    pub fn device(&self) -> IfIndex {
        self.device
    }

    /// The descriptors to wait for. [`readiness`] reads the result.
    pub fn fds(&self) -> [BorrowedFd<'_>; FDS_PER_PORT] {
        [self.sockets.present.as_fd(), self.sockets.zero.as_fd()]
    }

    /// The port's next event. Call [`RxBuffers::begin`] before the first.
    pub fn receive<'a>(&mut self, rx: &'a mut RxBuffers) -> io::Result<Option<Event<'a>>> {
        let Some(RxMessage { queue, message, load_len, later_headers }) = rx.next(&self.sockets)?
        else {
            return Ok(None);
        };
        let metadata = Metadata::parse(&message, later_headers);
        Ok(Some(match (queue, message.address(), metadata.destination) {
            // Only a great many extension headers overflow the buffer.
            _ if message.is_truncated() => Event::Irrelevant,
            (Queue::Errors, ..) => {
                self.error_event(&message, &metadata).unwrap_or(Event::Irrelevant)
            }
            (Queue::Datagrams(checksum), Some(source), Some(destination)) => {
                let time = metadata.time.unwrap_or_else(unix_nanos);
                let destination = SocketAddr::new(destination, self.local.port());
                let datagram = Datagram {
                    ttl: metadata.ttl,
                    traffic_class: metadata.traffic_class,
                    zero_checksum: checksum == Checksum::Zero,
                    hop_by_hop: metadata.hop_by_hop,
                    later_headers,
                    interface: metadata.interface,
                    ..Datagram::new(message.bytes, source, destination, time)
                };
                match load_len {
                    Some(len) => Event::Load {
                        first: Datagram { payload: &message.bytes[..len], ..datagram },
                        payloads: message.bytes,
                    },
                    None => Event::Datagram(datagram),
                }
            }
            // Both sockets get a copy, and only one is counted.
            (Queue::Datagrams(Checksum::Present), _, None) => Event::Multicast,
            _ => Event::Irrelevant,
        }))
    }

    /// What an entry of the error queue says.
    fn error_event<'a>(
        &mut self,
        message: &ReceivedMessage<'a>,
        metadata: &Metadata,
    ) -> Option<Event<'a>> {
        let error = metadata.error?;
        let bytes = message.bytes;
        Some(match error.origin {
            _ if is_time_exceeded(&error) => Event::Expired {
                destination: message.address()?,
                router: error.reporter?,
                quoted: bytes,
            },
            libc::SO_EE_ORIGIN_TIMESTAMPING => {
                // The whole frame comes back, and ends with the payload.
                let position = self.awaited.iter().rposition(|sent| {
                    let start = bytes.len().checked_sub(sent.len);
                    start.is_some_and(|start| payload_prefix(&bytes[start..]) == sent.prefix)
                })?;
                let AwaitedTimestamp { destination, ticket, .. } = self.awaited.remove(position)?;
                Event::Sent { destination, ticket, unix_nanos: metadata.time? }
            }
            libc::SO_EE_ORIGIN_ICMP | libc::SO_EE_ORIGIN_ICMP6 => Event::IcmpError {
                destination: message.address()?,
                cause: Errno::from_raw(error.errno),
                info: error.info,
                reporter: error.reporter,
                quoted: bytes,
            },
            // The call that sent has returned a local error already.
            _ => return None,
        })
    }

    /// Sends from `source`, by `interface` unless that is [`IfIndex::NONE`].
    pub fn send(
        &mut self,
        outgoing: &Outgoing,
        source: IpAddr,
        interface: IfIndex,
        destination: SocketAddr,
    ) -> io::Result<()> {
        control::for_sending(&mut self.control, outgoing, source, interface);
        self.send_labelled(outgoing, &outgoing.payload, destination)
    }

    /// Sends a payload that holds several datagrams of `len` bytes, with GSO.
    pub fn send_segments(
        &mut self,
        outgoing: &Outgoing,
        len: usize,
        exit: SendingEnds,
    ) -> io::Result<()> {
        control::for_sending(&mut self.control, outgoing, exit.source, exit.interface);
        if outgoing.payload.len() > len {
            let len = (len as u16).to_ne_bytes();
            control::push(&mut self.control, libc::SOL_UDP, libc::UDP_SEGMENT, &len);
        }
        self.send_labelled(outgoing, &outgoing.payload, exit.destination)
    }

    /// Sends one of the datagrams that `outgoing` holds.
    pub fn send_one_of(
        &mut self,
        outgoing: &Outgoing,
        payload: &[u8],
        exit: SendingEnds,
    ) -> io::Result<()> {
        control::for_sending(&mut self.control, outgoing, exit.source, exit.interface);
        self.send_labelled(outgoing, payload, exit.destination)
    }

    fn send_labelled(
        &mut self,
        outgoing: &Outgoing,
        payload: &[u8],
        destination: SocketAddr,
    ) -> io::Result<()> {
        if let Some(label) = outgoing.flow_label {
            let without_label = self.control.len();
            control::push(
                &mut self.control,
                libc::IPPROTO_IPV6,
                libc::IPV6_FLOWINFO,
                &label.to_be_bytes(),
            );
            match self.transmit(outgoing, payload, destination) {
                // While any program holds an exclusive lease on a label, all others need one too.
                Err(error) if error.kind() == io::ErrorKind::InvalidInput => {
                    self.control.truncate(without_label)
                }
                result => return result,
            }
        }
        self.transmit(outgoing, payload, destination)
    }

    fn transmit(
        &mut self,
        outgoing: &Outgoing,
        payload: &[u8],
        destination: SocketAddr,
    ) -> io::Result<()> {
        let to = destination.into();
        let slices = [IoSlice::new(payload)];
        let message =
            MsgHdr::new().with_addr(&to).with_buffers(&slices).with_control(&self.control);
        self.sockets[Checksum::zero_if(outgoing.zero_checksum)]
            .sendmsg(&message, libc::MSG_DONTWAIT)?;
        if let Some(ticket) = outgoing.ticket {
            // Not every driver gives timestamps, so the oldest entry makes room.
            if self.awaited.len() == MAX_AWAITED {
                self.awaited.pop_front();
            }
            self.awaited.push_back(AwaitedTimestamp {
                destination,
                ticket,
                prefix: payload_prefix(payload),
                len: payload.len(),
            });
        }
        Ok(())
    }
}

fn is_time_exceeded(error: &ExtendedError) -> bool {
    match error.origin {
        libc::SO_EE_ORIGIN_ICMP => error.kind == ICMP_TIME_EXCEEDED,
        libc::SO_EE_ORIGIN_ICMP6 => error.kind == ICMP6_TIME_EXCEEDED,
        _ => false,
    }
}

/// Opens one more socket on the port `local`.
fn join(local: SocketAddr, vrf: IfIndex, checksum: Checksum) -> io::Result<socket2::Socket> {
    let socket = open(local, vrf)?;
    socket.set_reuse_port(true)?;
    let is_zero = checksum == Checksum::Zero;
    if local.is_ipv6() {
        setsockopt(&socket, sys::Ipv6SendNoChecksum, &is_zero)?;
        setsockopt(&socket, sys::Ipv6ReceiveNoChecksum, &is_zero)?;
    } else {
        setsockopt(&socket, sys::Ipv4SendNoChecksum, &is_zero)?;
    }
    socket.bind(&local.into())?;
    Ok(socket)
}

fn open(address: SocketAddr, vrf: IfIndex) -> io::Result<socket2::Socket> {
    let socket = socket2::Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
    vrf::bind(&socket, vrf)?;
    setsockopt(&socket, sockopt::ReceiveTimestampns, &true)?;
    // With `CAP_NET_ADMIN` the system's limit does not apply.
    if setsockopt(&socket, sockopt::RcvBufForce, &BUFFER_LEN).is_err() {
        socket.set_recv_buffer_size(BUFFER_LEN)?;
    }
    if setsockopt(&socket, sockopt::SndBufForce, &BUFFER_LEN).is_err() {
        socket.set_send_buffer_size(BUFFER_LEN)?;
    }
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
        // The kernel derives it from the addresses and ports, so a flow keeps its label.
        setsockopt(&socket, sys::AutomaticFlowLabel, &true)?;
        socket.set_unicast_hops_v6(INITIAL_TTL.into())?;
        setsockopt(&socket, sockopt::Ipv6RecvPacketInfo, &true)?;
        setsockopt(&socket, sockopt::Ipv6RecvHopLimit, &true)?;
        setsockopt(&socket, sockopt::Ipv6RecvTClass, &true)?;
        setsockopt(&socket, sys::ReceiveHopByHop, &true)?;
        setsockopt(&socket, sys::ReceiveDestinationOptions, &true)?;
        setsockopt(&socket, sys::ReceiveRouting, &true)?;
    } else {
        socket.set_ttl_v4(INITIAL_TTL.into())?;
        setsockopt(&socket, sockopt::Ipv4PacketInfo, &true)?;
        setsockopt(&socket, sockopt::Ipv4RecvTtl, &true)?;
        setsockopt(&socket, sockopt::IpRecvTos, &true)?;
    }
    Ok(socket)
}

fn any_address(is_ipv6: bool) -> SocketAddr {
    if is_ipv6 { (Ipv6Addr::UNSPECIFIED, 0).into() } else { (Ipv4Addr::UNSPECIFIED, 0).into() }
}

/// Groups, port by port, what a wait has said of the descriptors from [`Socket::fds`].
pub(super) fn readiness(flags: &[PollFlags]) -> impl Iterator<Item = PerChecksum<PollFlags>> {
    flags.as_chunks::<FDS_PER_PORT>().0.iter().map(|&[present, zero]| PerChecksum { present, zero })
}

/// Whether this process may send Hop-by-Hop headers, which takes `CAP_NET_RAW`. A refusal from
/// `sendmsg` would not tell that from a firewall's.
pub(super) fn may_send_hop_by_hop() -> bool {
    socket2::Socket::new(Domain::IPV6, Type::RAW, Some(socket2::Protocol::UDP)).is_ok()
}

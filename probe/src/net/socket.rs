//! A UDP port that shows and sets what STAMP needs of the layers below it.
//!
//! A socket does not tell whether a datagram had a checksum. So a port is two sockets, and a
//! filter in the kernel gives the second one the datagrams without.

use std::collections::VecDeque;
use std::io::{self, IoSlice, IoSliceMut};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::time::Duration;

use bertrace_packet::{Head, divide_by_checksum, head};
use bertrace_transit::unix_nanos;
use bertrace_wire::lists::INITIAL_TTL;
use bertrace_wire::options::MAX_HEADER_LEN;
use nix::errno::Errno;
use nix::libc;
use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::socket::{MsgFlags, SockaddrStorage, recvmsg, setsockopt, sockopt};
use socket2::{Domain, MsgHdr, Type};

use super::{control, sys};
use crate::{Datagram, Outgoing};

/// How many datagrams can wait for the time at which they really left.
const MAX_WAITING: usize = 256;
/// The receive buffer that is asked for. The system's limit may be lower.
const BUFFER_LEN: usize = 4 << 20;

/// The origin and the type of that ICMP message, for each IP version.
const TIME_EXCEEDED: [(u8, u8); 2] = [(libc::SO_EE_ORIGIN_ICMP, 11), (libc::SO_EE_ORIGIN_ICMP6, 3)];

/// Room for one datagram with all that comes with it.
#[derive(Debug)]
pub(super) struct Buffers {
    payload: Vec<u8>,
    control: Vec<u8>,
    received: control::Received,
}

impl Buffers {
    pub fn new() -> Self {
        Self {
            payload: vec![0; (1 << 16) + 256],
            control: vec![0; 8 * MAX_HEADER_LEN],
            received: control::Received::default(),
        }
    }
}

#[derive(Debug)]
pub(super) enum Event<'a> {
    Datagram(Datagram<'a>),
    /// A datagram to a group or broadcast address.
    Group,
    /// The datagram to `destination` with this ticket was handed to the driver.
    Left {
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
    /// Another ICMP error about one. `info` is the MTU where that is the cause.
    Refused {
        destination: SocketAddr,
        cause: Errno,
        info: u32,
    },
}

#[derive(Debug)]
struct Waiting {
    destination: SocketAddr,
    ticket: u32,
    head: Head,
    len: usize,
}

#[derive(Debug)]
pub(super) struct Socket {
    /// With a checksum, and without.
    halves: [socket2::Socket; 2],
    local: SocketAddr,
    waiting: VecDeque<Waiting>,
}

impl Socket {
    pub fn bind(address: SocketAddr) -> io::Result<Self> {
        // The first socket binds for itself alone, so that a port in use is an error.
        let first = open(address)?;
        first.bind(&address.into())?;
        let local = first.local_addr()?.as_socket().unwrap_or(address);
        first.set_reuse_port(true)?;
        let second = open(address)?;
        second.set_reuse_port(true)?;
        if address.is_ipv6() {
            setsockopt(&second, sys::Ipv6SendNoChecksum, &true)?;
            setsockopt(&second, sys::Ipv6ReceiveNoChecksum, &true)?;
        } else {
            setsockopt(&second, sys::Ipv4SendNoChecksum, &true)?;
        }
        second.bind(&local.into())?;
        divide_by_checksum(&first, address.is_ipv6())?;
        Ok(Self { halves: [first, second], local, waiting: VecDeque::new() })
    }

    /// A port for probes, which never fragments and hears of ICMP errors.
    pub fn for_probes(is_ipv6: bool) -> io::Result<Self> {
        let socket = Self::bind(any_address(is_ipv6))?;
        for half in &socket.halves {
            if is_ipv6 {
                setsockopt(half, sockopt::Ipv6DontFrag, &true)?;
                setsockopt(half, sockopt::Ipv6RecvErr, &true)?;
            } else {
                setsockopt(half, sys::Ipv4MtuDiscovery, &libc::IP_PMTUDISC_DO)?;
                setsockopt(half, sockopt::Ipv4RecvErr, &true)?;
            }
        }
        Ok(socket)
    }

    pub fn local(&self) -> SocketAddr {
        self.local
    }

    pub fn fds(&self) -> [BorrowedFd<'_>; 2] {
        self.halves.each_ref().map(AsFd::as_fd)
    }

    /// The next event, given what [`wait`] has said of [`Socket::fds`].
    pub fn receive<'a>(
        &mut self,
        ready: &[PollFlags],
        buffers: &'a mut Buffers,
    ) -> io::Result<Option<Event<'a>>> {
        if let Some(half) = ready.iter().position(|flags| flags.contains(PollFlags::POLLERR)) {
            return self.receive_error(half, buffers);
        }
        let half = match [0, 1].map(|half| ready[half].contains(PollFlags::POLLIN)) {
            [false, false] => return Ok(None),
            // The older datagram goes first, so that a flow keeps its order.
            [true, true] => {
                let mut time = |half| {
                    self.read(half, MsgFlags::MSG_PEEK, buffers)
                        .ok()
                        .flatten()
                        .and(buffers.received.time)
                };
                usize::from(time(1) < time(0))
            }
            [_, second] => second.into(),
        };
        let Some((len, Some(source))) = self.read(half, MsgFlags::empty(), buffers)? else {
            return Ok(None);
        };
        let received = &buffers.received;
        let Some(destination) = received.destination else {
            // Both sockets get a copy.
            return Ok((half == 0).then_some(Event::Group));
        };
        let time = received.time.unwrap_or_else(unix_nanos);
        Ok(Some(Event::Datagram(Datagram {
            ttl: received.ttl,
            traffic_class: received.traffic_class,
            zero_checksum: half == 1,
            hop_by_hop: &received.hop_by_hop,
            later_headers: &received.later_headers,
            interface: received.interface,
            ..Datagram::new(
                &buffers.payload[..len],
                source,
                (destination, self.local.port()).into(),
                time,
            )
        })))
    }

    fn receive_error<'a>(
        &mut self,
        half: usize,
        buffers: &'a mut Buffers,
    ) -> io::Result<Option<Event<'a>>> {
        let Some((len, destination)) = self.read(half, MsgFlags::MSG_ERRQUEUE, buffers)? else {
            // An error that found no room in the queue stays pending until it is fetched.
            return self.halves[half].take_error().map(|_| None);
        };
        let Some((error, router)) = buffers.received.error else { return Ok(None) };
        let is_expiry = TIME_EXCEEDED.contains(&(error.ee_origin, error.ee_type));
        Ok(match error.ee_origin {
            _ if is_expiry => destination.zip(router).map(|(destination, router)| Event::Expired {
                destination,
                router,
                quoted: &buffers.payload[..len],
            }),
            libc::SO_EE_ORIGIN_TIMESTAMPING => {
                // The whole frame comes back, and ends with the payload.
                let frame = &buffers.payload[..len];
                let is_it = |sent: &Waiting| {
                    len.checked_sub(sent.len).is_some_and(|at| head(&frame[at..]) == sent.head)
                };
                let sent =
                    self.waiting.iter().rposition(is_it).and_then(|at| self.waiting.remove(at));
                sent.zip(buffers.received.time).map(|(sent, unix_nanos)| Event::Left {
                    destination: sent.destination,
                    ticket: sent.ticket,
                    unix_nanos,
                })
            }
            libc::SO_EE_ORIGIN_ICMP | libc::SO_EE_ORIGIN_ICMP6 => {
                destination.map(|destination| Event::Refused {
                    destination,
                    cause: Errno::from_raw(error.ee_errno as i32),
                    info: error.ee_info,
                })
            }
            // The call that sent has returned a local error already.
            _ => None,
        })
    }

    /// The length and the address of the next message, if there is one.
    fn read(
        &self,
        half: usize,
        flags: MsgFlags,
        buffers: &mut Buffers,
    ) -> io::Result<Option<(usize, Option<SocketAddr>)>> {
        let (mut slices, control) =
            ([IoSliceMut::new(&mut buffers.payload)], Some(&mut buffers.control[..]));
        let message = match recvmsg::<SockaddrStorage>(
            self.halves[half].as_raw_fd(),
            &mut slices,
            control,
            flags | MsgFlags::MSG_DONTWAIT,
        ) {
            Err(errno @ (Errno::EBADF | Errno::EFAULT | Errno::EINVAL | Errno::ENOTSOCK)) => {
                return Err(errno.into());
            }
            // The datagram that woke us had a bad checksum, or this is an ICMP error, which the
            // error queue has too.
            Err(_) => return Ok(None),
            Ok(message) => message,
        };
        // Only a pile of extension headers overflows the buffer.
        let Ok(messages) = message.cmsgs() else { return Ok(None) };
        buffers.received = control::Received::parse(messages);
        let address = message.address.and_then(|address| {
            let v6 = address.as_sockaddr_in6().map(|&v6| v6.into());
            v6.or_else(|| address.as_sockaddr_in().map(|&v4| v4.into()))
        });
        Ok(Some((message.bytes, address)))
    }

    /// Sends from `source`, by `interface` unless that is 0.
    pub fn send(
        &mut self,
        outgoing: &Outgoing,
        source: IpAddr,
        interface: u32,
        destination: SocketAddr,
    ) -> io::Result<()> {
        let (control, to) = (control::for_sending(outgoing, source, interface), destination.into());
        let slices = [IoSlice::new(&outgoing.payload)];
        let message = MsgHdr::new().with_addr(&to).with_buffers(&slices).with_control(&control);
        self.halves[usize::from(outgoing.zero_checksum)].sendmsg(&message, libc::MSG_DONTWAIT)?;
        if let Some(ticket) = outgoing.ticket {
            // Not every driver reports, so the oldest make room.
            if self.waiting.len() == MAX_WAITING {
                self.waiting.pop_front();
            }
            self.waiting.push_back(Waiting {
                destination,
                ticket,
                head: head(&outgoing.payload),
                len: outgoing.payload.len(),
            });
        }
        Ok(())
    }
}

fn open(address: SocketAddr) -> io::Result<socket2::Socket> {
    let socket = socket2::Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
    setsockopt(&socket, sockopt::ReceiveTimestampns, &true)?;
    socket.set_recv_buffer_size(BUFFER_LEN)?;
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

pub(super) fn any_address(is_ipv6: bool) -> SocketAddr {
    if is_ipv6 { (Ipv6Addr::UNSPECIFIED, 0).into() } else { (Ipv4Addr::UNSPECIFIED, 0).into() }
}

/// Waits up to `timeout` until any of `fds` has something, and says what each has.
pub(super) fn wait<'a>(
    fds: impl Iterator<Item = BorrowedFd<'a>>,
    timeout: Duration,
) -> io::Result<Vec<PollFlags>> {
    let mut fds: Vec<_> = fds.map(|fd| PollFd::new(fd, PollFlags::POLLIN)).collect();
    match ppoll(&mut fds, Some(timeout.into()), None) {
        Ok(_) | Err(Errno::EINTR) => {
            Ok(fds.iter().map(|fd| fd.revents().unwrap_or(PollFlags::empty())).collect())
        }
        Err(errno) => Err(errno.into()),
    }
}

/// Whether this process may send Hop-by-Hop headers, which takes `CAP_NET_RAW`. A refusal from
/// `sendmsg` would not tell that from a firewall's.
pub(super) fn may_send_hop_by_hop() -> bool {
    socket2::Socket::new(Domain::IPV6, Type::RAW, Some(socket2::Protocol::UDP)).is_ok()
}

//! A UDP socket that shows and sets what STAMP needs of the IP layer.

use std::io::{self, IoSlice, IoSliceMut};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::fd::{AsFd, AsRawFd};
use std::time::Duration;

use bertrace_transit::unix_nanos;
use bertrace_wire::lists::INITIAL_TTL;
use bertrace_wire::options::MAX_HEADER_LEN;
use nix::errno::Errno;
use nix::libc::{self, c_int};
use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::socket::{
    ControlMessageOwned, MsgFlags, SockaddrStorage, getsockopt, recvmsg, setsockopt, sockopt,
};
use socket2::{Domain, MsgHdr, SockAddr, Type};

use crate::{Datagram, Outgoing};

/// The options that `nix` has no names for.
#[allow(unsafe_code)]
mod option {
    use nix::{getsockopt_impl, libc, setsockopt_impl, sockopt_impl};

    sockopt_impl!(ReceiveHopByHop, SetOnly, libc::IPPROTO_IPV6, libc::IPV6_RECVHOPOPTS, bool);
    sockopt_impl!(Ipv6Mtu, GetOnly, libc::IPPROTO_IPV6, libc::IPV6_MTU, libc::c_int);
    sockopt_impl!(Ipv4MtuDiscovery, SetOnly, libc::IPPROTO_IP, libc::IP_MTU_DISCOVER, libc::c_int);
}

/// Room for one datagram with all that comes with it.
#[derive(Debug)]
pub(super) struct Buffers {
    payload: Vec<u8>,
    control: Vec<u8>,
    hop_by_hop: Vec<u8>,
}

impl Buffers {
    pub fn new() -> Self {
        Self {
            payload: vec![0; 1 << 16],
            control: vec![0; MAX_HEADER_LEN + 256],
            hop_by_hop: Vec::new(),
        }
    }
}

#[derive(Debug)]
pub(super) struct Socket {
    inner: socket2::Socket,
    local: SocketAddr,
}

impl Socket {
    pub fn bind(address: SocketAddr) -> io::Result<Self> {
        let inner = socket2::Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
        setsockopt(&inner, sockopt::ReceiveTimestampns, &true)?;
        if address.is_ipv6() {
            inner.set_only_v6(true)?;
            inner.set_unicast_hops_v6(INITIAL_TTL.into())?;
            setsockopt(&inner, sockopt::Ipv6RecvPacketInfo, &true)?;
            setsockopt(&inner, sockopt::Ipv6RecvHopLimit, &true)?;
            setsockopt(&inner, option::ReceiveHopByHop, &true)?;
        } else {
            inner.set_ttl_v4(INITIAL_TTL.into())?;
            setsockopt(&inner, sockopt::Ipv4PacketInfo, &true)?;
            setsockopt(&inner, sockopt::Ipv4RecvTtl, &true)?;
        }
        inner.bind(&address.into())?;
        Ok(Self { local: inner.local_addr()?.as_socket().unwrap_or(address), inner })
    }

    /// A socket for talking to `peer` alone, which never fragments.
    pub fn connect(peer: SocketAddr) -> io::Result<Self> {
        let any: IpAddr = if peer.is_ipv6() {
            Ipv6Addr::UNSPECIFIED.into()
        } else {
            Ipv4Addr::UNSPECIFIED.into()
        };
        let socket = Self::bind((any, 0).into())?;
        if peer.is_ipv6() {
            setsockopt(&socket.inner, sockopt::Ipv6DontFrag, &true)?;
        } else {
            setsockopt(&socket.inner, option::Ipv4MtuDiscovery, &libc::IP_PMTUDISC_DO)?;
        }
        socket.inner.connect(&peer.into())?;
        Ok(socket)
    }

    pub fn local(&self) -> SocketAddr {
        self.local
    }

    /// What the kernel knows of a connected socket's path MTU.
    pub fn path_mtu(&self) -> io::Result<usize> {
        let mtu = if self.local.is_ipv6() {
            getsockopt(&self.inner, option::Ipv6Mtu)
        } else {
            getsockopt(&self.inner, sockopt::IpMtu)
        };
        Ok(mtu? as usize)
    }

    /// Waits up to `timeout` for a datagram. One that was sent to a group or broadcast address is
    /// passed over.
    pub fn receive<'a>(
        &self,
        buffers: &'a mut Buffers,
        timeout: Duration,
    ) -> io::Result<Option<Datagram<'a>>> {
        match ppoll(
            &mut [PollFd::new(self.inner.as_fd(), PollFlags::POLLIN)],
            Some(timeout.into()),
            None,
        ) {
            Ok(0) | Err(Errno::EINTR) => return Ok(None),
            result => result?,
        };
        let mut slices = [IoSliceMut::new(&mut buffers.payload)];
        let control = Some(&mut buffers.control[..]);
        let message = match recvmsg::<SockaddrStorage>(
            self.inner.as_raw_fd(),
            &mut slices,
            control,
            MsgFlags::MSG_DONTWAIT,
        ) {
            // The datagram that woke us had a bad checksum.
            Err(Errno::EAGAIN) => return Ok(None),
            result => result?,
        };
        let source = message.address.and_then(|address| {
            address
                .as_sockaddr_in6()
                .map(|&v6| v6.into())
                .or_else(|| address.as_sockaddr_in().map(|&v4| v4.into()))
        });
        let (Some(source), len) = (source, message.bytes) else { return Ok(None) };
        let mut datagram = Datagram::new(&[], source, self.local, 0);
        buffers.hop_by_hop.clear();
        for control in message.cmsgs()? {
            match control {
                ControlMessageOwned::ScmTimestampns(time) => {
                    datagram.received = Duration::from(time).as_nanos() as u64
                }
                ControlMessageOwned::Ipv4Ttl(ttl) | ControlMessageOwned::Ipv6HopLimit(ttl) => {
                    datagram.ttl = ttl as u8
                }
                ControlMessageOwned::Ipv4PacketInfo(info) if info.ipi_addr != info.ipi_spec_dst => {
                    return Ok(None);
                }
                ControlMessageOwned::Ipv4PacketInfo(info) => {
                    datagram.destination.set_ip(info.ipi_addr.s_addr.to_ne_bytes().into());
                    datagram.interface = info.ipi_ifindex as u32;
                }
                ControlMessageOwned::Ipv6PacketInfo(info) => {
                    datagram.destination.set_ip(info.ipi6_addr.s6_addr.into());
                    datagram.interface = info.ipi6_ifindex;
                }
                ControlMessageOwned::Unknown(other)
                    if (other.cmsg_header.cmsg_level, other.cmsg_header.cmsg_type)
                        == (libc::IPPROTO_IPV6, libc::IPV6_HOPOPTS) =>
                {
                    buffers.hop_by_hop = other.data_bytes;
                }
                _ => {}
            }
        }
        if datagram.received == 0 {
            datagram.received = unix_nanos();
        }
        let datagram = Datagram {
            payload: &buffers.payload[..len],
            hop_by_hop: &buffers.hop_by_hop,
            ..datagram
        };
        Ok(Some(datagram).filter(|datagram| !datagram.destination.ip().is_multicast()))
    }

    /// Sends to the peer of a connected socket.
    pub fn send(&self, outgoing: &Outgoing) -> io::Result<()> {
        self.transmit(outgoing, None, Vec::new())
    }

    /// Sends to where `request` came from, from the address that it was sent to.
    pub fn reply(&self, outgoing: &Outgoing, request: &Datagram) -> io::Result<()> {
        let mut control = Vec::new();
        match request.destination.ip() {
            IpAddr::V4(own) => push_control(
                &mut control,
                libc::IPPROTO_IP,
                libc::IP_PKTINFO,
                [[0; 4], own.octets(), [0; 4]].as_flattened(),
            ),
            IpAddr::V6(own) => {
                let scope = if own.is_unicast_link_local() { request.interface } else { 0 };
                push_control(
                    &mut control,
                    libc::IPPROTO_IPV6,
                    libc::IPV6_PKTINFO,
                    &[&own.octets()[..], &scope.to_ne_bytes()].concat(),
                );
            }
        }
        self.transmit(outgoing, Some(&request.source.into()), control)
    }

    fn transmit(
        &self,
        outgoing: &Outgoing,
        to: Option<&SockAddr>,
        mut control: Vec<u8>,
    ) -> io::Result<()> {
        if !outgoing.hop_by_hop.is_empty() {
            push_control(
                &mut control,
                libc::IPPROTO_IPV6,
                libc::IPV6_HOPOPTS,
                &outgoing.hop_by_hop,
            );
        }
        let slices = [IoSlice::new(&outgoing.payload)];
        let message = MsgHdr::new().with_buffers(&slices).with_control(&control);
        let message = if let Some(to) = to { message.with_addr(to) } else { message };
        self.inner.sendmsg(&message, libc::MSG_DONTWAIT).map(drop)
    }
}

/// Whether this process may send Hop-by-Hop headers, which takes `CAP_NET_RAW`. A refusal from
/// `sendmsg` would not tell that from a firewall's.
pub(super) fn may_send_hop_by_hop() -> bool {
    socket2::Socket::new(Domain::IPV6, Type::RAW, Some(socket2::Protocol::UDP)).is_ok()
}

/// Appends a `struct cmsghdr` with its data; `nix` cannot send Hop-by-Hop options.
fn push_control(control: &mut Vec<u8>, level: c_int, kind: c_int, data: &[u8]) {
    control.extend((size_of::<libc::cmsghdr>() + data.len()).to_ne_bytes());
    control.extend([level, kind].map(c_int::to_ne_bytes).as_flattened());
    control.extend(data);
    control.resize(control.len().next_multiple_of(size_of::<usize>()), 0);
}

//! What `nix` has no safe names for.
#![allow(unsafe_code)]

use std::io;

use etherparse::EtherType;
use nix::sys::socket::{LinkAddr, SockaddrLike};
use nix::{libc, setsockopt_impl, sockopt_impl};

const PACKET_ORIGDEV: libc::c_int = 9;

sockopt_impl!(OriginalDevice, SetOnly, libc::SOL_PACKET, PACKET_ORIGDEV, bool);

/// The address of a packet socket: an IP version, an interface or 0 for all, and a neighbour.
pub(crate) fn link_address(is_ipv6: bool, interface: u32, mac: [u8; 6]) -> io::Result<LinkAddr> {
    let ether_type = if is_ipv6 { EtherType::IPV6 } else { EtherType::IPV4 };
    protocol_address(ether_type.0, interface, mac)
}

/// The same for any protocol.
pub(crate) fn protocol_address(
    ether_type: u16,
    interface: u32,
    mac: [u8; 6],
) -> io::Result<LinkAddr> {
    let address = libc::sockaddr_ll {
        sll_family: libc::AF_PACKET as u16,
        sll_protocol: ether_type.to_be(),
        sll_ifindex: interface as i32,
        sll_hatype: 0,
        sll_pkttype: 0,
        sll_halen: mac.len() as u8,
        sll_addr: std::array::from_fn(|at| mac.get(at).copied().unwrap_or(0)),
    };
    // SAFETY: the pointer is to a whole `sockaddr_ll`, which the call copies.
    unsafe { LinkAddr::from_raw((&raw const address).cast(), None) }
        .ok_or(io::ErrorKind::Unsupported.into())
}

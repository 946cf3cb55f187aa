//! The neighbour through which the kernel would reach an address.

use std::io;
use std::net::IpAddr;

use nix::libc;

use crate::{Connection, Message, attribute, flags, unsigned};

/// The size of `struct rtmsg`, and of `struct ndmsg`.
const HEADER_LEN: usize = 12;

/// The first step of a route.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct NextHop {
    /// The index of the interface.
    pub interface: u32,
    /// The neighbour's Ethernet address, if the kernel has resolved it.
    pub mac: Option<[u8; 6]>,
}

/// Asks over a [`Protocol::Route`](crate::Protocol::Route) connection. `scope` is the interface of
/// a link-local `target`, or 0.
pub fn next_hop(connection: &mut Connection, target: IpAddr, scope: u32) -> io::Result<NextHop> {
    let (family, target) = match target {
        IpAddr::V4(address) => (libc::AF_INET, address.octets().to_vec()),
        IpAddr::V6(address) => (libc::AF_INET6, address.octets().to_vec()),
    };
    let mut header = [0; HEADER_LEN];
    header[0] = family as u8;
    let dump = Message::new(libc::RTM_GETNEIGH, flags::DUMP, &header);
    header[1] = 8 * target.len() as u8;
    let request = Message::new(libc::RTM_GETROUTE, flags::ACK, &header)
        .put(libc::RTA_DST, &target)
        .put(libc::RTA_OIF, scope.to_ne_bytes());

    let routes = connection.request(request)?;
    let route = routes.first().and_then(|route| route.get(HEADER_LEN..)).unwrap_or_default();
    let interface = attribute(route, libc::RTA_OIF)
        .and_then(unsigned)
        .ok_or(io::ErrorKind::NetworkUnreachable)? as u32;
    let neighbour = attribute(route, libc::RTA_GATEWAY).unwrap_or(&target);
    let mac = connection.request(dump)?.iter().find_map(|entry| {
        let (header, rest) = entry.split_at_checked(HEADER_LEN)?;
        let is_it =
            header[4..8] == interface.to_ne_bytes() && attribute(rest, libc::NDA_DST)? == neighbour;
        attribute(rest, libc::NDA_LLADDR).filter(|_| is_it)?.try_into().ok()
    });
    Ok(NextHop { interface, mac })
}

//! Notices of all that can change the way by which a packet leaves.

use std::io;
use std::time::Duration;

use nix::libc;

use crate::connection::{Connection, Protocol};

const GROUPS: [u32; 7] = [
    libc::RTNLGRP_LINK,
    libc::RTNLGRP_IPV4_IFADDR,
    libc::RTNLGRP_IPV6_IFADDR,
    libc::RTNLGRP_IPV4_ROUTE,
    libc::RTNLGRP_IPV6_ROUTE,
    libc::RTNLGRP_IPV4_RULE,
    libc::RTNLGRP_IPV6_RULE,
];
/// What the notices say is of no use, so the kernel may drop nearly all of a routing daemon's flood.
const BUFFER_LEN: usize = 8192;
const MAX_READS: usize = 32;

/// A subscription to changes of links, addresses, routes, next hops and rules.
#[derive(Debug)]
pub struct RouteEvents(Connection);

impl RouteEvents {
    /// Subscribes to changes from now on.
    pub fn open() -> io::Result<Self> {
        let connection = Connection::open(Protocol::Route)?;
        connection.reserve(BUFFER_LEN)?;
        for group in GROUPS {
            connection.subscribe(group)?;
        }
        // A kernel that refuses this has no such objects.
        let _ = connection.subscribe(libc::RTNLGRP_NEXTHOP);
        Ok(Self(connection))
    }

    /// Whether anything may have changed since the last call. It never waits.
    pub fn has_changed(&mut self) -> bool {
        // An error says that notices were lost.
        let is_notice = |_: &usize| !matches!(self.0.receive(Duration::ZERO), Ok(false));
        (0..MAX_READS).take_while(is_notice).count() > 0
    }
}

//! Questions to the kernel's routing and neighbour tables.

use std::io;

use bertrace_netlink::{Connection, Protocol, RouteEvents};

/// The netlink sockets that all tests of a thread share. They are opened when they are first needed.
#[derive(Debug, Default)]
pub(super) struct RoutingTables {
    connection: Option<Connection>,
    events: Option<RouteEvents>,
    version: u64,
}

impl RoutingTables {
    /// A number that stays the same only while the kernel announces no change of the tables.
    pub fn version(&mut self) -> u64 {
        if self.events.as_mut().is_none_or(RouteEvents::has_changed) {
            self.version += 1;
        }
        if self.events.is_none() {
            self.events = RouteEvents::open().ok();
        }
        self.version
    }

    /// Without an answer, the test goes on as if all were well.
    pub fn ask<T>(&mut self, request: impl FnOnce(&mut Connection) -> io::Result<T>) -> Option<T> {
        let answer = match &mut self.connection {
            Some(connection) => request(connection),
            None => Connection::open(Protocol::Route)
                .and_then(|new| request(self.connection.insert(new))),
        };
        answer.inspect_err(|cause| tracing::debug!("cannot read the routing tables: {cause}")).ok()
    }
}

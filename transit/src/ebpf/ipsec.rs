//! Whether the programs need to ask if a packet of other traffic has come out of an IPsec policy.
//!
//! That question takes a third of their time for an IOAM trace, so a host without IPsec is spared it.

use bertrace_netlink::{Connection, Protocol, security_associations};

#[derive(Debug)]
pub(super) struct IpsecWatch {
    /// `None` once the host has had a security association, or has failed to say.
    connection: Option<Connection>,
}

impl IpsecWatch {
    pub fn open() -> Self {
        Self { connection: Connection::open(Protocol::Xfrm).ok() }
    }

    /// Once this is true it stays so, since a tunnel that is down can be up again at any moment.
    pub fn may_decrypt(&mut self) -> bool {
        self.connection.take_if(|connection| !matches!(security_associations(connection), Ok(0)));
        self.connection.is_none()
    }
}

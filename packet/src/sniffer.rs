//! A packet socket that sees all that an interface receives and sends.

use std::io;
use std::os::fd::AsRawFd;
use std::time::Duration;

use nix::errno::Errno;
use nix::libc;
use nix::net::if_::if_nametoindex;
use nix::sys::socket::{LinkAddr, bind, recvfrom};
use socket2::{Domain, Socket, Type};

use crate::sys;

/// It does not make the interface promiscuous.
#[derive(Debug)]
pub struct Sniffer(Socket);

impl Sniffer {
    /// For the interface with this name, or for all. It needs `CAP_NET_RAW`.
    pub fn open(interface: Option<&str>, timeout: Duration) -> io::Result<Self> {
        let index = interface.map(if_nametoindex).transpose()?.unwrap_or(0);
        let socket = Socket::new(Domain::PACKET, Type::DGRAM, None)?;
        socket.set_read_timeout(Some(timeout))?;
        socket.set_recv_buffer_size(4 << 20)?;
        bind(socket.as_raw_fd(), &sys::protocol_address(libc::ETH_P_ALL as u16, index, [0; 6])?)?;
        Ok(Self(socket))
    }

    /// The next packet's EtherType, and what follows its link header; `None` if none has come.
    pub fn receive<'a>(&self, buffer: &'a mut [u8]) -> io::Result<Option<(u16, &'a [u8])>> {
        let (len, from) = match recvfrom::<LinkAddr>(self.0.as_raw_fd(), buffer) {
            Err(Errno::EAGAIN | Errno::EINTR) => return Ok(None),
            result => result?,
        };
        // Loopback shows each packet twice.
        let from = from.filter(|from| {
            (from.hatype(), from.pkttype()) != (libc::ARPHRD_LOOPBACK, libc::PACKET_OUTGOING)
        });
        Ok(from.map(|from| (u16::from_be(from.protocol()), &buffer[..len])))
    }
}

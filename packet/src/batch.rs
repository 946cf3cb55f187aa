//! Reads many messages from a socket with one system call.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV6};
use std::os::fd::AsFd;

use nix::libc;

use crate::sys::{self, BATCH_LEN, Envelope};

/// Holds any UDP datagram, and any queued packet with its attributes. Only the pages that a
/// message reaches take memory. The odd size spreads the messages over the processor's cache.
const SLOT_LEN: usize = (1 << 16) + 1600;

/// Room for [`Batch::CAPACITY`] messages, and those of the last read.
#[derive(Debug)]
pub struct Batch {
    data: Vec<u8>,
    control: Vec<u8>,
    envelopes: [Envelope; BATCH_LEN],
    len: usize,
}

/// One message of a [`Batch`].
#[derive(Debug, Clone, Copy)]
pub struct Letter<'a> {
    /// What was received.
    pub bytes: &'a [u8],
    control: &'a [u8],
    envelope: &'a Envelope,
}

impl Batch {
    /// The most messages in one read.
    pub const CAPACITY: usize = BATCH_LEN;

    /// With room for `control_len` octets of control messages beside each.
    pub fn new(control_len: usize) -> Self {
        Self {
            data: vec![0; BATCH_LEN * SLOT_LEN],
            control: vec![0; BATCH_LEN * control_len],
            envelopes: [Envelope::default(); BATCH_LEN],
            len: 0,
        }
    }

    /// Takes what is waiting, in place of the last read, and returns how many messages that was.
    /// It never waits. `flags` are those of `recvmsg`.
    pub fn receive(&mut self, socket: &impl AsFd, flags: i32) -> io::Result<usize> {
        self.len = 0;
        let (data, control) = (&mut self.data, &mut self.control);
        self.len = match sys::receive(socket.as_fd(), data, control, &mut self.envelopes, flags) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => 0,
            result => result?,
        };
        Ok(self.len)
    }

    /// A message of the last read.
    pub fn get(&self, index: usize) -> Option<Letter<'_>> {
        let envelope = self.envelopes[..self.len].get(index)?;
        let control = &self.control[index * (self.control.len() / BATCH_LEN)..];
        Some(Letter {
            bytes: &self.data[index * SLOT_LEN..][..envelope.len.min(SLOT_LEN)],
            control: control.get(..envelope.control_len)?,
            envelope,
        })
    }
}

impl<'a> Letter<'a> {
    /// Whether it, or its control messages, did not fit.
    pub fn is_cut(&self) -> bool {
        self.envelope.flags & (libc::MSG_TRUNC | libc::MSG_CTRUNC) != 0
    }

    /// Its sender, if that is an IP socket.
    pub fn address(&self) -> Option<SocketAddr> {
        socket_address(self.envelope.name.get(..self.envelope.name_len)?)
    }

    /// The level, type and data of each control message.
    pub fn controls(&self) -> impl Iterator<Item = (i32, i32, &'a [u8])> + use<'a> {
        let mut rest = self.control;
        std::iter::from_fn(move || {
            let (len, fields) = rest.split_first_chunk()?;
            let (level, fields) = fields.split_first_chunk()?;
            let (len, kind) = (usize::from_ne_bytes(*len), fields.first_chunk()?);
            let data = rest.get(size_of::<libc::cmsghdr>()..len)?;
            rest = rest.get(len.next_multiple_of(size_of::<usize>())..).unwrap_or_default();
            Some((i32::from_ne_bytes(*level), i32::from_ne_bytes(*kind), data))
        })
    }
}

/// Reads a `sockaddr_in` or a `sockaddr_in6`, without its flow label.
pub fn socket_address(bytes: &[u8]) -> Option<SocketAddr> {
    let &[a, b, high, low] = bytes.first_chunk()?;
    let port = u16::from_be_bytes([high, low]);
    match u16::from_ne_bytes([a, b]).into() {
        libc::AF_INET => Some((Ipv4Addr::from(*bytes[4..].first_chunk::<4>()?), port).into()),
        libc::AF_INET6 => {
            let (address, rest) = bytes.get(8..)?.split_first_chunk::<16>()?;
            let scope = u32::from_ne_bytes(*rest.first_chunk()?);
            Some(SocketAddrV6::new(Ipv6Addr::from(*address), port, 0, scope).into())
        }
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use std::net::UdpSocket;

    use nix::sys::socket::{setsockopt, sockopt};

    use super::*;

    #[test]
    fn messages_come_in_order_each_with_its_sender_and_controls() {
        let [from, to] = [(); 2].map(|()| UdpSocket::bind("127.0.0.1:0").unwrap());
        setsockopt(&to, sockopt::Ipv4RecvTtl, &true).unwrap();
        let mut batch = Batch::new(64);
        assert_eq!(batch.receive(&to, 0).unwrap(), 0);
        for number in 1..=40_u8 {
            from.set_ttl(number.into()).unwrap();
            from.send_to(&vec![number; number.into()], to.local_addr().unwrap()).unwrap();
        }
        let mut expected = 1..=40_u8;
        while !expected.is_empty() {
            // This waits for a datagram, and the batch does not.
            to.peek(&mut []).unwrap();
            for index in 0..batch.receive(&to, 0).unwrap() {
                let (letter, number) = (batch.get(index).unwrap(), expected.next().unwrap());
                assert_eq!(letter.bytes, vec![number; number.into()]);
                assert_eq!((letter.address(), letter.is_cut()), (from.local_addr().ok(), false));
                let ttl = i32::from(number).to_ne_bytes();
                assert!(letter.controls().eq([(libc::IPPROTO_IP, libc::IP_TTL, &ttl[..])]));
            }
        }
    }
}

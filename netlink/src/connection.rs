//! A netlink socket, and the matching of answers to requests.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::time::Duration;

use netlink_packet_core::{NLM_F_DUMP_INTR, NLMSG_DONE, NLMSG_ERROR, NetlinkBuffer};
use netlink_sys::{Socket, protocols};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::socket::{setsockopt, sockopt};

use crate::message::{ALIGNMENT, Message, flags};

/// The receive buffer holds the largest datagram of any family in use.
const BUFFER_LEN: usize = 128 * 1024;
/// The kernel answers within the sending call, so this only guards against waiting for ever.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(10);
/// Most datagrams that are sent fit into this, and so take one allocation.
const USUAL_DATAGRAM_LEN: usize = 8192;

/// The netlink families in use.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Protocol {
    /// Links, addresses, routes and queueing disciplines.
    Route,
    /// Families that are found by name.
    Generic,
    /// nftables and the packet queue.
    Netfilter,
    /// IPsec.
    Xfrm,
}

/// A socket in the network namespace of the thread that opened it.
#[derive(Debug)]
pub struct Connection {
    socket: Socket,
    sequence: u32,
    buffer: Vec<u8>,
}

impl AsFd for Connection {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

impl Connection {
    /// Opens a socket.
    pub fn open(protocol: Protocol) -> io::Result<Self> {
        let mut socket = Socket::new(match protocol {
            Protocol::Route => protocols::NETLINK_ROUTE,
            Protocol::Generic => protocols::NETLINK_GENERIC,
            Protocol::Netfilter => protocols::NETLINK_NETFILTER,
            Protocol::Xfrm => protocols::NETLINK_XFRM,
        })?;
        socket.bind_auto()?;
        Ok(Self { socket, sequence: 0, buffer: Vec::with_capacity(BUFFER_LEN) })
    }

    pub(crate) fn subscribe(&self, group: u32) -> io::Result<()> {
        self.socket.add_membership(group)
    }

    /// Asks for a receive buffer of `len` bytes. Without privileges the system's limit applies.
    pub fn reserve(&self, len: usize) -> io::Result<()> {
        setsockopt(&self.socket, sockopt::RcvBufForce, &len)
            .or_else(|_| setsockopt(&self.socket, sockopt::RcvBuf, &len))
            .map_err(io::Error::from)
    }

    /// Sends messages in one datagram, without waiting for an answer.
    pub fn send(&mut self, messages: impl IntoIterator<Item = Message>) -> io::Result<()> {
        self.transmit(messages).map(|_answers| ())
    }

    /// Sends the messages, and returns how many of them the kernel will acknowledge.
    fn transmit(&mut self, messages: impl IntoIterator<Item = Message>) -> io::Result<usize> {
        // Unsolicited messages carry 0.
        self.sequence = self.sequence.checked_add(1).unwrap_or(1);
        let mut datagram = Vec::with_capacity(USUAL_DATAGRAM_LEN);
        let mut answers = 0;
        for message in messages {
            let bytes = message.finish(self.sequence);
            if NetlinkBuffer::new(&bytes).flags() & flags::ACK != 0 {
                answers += 1;
            }
            datagram.extend(bytes);
        }
        self.socket.send(&datagram, 0)?;
        Ok(answers)
    }

    /// Sends a request with the `ACK` or `DUMP` flag, and returns the payloads of its answer.
    pub fn request(&mut self, message: Message) -> io::Result<Vec<Vec<u8>>> {
        self.request_all([message])
    }

    /// Sends requests in one datagram. The first that fails gives the error. A dump during which
    /// the kernel's table changed gives [`io::ErrorKind::Interrupted`].
    pub fn request_all(
        &mut self,
        messages: impl IntoIterator<Item = Message>,
    ) -> io::Result<Vec<Vec<u8>>> {
        let answers = self.transmit(messages)?.max(1);
        self.collect(answers, usize::MAX)
    }

    /// Returns the first `limit` payloads of a dump. The kernel makes a dump as it is read, so the
    /// rest costs nothing.
    pub fn dump_start(mut self, message: Message, limit: usize) -> io::Result<Vec<Vec<u8>>> {
        self.transmit([message])?;
        let mut payloads = self.collect(1, limit)?;
        payloads.truncate(limit);
        Ok(payloads)
    }

    /// Reads until `waiting` answers have ended, or there are `limit` payloads.
    fn collect(&mut self, mut waiting: usize, limit: usize) -> io::Result<Vec<Vec<u8>>> {
        let mut payloads = Vec::new();
        let mut interrupted = false;
        while waiting > 0 && payloads.len() < limit {
            if !self.receive(ANSWER_TIMEOUT)? {
                return Err(io::ErrorKind::TimedOut.into());
            }
            for message in split(&self.buffer).filter(|m| m.sequence_number() == self.sequence) {
                interrupted |= message.flags() & NLM_F_DUMP_INTR != 0;
                if !matches!(message.message_type(), NLMSG_ERROR | NLMSG_DONE) {
                    payloads.push(message.payload().to_vec());
                    continue;
                }
                match message.payload().first_chunk().map_or(0, |code| i32::from_ne_bytes(*code)) {
                    0.. => waiting = waiting.saturating_sub(1),
                    code => return Err(io::Error::from_raw_os_error(code.saturating_neg())),
                }
            }
        }
        if interrupted { Err(io::ErrorKind::Interrupted.into()) } else { Ok(payloads) }
    }

    /// Reads the next datagram into the buffer, and returns whether one came within `timeout`.
    pub(crate) fn receive(&mut self, timeout: Duration) -> io::Result<bool> {
        let timeout = PollTimeout::try_from(timeout).unwrap_or(PollTimeout::MAX);
        loop {
            self.buffer.clear();
            match self.socket.recv(&mut self.buffer, nix::libc::MSG_DONTWAIT) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                result => return result.map(|_| true),
            }
            match poll(&mut [PollFd::new(self.socket.as_fd(), PollFlags::POLLIN)], timeout) {
                Ok(0) => return Ok(false),
                Ok(_) | Err(Errno::EINTR) => {}
                Err(errno) => return Err(errno.into()),
            }
        }
    }
}

/// The type and payload of each message in a datagram.
pub fn messages(datagram: &[u8]) -> impl Iterator<Item = (u16, &[u8])> {
    split(datagram).map(|message| (message.message_type(), message.payload()))
}

fn split(mut datagram: &[u8]) -> impl Iterator<Item = NetlinkBuffer<&[u8]>> {
    std::iter::from_fn(move || {
        // The parser would format an error for the end, which takes longer than reading a message.
        if datagram.is_empty() {
            return None;
        }
        let message = NetlinkBuffer::new_checked(datagram).ok()?;
        datagram = datagram
            .get((message.length() as usize).next_multiple_of(ALIGNMENT)..)
            .unwrap_or_default();
        Some(message)
    })
}

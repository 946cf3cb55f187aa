//! What has been read from the two halves of a port, in the order in which it came.

use std::io;

use bertrace_packet::{Batch, Letter};
use bertrace_wire::options::MAX_HEADER_LEN;
use nix::libc;
use nix::poll::PollFlags;
use socket2::Socket;

use super::control;

/// The most reads of each kind in one turn, so that a flood starves no other port.
const MAX_READS: u32 = 6;

#[derive(Debug)]
struct Tray {
    batch: Batch,
    /// The next message, and where in it the next datagram starts, if it holds several.
    next: usize,
    offset: usize,
    /// Whether the socket has nothing that is older than what the other half's tray holds.
    is_drained: bool,
}

impl Tray {
    fn new() -> Self {
        Self { batch: Batch::new(8 * MAX_HEADER_LEN), next: 0, offset: 0, is_drained: true }
    }

    fn head(&self) -> Option<Letter<'_>> {
        self.batch.get(self.next)
    }

    fn take(&mut self) -> Option<Letter<'_>> {
        let mut letter = self.batch.get(self.next)?;
        let rest = &letter.bytes[self.offset..];
        let len = control::segment_len(&letter).filter(|len| (1..rest.len()).contains(len));
        letter.bytes = &rest[..len.unwrap_or(rest.len())];
        (self.next, self.offset) =
            len.map_or((self.next + 1, 0), |len| (self.next, self.offset + len));
        Some(letter)
    }

    fn fill(&mut self, socket: &Socket, flags: i32) -> io::Result<usize> {
        (self.next, self.offset) = (0, 0);
        let is_fatal = |error: &io::Error| {
            let fatal = [libc::EBADF, libc::EFAULT, libc::EINVAL, libc::ENOTSOCK];
            error.raw_os_error().is_some_and(|code| fatal.contains(&code))
        };
        let count = match self.batch.receive(socket, flags) {
            Err(error) if is_fatal(&error) => return Err(error),
            // An ICMP error, which the error queue has too.
            result => result.unwrap_or(0),
        };
        self.is_drained = count < Batch::CAPACITY;
        Ok(count)
    }
}

/// Where a message was waiting.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Queue {
    Errors,
    Half(usize),
}

/// It serves one port at a time, from [`Inbox::begin`] until [`Inbox::next`] has no more.
#[derive(Debug)]
pub(super) struct Inbox {
    halves: [Tray; 2],
    errors: Tray,
    /// How often each half's error queue may still be read.
    error_reads: [u32; 2],
    reads: u32,
    /// The half to start with.
    first: Option<usize>,
    later_headers: Vec<u8>,
}

impl Inbox {
    pub fn new() -> Self {
        let (halves, errors) = ([Tray::new(), Tray::new()], Tray::new());
        Self {
            halves,
            errors,
            error_reads: [0; 2],
            reads: 0,
            first: None,
            later_headers: Vec::new(),
        }
    }

    /// Starts the turn of a port whose halves are so `ready`.
    pub fn begin(&mut self, ready: &[PollFlags]) {
        self.error_reads =
            [0, 1].map(|half| MAX_READS * u32::from(ready[half].contains(PollFlags::POLLERR)));
        self.reads = MAX_READS;
        self.first = ready.iter().position(|flags| flags.contains(PollFlags::POLLIN));
    }

    /// Whether datagrams are coming faster than they are read.
    pub fn is_busy(&self) -> bool {
        self.halves[0].batch.get(Batch::CAPACITY / 4).is_some()
    }

    /// Has it look at a half's error queue before the next datagram.
    pub fn expect_error(&mut self, half: usize) {
        self.error_reads[half] = self.error_reads[half].max(1);
    }

    /// The next message, with room to join its extension headers in.
    pub fn next(
        &mut self,
        sockets: &[Socket; 2],
    ) -> io::Result<Option<(Queue, Letter<'_>, &mut Vec<u8>)>> {
        let (queue, tray) = if self.has_error(sockets)? {
            (Queue::Errors, &mut self.errors)
        } else if let Some(half) = self.oldest(sockets)? {
            (Queue::Half(half), &mut self.halves[half])
        } else {
            return Ok(None);
        };
        Ok(tray.take().map(|letter| (queue, letter, &mut self.later_headers)))
    }

    fn has_error(&mut self, sockets: &[Socket; 2]) -> io::Result<bool> {
        while self.errors.head().is_none() {
            let Some(half) = self.error_reads.iter().position(|&reads| reads > 0) else {
                return Ok(false);
            };
            if self.errors.fill(&sockets[half], libc::MSG_ERRQUEUE)? == 0 {
                // An error that found no room in the queue stays pending until it is fetched.
                sockets[half].take_error()?;
            }
            let reads = &mut self.error_reads[half];
            *reads = if self.errors.is_drained { 0 } else { *reads - 1 };
        }
        Ok(true)
    }

    /// The half with the oldest datagram, so that a flow which uses both keeps its order.
    fn oldest(&mut self, sockets: &[Socket; 2]) -> io::Result<Option<usize>> {
        loop {
            let unread = match self.halves.each_ref().map(Tray::head) {
                [Some(first), Some(second)] => {
                    return Ok(Some((control::time(&second) < control::time(&first)).into()));
                }
                [None, None] => match self.first.take() {
                    Some(half) => half,
                    None => return Ok(None),
                },
                [first, _] => {
                    let other = usize::from(first.is_some());
                    if self.halves[other].is_drained || self.reads == 0 {
                        return Ok(Some(1 - other));
                    }
                    other
                }
            };
            self.reads -= 1;
            if self.halves[unread].fill(&sockets[unread], 0)? > 0 {
                self.halves[1 - unread].is_drained = false;
            }
        }
    }
}

//! A netfilter queue.
//!
//! The `nfq` crate gives neither a timeout nor its descriptor, so a queue opened with it could not
//! be drained at the end, and the kernel drops what is left in a queue.

use std::io;
use std::time::Duration;

use bertrace_netlink::{Connection, Message, Protocol, attributes, flags};
use nix::libc;

use crate::flows::Side;

/// The queue numbers that are tried.
const NUMBERS: std::ops::Range<u16> = 8620..8684;
/// Beyond this many waiting packets, the kernel lets further ones pass unedited.
pub(super) const MAX_WAITING: u32 = 1024;
const SOCKET_BUFFER: usize = 4 << 20;
/// The largest packet that fits a netlink attribute.
pub(super) const MAX_PACKET: u32 = 65_531;

/// Where a queued packet is.
#[derive(Debug, Clone, Copy)]
pub(super) struct Place {
    pub side: Side,
    pub ingress: u32,
    pub egress: u32,
    pub mark: u32,
}

/// What is to become of a queued packet.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Verdict {
    /// It goes on as it was.
    Pass,
    /// It goes on as edited.
    Replace,
    /// Its edited copy has been sent another way.
    Discard,
}

#[derive(Debug)]
pub(super) struct Queue {
    connection: Connection,
    number: u16,
    packet: Vec<u8>,
}

impl Queue {
    /// Binds the first free queue.
    pub fn open() -> io::Result<Self> {
        let mut connection = Connection::open(Protocol::Netfilter)?;
        connection.reserve(SOCKET_BUFFER)?;
        let mut bind = |number| {
            let fail_open = (libc::NFQA_CFG_F_FAIL_OPEN as u32).to_be_bytes();
            let copy = [&MAX_PACKET.to_be_bytes()[..], &[libc::NFQNL_COPY_PACKET as u8]].concat();
            let request = message(libc::NFQNL_MSG_CONFIG, flags::ACK, number)
                .put(libc::NFQA_CFG_CMD as u16, [libc::NFQNL_CFG_CMD_BIND as u8, 0, 0, 0])
                .put(libc::NFQA_CFG_PARAMS as u16, copy)
                .put(libc::NFQA_CFG_QUEUE_MAXLEN as u16, MAX_WAITING.to_be_bytes())
                .put(libc::NFQA_CFG_MASK as u16, fail_open)
                .put(libc::NFQA_CFG_FLAGS as u16, fail_open);
            connection.request(request).map(|_| number)
        };
        // A queue that is taken gives the same error as a lack of privileges.
        let number = NUMBERS
            .skip(1)
            .fold(bind(NUMBERS.start), |result, number| result.or_else(|_| bind(number)))?;
        Ok(Self { connection, number, packet: Vec::new() })
    }

    pub fn number(&self) -> u16 {
        self.number
    }

    /// Waits up to `timeout` for packets, gives each to `edit`, and returns whether any came.
    pub fn serve(
        &mut self,
        timeout: Duration,
        mut edit: impl FnMut(Place, &mut Vec<u8>) -> Verdict,
    ) -> io::Result<bool> {
        let messages = match self.connection.receive(timeout) {
            // The socket was full, and the kernel has let those packets pass.
            Err(error) if error.raw_os_error() == Some(libc::ENOBUFS) => return Ok(true),
            Err(error) => return Err(error),
            Ok(None) => return Ok(false),
            Ok(Some(messages)) => messages,
        };
        let mut verdicts = Vec::new();
        for (_, payload) in
            messages.filter(|(kind, _)| *kind == message_type(libc::NFQNL_MSG_PACKET))
        {
            let Some((id, place)) = parse(payload, &mut self.packet) else { continue };
            let verdict = edit(place, &mut self.packet);
            let code = if verdict == Verdict::Discard { libc::NF_DROP } else { libc::NF_ACCEPT };
            let answer = message(libc::NFQNL_MSG_VERDICT, 0, self.number)
                .put(libc::NFQA_VERDICT_HDR as u16, [code.to_be_bytes(), id].as_flattened());
            verdicts.push(match verdict {
                Verdict::Replace => answer.put(libc::NFQA_PAYLOAD as u16, &self.packet),
                _ => answer,
            });
        }
        if !verdicts.is_empty() {
            self.connection.send(verdicts)?;
        }
        Ok(true)
    }
}

/// Copies a queued packet into `packet`, and returns its ID and place. One that the kernel had to
/// cut short is left empty, since sending it back would shorten the real one.
fn parse(payload: &[u8], packet: &mut Vec<u8>) -> Option<([u8; 4], Place)> {
    let (mut id, mut place, mut cut) =
        (None, Place { side: Side::Egress, ingress: 0, egress: 0, mark: 0 }, false);
    packet.clear();
    for (kind, value) in attributes(payload.get(4..)?) {
        let word = value.first_chunk().copied();
        match i32::from(kind) {
            libc::NFQA_PACKET_HDR => {
                id = word;
                if value.get(6) == Some(&(libc::NF_INET_PRE_ROUTING as u8)) {
                    place.side = Side::Ingress;
                }
            }
            libc::NFQA_IFINDEX_INDEV => place.ingress = word.map_or(0, u32::from_be_bytes),
            libc::NFQA_IFINDEX_OUTDEV => place.egress = word.map_or(0, u32::from_be_bytes),
            libc::NFQA_MARK => place.mark = word.map_or(0, u32::from_be_bytes),
            libc::NFQA_PAYLOAD => packet.extend(value),
            libc::NFQA_CAP_LEN => cut = true,
            _ => {}
        }
    }
    if cut {
        packet.clear();
    }
    Some((id?, place))
}

fn message_type(kind: i32) -> u16 {
    (libc::NFNL_SUBSYS_QUEUE << 8 | kind) as u16
}

fn message(kind: i32, flags: u16, queue: u16) -> Message {
    Message::new(message_type(kind), flags, [[0, 0], queue.to_be_bytes()].as_flattened())
}

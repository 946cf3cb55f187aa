//! STAMP base packets (RFC 8762 section 4, with the SSID of RFC 8972).

use crate::bytes::{put, u16_at, u32_at, u64_at};
use crate::error::take;
use crate::{Error, ErrorEstimate, Timestamp};

/// The well-known UDP port.
pub const PORT: u16 = 862;

/// The shortest request of a TWAMP Light sender.
pub const MIN_TWAMP_REQUEST_LEN: usize = 14;
/// The shortest reply of a TWAMP Light reflector.
pub const MIN_TWAMP_REPLY_LEN: usize = 41;

/// Which layout a test uses. Nothing in a packet tells; the ends are configured alike.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    /// 44 octets.
    Unauthenticated,
    /// 112 octets, of which the last 16 are left to the caller for the HMAC.
    Authenticated,
}

/// Offsets into the UDP payload. The sequence number is at 0.
struct Layout {
    sent: usize,
    ssid: usize,
    received: usize,
    sender_sequence: usize,
    sender_sent: usize,
    sender_ttl: usize,
}

impl Mode {
    /// The size of a base packet, which is where TLVs start.
    pub const fn base_len(self) -> usize {
        match self {
            Self::Unauthenticated => 44,
            Self::Authenticated => 112,
        }
    }

    fn layout(self) -> Layout {
        let [sent, ssid, received, sender_sequence, sender_sent, sender_ttl] = match self {
            Self::Unauthenticated => [4, 14, 16, 24, 28, 40],
            Self::Authenticated => [16, 26, 32, 48, 64, 80],
        };
        Layout { sent, ssid, received, sender_sequence, sender_sent, sender_ttl }
    }
}

/// The numbering and transmit time that either end puts on its packets.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Origin {
    /// Sequence Number.
    pub sequence: u32,
    /// T1 in a request, T3 in a reply.
    pub sent: Timestamp,
    /// The quality and format of `sent`.
    pub estimate: ErrorEstimate,
}

impl Origin {
    fn read(base: &[u8], sequence: usize, sent: usize) -> Self {
        Self {
            sequence: u32_at(base, sequence),
            sent: Timestamp(u64_at(base, sent)),
            estimate: ErrorEstimate(u16_at(base, sent + 8)),
        }
    }

    fn write(&self, base: &mut [u8], sequence: usize, sent: usize) {
        put(base, sequence, self.sequence.to_be_bytes());
        put(base, sent, self.sent.0.to_be_bytes());
        put(base, sent + 8, self.estimate.0.to_be_bytes());
    }
}

/// The base of a sender's packet.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Request {
    /// The sender's number and time.
    pub origin: Origin,
    /// The session identifier, or 0 for none.
    pub ssid: u16,
}

impl Request {
    /// Reads the start of a UDP payload.
    pub fn parse(payload: &[u8], mode: Mode) -> Result<Self, Error> {
        let (base, at) = (take(payload, mode.base_len(), "the STAMP base packet")?, mode.layout());
        Ok(Self { origin: Origin::read(base, 0, at.sent), ssid: u16_at(base, at.ssid) })
    }

    /// Appends the base packet to `out`.
    pub fn emit(&self, mode: Mode, out: &mut Vec<u8>) {
        let (start, at) = (out.len(), mode.layout());
        out.resize(start + mode.base_len(), 0);
        self.origin.write(&mut out[start..], 0, at.sent);
        put(&mut out[start..], at.ssid, self.ssid.to_be_bytes());
    }
}

/// The base of a reflector's packet.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Reply {
    /// The reflector's number and time.
    pub origin: Origin,
    /// The request's session identifier.
    pub ssid: u16,
    /// T2, in the format of `origin.estimate`.
    pub received: Timestamp,
    /// The request's number and time.
    pub sender: Origin,
    /// The TTL or Hop Limit with which the request arrived.
    pub sender_ttl: u8,
}

impl Reply {
    /// Reads the start of a UDP payload.
    pub fn parse(payload: &[u8], mode: Mode) -> Result<Self, Error> {
        let (Request { origin, ssid }, at) = (Request::parse(payload, mode)?, mode.layout());
        Ok(Self {
            origin,
            ssid,
            received: Timestamp(u64_at(payload, at.received)),
            sender: Origin::read(payload, at.sender_sequence, at.sender_sent),
            sender_ttl: payload[at.sender_ttl],
        })
    }

    /// Appends the base packet to `out`.
    pub fn emit(&self, mode: Mode, out: &mut Vec<u8>) {
        let (start, at) = (out.len(), mode.layout());
        Request { origin: self.origin, ssid: self.ssid }.emit(mode, out);
        let base = &mut out[start..];
        put(base, at.received, self.received.0.to_be_bytes());
        self.sender.write(base, at.sender_sequence, at.sender_sent);
        base[at.sender_ttl] = self.sender_ttl;
    }
}

/// A copy of an unauthenticated packet of TWAMP Light, filled up to a base packet with zeros.
pub fn extended(short: &[u8]) -> [u8; Mode::Unauthenticated.base_len()] {
    std::array::from_fn(|at| short.get(at).copied().unwrap_or(0))
}

/// Whether an unauthenticated packet has any of the octets set that only a reflector fills.
pub fn looks_like_reply(payload: &[u8]) -> bool {
    payload.get(16..44).is_some_and(|reflected| reflected.iter().any(|&octet| octet != 0))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::bytes::hex;

    const SENDER: Origin = Origin {
        sequence: 7,
        sent: Timestamp(0x1111_1111_2222_2222),
        estimate: ErrorEstimate(0x8001),
    };
    const REPLY: Reply = Reply {
        origin: Origin {
            sequence: 9,
            sent: Timestamp(0x5555_5555_6666_6666),
            estimate: ErrorEstimate(0x2001),
        },
        ssid: 0xABCD,
        received: Timestamp(0x3333_3333_4444_4444),
        sender: SENDER,
        sender_ttl: 33,
    };

    #[test]
    fn requests_in_both_modes() {
        let request = Request { origin: SENDER, ssid: 0xABCD };
        for (mode, start) in [
            (Mode::Unauthenticated, "00000007 1111111122222222 8001 abcd"),
            (Mode::Authenticated, "00000007 000000000000000000000000 1111111122222222 8001 abcd"),
        ] {
            let (mut bytes, mut emitted) = (hex(start), Vec::new());
            bytes.resize(mode.base_len(), 0);
            request.emit(mode, &mut emitted);
            assert_eq!(emitted, bytes);
            assert_eq!(Request::parse(&bytes, mode), Ok(request));
        }
    }

    #[test]
    fn replies_in_both_modes() {
        let open = "00000009 5555555566666666 2001 abcd 3333333344444444
                    00000007 1111111122222222 8001 0000 21 000000";
        let authenticated = "00000009 000000000000000000000000 5555555566666666 2001 abcd 00000000
                             3333333344444444 0000000000000000 00000007 000000000000000000000000
                             1111111122222222 8001 000000000000 21";
        for (mode, start) in [(Mode::Unauthenticated, open), (Mode::Authenticated, authenticated)] {
            let (mut bytes, mut emitted) = (hex(start), Vec::new());
            bytes.resize(mode.base_len(), 0);
            REPLY.emit(mode, &mut emitted);
            assert_eq!(emitted, bytes);
            assert_eq!(Reply::parse(&bytes, mode), Ok(REPLY));
        }
        assert!(looks_like_reply(&hex(open)));
        assert!(!looks_like_reply(&[0; 44]));
    }

    #[test]
    fn a_short_packet_says_what_is_missing() {
        assert_eq!(
            Reply::parse(&[0; 43], Mode::Unauthenticated).unwrap_err().to_string(),
            "the STAMP base packet needs 44 octets, but only 43 are there"
        );
    }
}

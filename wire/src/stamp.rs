//! STAMP base packets (RFC 8762 section 4, with the SSID of RFC 8972 section 3).

use crate::bytes::{put, u16_at, u32_at, u64_at};
use crate::error::{Error, take};
use crate::time::{ErrorEstimate, Timestamp};

/// The well-known UDP port (RFC 8762 section 4.1).
pub const PORT: u16 = 862;

/// The shortest request of a TWAMP Light sender.
pub const MIN_TWAMP_REQUEST_LEN: usize = 14;
/// The shortest reply of a TWAMP Light reflector.
pub const MIN_TWAMP_REPLY_LEN: usize = 41;
/// Some TWAMP Light reflectors end their reply here, before the sender's TTL.
pub const REPLY_WITHOUT_TTL_LEN: usize = 38;
/// The start of the Sequence Number of a datagram with which a sender finds a router's address.
pub const ADDRESS_PROBE_PREFIX: [u8; 2] = [0x80, 0x01];

/// Which layout a test uses. A packet does not show its mode, so both ends must be configured
/// alike.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    /// 44 bytes (RFC 8762 sections 4.2.1 and 4.3.1).
    Unauthenticated,
    /// 112 bytes (sections 4.2.2 and 4.3.2). The last 16 are left to the caller for the HMAC.
    Authenticated,
}

/// Offsets of the fields of an [`Origin`]. The Error Estimate follows the timestamp.
#[derive(Clone, Copy)]
struct OriginLayout {
    sequence: usize,
    sent: usize,
}

/// Offsets into the UDP payload.
struct Layout {
    origin: OriginLayout,
    ssid: usize,
    received: usize,
    sender: OriginLayout,
    sender_ttl: usize,
}

impl Mode {
    /// The size of a base packet, which is where TLVs start.
    #[inline]
    pub const fn base_len(self) -> usize {
        match self {
            Self::Unauthenticated => 44,
            Self::Authenticated => 112,
        }
    }

    fn layout(self) -> Layout {
        match self {
            Self::Unauthenticated => Layout {
                origin: OriginLayout { sequence: 0, sent: 4 },
                ssid: 14,
                received: 16,
                sender: OriginLayout { sequence: 24, sent: 28 },
                sender_ttl: 40,
            },
            Self::Authenticated => Layout {
                origin: OriginLayout { sequence: 0, sent: 16 },
                ssid: 26,
                received: 32,
                sender: OriginLayout { sequence: 48, sent: 64 },
                sender_ttl: 80,
            },
        }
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
    fn read(base: &[u8], at: OriginLayout) -> Self {
        Self {
            sequence: u32_at(base, at.sequence),
            sent: Timestamp(u64_at(base, at.sent)),
            estimate: ErrorEstimate(u16_at(base, at.sent + size_of::<Timestamp>())),
        }
    }

    fn write(&self, base: &mut [u8], at: OriginLayout) {
        put(base, at.sequence, self.sequence.to_be_bytes());
        put(base, at.sent, self.sent.0.to_be_bytes());
        put(base, at.sent + size_of::<Timestamp>(), self.estimate.0.to_be_bytes());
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
        let base = take(payload, mode.base_len(), "the STAMP base packet")?;
        let at = mode.layout();
        Ok(Self { origin: Origin::read(base, at.origin), ssid: u16_at(base, at.ssid) })
    }

    /// Appends the base packet to `out`.
    pub fn emit(&self, mode: Mode, out: &mut Vec<u8>) {
        let start = out.len();
        let at = mode.layout();
        out.resize(start + mode.base_len(), 0);
        self.origin.write(&mut out[start..], at.origin);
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
        let Request { origin, ssid } = Request::parse(payload, mode)?;
        let at = mode.layout();
        Ok(Self {
            origin,
            ssid,
            received: Timestamp(u64_at(payload, at.received)),
            sender: Origin::read(payload, at.sender),
            sender_ttl: payload[at.sender_ttl],
        })
    }

    /// Appends the base packet to `out`.
    pub fn emit(&self, mode: Mode, out: &mut Vec<u8>) {
        let start = out.len();
        out.resize(start + mode.base_len(), 0);
        self.write(mode, &mut out[start..]);
    }

    /// Writes the fields over those of the reply with which `base` starts.
    ///
    /// # Panics
    ///
    /// If `base` is shorter than a base packet.
    pub fn write(&self, mode: Mode, base: &mut [u8]) {
        let at = mode.layout();
        self.origin.write(base, at.origin);
        put(base, at.ssid, self.ssid.to_be_bytes());
        put(base, at.received, self.received.0.to_be_bytes());
        self.sender.write(base, at.sender);
        base[at.sender_ttl] = self.sender_ttl;
    }
}

/// A copy of an unauthenticated packet of TWAMP Light, filled up to a base packet with zeros.
pub fn extended(short: &[u8]) -> [u8; Mode::Unauthenticated.base_len()] {
    let padded = || std::array::from_fn(|at| short.get(at).copied().unwrap_or(0));
    short.first_chunk().copied().unwrap_or_else(padded)
}

/// Whether this is the payload of a datagram with which a sender finds a router's address.
pub fn is_address_probe(payload: &[u8]) -> bool {
    payload.len() == MIN_TWAMP_REQUEST_LEN && payload.starts_with(&ADDRESS_PROBE_PREFIX)
}

/// Whether an unauthenticated packet has any of the bytes set that only a reflector fills.
pub fn looks_like_reply(payload: &[u8]) -> bool {
    let mode = Mode::Unauthenticated;
    // RFC 8762 section 4.2.1: a sender fills these bytes with zeros.
    let reflector_fields = mode.layout().received..mode.base_len();
    payload.get(reflector_fields).is_some_and(|reflected| reflected.iter().any(|&byte| byte != 0))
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
            let mut bytes = hex(start);
            let mut emitted = Vec::new();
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
            let mut bytes = hex(start);
            let mut emitted = Vec::new();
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
            "the STAMP base packet needs 44 bytes, but only 43 are there"
        );
    }
}

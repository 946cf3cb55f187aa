//! The values of the standard TLVs (RFC 8972 section 4, and RFC 9534). Each `parse` gives `None`
//! for a length that its type does not allow.

mod location;

pub use location::Location;

use crate::Timestamp;
use crate::bytes::{put, u16_at, u32_at, u64_at};

/// Timestamp Information. Each pair is for the receive time, then for the transmit time.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub struct TimestampInformation {
    /// What the clock follows: 1 NTP, 2 PTP, 3 SSU/BITS, 4 a satellite system, 5 nothing.
    pub source: [u8; 2],
    /// Where the time is taken: 1 in hardware, 2 in local software, 3 in the control plane.
    pub method: [u8; 2],
}

impl TimestampInformation {
    /// The method of a time that the kernel or this program takes.
    pub const SOFTWARE: u8 = 2;

    /// Reads a value. Sub-TLVs may follow.
    pub fn parse(value: &[u8]) -> Option<Self> {
        let &[source_in, method_in, source_out, method_out] = value.first_chunk()?;
        Some(Self { source: [source_in, source_out], method: [method_in, method_out] })
    }

    /// The value.
    pub fn encode(self) -> [u8; 4] {
        [self.source[0], self.method[0], self.source[1], self.method[1]]
    }
}

/// Class of Service.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub struct ClassOfService {
    /// DSCP1: the DSCP wanted for the reply.
    pub wanted_dscp: u8,
    /// DSCP2 and ECN: the traffic class with which the request arrived.
    pub received_class: u8,
    /// RP: the reflector's policy refused DSCP1.
    pub refused: bool,
}

impl ClassOfService {
    /// Reads a value.
    pub fn parse(value: &[u8]) -> Option<Self> {
        let word = u32::from_be_bytes(value.try_into().ok()?);
        let (wanted_dscp, received_class) = ((word >> 26) as u8, (word >> 18) as u8);
        Some(Self { wanted_dscp, received_class, refused: word >> 16 & 3 != 0 })
    }

    /// The value.
    pub fn encode(self) -> [u8; 4] {
        let [wanted, received] = [self.wanted_dscp, self.received_class].map(u32::from);
        (wanted << 26 | received << 18 | u32::from(self.refused) << 16).to_be_bytes()
    }
}

/// Direct Measurement. The counts wrap.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub struct DirectMeasurement {
    /// Packets that the sender has sent.
    pub sent: u32,
    /// Packets that the reflector has received.
    pub received: u32,
    /// Packets that the reflector has sent.
    pub reflected: u32,
}

impl DirectMeasurement {
    /// Reads a value.
    pub fn parse(value: &[u8]) -> Option<Self> {
        (value.len() == 12).then(|| Self {
            sent: u32_at(value, 0),
            received: u32_at(value, 4),
            reflected: u32_at(value, 8),
        })
    }

    /// The value.
    pub fn encode(self) -> [u8; 12] {
        let mut value = [0; 12];
        value.copy_from_slice(
            [self.sent, self.received, self.reflected].map(u32::to_be_bytes).as_flattened(),
        );
        value
    }
}

/// Access Report.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct AccessReport {
    /// The network: 1 is 3GPP, 2 any other.
    pub id: u8,
    /// 1 if it is available, 2 if not.
    pub code: u8,
}

impl AccessReport {
    /// Reads a value.
    pub fn parse(value: &[u8]) -> Option<Self> {
        (value.len() == 4).then(|| Self { id: value[0] >> 4, code: value[1] })
    }

    /// Whether the ID is one of the two that exist.
    pub fn is_valid(self) -> bool {
        matches!(self.id, 1 | 2)
    }

    /// The value.
    pub fn encode(self) -> [u8; 4] {
        [self.id << 4, self.code, 0, 0]
    }
}

/// Follow-Up Telemetry: the reflector's previous reply. All is zero if it knows of none.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub struct FollowUp {
    /// That reply's Sequence Number.
    pub sequence: u32,
    /// When it really left.
    pub left: Timestamp,
    /// As in [`TimestampInformation`].
    pub method: u8,
}

impl FollowUp {
    /// Reads a value.
    pub fn parse(value: &[u8]) -> Option<Self> {
        (value.len() == 16).then(|| Self {
            sequence: u32_at(value, 0),
            left: Timestamp(u64_at(value, 4)),
            method: value[12],
        })
    }

    /// The value.
    pub fn encode(self) -> [u8; 16] {
        let mut value = [0; 16];
        put(&mut value, 0, self.sequence.to_be_bytes());
        put(&mut value, 4, self.left.0.to_be_bytes());
        value[12] = self.method;
        value
    }
}

/// Micro-session ID: each end's name for one member of a link aggregation group.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct MicroSession {
    /// The sender's.
    pub sender: u16,
    /// The reflector's, or 0 if the sender does not know it.
    pub reflector: u16,
}

impl MicroSession {
    /// Reads a value.
    pub fn parse(value: &[u8]) -> Option<Self> {
        (value.len() == 4).then(|| Self { sender: u16_at(value, 0), reflector: u16_at(value, 2) })
    }

    /// The value.
    pub fn encode(self) -> [u8; 4] {
        (u32::from(self.sender) << 16 | u32::from(self.reflector)).to_be_bytes()
    }
}

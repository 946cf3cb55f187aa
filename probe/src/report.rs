//! The result of a trace. Its fields are the keys of `trace --json`.

use std::fmt;
use std::net::IpAddr;

use serde::{Deserialize, Serialize};

/// The version of the JSON layout. Keys may be added without a change to it.
pub const SCHEMA: u32 = 1;

/// What a trace found.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Report {
    /// [`SCHEMA`].
    pub schema: u32,
    /// The reflector's address.
    pub target: IpAddr,
    /// The reflector's port.
    pub port: u16,
    /// The conclusion.
    pub verdict: Verdict,
    /// Probes sent, without those that explored the path beforehand.
    pub sent: u64,
    /// Probes answered in time.
    pub received: u64,
    /// Replies that came after the timeout.
    pub late: u64,
    /// Further replies to a probe that was already answered.
    pub duplicates: u64,
    /// Datagrams that answer no probe of this test.
    pub unexpected: u64,
    /// The round trip, without the time spent in the reflector.
    pub rtt_ms: Option<Spread>,
    /// The links to blame.
    pub suspects: Vec<Suspect>,
    /// Each way there and back that the probes took.
    pub paths: Vec<Path>,
    /// What limited the test, as sentences.
    pub notes: Vec<String>,
}

/// The conclusion of a trace.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Verdict {
    /// Every link was measured, and none is bad.
    Clean,
    /// There is at least one suspect.
    BadLink,
    /// No reply came.
    Unreachable,
    /// There is no suspect, but some link was not measured.
    Inconclusive,
}

/// A direction of travel.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Direction {
    /// From the sender to the reflector.
    Forward,
    /// From the reflector to the sender.
    Reverse,
}

impl Direction {
    /// Both, the way out first.
    pub const BOTH: [Self; 2] = [Self::Forward, Self::Reverse];
}

impl fmt::Display for Direction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(if *self == Self::Forward { "forward" } else { "reverse" })
    }
}

/// One direction of one link, and the evidence against it.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Suspect {
    /// The index in [`Report::paths`].
    pub path: usize,
    /// The direction.
    pub direction: Direction,
    /// The hop in that direction.
    pub hop: usize,
    /// The evidence, in words.
    pub reason: String,
}

/// The links there and back.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Path {
    /// From the sender to the reflector.
    pub forward: Vec<Hop>,
    /// From the reflector to the sender.
    pub reverse: Vec<Hop>,
}

impl Path {
    /// The hops of one direction.
    pub fn hops(&self, direction: Direction) -> &[Hop] {
        if direction == Direction::Forward { &self.forward } else { &self.reverse }
    }
}

/// The link into the `hop`-th node of a direction, and that node. `None` is "not measured".
#[derive(Debug, Clone, PartialEq, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Hop {
    /// From 1. The last is the far end.
    pub hop: usize,
    /// The node's address.
    pub address: Option<IpAddr>,
    /// The node's name.
    pub name: Option<String>,
    /// Its IOAM node ID.
    pub node_id: Option<u32>,
    /// The IOAM ID of the interface by which probes enter it.
    pub ingress_id: Option<u16>,
    /// The IOAM ID of the interface by which they leave.
    pub egress_id: Option<u16>,
    /// How the node's reading came, or why none did.
    pub source: HopSource,
    /// The link's delivered BER.
    pub ber: Option<Ber>,
    /// Its BER before FEC.
    pub pre_fec_ber: Option<Ber>,
    /// Whether the node's alarm for it is raised.
    pub anomalous: bool,
    /// The frames that the node dropped for their CRC, in its window.
    pub crc_drops: Option<u64>,
    /// The share of the link's speed in use, from 0 to 1.
    pub utilisation: Option<f64>,
    /// The time from the previous node to this one. It includes the offset between their clocks.
    pub delay_ms: Option<Spread>,
    /// The time inside the node.
    pub residence_ms: Option<Spread>,
    /// Probes lost on the link.
    pub loss: Option<Loss>,
    /// Probes that the node received and did not send on.
    pub node_loss: Option<Loss>,
}

impl Hop {
    /// Whether the link has a BER of either kind.
    pub fn is_measured(&self) -> bool {
        self.ber.is_some() || self.pre_fec_ber.is_some()
    }
}

/// How a hop's reading came.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum HopSource {
    /// The node wrote nothing.
    #[default]
    None,
    /// The probes were too small to have an entry for it.
    NoRoom,
    /// It wrote only an IOAM entry, whose BER, if it has one, is in steps of 3e-8.
    Ioam,
    /// It wrote the Interface Errors TLV.
    Tlv,
    /// It is the sender, which read its own counters.
    Local,
}

/// A bit error rate.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Ber {
    /// What was counted.
    pub kind: BerKind,
    /// Wrong bits per bit.
    pub value: f64,
    /// No error was seen, and `value` is the 95 % upper bound.
    pub bound: bool,
}

impl fmt::Display for Ber {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{}{:.1e}", if self.bound { "< " } else { "" }, self.value))
    }
}

/// What a BER was derived from.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum BerKind {
    /// Frames that failed their CRC.
    Crc,
    /// FEC blocks that could not be corrected.
    PostFec,
    /// What FEC corrected.
    PreFec,
}

/// The least, mean and greatest of some times.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Spread {
    /// The least.
    pub min: f64,
    /// The mean.
    pub mean: f64,
    /// The greatest.
    pub max: f64,
}

/// Probes lost between two points.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Loss {
    /// Those that passed the first.
    pub sent: u64,
    /// Those of them that did not reach the second.
    pub lost: u64,
}

//! The result of a trace. Its fields are the keys of `trace --json`.

mod hop;
mod judgement;
mod reflector;
mod residual;

use std::fmt;
use std::net::{IpAddr, SocketAddr};

pub use hop::{Ber, BerKind, Hop, HopSource, PaddingErrors, SpanLoss};
pub use judgement::{Cause, LastSeen, Remark, RemarkKind, Suspect};
pub use reflector::{AccessReport, ClassOfService, Clock, Location, Member, Peer, Refusal};
pub use residual::{Alarm, BitErrors, Interval, Residual};
use serde::{Deserialize, Serialize};

/// The version of the JSON layout. Keys may be added without a change to it.
pub const SCHEMA: u32 = 1;

/// What a trace found.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Report {
    /// [`SCHEMA`].
    pub schema: u32,
    /// How it was measured.
    pub method: Method,
    /// The reflector's address.
    pub target: IpAddr,
    /// The reflector's port; 0 for traffic that is not STAMP.
    pub port: u16,
    /// The conclusion.
    pub verdict: Verdict,
    /// The sender's address, once a reply has come to it.
    pub source: Option<IpAddr>,
    /// The number of flows.
    pub flows: usize,
    /// Probes sent by all of them, without those that explored the path beforehand.
    pub sent: u64,
    /// Probes answered in time.
    pub received: u64,
    /// Replies that came after the timeout.
    pub late: u64,
    /// Further replies to a probe that was already answered.
    pub duplicates: u64,
    /// Datagrams that answer no probe of this test.
    pub unexpected: u64,
    /// Replies with a wrong HMAC, or for another member link.
    pub rejected: u64,
    /// Replies that show damage outside the padding. They do not count as received.
    pub damaged: Split,
    /// Where the probes without a usable reply were lost, if the reflector is stateful.
    pub lost: Option<Split>,
    /// The round trip, without the time spent in the reflector.
    pub rtt_ms: Option<Spread>,
    /// The time from end to end. It includes the offset between the two clocks.
    pub one_way_ms: Option<Both<Spread>>,
    /// The damage that passed every CRC.
    pub residual: Residual,
    /// What the reflector told of itself, and of the probes as it saw them.
    pub reflector: Peer,
    /// The links to blame.
    pub suspects: Vec<Suspect>,
    /// What else there is to say of links.
    pub remarks: Vec<Remark>,
    /// If no reply came: the farthest router that was reached.
    pub last_router: Option<Router>,
    /// The flows that get no replies, or none any longer.
    pub silent_flows: Vec<Silence>,
    /// For a collector: where packets were last heard of.
    pub last_seen: Vec<LastSeen>,
    /// Each way there and back that the probes took.
    pub paths: Vec<Path>,
    /// What limited the test, as sentences.
    pub notes: Vec<String>,
}

impl Report {
    /// A report of no packets.
    pub(crate) fn empty(target: SocketAddr, method: Method) -> Self {
        Self {
            schema: SCHEMA,
            method,
            target: target.ip(),
            port: target.port(),
            verdict: Verdict::Unreachable,
            source: None,
            flows: 0,
            sent: 0,
            received: 0,
            late: 0,
            duplicates: 0,
            unexpected: 0,
            rejected: 0,
            damaged: Split::default(),
            lost: None,
            rtt_ms: None,
            one_way_ms: None,
            residual: Residual::default(),
            reflector: Peer::default(),
            suspects: Vec::new(),
            remarks: Vec::new(),
            last_router: None,
            silent_flows: Vec::new(),
            last_seen: Vec::new(),
            paths: Vec::new(),
            notes: Vec::new(),
        }
    }
}

/// Where a report's figures come from.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Method {
    /// The replies to its own probes.
    Probes,
    /// The nodes' records of single packets.
    DirectExport,
    /// Their counts of batches.
    AlternateMarking,
    /// The traces and TLVs in captured packets.
    Capture,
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
    /// There is no suspect, but some link was not measured, or some flow is silent.
    Inconclusive,
}

/// A direction of travel.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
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

/// Something for each direction.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default, Serialize, Deserialize)]
pub struct Both<T> {
    /// For the way out.
    pub forward: T,
    /// For the way back.
    pub reverse: T,
}

impl<T> From<[T; 2]> for Both<T> {
    fn from([forward, reverse]: [T; 2]) -> Self {
        Self { forward, reverse }
    }
}

/// Probes, by the direction in which something befell them.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Split {
    /// On the way out.
    pub forward: u64,
    /// On the way back.
    pub reverse: u64,
    /// On either.
    pub undetermined: u64,
}

impl Split {
    pub(crate) fn plus(self, other: Self) -> Self {
        Self {
            forward: self.forward + other.forward,
            reverse: self.reverse + other.reverse,
            undetermined: self.undetermined + other.undetermined,
        }
    }

    /// All of them.
    pub fn total(&self) -> u64 {
        self.forward + self.reverse + self.undetermined
    }
}

/// A router on the way out.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Router {
    /// Its distance.
    pub hop: usize,
    /// Its address.
    pub address: IpAddr,
}

/// A flow whose latest probes were not answered.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Silence {
    /// Its number, from 0.
    pub flow: usize,
    /// How many in a row.
    pub probes: u64,
    /// When its last reply came, in seconds from the start of the test.
    pub last_reply_s: Option<f64>,
    /// The farthest router that it has reached since.
    pub last_router: Option<Router>,
}

/// The links there and back.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Path {
    /// From the sender to the reflector.
    pub forward: Vec<Hop>,
    /// From the reflector to the sender.
    pub reverse: Vec<Hop>,
    /// The source port of each flow that took it.
    pub source_ports: Vec<u16>,
    /// The replies that came by it.
    pub replies: u64,
    /// When the first and the last of them came, in seconds from the start of the test.
    pub seen_s: [f64; 2],
    /// Whether some one-way delay was impossible. Each hop's delay is then half of its link's round
    /// trip, where the way back uses the same link. Otherwise it includes any smaller offset.
    pub clocks_differ: bool,
    /// Whether each direction's last hop is the far end. Exports and captures can show less.
    pub complete: Both<bool>,
}

impl Path {
    /// The hops of one direction.
    pub fn hops(&self, direction: Direction) -> &[Hop] {
        if direction == Direction::Forward { &self.forward } else { &self.reverse }
    }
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

impl Loss {
    /// Adds further probes. Counts from outside can be anything, so the sums saturate.
    pub fn absorb(&mut self, other: Self) {
        (self.sent, self.lost) =
            (self.sent.saturating_add(other.sent), self.lost.saturating_add(other.lost));
    }
}

//! What a trace holds against a link, and what else it has to say of one.

use serde::{Deserialize, Serialize};

use super::Direction;

/// The kind of evidence against a suspect.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Cause {
    /// The receiving node's CRC or FEC counters have raised its alarm.
    LinkErrors,
    /// The padding of probes gains wrong bits there, behind a valid CRC.
    SilentCorruption,
}

/// One direction of one link, or of a span of links, and the evidence against it.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Suspect {
    /// The index in [`Report::paths`](super::Report::paths).
    pub path: usize,
    /// The direction.
    pub direction: Direction,
    /// The hop in that direction.
    pub hop: usize,
    /// The first link of the span that ends with `hop`; the same for a single link.
    pub first_hop: usize,
    /// The kind of evidence.
    pub cause: Cause,
    /// The evidence, in words.
    pub reason: String,
    /// The share of 1500-octet packets that it is expected to lose or corrupt. `None` while FEC
    /// repairs all, or the rate is not known.
    pub frame_loss: Option<f64>,
    /// The earlier bad hop whose damaged frames a cut-through switch may have passed on to here.
    pub passed_on_from: Option<usize>,
    /// What to do about it.
    pub next_step: String,
}

/// What a [`Remark`] is about.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum RemarkKind {
    /// Probes were lost on a busy link that has no errors to explain it.
    Congestion,
    /// Probes were lost for no reason that was measured.
    Loss,
    /// The link has errors, but its alarm is not raised.
    FewErrors,
    /// Too few replies showed an alarm, or damaged padding.
    FewReplies,
    /// The links have no reading.
    NotMeasured,
}

/// Something of note about a link or a span, which is no reason to blame it.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Remark {
    /// The index in [`Report::paths`](super::Report::paths).
    pub path: usize,
    /// The direction.
    pub direction: Direction,
    /// The first link.
    pub first_hop: usize,
    /// The last.
    pub hop: usize,
    /// What it is about.
    pub kind: RemarkKind,
    /// What was seen, in words.
    pub reason: String,
    /// What would settle it.
    pub next_step: String,
}

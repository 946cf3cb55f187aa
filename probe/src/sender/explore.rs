//! The uncounted probes with which a test finds out what its path and its reflector carry.

use std::time::Duration;

/// They go in rounds of four, one for each reading that a sequence number can pick.
const ROUND: u32 = 4;
const ROUND_INTERVAL: Duration = Duration::from_millis(250);
const MAX_ROUNDS: u32 = 40;
/// After this many replies to probes without a feature, and none to those with it, the path is
/// taken to drop it.
const PLAIN_REPLIES_NEEDED: u32 = 6;

/// What a path may drop.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Features {
    pub trace: bool,
    pub zero_checksum: bool,
}

#[derive(Debug, Clone, Copy, Default)]
struct Trial {
    was_sent: bool,
    came_back: bool,
    /// Replies to probes without the feature, since one with it was sent.
    plain_replies: u32,
}

impl Trial {
    fn add_reply(&mut self, has_feature: bool) {
        self.came_back |= has_feature;
        self.plain_replies += u32::from(self.was_sent && !has_feature);
    }

    fn is_decided(self) -> bool {
        self.came_back || self.plain_replies >= PLAIN_REPLIES_NEEDED
    }

    fn failed(self) -> bool {
        !self.came_back && self.plain_replies > 0
    }
}

#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Exploration {
    trace: Trial,
    zero_checksum: Trial,
}

impl Exploration {
    /// What the probe with this number tries. A round has every combination.
    pub fn features(sequence: u32) -> Features {
        Features {
            trace: sequence.is_multiple_of(2),
            zero_checksum: matches!(sequence % ROUND, 0 | 3),
        }
    }

    /// The pause behind the probe with this number.
    pub fn pause(sequence: u32) -> Duration {
        if sequence % ROUND == ROUND - 1 { ROUND_INTERVAL } else { Duration::ZERO }
    }

    /// Whether to stop before the probe with this number, with or without an answer.
    pub fn gives_up(sequence: u32, is_overdue: bool) -> bool {
        sequence.is_multiple_of(ROUND)
            && (sequence / ROUND >= MAX_ROUNDS || (sequence > 0 && is_overdue))
    }

    pub fn add_probe(&mut self, sent: Features) {
        self.trace.was_sent |= sent.trace;
        self.zero_checksum.was_sent |= sent.zero_checksum;
    }

    pub fn add_reply(&mut self, sent: Features) {
        self.trace.add_reply(sent.trace);
        self.zero_checksum.add_reply(sent.zero_checksum);
    }

    /// Whether there is an answer for each of the features that are `wanted`.
    pub fn is_done(&self, wanted: Features) -> bool {
        (!wanted.trace || self.trace.is_decided())
            && (!wanted.zero_checksum || self.zero_checksum.is_decided())
    }

    /// The features that did not come back while other probes did.
    pub fn dropped(&self) -> Features {
        Features { trace: self.trace.failed(), zero_checksum: self.zero_checksum.failed() }
    }

    /// Whether a probe without a checksum has been answered.
    pub fn passes_zero_checksum(&self) -> bool {
        self.zero_checksum.came_back
    }
}

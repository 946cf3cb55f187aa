//! Tells loss on the way out from loss on the way back, by a stateful reflector's own numbers.

use super::ledger::Sent;
use crate::report::Split;

/// How far the reflector's number may run ahead through reordering and duplicates.
const SLACK: u32 = 64;

/// The sender's number, the reflector's, and the counted probes up to there.
#[derive(Debug, Clone, Copy)]
struct Mark {
    sequence: u32,
    reflected: u32,
    ordinal: u64,
}

#[derive(Debug, Clone, Copy, Default)]
pub(super) struct LossSplit {
    last: Option<Mark>,
    /// It falls again when a probe that was overtaken arrives.
    forward: i64,
    /// The probes in gaps that the numbers do not explain.
    undetermined: u64,
    is_interrupted: bool,
}

impl LossSplit {
    /// Adds the newest reply so far.
    pub fn add(&mut self, sequence: u32, reflected: u32, probe: &Sent) {
        let last = self.last.replace(Mark { sequence, reflected, ordinal: probe.ordinal });
        let counted = probe.ordinal - last.map_or(0, |last| last.ordinal);
        let last = last.filter(|_| !std::mem::take(&mut self.is_interrupted));
        let steps = last
            .map(|last| (sequence - last.sequence, reflected.wrapping_sub(last.reflected) as i32));
        // An uncounted probe in the gap, or a reflector that started anew, spoils the difference.
        match steps.filter(|&(sent, arrived)| {
            u64::from(sent) == counted && reflected != 0 && arrived.unsigned_abs() <= sent + SLACK
        }) {
            Some((sent, arrived)) => self.forward += i64::from(sent) - i64::from(arrived),
            None => self.undetermined += counted.saturating_sub(probe.counted.into()),
        }
    }

    /// Says that probes since the last reply were withdrawn.
    pub fn interrupt(&mut self) {
        self.is_interrupted = true;
    }

    /// Divides the `lost` among the first `ordinal` counted probes. They include the `damaged`.
    pub fn divide(&self, lost: u64, ordinal: u64, damaged: &Split) -> Split {
        let undetermined = lost.min(
            self.undetermined + ordinal.saturating_sub(self.last.map_or(0, |last| last.ordinal)),
        );
        let forward = (self.forward.max(0) as u64).min(lost - undetermined);
        let reverse = (lost - undetermined - forward).max(damaged.reverse).min(lost - forward);
        let forward = forward.max(damaged.forward).min(lost - reverse);
        Split { forward, reverse, undetermined: lost - forward - reverse }
    }
}

//! The probes that were sent, and what each reply counts as.

use std::collections::VecDeque;
use std::time::Duration;

use bertrace_wire::Timestamp;

/// How many probes are remembered. A reply to an older one counts as late.
const CAPACITY: usize = 1 << 16;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum State {
    Waiting,
    Answered,
    /// It was too large for the path, and is not held against it.
    Withdrawn,
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Sent {
    /// On the steady clock.
    pub at: Duration,
    pub timestamp: Timestamp,
    pub size: usize,
    /// Whether it is one of the probes asked for, and not one that explores the path.
    pub counted: bool,
    pub traced: bool,
    /// How many probes have carried the Loss TLV, if this one does.
    pub loss_count: Option<u64>,
    pub state: State,
}

#[derive(Debug, Default)]
pub(super) struct Ledger {
    /// The newest probes, of which the last has the sequence number before `next_sequence`.
    recent: VecDeque<Sent>,
    pub next_sequence: u32,
    pub sent: u64,
    pub received: u64,
    pub late: u64,
    pub duplicates: u64,
    pub unexpected: u64,
}

impl Ledger {
    pub fn record(&mut self, probe: Sent) {
        if self.recent.len() == CAPACITY {
            self.recent.pop_front();
        }
        self.recent.push_back(probe);
        self.next_sequence += 1;
        self.sent += u64::from(probe.counted);
    }

    /// Forgets the last probe, which the host refused to send.
    pub fn retract(&mut self) -> Option<Sent> {
        let probe = self.recent.pop_back()?;
        self.next_sequence -= 1;
        self.sent -= u64::from(probe.counted);
        Some(probe)
    }

    /// Withdraws the unanswered probes that are larger than `mtu`.
    pub fn withdraw_above(&mut self, mtu: usize) {
        for probe in
            self.recent.iter_mut().filter(|probe| probe.state == State::Waiting && probe.size > mtu)
        {
            probe.state = State::Withdrawn;
            self.sent -= u64::from(probe.counted);
        }
    }

    /// Counts a reply, and returns its probe if this is the first reply to it.
    pub fn answer(
        &mut self,
        sequence: u32,
        timestamp: Timestamp,
        now: Duration,
        timeout: Duration,
    ) -> Option<Sent> {
        let age = self.next_sequence.checked_sub(sequence).filter(|&age| age > 0);
        let Some(position) = age.map(|age| self.recent.len().checked_sub(age as usize)) else {
            self.unexpected += 1;
            return None;
        };
        let Some(probe) = position.and_then(|position| self.recent.get_mut(position)) else {
            self.late += 1;
            return None;
        };
        match probe.state {
            _ if probe.timestamp != timestamp => self.unexpected += 1,
            State::Answered => self.duplicates += 1,
            State::Withdrawn => {}
            State::Waiting => {
                probe.state = State::Answered;
                let tally = if now.saturating_sub(probe.at) > timeout {
                    &mut self.late
                } else {
                    &mut self.received
                };
                *tally += u64::from(probe.counted);
                return Some(*probe);
            }
        }
        None
    }

    /// When the newest counted probe that is still unanswered was sent.
    pub fn last_waiting(&self) -> Option<Duration> {
        self.recent
            .iter()
            .rev()
            .find(|probe| probe.counted && probe.state == State::Waiting)
            .map(|probe| probe.at)
    }
}

//! The probes that were sent, and what each reply counts as.

use std::collections::VecDeque;
use std::time::Duration;

use bertrace_wire::Timestamp;
use bertrace_wire::marks::Marks;
use bertrace_wire::stamp::Origin;

/// How many probes are remembered, and for how many timeouts. A reply to an older one counts as late.
const CAPACITY: usize = 1 << 16;
const TIMEOUTS_KEPT: u32 = 8;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum State {
    Waiting,
    Answered,
    /// It was too large for the path, and is not held against it.
    Withdrawn,
}

#[derive(Debug, Clone, Copy)]
#[allow(clippy::struct_excessive_bools)]
pub(super) struct Sent {
    /// On the steady clock.
    pub at: Duration,
    /// T1, as the probe has it.
    pub timestamp: Timestamp,
    /// When it really left, in the NTP format.
    pub left: Timestamp,
    pub size: usize,
    /// Whether it is one of the probes asked for, and not one that explores the path.
    pub counted: bool,
    /// How many counted probes have been sent, up to this one.
    pub ordinal: u64,
    /// Whether it has a Hop-by-Hop header.
    pub has_header: bool,
    /// Whether its reply shows as much of who the nodes are as any of this test's do.
    pub identifies: bool,
    pub zero_checksum: bool,
    /// The length of its padding if that measures residual BER, else 0.
    pub padding: u16,
    /// How many probes have carried the Loss TLV, if this one does.
    pub loss_count: Option<u64>,
    pub marks: Marks,
    pub state: State,
}

#[derive(Debug, Default)]
pub(super) struct Ledger {
    /// The newest probes, of which the last has the sequence number before `next_sequence`.
    recent: VecDeque<Sent>,
    pub next_sequence: u32,
    /// The counted probes, with and without those that were withdrawn.
    pub ordinal: u64,
    pub sent: u64,
    pub received: u64,
    pub late: u64,
    pub duplicates: u64,
    pub unexpected: u64,
}

impl Ledger {
    pub fn record(&mut self, probe: Sent, timeout: Duration) {
        let is_old = |oldest: &Sent| oldest.at + TIMEOUTS_KEPT * timeout < probe.at;
        while self.recent.len() == CAPACITY || self.recent.front().is_some_and(is_old) {
            self.recent.pop_front();
        }
        // A monitor has thousands of these, which doubling would leave half empty.
        if self.recent.len() == self.recent.capacity() {
            self.recent.reserve_exact(self.recent.len() / 4 + 2);
        }
        self.recent.push_back(probe);
        self.next_sequence += 1;
        self.ordinal = probe.ordinal;
        self.sent += u64::from(probe.counted);
    }

    /// Forgets the last probe, which the host refused to send.
    pub fn retract(&mut self) -> Option<Sent> {
        let probe = self.recent.pop_back()?;
        self.next_sequence -= 1;
        self.ordinal -= u64::from(probe.counted);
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

    /// The probe with this sequence number, if it is still remembered.
    pub fn get(&mut self, sequence: u32) -> Option<&mut Sent> {
        let age = self.next_sequence.checked_sub(sequence)?;
        self.recent.get_mut(self.recent.len().checked_sub(age as usize)?)
    }

    /// The probe that a reply quotes.
    pub fn find(&mut self, quoted: &Origin) -> Option<Sent> {
        self.get(quoted.sequence).copied().filter(|probe| probe.timestamp == quoted.sent)
    }

    /// Counts a reply that quotes no remembered probe.
    pub fn count_stray(&mut self, sequence: u32) {
        let is_forgotten = sequence < self.next_sequence && self.get(sequence).is_none();
        *if is_forgotten { &mut self.late } else { &mut self.unexpected } += 1;
    }

    /// Counts a reply to a remembered probe, and returns whether it is the first. One that is
    /// `damaged` ends the wait, but is not received.
    pub fn answer(
        &mut self,
        sequence: u32,
        damaged: bool,
        now: Duration,
        timeout: Duration,
    ) -> bool {
        let Some(probe) = self.get(sequence) else { return false };
        match probe.state {
            State::Answered => self.duplicates += 1,
            State::Withdrawn => {}
            State::Waiting => {
                probe.state = State::Answered;
                let (counts, is_late) =
                    (probe.counted && !damaged, now.saturating_sub(probe.at) > timeout);
                *if is_late { &mut self.late } else { &mut self.received } += u64::from(counts);
                return true;
            }
        }
        false
    }

    /// How many counted probes had been sent by `time`, which is at most a few timeouts ago.
    pub fn ordinal_at(&self, time: Duration) -> u64 {
        let later = self.recent.get(self.recent.partition_point(|probe| probe.at <= time));
        later.map_or(self.ordinal, |probe| probe.ordinal - u64::from(probe.counted))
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

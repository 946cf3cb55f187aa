//! Flows whose probes have stopped coming back. No reply says where they end, so the hops' own
//! counts show no loss.

use std::time::Duration;

use super::Sender;
use super::ledger::Sent;
use crate::report::Silence;

/// This many probes in a row are no longer taken for ordinary loss.
const UNANSWERED_NEEDED: u64 = 5;

/// The counted probes since the last reply.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Unanswered {
    /// The ordinal of the newest probe with a reply, and when that came.
    last_reply: Option<(u64, Duration)>,
    /// When that probe was sent.
    answered_up_to: Duration,
    /// The time of the latest poll.
    now: Duration,
    is_searching: bool,
}

impl Unanswered {
    /// Returns whether the routers' addresses must be asked for again, after a blind search.
    pub fn add_reply(&mut self, &Sent { ordinal, at, .. }: &Sent, now: Duration) -> bool {
        self.answered_up_to = self.answered_up_to.max(at);
        self.last_reply =
            Some((self.last_reply.map_or(ordinal, |(last, _)| last.max(ordinal)), now));
        std::mem::take(&mut self.is_searching)
    }
}

impl Sender {
    /// The probes that are overdue, if they make the flow silent.
    fn overdue(&self) -> Option<u64> {
        let Unanswered { last_reply, answered_up_to, now, .. } = self.unanswered;
        let limit =
            now.checked_sub(self.settings.timeout).filter(|&limit| limit >= answered_up_to)?;
        let sent_in_time = self.ledger.ordinal_at(limit);
        let overdue = sent_in_time.saturating_sub(last_reply.map_or(0, |(ordinal, _)| ordinal));
        let is_all = last_reply.is_none() && overdue >= self.settings.count.into();
        (overdue >= UNANSWERED_NEEDED || is_all).then_some(overdue)
    }

    /// Once a flow falls silent, asks how far its path still goes.
    pub(super) fn watch_silence(&mut self, now: Duration) {
        self.unanswered.now = now;
        if self.settings.find_addresses && !self.unanswered.is_searching && self.overdue().is_some()
        {
            self.unanswered.is_searching = true;
            self.scout.search_blindly(now);
        }
    }

    pub(super) fn silence(&self, flow: usize) -> Option<Silence> {
        Some(Silence {
            flow,
            probes: self.overdue()?,
            last_reply_s: self.unanswered.last_reply.map(|(_, time)| time.as_secs_f64()),
            last_router: self.scout.reach(),
        })
    }
}

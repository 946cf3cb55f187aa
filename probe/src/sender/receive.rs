//! What a sender makes of its replies.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::time::Duration;

use bertrace_wire::Timestamp;
use bertrace_wire::marks::Marks;

use super::corruption::{self, Certainty};
use super::hop_data::HopData;
use super::inquiry::Answers;
use super::ledger::Sent;
use super::meters::Times;
use super::note::Note;
use super::reply::{Integrity, Received};
use super::residual::{Meter, Sample};
use super::split::LossSplit;
use super::trail::{Change, Observation, Trails};
use super::{Sender, SenderSettings, Support};
use crate::report::{Alarm, Direction, Refusal, Split};
use crate::{Datagram, Now};

const REFUSALS_NEEDED: u32 = 3;

#[derive(Debug, Default)]
pub(super) struct Results {
    pub trails: Trails,
    pub notes: BTreeSet<Note>,
    pub answers: Answers,
    pub split: LossSplit,
    pub residual: Meter,
    /// The highest sequence number with a reply that was not damaged.
    newest_reply: Option<u32>,
    pub round_trips: Times,
    pub one_way: [Times; 2],
    pub damaged: Split,
    /// Whether this round has had a damaged reply.
    pub has_damage: bool,
    pub rejected: u64,
    /// The replies that refused to count the padding.
    refusals: u32,
}

impl Results {
    pub fn start_round(&mut self, settings: &SenderSettings) {
        (self.round_trips, self.one_way, self.has_damage) = Default::default();
        self.trails.start_round();
        self.residual.start_round(&settings.residual);
    }

    /// How long a router is given to report an expired probe, once nothing else is left to do.
    pub fn patience(&self, timeout: Duration) -> Duration {
        let slowest = self
            .round_trips
            .milliseconds()
            .and_then(|times| Duration::try_from_secs_f64(times.max / 1e3).ok());
        slowest.map_or(timeout, |slowest| {
            timeout.min(slowest.saturating_mul(2) + Duration::from_millis(100))
        })
    }

    fn count_damage(&mut self, direction: Option<Direction>) {
        self.has_damage = true;
        *match direction {
            Some(Direction::Forward) => &mut self.damaged.forward,
            Some(Direction::Reverse) => &mut self.damaged.reverse,
            None => &mut self.damaged.undetermined,
        } += 1;
    }

    fn add_times(&mut self, reply: &Received, probe: &Sent) {
        let arrived = Timestamp::from_unix_nanos(reply.datagram.received);
        let total = arrived.nanos_since(probe.left);
        let inside = reply
            .times
            .map(|[received, sent]| sent.nanos_since(received))
            .filter(|inside| (0..=total).contains(inside));
        self.round_trips.add(total - inside.unwrap_or(0));
        if let Some([received, sent]) = reply.times.filter(|_| inside.is_some()) {
            self.one_way[0].add(received.nanos_since(probe.left));
            self.one_way[1].add(arrived.nanos_since(sent));
        }
    }
}

impl Sender {
    /// Takes a datagram from the target.
    pub fn handle_reply(&mut self, datagram: &Datagram, now: Now) {
        self.settings
            .notebook
            .iter()
            .for_each(|notebook| datagram.note_received(notebook, datagram.hop_by_hop));
        let Some(reply) = Received::parse(datagram, &self.settings, &self.clock) else {
            self.ledger.unexpected += 1;
            return;
        };
        let Some((probe, integrity)) = self.admit(&reply, now) else { return };
        // Another reflector does not mark its replies, but the collector must know that they came.
        if let Some(notebook) = &self.settings.notebook
            && Marks::find(datagram.hop_by_hop, None).is_empty()
        {
            let mut header = Vec::new();
            probe.marks.add_to(&mut header);
            datagram.note_received(notebook, &header);
        }
        self.loss_counts[1] += u64::from(probe.loss_count.is_some());
        self.learn_support(&reply, &probe, integrity);
        let data = HopData::new(&reply, &probe, self.loss_counts[1], &self.settings);
        if self.unanswered.add_reply(&probe, now.elapsed) {
            self.scout.search_later(self.hops[0] - 1, now.elapsed);
        }
        // A bertrace reflector gives its count twice, and damage would hardly change both alike.
        let second_count =
            data.nodes[0].last().and_then(|reflector| corruption::count(&reflector.entries));
        let samples = Sample::of(&reply, &probe, &self.settings)
            .filter(|[forward, _]| second_count.is_none_or(|count| count == forward.wrong.into()));
        let mut at_ends = samples.map_or([None; 2], |samples| samples.map(Some));
        let mut is_newest = false;
        if let Integrity::Damaged(direction) = integrity {
            if probe.counted {
                self.results.count_damage(direction);
            }
            at_ends[0].take_if(|_| second_count.is_none() && direction != Some(Direction::Forward));
        } else {
            is_newest = self.take(&reply, &probe);
            if let Some(samples) = samples {
                self.results.residual.add(probe.ordinal, samples, &self.settings.residual);
            }
        }
        // Damage that cannot arrive is not counted as none.
        for (at_end, is_open) in
            at_ends.iter_mut().zip([probe.zero_checksum, datagram.zero_checksum])
        {
            at_end.take_if(|sample| sample.wrong == 0 && !is_open);
        }
        let is_intact = integrity == Integrity::Intact;
        let observation = Observation {
            data,
            at_ends,
            certainty: if is_intact { Certainty::Sure } else { Certainty::Doubtful },
            // A reply that was overtaken holds older readings and counts than those already taken.
            has_readings: is_intact && is_newest,
            identifies: is_intact && probe.identifies,
            is_sized: probe.counted,
        };
        // With another kind of header than the counted probes, it may have taken another path.
        if probe.has_header == self.plan.has_header {
            self.observe(observation, datagram, now);
        } else if is_intact && self.exploration.is_some() {
            self.hops = observation.data.hops();
        }
        self.explore(&probe, now);
    }

    fn observe(&mut self, observation: Observation, datagram: &Datagram, now: Now) {
        let (hops, is_sure) = (observation.data.hops(), observation.certainty == Certainty::Sure);
        let change = self.results.trails.add(
            observation,
            (datagram.destination, datagram.interface),
            now.elapsed,
        );
        if (is_sure || change == Change::Route) && std::mem::replace(&mut self.hops, hops) != hops {
            self.replan();
        }
        if self.settings.find_addresses && change != Change::None {
            self.scout.search(hops[0] - 1, now.elapsed, change == Change::Alarm);
        }
    }

    /// Takes word from the router at `address` that a probe's TTL ran out. `quoted` is as much of
    /// the probe's UDP payload as it returned.
    pub fn handle_expiry(&mut self, quoted: &[u8], address: IpAddr, now: Now) {
        let Some(hop) = self.scout.answer(quoted, address, self.settings.ssid) else { return };
        if let Some(routers) =
            self.results.trails.set_address(hop, address, self.scout.is_checking())
        {
            self.scout.search_later(routers, now.elapsed);
        }
    }

    /// The probe to which this is the first reply. Any other datagram is only counted.
    fn admit(&mut self, reply: &Received, now: Now) -> Option<(Sent, Integrity)> {
        let sequence = reply.base.sender.sequence;
        let probe = self.ledger.find(&reply.base.sender);
        // Once probes with a checksum have failed the HMAC TLV, the cause is the key and not damage.
        let key_differs = reply.is_unsealed && self.results.notes.contains(&Note::TlvsUnverified);
        let judge = |probe| {
            if key_differs {
                Integrity::Intact
            } else {
                reply.integrity(&probe, self.support == Support::Checked)
            }
        };
        let integrity = probe.map(judge);
        let of_stray = reply
            .checked
            .or((self.support == Support::Checked).then_some(Integrity::Damaged(None)));
        let integrity = integrity.or(of_stray.filter(|_| reply.datagram.zero_checksum));
        let is_damaged = matches!(integrity, Some(Integrity::Damaged(_)));
        // A reflector without RFC 8972 leaves the SSID zero.
        let is_ours = is_damaged || [0, self.settings.ssid].contains(&reply.base.ssid);
        let is_rejected =
            reply.is_forged || self.results.answers.is_for_other_member(reply, &self.settings);
        match probe.zip(integrity) {
            // Nothing in a packet with a wrong HMAC is used, not even which probe it answers.
            _ if is_damaged && (reply.is_forged || probe.is_none()) => {
                self.results.count_damage(None)
            }
            _ if is_rejected && !is_damaged => self.results.rejected += 1,
            _ if !is_ours => self.ledger.unexpected += 1,
            None => self.ledger.count_stray(sequence),
            found => {
                return found.filter(|_| {
                    self.ledger.answer(sequence, is_damaged, now.elapsed, self.settings.timeout)
                });
            }
        }
        None
    }

    fn learn_support(&mut self, reply: &Received, probe: &Sent, integrity: Integrity) {
        let notes = &mut self.results.notes;
        let is_damaged = matches!(integrity, Integrity::Damaged(_));
        let is_refused = matches!(
            reply.refusal(self.settings.code_points.ber_count),
            Some(Refusal::Unrecognised | Refusal::Malformed)
        );
        let is_bare = reply.datagram.payload.len() <= self.settings.mode().base_len();
        let refuses =
            probe.padding > 0 && !is_damaged && (is_refused || reply.base.ssid == 0 || is_bare);
        self.results.refusals = self.results.refusals.saturating_add(refuses.into());
        // Without a checksum a refusal can be damage, as it must be once the reflector has counted.
        let is_believed =
            integrity == Integrity::Intact || self.results.refusals >= REFUSALS_NEEDED;
        if refuses && is_believed && !self.results.residual.has_samples() {
            self.support = Support::None;
            notes.retain(|note| {
                ![Note::ZeroChecksumDropped, Note::RepliesHaveChecksums, Note::ProbesAlternate]
                    .contains(note)
            });
            notes.insert(Note::NoResidualBer);
        } else if probe.zero_checksum
            && matches!(self.support, Support::Open | Support::Unchecked | Support::Checked)
        {
            notes.extend((!reply.datagram.zero_checksum).then_some(Note::RepliesHaveChecksums));
            match integrity {
                Integrity::Intact | Integrity::Damaged(Some(_)) => {
                    self.support = Support::Checked;
                    notes.remove(&Note::ProbesAlternate);
                }
                Integrity::Unverified => self.support = Support::Unchecked,
                Integrity::Damaged(None) => {}
            }
        }
    }

    /// Uses the ends' part of a reply that is not known to be damaged. Returns whether none to a
    /// later probe has come.
    fn take(&mut self, reply: &Received, probe: &Sent) -> bool {
        let (results, settings, sequence) =
            (&mut self.results, &self.settings, reply.base.sender.sequence);
        let notes = &mut results.notes;
        notes.extend(reply.is_unsealed.then_some(Note::TlvsUnverified));
        let came_astray = settings.micro_session.is_some() && reply.datagram.member_id.is_none();
        notes.extend(came_astray.then_some(Note::OtherMember));
        if reply.base.ssid == 0 && !settings.twamp_light {
            notes.insert(Note::ZeroSsid);
            self.is_stopped = settings.stop_on_zero_ssid;
            notes.extend(self.is_stopped.then_some(Note::Stopped));
        }
        if probe.counted {
            results.add_times(reply, probe);
        }
        let is_newest = results.newest_reply < Some(sequence);
        results.answers.add(reply, is_newest, settings, &self.clock);
        if is_newest {
            results.newest_reply = Some(sequence);
            results.split.add(sequence, reply.base.origin.sequence, probe);
        }
        is_newest
    }

    /// The oldest crossing of a residual BER threshold that has not been taken yet.
    pub fn poll_alarm(&mut self) -> Option<Alarm> {
        self.results.residual.take_alarm()
    }
}

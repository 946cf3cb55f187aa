//! What a sender makes of its replies, and its report.

use bertrace_transit::Port;
use bertrace_wire::Timestamp;
use bertrace_wire::lists::List;

use super::corruption::{self, Certainty};
use super::evidence::Times;
use super::findings::Findings;
use super::hop_data::HopData;
use super::inquiry::Answers;
use super::ledger::{Ledger, Sent};
use super::note::Note;
use super::reply::{Integrity, Received};
use super::residual::{Meter, Sample};
use super::split::LossSplit;
use super::{Sender, Support, localise};
use crate::report::{Alarm, Cause, Direction, HopSource, Refusal, SCHEMA, Split};
use crate::{Datagram, Now, Report};

const REFUSALS_NEEDED: u32 = 3;

#[derive(Debug, Default)]
pub(super) struct Results {
    pub findings: Findings,
    pub answers: Answers,
    pub split: LossSplit,
    residual: Meter,
    /// The highest sequence number with a reply that was not damaged.
    newest_reply: Option<u32>,
    round_trips: Times,
    one_way: [Times; 2],
    damaged: Split,
    rejected: u64,
    /// The replies that refused to count the padding.
    refusals: u32,
}

impl Results {
    fn count_damage(&mut self, direction: Option<Direction>) {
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
        let Some(reply) = Received::parse(datagram, &self.settings, &self.clock) else {
            self.ledger.unexpected += 1;
            return;
        };
        let Some((probe, integrity)) = self.admit(&reply, now) else { return };
        self.loss_counts[1] += u64::from(probe.loss_count.is_some());
        self.learn_support(&reply, &probe, integrity);
        let data = HopData::new(&reply, &probe, self.loss_counts[1], &self.settings);
        let is_repeated =
            self.results.findings.visit(&data, (datagram.destination.ip(), datagram.interface));
        if (is_repeated || integrity == Integrity::Intact)
            && std::mem::replace(&mut self.hops, data.hops()) != self.hops
        {
            self.replan();
        }
        // A bertrace reflector gives its count twice, and damage would hardly change both alike.
        let second_count = data.entries[0].last().and_then(corruption::count);
        let samples = Sample::of(&reply, &probe, &self.settings)
            .filter(|[forward, _]| second_count.is_none_or(|count| count == forward.wrong.into()));
        let mut at_ends =
            samples.map_or([None; 2], |samples| samples.map(|sample| Some(sample.wrong)));
        if let Integrity::Damaged(direction) = integrity {
            if probe.counted {
                self.results.count_damage(direction);
            }
            at_ends[0].take_if(|_| second_count.is_none() && direction != Some(Direction::Forward));
        } else {
            self.take(&reply, &probe, (integrity == Integrity::Intact).then_some(&data));
            if let Some(samples) = samples {
                self.results.residual.add(probe.ordinal, samples, &self.settings.residual);
            }
        }
        // Damage that cannot arrive is not counted as none.
        for (at_end, is_open) in
            at_ends.iter_mut().zip([probe.zero_checksum, datagram.zero_checksum])
        {
            at_end.take_if(|wrong| *wrong == 0 && !is_open);
        }
        let certainty =
            if integrity == Integrity::Intact { Certainty::Sure } else { Certainty::Doubtful };
        self.results.findings.add_padding(&data, at_ends, certainty);
        self.explore(&probe, now);
    }

    /// The probe to which this is the first reply. Any other datagram is only counted.
    fn admit(&mut self, reply: &Received, now: Now) -> Option<(Sent, Integrity)> {
        let sequence = reply.base.sender.sequence;
        let probe = self.ledger.find(&reply.base.sender);
        let integrity =
            probe.map(|probe| reply.integrity(&probe, self.support == Support::Checked));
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
        let notes = &mut self.results.findings.notes;
        let is_damaged = matches!(integrity, Integrity::Damaged(_));
        let is_refused = matches!(
            reply.refusal(self.settings.code_points.ber_count),
            Some(Refusal::Unrecognised | Refusal::Malformed)
        );
        let refuses = probe.padding > 0 && !is_damaged && (is_refused || reply.base.ssid == 0);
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

    /// Uses a reply that is not known to be damaged. The hops' `data` is there if it is intact.
    fn take(&mut self, reply: &Received, probe: &Sent, data: Option<&HopData>) {
        let (results, settings, sequence) =
            (&mut self.results, &self.settings, reply.base.sender.sequence);
        let notes = &mut results.findings.notes;
        notes.extend(reply.is_unsealed.then_some(Note::TlvsUnverified));
        let came_astray = settings.micro_session.is_some() && reply.datagram.member_id.is_none();
        notes.extend(came_astray.then_some(Note::OtherMember));
        if reply.base.ssid == 0 && !settings.twamp_light {
            notes.insert(Note::ZeroSsid);
            self.is_stopped = settings.stop_on_zero_ssid;
        }
        if probe.counted {
            results.add_times(reply, probe);
        }
        // A reply that was overtaken holds older readings and counts than those already taken.
        let is_newest = results.newest_reply < Some(sequence);
        results.answers.add(reply, is_newest, settings, &self.clock);
        if is_newest {
            results.newest_reply = Some(sequence);
            results.split.add(sequence, reply.base.origin.sequence, probe);
        }
        if let Some(data) = data.filter(|_| is_newest) {
            results.findings.add(data, probe.counted, settings);
        }
    }

    /// The oldest crossing of a residual BER threshold that has not been taken yet.
    pub fn poll_alarm(&mut self) -> Option<Alarm> {
        self.results.residual.take_alarm()
    }

    /// What the test has shown so far. `own_port` gives the sender's interface with an index, for
    /// the last link back.
    pub fn report(&self, own_port: impl FnMut(u32) -> Port) -> Report {
        let Self { results, settings, .. } = self;
        let (mut paths, mut notes) = results.findings.paths(self.target.ip(), own_port);
        if !settings.lists().contains(&List::Errors) {
            let hops =
                paths.iter_mut().flat_map(|path| path.forward.iter_mut().chain(&mut path.reverse));
            let instead = if self.shape.is_some() { HopSource::None } else { HopSource::NotAsked };
            hops.filter(|hop| hop.source == HopSource::NoRoom).for_each(|hop| hop.source = instead);
        }
        let residual = results.residual.report(&settings.residual);
        let suspects = localise::suspects(&paths, &residual);
        let Ledger { sent, received, late, duplicates, unexpected, ordinal, .. } = self.ledger;

        let has_damage =
            residual.forward.alarm || residual.reverse.alarm || results.damaged.total() > 0;
        let is_explained = suspects.iter().any(|suspect| suspect.cause == Cause::SilentCorruption)
            || Direction::BOTH.into_iter().any(|direction| residual.is_tolerated(direction));
        let is_silent = paths.is_empty() && notes.is_empty();
        notes.extend((has_damage && !is_explained).then_some(Note::LoneDamage));
        notes.extend((results.rejected > 0).then_some(Note::RepliesRejected));
        notes
            .extend((is_silent && settings.authentication.is_some()).then_some(Note::KeyMayDiffer));
        let in_doubt = notes.contains(&Note::LoneAlarm) || notes.contains(&Note::LoneDamage);
        let [forward, reverse] = results.one_way.map(|times| times.milliseconds());
        Report {
            schema: SCHEMA,
            target: self.target.ip(),
            port: self.target.port(),
            verdict: localise::verdict(
                &paths,
                &suspects,
                received + results.damaged.total() > 0,
                in_doubt,
            ),
            sent,
            received,
            late,
            duplicates,
            unexpected,
            rejected: results.rejected,
            damaged: results.damaged,
            lost: results
                .answers
                .is_stateful()
                .then(|| results.split.divide(sent.saturating_sub(received + late), ordinal)),
            rtt_ms: results.round_trips.milliseconds(),
            one_way_ms: forward.zip(reverse).map(|both| <[_; 2]>::from(both).into()),
            residual,
            reflector: results.answers.report(settings),
            suspects,
            paths,
            notes: notes.iter().map(Note::to_string).collect(),
        }
    }
}

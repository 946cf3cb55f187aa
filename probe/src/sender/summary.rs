//! The report of a test, from the senders of its flows.

use std::collections::BTreeSet;

use bertrace_transit::Port;
use bertrace_wire::lists::List;

use super::meters::Times;
use super::note::Note;
use super::{Sender, advice, delays, localise, paths, residual};
use crate::Report;
use crate::report::{
    Cause, Direction, Hop, HopSource, Method, Path, Remark, RemarkKind, Split, Verdict,
};

impl Sender {
    /// What the test has shown so far. `own_port` gives the sender's interface with an index, for
    /// the last link back.
    pub fn report(&self, own_port: impl FnMut(u32) -> Port) -> Report {
        self.report_with(&[], own_port)
    }

    /// The same for a test with further flows, each of which has a sender with the same settings.
    pub fn report_with(&self, others: &[Self], mut own_port: impl FnMut(u32) -> Port) -> Report {
        let flows = || std::iter::once(self).chain(others);
        let total = |count: fn(&Self) -> u64| flows().map(count).sum();
        let times = |times: fn(&Self) -> &Times| {
            let mut all = Times::default();
            flows().for_each(|flow| all.absorb(times(flow)));
            all.milliseconds()
        };
        let rtt_ms = times(|flow| &flow.results.round_trips);
        let longest = rtt_ms.map(|rtt| rtt.max);
        let one_way = times(|flow| &flow.results.one_way[0])
            .zip(times(|flow| &flow.results.one_way[1]))
            .map(<[_; 2]>::from);

        let mut trails: Vec<_> = flows().flat_map(|flow| flow.results.trails.closed()).collect();
        trails.iter_mut().for_each(|trail| paths::complete(trail, self.target.ip(), &mut own_port));
        let mut notes: BTreeSet<_> = flows()
            .flat_map(|flow| &flow.results.notes)
            .chain(trails.iter().flat_map(|trail| &trail.notes))
            .copied()
            .collect();
        notes.extend(
            flows().any(|flow| flow.results.trails.is_spread()).then_some(Note::FlowIsSpread),
        );
        if notes.contains(&Note::HeadersDropped) && flows().any(|flow| flow.plan.has_header) {
            notes.remove(&Note::HeadersDropped);
            notes.insert(Note::SomeHeadersDropped);
        }
        let source = trails.first().map(|trail| trail.home.0.ip());
        let paths = paths::join(trails, self.unasked(), longest);
        let residual =
            residual::report(flows().map(|flow| &flow.results.residual), &self.settings.residual);
        let mut report = Report {
            source,
            flows: flows().count(),
            sent: total(|flow| flow.ledger.sent),
            received: total(|flow| flow.ledger.received),
            late: total(|flow| flow.ledger.late),
            duplicates: total(|flow| flow.ledger.duplicates),
            unexpected: total(|flow| flow.ledger.unexpected),
            rejected: total(|flow| flow.results.rejected),
            damaged: flows().map(|flow| flow.results.damaged).fold(Split::default(), Split::plus),
            lost: flows().try_fold(Split::default(), |all, flow| Some(all.plus(flow.lost()?))),
            rtt_ms,
            one_way_ms: one_way
                .filter(|both| both.iter().all(|delay| delays::is_possible(delay, longest)))
                .map(Into::into),
            reflector: self.results.answers.report(&self.settings),
            suspects: localise::suspects(&paths, &residual),
            remarks: advice::remarks(&paths, Some(&residual)),
            last_router: flows()
                .filter_map(|flow| flow.scout.reach())
                .max_by_key(|router| router.hop)
                .filter(|_| paths.is_empty()),
            silent_flows: (0..)
                .zip(flows())
                .filter_map(|(index, flow)| flow.silence(index))
                .collect(),
            residual,
            paths,
            ..Report::empty(self.target, Method::Probes)
        };
        self.annotate(&report, flows().any(|flow| flow.results.has_damage), &mut notes);
        report.verdict = verdict(&report, &notes);
        report.notes = notes.iter().map(Note::to_string).collect();
        report
    }

    /// The source of a node that the probes had no place for.
    fn unasked(&self) -> HopSource {
        match (self.settings.lists().contains(&List::Errors), self.shape) {
            (true, _) => HopSource::NoRoom,
            (false, Some(_)) => HopSource::None,
            (false, None) => HopSource::NotAsked,
        }
    }

    fn lost(&self) -> Option<Split> {
        let (ledger, results) = (&self.ledger, &self.results);
        let lost = ledger.sent.saturating_sub(ledger.received + ledger.late);
        results
            .answers
            .is_stateful()
            .then(|| results.split.divide(lost, ledger.ordinal, &results.damaged))
    }

    /// Adds the notes that follow from the whole, and drops those that it disproves.
    fn annotate(&self, report: &Report, has_damaged_replies: bool, notes: &mut BTreeSet<Note>) {
        let Report { paths, residual, suspects, .. } = report;
        let hops = || paths.iter().flat_map(|path| path.forward.iter().chain(&path.reverse));
        let has_damage = residual.forward.alarm || residual.reverse.alarm || has_damaged_replies;
        let is_explained = suspects.iter().any(|suspect| suspect.cause == Cause::SilentCorruption)
            || Direction::BOTH.into_iter().any(|direction| residual.is_tolerated(direction));
        if has_damage {
            // Damaged headers draw the same ICMP messages, and mislead in the same ways.
            notes.retain(|note| {
                ![Note::PortClosed, Note::NoRoute, Note::Blocked, Note::FlowIsSpread].contains(note)
            });
        }
        let takes_several = |path: &Path| {
            path.source_ports.iter().any(|port| {
                paths.iter().filter(|other| other.source_ports.contains(port)).count() > 1
            })
        };
        let (is_silent, settings) = (paths.is_empty() && notes.is_empty(), &self.settings);
        let candidates = [
            (Note::PathChanged, paths.iter().any(takes_several)),
            (Note::ClocksDiffer, paths.iter().any(|path| path.clocks_differ)),
            (Note::LoneAlarm, hops().any(|hop| hop.alarms > 0 && !hop.anomalous)),
            (Note::LoneDamage, has_damage && !is_explained),
            (
                Note::TraceAlone,
                hops().any(|hop| hop.source == HopSource::Ioam && hop.is_measured()),
            ),
            (
                Note::ChecksumsKept,
                !paths.is_empty()
                    && settings.measures_residual()
                    && !settings.residual.zero_checksum,
            ),
            (Note::RepliesRejected, report.rejected > 0),
            (Note::OnlyStrays, is_silent && report.unexpected > 0),
            (Note::KeyMayDiffer, is_silent && settings.authentication.is_some()),
        ];
        notes.extend(candidates.into_iter().filter_map(|(note, applies)| applies.then_some(note)));
    }
}

fn verdict(report: &Report, notes: &BTreeSet<Note>) -> Verdict {
    let mut hops = report.paths.iter().flat_map(|path| path.forward.iter().chain(&path.reverse));
    // With checksums, loss at the far end is all that silent corruption would show.
    let may_be_damage = |remark: &Remark| {
        let residual = report.residual.of(remark.direction);
        let is_at_end = remark.hop == report.paths[remark.path].hops(remark.direction).len();
        remark.kind == RemarkKind::Loss
            && is_at_end
            && residual.packets > 0
            && residual.ber.is_none()
    };
    let in_doubt =
        [Note::LoneAlarm, Note::LoneDamage, Note::FlowIsSpread, Note::SomeHeadersDropped]
            .iter()
            .any(|note| notes.contains(note))
            || report.remarks.iter().any(may_be_damage);
    if report.paths.is_empty() && !in_doubt {
        Verdict::Unreachable
    } else if !report.suspects.is_empty() {
        Verdict::BadLink
    } else if !in_doubt && report.silent_flows.is_empty() && hops.all(Hop::is_measured) {
        Verdict::Clean
    } else {
        Verdict::Inconclusive
    }
}

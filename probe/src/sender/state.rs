//! The state of one flow, and the plan of its probes.

use std::net::SocketAddr;
use std::time::Duration;

use bertrace_analysis::active::{Egress, FlowEvidence, ResidualMeter};
use bertrace_analysis::report::{PerDirection, Router};
use bertrace_analysis::sentences::Note;
use bertrace_wire::hbh_tlv::List;
use bertrace_wire::ioam::Shape;

use super::access_report::AccessReportTimer;
use super::answers::AnswerReader;
use super::compose::Composer;
use super::damage::DamageWatch;
use super::dialect::Dialect;
use super::edge_schedule::EdgeSchedule;
use super::explore::Exploration;
use super::far_end::FarEnd;
use super::marking::Marker;
use super::paced_search::PacedSearch;
use super::path_mtu::PathMtu;
use super::plan::{Layout, Plan};
use super::quote_search::QuoteSearch;
use super::record_schedule::{RecordBudget, RecordSchedule};
use super::sent_probes::SentProbes;
use super::settings::SenderSettings;
use super::silence::SilenceDetector;
use super::small_probes::SmallProbes;
use super::support::ResidualSupport;
use super::traceroute::Traceroute;
use super::ttl_trust::TtlJudge;
use crate::clock::{ClockQuality, Now};
use crate::error::Error;

/// The length of the path that is assumed until a reply shows the real one.
const GUESSED_HOPS: PerDirection<usize> = PerDirection { forward: 16, reverse: 16 };
/// An endless test explores again after this many rounds, in case the path has come to carry more.
const ROUNDS_PER_EXPLORATION: u32 = 100;
/// A reply, or an ICMP message, usually comes within twice the longest round trip and this much more.
const REPLY_SLACK: Duration = Duration::from_millis(100);
/// This is assumed while no round trip is known.
const GUESSED_REPLY_TIME: Duration = Duration::from_millis(500);

/// One flow of a test against one reflector. It opens no socket and reads no clock.
#[derive(Debug)]
#[allow(clippy::struct_excessive_bools)]
pub struct Sender {
    pub(super) settings: SenderSettings,
    pub(super) target: SocketAddr,
    pub(super) clock: ClockQuality,

    // What is sent.
    pub(super) composer: Composer,
    /// `None` unless the probes are to fill the path's MTU.
    pub(super) path_mtu: Option<PathMtu>,
    /// The IOAM trace; `None` once it is clear that the path, or this process, cannot carry one.
    pub(super) trace: Option<Shape>,
    /// `None` if no probe is to be marked.
    pub(super) marker: Option<Marker>,
    pub(super) support: ResidualSupport,
    pub(super) hop_counts: PerDirection<usize>,
    /// Whether `hop_counts` come from a reply, and are no longer guessed.
    pub(super) knows_hop_counts: bool,
    pub(super) plan: Plan,
    /// How many probes have taken a turn among the plan's layouts.
    pub(super) layout_turns: usize,
    /// `None` once the counted probes have begun.
    pub(super) exploration: Option<Exploration>,
    rounds_since_exploration: u32,
    pub(super) next_probe_due: Duration,
    pub(super) is_stopped: bool,
    /// Since when the host has been unable to send.
    pub(super) held_since: Option<Duration>,
    pub(super) traceroute: Traceroute,
    pub(super) paced_search: PacedSearch,
    /// Whether a probe is to be sent only so that the links carry a frame.
    pub(super) wants_filler: bool,
    pub(super) access_report: AccessReportTimer,
    pub(super) edge_to_edge: EdgeSchedule,
    pub(super) small_probes: SmallProbes,
    pub(super) quote_search: QuoteSearch,
    pub(super) record_schedule: RecordSchedule,
    pub(super) record_budget: RecordBudget,
    /// The test does not end before this time while the last probe for port records is unanswered.
    pub(super) awaits_records_until: Duration,
    /// Where the TTL is in doubt, each probe for port records reads the whole path. This many are to be
    /// sent, this many have been, and each has room for this many nodes.
    pub(super) whole_path_probes_due: u8,
    pub(super) whole_path_turns: usize,
    pub(super) record_nodes: PerDirection<usize>,

    // What has come back.
    pub(super) probes: SentProbes,
    pub(super) silence: SilenceDetector,
    /// The probes sent, and the replies received, that carried the Loss TLV.
    pub(super) loss_tlv_counts: PerDirection<u64>,
    /// The highest sequence number with a reply that was not damaged.
    pub(super) newest_reply: Option<u32>,
    /// The replies that refused to count the wrong bits in the padding.
    pub(super) padding_refusals: u32,
    /// Whether the target has said that nothing listens, and has not replied since.
    pub(super) port_is_closed: bool,
    pub(super) reflector_is_foreign: bool,
    pub(super) far_end: FarEnd,
    /// Whether the notes may say something of the reflector's dialect.
    pub(super) has_dialect_notes: bool,
    pub(super) ttl: TtlJudge,
    /// The farthest router that has answered the latest search with port records.
    pub(super) last_quoting_router: Option<Router>,
    pub(super) lost_before_round: u64,
    /// The port from which the probes leave, or 0 if the sender has not been told.
    pub(super) source_port: u16,
    pub(super) egress: Egress,
    pub(super) damage: DamageWatch,
    pub(super) answers: AnswerReader,
    pub(super) evidence: FlowEvidence,
}

impl Sender {
    /// A test against `target`, on a path that is believed to carry IP packets of `mtu` bytes.
    pub fn new(
        mut settings: SenderSettings,
        target: SocketAddr,
        mtu: usize,
    ) -> Result<Self, Error> {
        settings.validate()?;
        let is_marked = settings.marking.is_on();
        if is_marked && !target.is_ipv6() {
            return Err(Error::Setting("Direct Export and alternate marking need IPv6".into()));
        }
        let path_mtu = PathMtu::start(&mut settings, mtu);
        if settings.edge_to_edge && !target.is_ipv6() {
            return Err(Error::Setting("IOAM edge-to-edge data needs IPv6".into()));
        }
        super::return_path::check(&settings, target.ip())?;
        let composer = Composer::new(target.is_ipv6(), mtu);
        composer.check_size(&settings)?;
        let trace = if target.is_ipv6() { settings.shape() } else { None };
        let limits = composer.limits(&settings);
        let residual =
            ResidualMeter::new(settings.residual.interval, settings.residual.thresholds());
        Ok(Self {
            target,
            clock: ClockQuality::default(),
            composer,
            path_mtu,
            trace,
            marker: is_marked.then(Marker::default),
            support: ResidualSupport::wanted(&settings),
            hop_counts: GUESSED_HOPS,
            knows_hop_counts: false,
            plan: Plan::new(GUESSED_HOPS, settings.lists(), trace, is_marked, &limits),
            layout_turns: 0,
            exploration: Some(Exploration::default()),
            rounds_since_exploration: 0,
            next_probe_due: Duration::ZERO,
            is_stopped: false,
            held_since: None,
            traceroute: Traceroute::default(),
            paced_search: PacedSearch::default(),
            wants_filler: false,
            access_report: AccessReportTimer::default(),
            edge_to_edge: EdgeSchedule::default(),
            small_probes: SmallProbes::default(),
            quote_search: QuoteSearch::default(),
            record_schedule: RecordSchedule::default(),
            record_budget: RecordBudget::default(),
            awaits_records_until: Duration::ZERO,
            whole_path_probes_due: 0,
            whole_path_turns: 0,
            record_nodes: PerDirection::default(),
            port_is_closed: false,
            reflector_is_foreign: false,
            far_end: FarEnd::default(),
            has_dialect_notes: false,
            ttl: TtlJudge::default(),
            last_quoting_router: None,
            lost_before_round: 0,
            source_port: 0,
            egress: Egress::default(),
            damage: DamageWatch::default(),
            probes: SentProbes::default(),
            silence: SilenceDetector::default(),
            loss_tlv_counts: PerDirection::default(),
            newest_reply: None,
            padding_refusals: 0,
            answers: AnswerReader::default(),
            evidence: FlowEvidence::new(residual),
            settings,
        })
    }

    /// Tells the sender how good the host's clock is.
    pub fn set_clock(&mut self, clock: ClockQuality) {
        self.clock = clock;
    }

    /// Tells the sender the UDP port from which its probes leave, for a report without replies.
    pub fn set_source_port(&mut self, port: u16) {
        self.source_port = port;
    }

    /// How many counted probes are still to fall due. One that could not leave is not made up for.
    pub(super) fn probes_left(&self) -> u64 {
        let counts = &self.probes.counts;
        u64::from(self.settings.count).saturating_sub(counts.sent + counts.unsent)
    }

    pub(crate) fn set_egress(&mut self, egress: Egress) {
        self.egress = egress;
    }

    /// Whether replies have shown the path's length, and have not stopped since.
    pub(super) fn has_replies(&self) -> bool {
        self.knows_hop_counts && !self.silence.is_searching
    }

    /// The time within which replies have come so far.
    pub(super) fn usual_reply_time(&self) -> Option<Duration> {
        let longest = self.evidence.longest_round_trip()?;
        Some(self.settings.timeout.min(longest.saturating_mul(2) + REPLY_SLACK))
    }

    /// After this time a probe is probably lost, though it does not count as lost before the timeout.
    pub(super) fn quick_timeout(&self) -> Duration {
        self.usual_reply_time().unwrap_or(self.settings.timeout.min(GUESSED_REPLY_TIME))
    }

    /// The counted probes that have timed out since the test began.
    pub(super) fn lost(&self) -> u64 {
        self.silence
            .now()
            .checked_sub(self.settings.timeout)
            .map_or(0, |time| self.probes.lost_by(time))
    }

    /// Starts a new round of an endless test. The next report has the hops, times and verdict of
    /// that round alone, while its counts of probes and bits go on.
    pub fn start_round(&mut self, now: Now) {
        self.rounds_since_exploration += 1;
        let should_explore = self.evidence.epochs.is_empty()
            || self.rounds_since_exploration >= ROUNDS_PER_EXPLORATION;
        if should_explore && self.exploration.is_none() {
            self.explore_again(now);
        }
        if !self.evidence.epochs.is_empty() && !self.silence.is_searching && !self.reads_quotes() {
            self.evidence.quotes = None;
        }
        self.lost_before_round = self.lost();
        self.small_probes.start_round();
        self.record_schedule.start_round();
        self.evidence.notes.remove(&Note::LargeProbesLost);
        self.evidence.start_round();
    }

    fn explore_again(&mut self, now: Now) {
        // The path can change, but the process's privileges cannot.
        let notes = &mut self.evidence.notes;
        notes.retain(|&note| note == Note::NoRawPermission);
        let may_trace = self.target.is_ipv6() && !notes.contains(&Note::NoRawPermission);
        self.trace = if may_trace { self.settings.shape() } else { None };
        self.support = ResidualSupport::wanted(&self.settings);
        self.far_end = FarEnd::default();
        self.composer.dialect =
            Dialect { returned: self.composer.dialect.returned, ..Dialect::default() };
        self.exploration = Some(Exploration::new(now.elapsed));
        self.rounds_since_exploration = 0;
        self.try_largest_size_again();
        self.port_is_closed = false;
    }

    /// The Hop-by-Hop TLVs that were asked for, and that the reflector has not refused.
    pub(super) fn lists(&self) -> Vec<List> {
        let wanted = self.settings.lists().iter().copied();
        wanted.filter(|&list| self.composer.dialect.has_list(list)).collect()
    }

    /// An exploring probe has only the Interface Errors TLV, and perhaps the IOAM trace.
    pub(super) fn exploring_layout(&self, with_trace: bool) -> Layout {
        let wants_errors = self.lists().contains(&List::Errors);
        let lists: &[List] = if wants_errors { &[List::Errors] } else { &[] };
        let trace = if with_trace { self.trace } else { None };
        let is_marked = with_trace && self.marker.is_some();
        let limits = self.composer.exploring_limits(&self.settings);
        Plan::new(self.hop_counts, lists, trace, is_marked, &limits).layouts.swap_remove(0)
    }

    /// Ends the exploration, and leaves out of the counted probes what the path has dropped.
    pub(super) fn start_measuring(&mut self) {
        let Some(exploration) = self.exploration.take() else { return };
        let dropped = exploration.dropped();
        if dropped.trace && self.marker.is_some() {
            // The marks stay, since they show where such probes end.
            self.evidence.notes.insert(Note::MarkedProbesDropped);
        } else if dropped.trace && self.exploring_layout(true).has_header() {
            self.trace = None;
            self.evidence.notes.insert(Note::HeadersDropped);
        }
        if self.support.allows_zero_checksum() && !exploration.passes_zero_checksum() {
            self.support = ResidualSupport::NeedsChecksum;
            if dropped.zero_checksum {
                self.evidence.notes.insert(Note::ZeroChecksumDropped);
            }
        }
        self.replan();
    }

    pub(super) fn replan(&mut self) {
        self.plan = Plan::new(
            self.hop_counts,
            &self.lists(),
            self.trace,
            self.marker.is_some(),
            &self.composer.limits(&self.settings),
        );
    }
}

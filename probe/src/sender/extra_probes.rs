//! The probes that a sender does not count: those for port records, the small ones, and those that are
//! to be quoted in ICMP messages.

use std::time::Duration;

use bertrace_analysis::active::QuoteEvidence;
use bertrace_analysis::report::PerDirection;
use bertrace_analysis::sentences::TlvUse;
use bertrace_wire::hbh_tlv::List;
use bertrace_wire::options::EMPTY_HEADER;
use bertrace_wire::port_records::pages::NEIGHBOUR;

use super::compose::{ProbeSpec, Purpose};
use super::further_pages::TopicSet;
use super::icmp::control_payload;
use super::plan::{Layout, Plan};
use super::quote_search::{CONTROL_PORT, Question, QuoteProbe};
use super::record_schedule::{node_count_tlvs, whole_path_tlvs};
use super::returned::Returned;
use super::sent_probes::ProbeKind;
use super::state::Sender;
use super::ttl_trust::TtlTrust;
use crate::clock::Now;
use crate::datagram::Outgoing;

/// Until a reply has shown the path's length, a small probe has room for this many hops.
const SMALL_PROBE_HOPS: PerDirection<usize> = PerDirection { forward: 8, reverse: 8 };

impl Sender {
    /// Puts the next of these probes into `probe`, and returns whether one is due.
    pub(super) fn poll_extra_probe(
        &mut self,
        now: Now,
        has_more: bool,
        probe: &mut Outgoing,
    ) -> bool {
        if let Some(beyond) = self.quote_search.poll_end(now.elapsed)
            && let Some(quotes) = &mut self.evidence.quotes
        {
            quotes.end_search(beyond);
        }
        if self.reads_quotes()
            && self.has_replies()
            && self.exploration.is_none()
            && (has_more || self.evidence.quotes.is_none())
        {
            let hops = self.hop_counts.forward.max(self.hop_counts.reverse);
            self.start_quote_search(now.elapsed, Some(hops as u8));
        }
        if let Some(quote) = self.quote_search.poll(now.elapsed) {
            self.paced_search.make_way(now.elapsed + self.time_for_icmp());
            self.send_to_be_quoted(quote, now, probe);
            return true;
        }
        if std::mem::take(&mut self.wants_filler) {
            // It has a Hop-by-Hop header if the counted probes do, and so takes their path.
            let layout = self.plan.base.clone();
            let spec = self.next_probe(Purpose::Plain, &layout, now);
            self.send(&spec, now, probe);
            return true;
        }
        self.exploration.is_none()
            && (self.poll_small_probe(now, probe) || self.poll_record_probe(now, has_more, probe))
    }

    /// Has one probe sent that measures nothing.
    pub(crate) fn ask_for_filler(&mut self) {
        self.wants_filler = true;
    }

    /// The times at which these probes need attention.
    pub(super) fn extra_probe_timers(&self) -> [Option<Duration>; 3] {
        [
            self.quote_search.deadline(),
            self.small_probes.deadline(),
            self.record_schedule.deadline(),
        ]
    }

    /// Asks the routers how far the path goes, with port records if the test has them.
    pub(super) fn search_for_end_of_path(&mut self, now: Duration) {
        if !self.settings.find_addresses {
            return;
        }
        if self.settings.may_use_port_records() {
            self.start_quote_search(now, None);
        } else {
            self.traceroute.search_blindly(now);
        }
    }

    /// The further pages that are asked for even if no node says that it has them.
    fn wanted_topics(&self) -> TopicSet {
        if self.settings.port_macs {
            TopicSet::with_page(NEIGHBOUR[0])
        } else {
            TopicSet::default()
        }
    }

    fn start_quote_search(&mut self, now: Duration, expected_hops: Option<u8>) {
        if self.quote_search.start(now, expected_hops) {
            self.quote_search.want(self.wanted_topics());
            let is_silent_from_start = self.newest_reply.is_none();
            let new = || Box::new(QuoteEvidence::new(now, is_silent_from_start));
            self.evidence.quotes.get_or_insert_with(new).start_search();
            self.last_quoting_router = None;
        }
    }

    fn send_to_be_quoted(
        &mut self,
        QuoteProbe { ttl, question }: QuoteProbe,
        now: Now,
        probe: &mut Outgoing,
    ) {
        let sequence = self.quote_search.sequence(ttl);
        if question == Question::Control {
            probe.clear();
            probe.payload.extend(control_payload(sequence, self.settings.ssid, self.target.port()));
            if self.plan.has_header {
                probe.hop_by_hop.extend(EMPTY_HEADER);
            }
            probe.traffic_class = self.settings.traffic_class;
            probe.by_member = self.settings.micro_session.is_some();
            probe.port = Some(CONTROL_PORT);
        } else {
            let layout = Layout::for_quote(
                self.quote_search.tlv(ttl, question),
                false,
                self.plan.has_header,
            );
            let mut spec = self.next_probe(Purpose::Quote, &layout, now);
            spec.origin.sequence = sequence;
            self.composer.compose(&self.settings, &spec, probe);
        }
        probe.hop_limit = Some(ttl);
    }

    /// While nothing listens at the target, its ICMP messages are all that a counted probe can bring.
    pub(super) fn layout_for_closed_port(&self) -> Layout {
        Layout::for_quote(
            self.quote_search.tlv_for_target(self.probes.ordinal),
            true,
            self.plan.has_header,
        )
    }

    fn poll_small_probe(&mut self, now: Now, probe: &mut Outgoing) -> bool {
        if !self.small_probes.is_active {
            return false;
        }
        let size = self.small_probes.poll_search(now.elapsed, self.quick_timeout());
        if size.is_none() && !self.small_probes.take_turn() {
            return false;
        }
        let has_reply = self.newest_reply.is_some();
        let wanted: &[List] = if !has_reply || size.is_some() {
            &[List::Errors]
        } else if self.small_probes.sent.is_multiple_of(3) {
            // The routers' counts show where the large probes end.
            &[List::Errors, List::Identity, List::Loss]
        } else {
            &[List::Errors, List::Identity]
        };
        let mut lists = self.lists();
        lists.retain(|list| wanted.contains(list));
        let hops = if has_reply { self.hop_counts } else { SMALL_PROBE_HOPS };
        let limits = self.composer.limits(&self.settings);
        let layout =
            Plan::new(hops, &lists, None, self.plan.has_header, &limits).layouts.swap_remove(0);
        let spec = match size {
            Some(size) => ProbeSpec {
                kind: ProbeKind::Sized,
                ..self.next_probe(Purpose::Sized(size), &layout, now)
            },
            None => ProbeSpec {
                kind: ProbeKind::Small,
                ..self.next_probe(Purpose::Unpadded, &layout, now)
            },
        };
        self.send(&spec, now, probe);
        true
    }

    fn poll_record_probe(&mut self, now: Now, has_more: bool, probe: &mut Outgoing) -> bool {
        let dialect = &self.composer.dialect;
        let wants_records = self.settings.uses_port_records()
            && dialect.returned != Returned::Nothing
            && dialect.has(TlvUse::PortRecords)
            && self.knows_hop_counts
            && !self.silence.is_searching
            && self.record_budget.has_some();
        if !wants_records {
            self.record_schedule.restart();
            return false;
        }
        self.record_schedule.want(self.wanted_topics());
        let room = self.composer.room_for_records(&self.settings);
        let (tlvs, kind) = if self.ttl.trust == TtlTrust::Rewritten || self.ttl.is_in_doubt() {
            if self.whole_path_probes_due == 0 {
                return false;
            }
            self.whole_path_probes_due -= 1;
            self.whole_path_turns += 1;
            self.ttl.add_probe();
            // A doubt must be settled even on a path that loses all large probes.
            let tlvs = if self.ttl.is_in_doubt() && self.whole_path_turns.is_multiple_of(2) {
                node_count_tlvs()
            } else {
                let further = self.record_schedule.further_topics();
                whole_path_tlvs(self.record_nodes, room, self.whole_path_turns, further)
            };
            (tlvs, ProbeKind::Records(None))
        } else {
            let Some(mut parts) = self.record_schedule.parts(self.hop_counts, room) else {
                return false;
            };
            if self.small_probes.do_better() {
                parts = parts.smallest();
            }
            let epochs = &self.evidence.epochs;
            self.record_schedule.plan(
                now.elapsed,
                self.settings.interval,
                !has_more,
                parts,
                || epochs.nodes_before_fault(),
            );
            let Some(request) = self.record_schedule.next(now.elapsed, self.quick_timeout()) else {
                return false;
            };
            (parts.tlvs(request), ProbeKind::Records(Some(request)))
        };
        let layout = Layout::for_records(tlvs, self.plan.has_header);
        let spec = ProbeSpec { kind, ..self.next_probe(Purpose::Unpadded, &layout, now) };
        self.send(&spec, now, probe);
        self.record_budget.spend();
        self.awaits_records_until = now.elapsed + self.quick_timeout();
        true
    }
}

//! What a sender does with an ICMP message about one of its probes.

use std::net::IpAddr;
use std::time::Duration;

use bertrace_analysis::active::{Quote, QuoteKind};
use bertrace_analysis::report::Router;
use bertrace_wire::hbh_tlv::{Direction, INITIAL_TTL};
use bertrace_wire::payload_check::PayloadCheck;
use bertrace_wire::port_records::{self, Records};
use bertrace_wire::stamp::{Mode, Request};

use super::failure::SendFailure;
use super::paced_search::SHORTEST_WAIT;
use super::quote_search::QuoteSearch;
use super::state::Sender;
use super::traceroute::Traceroute;
use crate::clock::Now;
use crate::error::Error;

/// A quote that is shorter than a STAMP packet without TLVs cannot be read as a probe.
const BASE_LEN: usize = Mode::Unauthenticated.base_len();

/// The payload of a packet to the control port: a STAMP sequence number, the SSID, the target's own
/// port, and zeros up to the size of the shortest TWAMP request.
pub(super) const CONTROL_LEN: usize = 14;

pub(super) fn control_payload(sequence: u32, ssid: u16, target_port: u16) -> [u8; CONTROL_LEN] {
    let mut payload = [0; CONTROL_LEN];
    payload[..4].copy_from_slice(&sequence.to_be_bytes());
    payload[4..6].copy_from_slice(&ssid.to_be_bytes());
    payload[6..8].copy_from_slice(&target_port.to_be_bytes());
    payload
}

/// The port of the test that has sent a `quoted` packet to the control port.
pub(crate) fn port_of_control_packet(quoted: &[u8]) -> Option<u16> {
    let payload: &[u8; CONTROL_LEN] = quoted.try_into().ok()?;
    let sequence = u32::from_be_bytes(*payload.first_chunk()?);
    QuoteSearch::is_its_sequence(sequence).then(|| u16::from_be_bytes([payload[6], payload[7]]))
}

impl Sender {
    /// Takes the news from the router at `address` that a probe's TTL ran out. `quoted` is as much
    /// of the probe's UDP payload as the router returned.
    pub fn handle_expiry(&mut self, quoted: &[u8], address: IpAddr, now: Now) {
        if self.take_control_answer(quoted)
            || self.take_quote(QuoteKind::Expired, quoted, address, now)
        {
            return;
        }
        if let Some(ttl) = self.paced_search.awaited()
            && self.is_start_of_paced_probe(quoted, ttl)
        {
            if self.paced_search.answer(address) {
                self.take_paced_answer(ttl, address, now);
            }
        } else if !self.take_address(quoted, address, now) && quoted.len() < BASE_LEN {
            let is_repeat = quoted
                .first_chunk()
                .is_some_and(|start| Traceroute::is_its_sequence(u32::from_be_bytes(*start)));
            if self.settings.find_addresses && !is_repeat {
                self.paced_search.start();
            }
        }
    }

    /// Returns whether `quoted` is a datagram of the traceroute that has now been answered.
    fn take_address(&mut self, quoted: &[u8], address: IpAddr, now: Now) -> bool {
        let Some(hop) = self.traceroute.answer(quoted, address, self.settings.ssid) else {
            return false;
        };
        self.paced_search.skip(hop as u8);
        let follows_alarm = self.traceroute.follows_alarm();
        if let Some(routers) = self.evidence.epochs.set_address(hop, address, follows_alarm) {
            self.traceroute.search_later(routers, now.elapsed);
        }
        true
    }

    /// How long a router's ICMP message is waited for, while the hops are asked one at a time.
    pub(super) fn time_for_icmp(&self) -> Duration {
        self.usual_reply_time().unwrap_or_default().max(SHORTEST_WAIT)
    }

    pub(super) fn poll_paced_search(&mut self, now: Duration) -> Option<u8> {
        self.paced_search.deadline()?;
        let routers = self.has_replies().then(|| self.hop_counts.forward - 1);
        self.paced_search.poll(now, self.time_for_icmp(), routers)
    }

    fn is_start_of_paced_probe(&self, quoted: &[u8], ttl: u8) -> bool {
        let payload = self.traceroute.payload(ttl, self.settings.ssid);
        payload.iter().zip(quoted).all(|(sent, quoted)| sent == quoted)
    }

    fn take_paced_answer(&mut self, ttl: u8, reporter: IpAddr, now: Now) {
        self.take_address(&self.traceroute.payload(ttl, self.settings.ssid), reporter, now);
        // ICMP messages count as evidence only while a search has been for them.
        if self.silence.is_searching || self.reads_quotes() || self.evidence.epochs.is_empty() {
            self.add_quote(
                &Quote { kind: QuoteKind::Expired, reporter, sent_ttl: ttl, records: None },
                now,
            );
        }
    }

    fn add_quote(&mut self, quote: &Quote, now: Now) {
        let hop = usize::from(quote.sent_ttl);
        if quote.kind == QuoteKind::Expired
            && self.last_quoting_router.is_none_or(|router| router.hop <= hop)
        {
            self.last_quoting_router = Some(Router::new(hop, quote.reporter));
        }
        if let Some(quotes) = &mut self.evidence.quotes {
            quotes.add(quote, now.elapsed);
        }
    }

    /// Takes any other ICMP error from the node at `address`. It does what [`Sender::handle_failure`]
    /// does, and also reads the port records in the `quoted` UDP payload.
    pub fn handle_icmp_error(
        &mut self,
        failure: SendFailure,
        quoted: &[u8],
        address: IpAddr,
        now: Now,
    ) -> Result<(), Error> {
        if self.take_control_answer(quoted) {
            return Ok(());
        }
        match failure {
            SendFailure::PortClosed => {
                self.port_is_closed = true;
                if quoted.len() >= BASE_LEN {
                    self.take_quote(QuoteKind::PortClosed, quoted, address, now);
                } else if address == self.target.ip() {
                    self.take_short_refusal(quoted, now);
                }
            }
            SendFailure::NoRoute => {
                self.take_quote(QuoteKind::Unreachable, quoted, address, now);
            }
            _ => {}
        }
        self.handle_failure(failure, false)
    }

    /// The target has said that its port is closed, in a message that names only the flow.
    fn take_short_refusal(&mut self, quoted: &[u8], now: Now) {
        // Counted probes draw such messages all the time, so only a full quote shows where the path ends.
        if !quoted.is_empty()
            && self
                .paced_search
                .awaited()
                .is_some_and(|ttl| self.is_start_of_paced_probe(quoted, ttl))
        {
            self.paced_search.stop();
        }
        self.quote_search.add_closed_port(None, false);
        let reporter = self.target.ip();
        self.add_quote(
            &Quote { kind: QuoteKind::PortClosed, reporter, sent_ttl: INITIAL_TTL, records: None },
            now,
        );
    }

    fn take_control_answer(&mut self, quoted: &[u8]) -> bool {
        let Some(sequence) = quoted.first_chunk().copied().map(u32::from_be_bytes) else {
            return false;
        };
        let is_control =
            quoted == control_payload(sequence, self.settings.ssid, self.target.port());
        if is_control && let Some(ttl) = self.quote_search.ttl_of(sequence) {
            self.quote_search.add_control_answer(ttl);
        }
        is_control
    }

    /// Returns whether `quoted` is a probe of this flow that wants to be quoted.
    fn take_quote(&mut self, kind: QuoteKind, quoted: &[u8], reporter: IpAddr, now: Now) -> bool {
        let Ok(request) = Request::parse(quoted, Mode::Unauthenticated) else { return false };
        let search_ttl = self.quote_search.ttl_of(request.origin.sequence);
        let is_own_probe =
            kind != QuoteKind::Expired && self.probes.find(&request.origin).is_some();
        if request.ssid != self.settings.ssid || (search_ttl.is_none() && !is_own_probe) {
            return false;
        }
        // No checksum has been verified on the way, so the payload check must vouch for the records.
        let types = &self.settings.code_points;
        let is_intact = PayloadCheck::find(quoted, Mode::Unauthenticated, types.check)
            .is_some_and(|check| check.verify(quoted));
        let value = port_records::find(quoted, types.records_enterprise, Direction::Forward);
        let records = value.filter(|_| is_intact).and_then(|value| Records::parse(&quoted[value]));
        if let Some(records) = &records {
            self.quote_search.add_records(records);
        }
        match (kind, search_ttl) {
            (QuoteKind::Expired, Some(ttl)) => {
                self.quote_search.add_expiry(ttl, records.map(|records| records.header.nodes));
                self.paced_search.skip(ttl);
            }
            (QuoteKind::PortClosed, _) => self
                .quote_search
                .add_closed_port(records.map(|records| records.header.nodes), is_own_probe),
            // A router also says this if its next hop does not answer, which is what the search is for.
            _ => {}
        }
        self.add_quote(
            &Quote { kind, reporter, sent_ttl: search_ttl.unwrap_or(INITIAL_TTL), records },
            now,
        );
        true
    }
}

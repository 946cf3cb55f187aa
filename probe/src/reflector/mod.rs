//! The reflector: a request in, a reply of the same length out (RFC 8762 section 4.3).
//!
//! | File | Job |
//! |---|---|
//! | `admission` | Which requests are answered |
//! | `sessions` | The counts of each test session |
//! | `tlvs`, `ber` | The answers to the TLVs |
//! | `return_path` | Where the reply comes from and goes to |
//! | `twins` | The short way to the reply for load that is like the request before it |
//! | `hop_by_hop` | The reply's Hop-by-Hop header |

mod admission;
mod ber;
mod hop_by_hop;
mod return_path;
mod sessions;
mod settings;
mod tlvs;
mod twins;

use std::collections::VecDeque;

use admission::Admission;
pub use admission::Ignored;
use bertrace_node::{InterfaceState, Node};
use bertrace_wire::ioam::Allocation;
use bertrace_wire::payload_check::PayloadCheck;
use bertrace_wire::stamp::{Mode, Origin, Reply, Request};
use bertrace_wire::tlv::{self, Tlv, flag};
use bertrace_wire::values::{FollowUp, MicroSession, TimestampInformation};
use bertrace_wire::{InOut, TlvIntegrity};
use return_path::{Choice, ReturnPath};
use sessions::{Session, SessionId, Sessions};
pub use settings::{Disclosure, Provisioned, ReflectorSettings};
use tlvs::TlvAnswerer;

use crate::clock::{ClockQuality, Now};
use crate::datagram::{Datagram, Outgoing, dscp_of, traffic_class_of};
use crate::error::Error;
use crate::protection::{mode_of, seal};

/// How many replies can wait for the time at which they really left.
const MAX_TICKETS: usize = 256;
/// The synchronisation sources NTP and "local free-running" (RFC 8972 section 5.4).
const SOURCE_NTP: u8 = 1;
const SOURCE_FREE_RUNNING: u8 = 5;

/// A reply that waits for the time at which it really left.
#[derive(Debug)]
struct TicketedReply {
    ticket: u32,
    session: SessionId,
    /// The reply's number in its session.
    number: u32,
}

/// What kind of reply a request got.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Answered {
    /// The usual reply.
    Whole,
    /// A reply that says that the request was damaged outside its padding. No test has counted it.
    Damaged,
    /// A reply with the I flag on its TLVs, since their HMAC was wrong or missing.
    Unverified,
}

/// A STAMP reflector, which is also the last hop of the forward direction.
#[derive(Debug)]
pub struct Reflector {
    settings: ReflectorSettings,
    clock: ClockQuality,
    node: Node,
    admission: Admission,
    sessions: Sessions,
    /// The newest replies that have a ticket.
    tickets: VecDeque<TicketedReply>,
    /// The TLVs and the Hop-by-Hop header of the request in hand. They are kept here only to reuse their memory.
    tlvs: Vec<Tlv>,
    header: Vec<u8>,
}

impl Reflector {
    /// A reflector that has seen no request.
    pub fn new(settings: ReflectorSettings) -> Result<Self, Error> {
        settings.validate()?;
        Ok(Self::with_admission(settings, Admission::new()))
    }

    /// Another reflector for the same port, under the same rate limits.
    pub(crate) fn for_another_thread(&self) -> Self {
        Self::with_admission(self.settings.clone(), self.admission.clone())
    }

    fn with_admission(settings: ReflectorSettings, admission: Admission) -> Self {
        Self {
            clock: ClockQuality::default(),
            node: Node::new(settings.node),
            admission,
            sessions: Sessions::new(settings.max_sessions, settings.session_timeout),
            tickets: VecDeque::new(),
            tlvs: Vec::new(),
            header: Vec::new(),
            settings,
        }
    }

    /// Goes on with other settings, which are valid, and keeps its counts.
    pub(crate) fn reconfigure(&mut self, settings: ReflectorSettings) {
        self.node.set_settings(settings.node);
        self.sessions.set_limits(settings.max_sessions, settings.session_timeout);
        self.settings = settings;
    }

    /// Its settings.
    pub fn settings(&self) -> &ReflectorSettings {
        &self.settings
    }

    /// Tells it how good its clock is.
    pub fn set_clock(&mut self, clock: ClockQuality) {
        self.clock = clock;
    }

    /// Forgets the tests that have timed out, and returns how many it still has counts for.
    pub fn expire(&mut self, now: Now) -> usize {
        self.sessions.expire(now.elapsed)
    }

    /// Puts the reply to `request`, which arrived by `ingress`, into `reply`. Send it from
    /// [`Outgoing::source`] and to [`Outgoing::destination`], where those are set.
    pub fn handle(
        &mut self,
        request: &Datagram,
        ingress: &InterfaceState,
        now: Now,
        reply: &mut Outgoing,
    ) -> Result<Answered, Ignored> {
        let base = self.admission.admit(request, &self.settings, &self.clock, now)?;
        let mode = self.mode();
        let code_points = self.settings.node.code_points;
        let malformed =
            tlvs::parse_all(request.payload, mode.base_len(), &code_points, &mut self.tlvs);
        // RFC 8972 section 4.8: the HMAC TLV is verified before any TLV is used.
        let integrity = match &self.settings.authentication {
            Some(authentication) => authentication.key.verify_tlvs(request.payload, mode),
            None => TlvIntegrity::NotNeeded,
        };
        let is_unverified = matches!(integrity, TlvIntegrity::Broken);
        let check = self
            .first_tlv(code_points.check)
            .and_then(|_| PayloadCheck::find(request.payload, mode, code_points.check));
        let is_damaged = check.as_ref().is_some_and(|check| !check.verify(request.payload));

        reply.clear();
        // A peer that sends checksums may well drop a reply without one.
        reply.zero_checksum = request.zero_checksum;
        let dscp = dscp_of(request.traffic_class);
        if self.settings.allows_dscp(dscp) {
            reply.traffic_class = traffic_class_of(dscp);
        }
        if is_unverified {
            self.tlvs.clear();
        }
        // Without a checksum, a broken HMAC TLV means damage too.
        let may_be_damaged = is_damaged || (is_unverified && request.zero_checksum);
        reply.by_member = self.is_by_member(request, may_be_damaged)?;
        let return_path = self.return_path(request, may_be_damaged, now)?;
        let session = if may_be_damaged { None } else { self.count(request, &base, now, reply) };
        self.base_of_reply(request, &base, session, now).emit(mode, &mut reply.payload);
        // RFC 8972 section 4: the reply starts with a copy of every TLV.
        reply.payload.extend_from_slice(request.payload.get(mode.base_len()..).unwrap_or_default());
        if !self.settings.short_requests {
            // A reply of TWAMP Light can do without the last MBZ field (RFC 5357 section 4.2.1).
            reply.payload.truncate(request.payload.len());
        }

        if is_unverified {
            tlvs::flag_unverified(&mut reply.payload, mode);
            seal(&mut reply.payload, self.settings.authentication.as_ref(), None, None);
            return Ok(Answered::Unverified);
        }
        self.answer(request, ingress, session, now, reply);
        return_path::answer_destination_node(&self.tlvs, request, &self.settings, reply);
        if let Some(tlv) = self.first_tlv(tlv::RETURN_PATH) {
            return_path.answer(tlv, reply);
        }
        if let Some(at) = malformed {
            tlvs::flag_malformed(&mut reply.payload, at, &code_points);
        }
        if is_damaged && let Some(check) = &check {
            reply.payload[check.tlv.start()] = flag::NOT_MET;
        }
        let hmac = match &integrity {
            TlvIntegrity::Valid(hmac) => Some(hmac),
            TlvIntegrity::NotNeeded | TlvIntegrity::Broken => None,
        };
        seal(&mut reply.payload, self.settings.authentication.as_ref(), check.as_ref(), hmac);
        Ok(if is_damaged { Answered::Damaged } else { Answered::Whole })
    }

    /// The host could not send the latest `reply` along its return path. This makes it one that goes
    /// the usual way, and says so (RFC 9503 section 4).
    pub(crate) fn refuse_return_path(&self, reply: &mut Outgoing) {
        let Some(tlv) = self.first_tlv(tlv::RETURN_PATH) else { return };
        ReturnPath::default().answer(tlv, reply);
        let check_type = self.settings.node.code_points.check;
        let check = self
            .first_tlv(check_type)
            .and_then(|_| PayloadCheck::find(&reply.payload, self.mode(), check_type));
        let authentication = self.settings.authentication.as_ref();
        seal(&mut reply.payload, authentication, check.as_ref(), self.first_tlv(tlv::HMAC));
    }

    /// Takes the time at which the reply with this [`Outgoing::ticket`] really left.
    pub fn handle_sent(&mut self, ticket: u32, unix_nanos: u64) {
        if let Some(reply) = self.tickets.iter().rfind(|reply| reply.ticket == ticket) {
            self.sessions.set_sent_time(&reply.session, reply.number, unix_nanos);
        }
    }

    fn mode(&self) -> Mode {
        mode_of(self.settings.authentication.as_ref())
    }

    fn first_tlv(&self, kind: u8) -> Option<&Tlv> {
        self.tlvs.iter().find(|tlv| tlv.kind == kind)
    }

    fn micro_session(&self, request: &Datagram) -> Option<MicroSession> {
        MicroSession::parse(&request.payload[self.first_tlv(tlv::MICRO_SESSION)?.value.clone()])
    }

    /// RFC 9534 section 3.2: a Reflector Micro-session ID that is not 0 must be that of the member by
    /// which the request came, and the reply leaves by the same member.
    fn is_by_member(&self, request: &Datagram, may_be_damaged: bool) -> Result<bool, Ignored> {
        let (Some(ids), Some(own_id)) = (self.micro_session(request), request.member_id) else {
            return Ok(false);
        };
        if ids.reflector != 0 && ids.reflector != own_id && !may_be_damaged {
            return Err(Ignored::WrongMember);
        }
        Ok(true)
    }

    fn return_path(
        &self,
        request: &Datagram,
        may_be_damaged: bool,
        now: Now,
    ) -> Result<ReturnPath, Ignored> {
        let Some(tlv) = self.first_tlv(tlv::RETURN_PATH) else { return Ok(ReturnPath::default()) };
        let path = ReturnPath::read(tlv, request, &self.settings);
        match path.choice {
            // One wrong bit makes this of the other control code.
            Some(Choice::NoReply) if may_be_damaged => return Ok(ReturnPath::default()),
            Some(Choice::NoReply) => return Err(Ignored::NoReplyRequested),
            Some(Choice::Address(address)) if address != request.source.ip() => {
                self.admission.admit_return_address(address, &self.settings, now)?;
            }
            _ => {}
        }
        Ok(path)
    }

    /// Counts the request for its session if anything needs that, and returns the session as it
    /// was.
    fn count(
        &mut self,
        request: &Datagram,
        base: &Request,
        now: Now,
        reply: &mut Outgoing,
    ) -> Option<Session> {
        if !self.settings.stateful && self.first_tlv(tlv::DIRECT_MEASUREMENT).is_none() {
            return None;
        }
        let id = SessionId {
            ends: request.ends(),
            ssid: base.ssid,
            member: self.micro_session(request).map_or(0, |ids| ids.sender),
        };
        let session = self.sessions.count(id, now.elapsed, now.unix_nanos);
        if self.settings.stateful && self.first_tlv(tlv::FOLLOW_UP).is_some() {
            let ticket = self.tickets.back().map_or(0, |last| last.ticket.wrapping_add(1));
            if self.tickets.len() == MAX_TICKETS {
                self.tickets.pop_front();
            }
            self.tickets.push_back(TicketedReply { ticket, session: id, number: session.replies });
            reply.ticket = Some(ticket);
        }
        Some(session)
    }

    fn base_of_reply(
        &self,
        request: &Datagram,
        base: &Request,
        session: Option<Session>,
        now: Now,
    ) -> Reply {
        let format = self.settings.format;
        // RFC 8762 section 4.3.1: a stateful reflector numbers its replies, and a stateless one
        // copies the request's number.
        let sequence = match session {
            Some(session) if self.settings.stateful => session.replies,
            _ => base.origin.sequence,
        };
        Reply {
            origin: Origin {
                sequence,
                sent: self.clock.timestamp(format, now.unix_nanos),
                estimate: self.clock.estimate(format),
            },
            ssid: base.ssid,
            received: self.clock.timestamp(format, request.received),
            sender: base.origin,
            sender_ttl: request.ttl,
        }
    }

    /// Writes the reflector's own entries, and answers the well-formed TLVs.
    fn answer(
        &mut self,
        request: &Datagram,
        ingress: &InterfaceState,
        session: Option<Session>,
        now: Now,
        reply: &mut Outgoing,
    ) {
        let settings = &self.settings;
        let code_points = &settings.node.code_points;
        reply.has_lists = self.tlvs.iter().any(|tlv| {
            tlvs::is_filled_by_nodes(tlv.kind, &request.payload[tlv.value.clone()], code_points)
        });
        if reply.has_lists && settings.authentication.is_none() {
            let times = InOut { ingress: request.received, egress: now.unix_nanos };
            self.node.fill_reflector_tlvs(
                &mut reply.payload,
                request.ends(),
                request.ttl,
                ingress,
                times,
            );
        }
        request.hop_by_hop.clone_into(&mut self.header);
        let shape =
            self.node.fill_final_trace(&mut self.header, request.ttl, ingress, request.received);
        if settings.discloses(Disclosure::ExtensionHeaders) {
            hop_by_hop::write(reply, request.hop_by_hop, shape.as_ref(), code_points, now);
        }

        let mut answerer = TlvAnswerer {
            settings,
            request,
            hop_by_hop: &self.header,
            has_grown: shape.is_some_and(|shape| shape.allocation == Allocation::Incremental),
            later_headers: request.later_headers,
            ip_header: request.ip_header,
            clock_source: self.clock_source(),
            requests: session.map_or(0, |session| session.replies.wrapping_add(1)),
            follow_up: self.follow_up(session),
            dscp: None,
        };
        for tlv in &self.tlvs {
            reply.payload[tlv.start()] =
                answerer.answer(tlv, &mut reply.payload[tlv.value.clone()]);
        }
        if let Some(dscp) = answerer.dscp {
            reply.traffic_class = traffic_class_of(dscp);
        }
        ber::answer(&mut reply.payload, &self.tlvs, code_points, &settings.pattern);
    }

    fn clock_source(&self) -> u8 {
        let detected = if self.clock.synchronised { SOURCE_NTP } else { SOURCE_FREE_RUNNING };
        self.settings.clock_source.unwrap_or(detected)
    }

    /// RFC 8972 section 4.7: the number of the session's previous reply, and when that left. A
    /// stateless reflector gives zeros.
    fn follow_up(&self, session: Option<Session>) -> FollowUp {
        match session {
            Some(Session { replies, last_sent: Some(sent), .. }) if self.settings.stateful => {
                FollowUp {
                    sequence: replies.wrapping_sub(1),
                    left: self.clock.timestamp(self.settings.format, sent),
                    method: TimestampInformation::SOFTWARE,
                }
            }
            _ => FollowUp::default(),
        }
    }
}

#[cfg(test)]
mod tests;

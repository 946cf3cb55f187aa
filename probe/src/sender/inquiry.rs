//! The TLVs with which a sender asks its reflector, and what it learns from the answers.

use std::fmt::Write;
use std::time::Duration;

use bertrace_wire::values::{
    self, ClassOfService, DirectMeasurement, FollowUp, Location, MicroSession, TimestampInformation,
};
use bertrace_wire::{CodePoints, Timestamp, tlv};

use super::meters::Times;
use super::reply::Received;
use super::settings::{AccessSettings, Inquiry, SenderSettings};
use crate::ClockQuality;
use crate::report::{self, Both, Loss, Member, Peer};

impl Inquiry {
    /// In the order of their TLVs, each with its name in a report.
    const ALL: [(Self, &str); 6] = [
        (Self::Location, "location"),
        (Self::Timestamps, "timestamps"),
        (Self::ClassOfService, "class-of-service"),
        (Self::DirectMeasurement, "direct-measurement"),
        (Self::FollowUp, "follow-up"),
        (Self::IpHeader, "ip-header"),
    ];

    fn tlv_type(self, types: &CodePoints) -> u8 {
        match self {
            Self::Location => tlv::LOCATION,
            Self::Timestamps => tlv::TIMESTAMP_INFORMATION,
            Self::ClassOfService => tlv::CLASS_OF_SERVICE,
            Self::DirectMeasurement => tlv::DIRECT_MEASUREMENT,
            Self::FollowUp => tlv::FOLLOW_UP,
            Self::IpHeader => types.fixed_header,
        }
    }
}

fn asked(settings: &SenderSettings) -> impl Iterator<Item = (Inquiry, &'static str)> {
    Inquiry::ALL.into_iter().filter(|(inquiry, _)| settings.inquiries.contains(inquiry))
}

fn wanted_dscp(settings: &SenderSettings) -> u8 {
    settings.reply_dscp.unwrap_or(settings.traffic_class >> 2)
}

/// Appends those of the probe with this `sequence` number.
pub(super) fn emit(
    settings: &SenderSettings,
    is_ipv6: bool,
    sequence: u32,
    with_access_report: bool,
    out: &mut Vec<u8>,
) {
    settings.micro_session.inspect(|ids| tlv::push(out, tlv::MICRO_SESSION, &ids.encode()));
    if let Some(access) = settings.access.filter(|_| with_access_report) {
        tlv::push(out, tlv::ACCESS_REPORT, &access.report.encode());
    }
    for (inquiry, _) in asked(settings) {
        let kind = inquiry.tlv_type(&settings.code_points);
        match inquiry {
            Inquiry::Location => tlv::push(out, kind, &Location::request()),
            Inquiry::Timestamps => tlv::push(out, kind, &TimestampInformation::default().encode()),
            Inquiry::ClassOfService => tlv::push(
                out,
                kind,
                &ClassOfService { wanted_dscp: wanted_dscp(settings), ..Default::default() }
                    .encode(),
            ),
            Inquiry::DirectMeasurement => tlv::push(
                out,
                kind,
                &DirectMeasurement { sent: sequence + 1, ..Default::default() }.encode(),
            ),
            Inquiry::FollowUp => tlv::push(out, kind, &FollowUp::default().encode()),
            Inquiry::IpHeader => tlv::push_request(out, kind, if is_ipv6 { 40 } else { 20 }),
        }
    }
}

/// Appends those of an exploring probe. Only a stateful reflector fills in Follow-Up Telemetry,
/// which shows what it is even while no probe is lost.
pub(super) fn emit_exploring(settings: &SenderSettings, out: &mut Vec<u8>) {
    settings.micro_session.inspect(|ids| tlv::push(out, tlv::MICRO_SESSION, &ids.encode()));
    tlv::push(out, tlv::FOLLOW_UP, &FollowUp::default().encode());
}

/// The timer of an Access Report.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Access {
    delivery: report::AccessReport,
    expires: Duration,
}

impl Access {
    /// When the timer runs out, and whether the report is then sent again; `None` if it is not armed.
    pub fn timer(&self, settings: &AccessSettings) -> Option<(Duration, bool)> {
        let report::AccessReport { sent, acknowledged } = self.delivery;
        (sent > 0 && !acknowledged).then_some((self.expires, sent <= settings.retries.into()))
    }

    pub fn was_sent(&self) -> bool {
        self.delivery.sent > 0
    }

    pub fn arm(&mut self, now: Duration, settings: &AccessSettings) {
        (self.delivery.sent, self.expires) = (self.delivery.sent + 1, now + settings.timeout);
    }
}

#[derive(Debug, Clone, Default)]
pub(super) struct Answers {
    peer: Peer,
    pub access: Access,
    /// The counts of the newest reply.
    direct: Option<DirectMeasurement>,
    /// The last reply's own number, and its T3.
    previous: Option<(u32, Timestamp)>,
    follow_up: Times,
}

impl Answers {
    pub fn is_stateful(&self) -> bool {
        self.peer.stateful
    }

    /// Whether a reply belongs to another micro-session than this one.
    pub fn is_for_other_member(&self, reply: &Received, settings: &SenderSettings) -> bool {
        let ids = reply.value(tlv::MICRO_SESSION).and_then(MicroSession::parse);
        ids.zip(settings.micro_session).is_some_and(|(ids, own)| {
            let known = self.peer.member.map_or(own.reflector, |member| member.reflector_id);
            ids.sender != own.sender || ![0, ids.reflector].contains(&known)
        })
    }

    /// Takes a reply that is not damaged. `is_newest` says that none to a later probe has come.
    pub fn add(
        &mut self,
        reply: &Received,
        is_newest: bool,
        settings: &SenderSettings,
        clock: &ClockQuality,
    ) {
        let own = [(tlv::MICRO_SESSION, "micro-session"), (tlv::ACCESS_REPORT, "access-report")];
        let inquiries =
            asked(settings).map(|(inquiry, name)| (inquiry.tlv_type(&settings.code_points), name));
        for (kind, name) in inquiries.chain(own) {
            self.peer.refused.extend(reply.refusal(kind).map(|refusal| (name.into(), refusal)));
        }
        self.add_clock(reply);
        self.add_follow_up(reply, clock);
        if let Some(location) = reply.value(tlv::LOCATION).and_then(Location::parse) {
            self.peer.location = Some(locate(&location, reply));
        }
        if let Some(answer) = reply.value(tlv::CLASS_OF_SERVICE).and_then(ClassOfService::parse) {
            let reply_dscp =
                if answer.refused { answer.received_class >> 2 } else { wanted_dscp(settings) };
            let (sent, classes) = (
                [settings.traffic_class >> 2, reply_dscp],
                [answer.received_class, reply.datagram.traffic_class],
            );
            self.peer.class_of_service = Some(report::ClassOfService {
                sent: sent.into(),
                received: classes.map(|class| class >> 2).into(),
                ecn: classes.map(|class| class & 3).into(),
                remarked: [0, 1].map(|side| classes[side] >> 2 != sent[side]).into(),
                refused: answer.refused,
            });
        }
        if let Some(counts) =
            reply.value(tlv::DIRECT_MEASUREMENT).and_then(DirectMeasurement::parse)
        {
            self.add_counts(counts, is_newest);
        }
        let echo = reply.value(tlv::ACCESS_REPORT).and_then(values::AccessReport::parse);
        self.access.delivery.acknowledged |=
            settings.access.is_some_and(|access| Some(access.report) == echo);
        if let Some(header) = reply.value(settings.code_points.fixed_header) {
            self.peer.ip_header = Some(hexadecimal(header, ""));
        }
        if let Some(ids) = reply.value(tlv::MICRO_SESSION).and_then(MicroSession::parse) {
            self.peer.member = Some(Member { sender_id: ids.sender, reflector_id: ids.reflector });
        }
    }

    fn add_counts(&mut self, counts: DirectMeasurement, is_newest: bool) {
        if !is_newest {
            // It was counted as lost when it was overtaken.
            self.peer
                .direct_measurement
                .iter_mut()
                .for_each(|loss| loss.reverse.lost = loss.reverse.lost.saturating_sub(1));
            return;
        }
        let Some(last) = self.direct.replace(counts) else { return };
        let [sent, received, reflected] = [
            (counts.sent, last.sent),
            (counts.received, last.received),
            (counts.reflected, last.reflected),
        ]
        .map(|(now, before)| u64::from(now.wrapping_sub(before)));
        // Other steps come from a reflector that has started anew, or from duplicated probes.
        if (1..=sent).contains(&received) && (1..=received).contains(&reflected) {
            let Both { forward, reverse } = self.peer.direct_measurement.get_or_insert_default();
            *forward = Loss { sent: forward.sent + sent, lost: forward.lost + sent - received };
            *reverse = Loss { sent: reverse.sent + reflected, lost: reverse.lost + reflected - 1 };
        }
    }

    fn add_clock(&mut self, reply: &Received) {
        let estimate = reply.base.origin.estimate;
        let format = if estimate.is_ptp() { "ptp" } else { "ntp" };
        let clock = self.peer.clock.get_or_insert_with(|| report::Clock {
            format: format.into(),
            synchronised: false,
            error_ms: 0.0,
            source: None,
            method: None,
        });
        (clock.synchronised, clock.error_ms) =
            (estimate.is_synchronised(), estimate.seconds() * 1e3);
        if let Some(told) =
            reply.value(tlv::TIMESTAMP_INFORMATION).and_then(TimestampInformation::parse)
        {
            let name = |names: &[&str], code: u8| {
                Some(
                    names
                        .get(usize::from(code).wrapping_sub(1))
                        .copied()
                        .unwrap_or("unknown")
                        .into(),
                )
            };
            clock.source =
                name(&["ntp", "ptp", "ssu", "satellite", "free-running"], told.source[0]);
            clock.method = name(&["hardware", "software", "control-plane"], told.method[0]);
        }
    }

    fn add_follow_up(&mut self, reply: &Received, clock: &ClockQuality) {
        let origin = reply.base.origin;
        let told =
            reply.value(tlv::FOLLOW_UP).and_then(FollowUp::parse).filter(|told| told.left.0 != 0);
        self.peer.stateful |= told.is_some() || origin.sequence != reply.base.sender.sequence;
        let previous = std::mem::replace(
            &mut self.previous,
            reply.times.map(|[_, sent]| (origin.sequence, sent)),
        );
        if let Some((told, (_, stated))) =
            told.zip(previous).filter(|(told, (number, _))| told.sequence == *number)
            && let Some(left) = clock.as_ntp(told.left, origin.estimate, stated)
        {
            self.follow_up.add(left.nanos_since(stated));
        }
    }

    pub fn report(&self, settings: &SenderSettings) -> Peer {
        Peer {
            follow_up_ms: self
                .follow_up
                .milliseconds()
                .filter(|_| settings.inquiries.contains(&Inquiry::FollowUp)),
            access_report: settings.access.map(|_| self.access.delivery),
            ..self.peer.clone()
        }
    }
}

fn locate(told: &Location, reply: &Received) -> report::Location {
    // The reply travels between the ends that the probe was sent with.
    let sent = [reply.datagram.destination, reply.datagram.source];
    let differences = (0..2).flat_map(|end| {
        [
            told.addresses[end].map(|address| address != sent[end].ip()),
            told.ports[end].map(|port| port != sent[end].port()),
        ]
    });
    report::Location {
        source: told.addresses[0],
        source_port: told.ports[0],
        destination: told.addresses[1],
        destination_port: told.ports[1],
        source_mac: told.source_mac.map(|mac| hexadecimal(mac, ":")),
        nat: differences.flatten().max(),
    }
}

fn hexadecimal(octets: &[u8], separator: &str) -> String {
    octets.iter().fold(String::new(), |mut text, octet| {
        let _ = write!(text, "{}{octet:02x}", if text.is_empty() { "" } else { separator });
        text
    })
}

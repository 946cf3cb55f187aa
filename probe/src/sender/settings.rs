//! What a sender is asked to do.

use std::time::Duration;

use bertrace_transit::Notebook;
use bertrace_wire::ioam::{Allocation, Shape, TraceType};
use bertrace_wire::lists::List;
use bertrace_wire::marks::AltMark;
use bertrace_wire::stamp::Mode;
use bertrace_wire::values::{AccessReport, MicroSession};
use bertrace_wire::{CodePoints, TimeFormat, padding};

use super::Marking;
use crate::protection::mode_of;
use crate::{Authentication, Error};

/// Something that a sender can ask its reflector.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Inquiry {
    /// The addresses and ports with which probes arrive.
    Location,
    /// What its clock follows.
    Timestamps,
    /// The DSCP and ECN with which probes arrive.
    ClassOfService,
    /// Its counts of the test's packets.
    DirectMeasurement,
    /// When its replies really left.
    FollowUp,
    /// The fixed IP header with which probes arrive.
    IpHeader,
}

/// An Access Report, and how it is repeated until the reflector echoes it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct AccessSettings {
    /// What is reported.
    pub report: AccessReport,
    /// How long to wait for the echo.
    pub timeout: Duration,
    /// How often to send it again.
    pub retries: u8,
}

impl AccessSettings {
    /// With the timer that RFC 8972 suggests.
    pub fn new(report: AccessReport) -> Self {
        Self { report, timeout: Duration::from_secs(3), retries: 4 }
    }
}

/// How residual BER is measured. Each pair is for the way out, then for the way back.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct ResidualSettings {
    /// Whether it is measured at all.
    pub enabled: bool,
    /// Whether probes may go without a UDP checksum, so that damage arrives.
    pub zero_checksum: bool,
    /// The octets of padding; by default, what the probe has room for.
    pub padding: Option<u16>,
    /// What fills the padding.
    pub pattern: Vec<u8>,
    /// The computation interval, as a number of probes.
    pub interval: u32,
    /// The wrong bits in a million above which an interval raises the alarm.
    pub bit_thresholds: [f64; 2],
    /// The same for errored probes in a million.
    pub packet_thresholds: [f64; 2],
}

impl Default for ResidualSettings {
    /// Any wrong bit raises the alarm.
    fn default() -> Self {
        Self {
            enabled: true,
            zero_checksum: true,
            padding: None,
            pattern: padding::DEFAULT_PATTERN.into(),
            interval: 10,
            bit_thresholds: [0.0; 2],
            packet_thresholds: [1e6; 2],
        }
    }
}

/// The settings of a [`Sender`](super::Sender).
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct SenderSettings {
    /// How many probes to send.
    pub count: u32,
    /// The time between two of them.
    pub interval: Duration,
    /// How long to wait for a reply.
    pub timeout: Duration,
    /// The size of each IP packet; by default 1280, or what the path's lists need.
    pub size: Option<u16>,
    /// The session identifier, which is not 0.
    pub ssid: u16,
    /// Whether to end the test at a reply without an SSID.
    pub stop_on_zero_ssid: bool,
    /// Whether to send bare base packets without an SSID, for a TWAMP Light reflector.
    pub twamp_light: bool,
    /// The format of its timestamps.
    pub format: TimeFormat,
    /// The DSCP and ECN of the probes.
    pub traffic_class: u8,
    /// The key that the reflector demands, if any.
    pub authentication: Option<Authentication>,
    /// The Hop-by-Hop TLVs; by default all, or none if there is a key.
    pub lists: Option<Vec<List>>,
    /// The kind of IOAM trace, over IPv6; `None` for the TLVs alone.
    pub trace: Option<Allocation>,
    /// The IOAM namespace.
    pub namespace: u16,
    /// The experimental code points.
    pub code_points: CodePoints,
    /// What to ask the reflector.
    pub inquiries: Vec<Inquiry>,
    /// The DSCP that [`Inquiry::ClassOfService`] wants for the replies; by default the probes' own.
    pub reply_dscp: Option<u8>,
    /// An Access Report to deliver.
    pub access: Option<AccessSettings>,
    /// The IDs of the member link, if this is a micro-session.
    pub micro_session: Option<MicroSession>,
    /// Whether to find the routers' addresses, by probes with a low TTL.
    pub find_addresses: bool,
    /// Residual BER.
    pub residual: ResidualSettings,
    /// Direct Export and alternate marking, over IPv6.
    pub marking: Marking,
    /// Where marked packets are noted, if this end exports too.
    pub notebook: Option<Notebook>,
}

impl Default for SenderSettings {
    /// The SSID is random.
    fn default() -> Self {
        Self {
            count: 20,
            interval: Duration::from_millis(200),
            timeout: Duration::from_secs(2),
            size: None,
            ssid: rand::random_range(1..=u16::MAX),
            stop_on_zero_ssid: false,
            twamp_light: false,
            format: TimeFormat::Ntp,
            traffic_class: 0,
            authentication: None,
            lists: None,
            trace: Some(Allocation::Preallocated),
            namespace: 0,
            code_points: CodePoints::default(),
            inquiries: Vec::new(),
            reply_dscp: None,
            access: None,
            micro_session: None,
            find_addresses: true,
            residual: ResidualSettings::default(),
            marking: Marking::default(),
            notebook: None,
        }
    }
}

impl SenderSettings {
    /// Checks each setting, and that they go together.
    pub fn validate(&self) -> Result<(), Error> {
        let problem = self
            .range_problem()
            .or_else(|| self.residual_problem())
            .or_else(|| self.conflict().map(String::from));
        problem.map_or_else(
            || Ok(self.code_points.validate()?),
            |problem| Err(Error::Setting(problem)),
        )
    }

    fn range_problem(&self) -> Option<String> {
        let (hour, waits) =
            (Duration::from_hours(1), Duration::from_millis(1)..=Duration::from_hours(1));
        Some(if !(1..=1_000_000_000).contains(&self.count) {
            format!("the count is {}, but must be from 1 to 1000000000", self.count)
        } else if !(Duration::from_micros(1)..=hour).contains(&self.interval) {
            format!("the interval is {:?}, but must be from 1us to 1h", self.interval)
        } else if !waits.contains(&self.timeout) {
            format!("the timeout is {:?}, but must be from 1ms to 1h", self.timeout)
        } else if self.marking.flow_id > AltMark::MAX_FLOW_ID {
            format!("the flow ID must be at most {}", AltMark::MAX_FLOW_ID)
        } else if self.ssid == 0 {
            "the SSID must not be 0".into()
        } else if self.reply_dscp.is_some_and(|dscp| dscp > 63) {
            "a DSCP must be from 0 to 63".into()
        } else if self.access.is_some_and(|access| !access.report.is_valid()) {
            "an Access Report's ID must be 1 or 2".into()
        } else if self.access.is_some_and(|access| !waits.contains(&access.timeout)) {
            "the Access Report's timeout must be from 1ms to 1h".into()
        } else {
            return None;
        })
    }

    fn residual_problem(&self) -> Option<String> {
        let ResidualSettings {
            padding, pattern, interval, bit_thresholds, packet_thresholds, ..
        } = &self.residual;
        let (len, most) = (pattern.len(), padding::MAX_NODE_PATTERN_LEN);
        let odd_padding =
            padding.filter(|&padding| padding == 0 || !usize::from(padding).is_multiple_of(len));
        Some(if !(1..=most).contains(&len) {
            format!("the pattern has {len} octets, but must have from 1 to {most}")
        } else if let Some(padding) = odd_padding {
            format!(
                "the padding is {padding} octets, but must be one or more whole patterns of {len}"
            )
        } else if *interval == 0 {
            "the computation interval must be at least one probe".into()
        } else if !bit_thresholds
            .iter()
            .chain(packet_thresholds)
            .all(|ppm| (0.0..=1e6).contains(ppm))
        {
            "a threshold must be from 0 to 1000000 per million".into()
        } else {
            return None;
        })
    }

    fn conflict(&self) -> Option<&'static str> {
        let wants_lists = self.lists.as_ref().is_some_and(|lists| !lists.is_empty());
        let wants_tlvs =
            !self.inquiries.is_empty() || self.access.is_some() || self.micro_session.is_some();
        if wants_lists && self.authentication.is_some() {
            Some(
                "the Hop-by-Hop TLVs cannot be used with a key, since a router's entry would break their HMAC; an authenticated test traces with IOAM, over IPv6",
            )
        } else if self.twamp_light && (wants_lists || wants_tlvs || self.authentication.is_some()) {
            Some("TWAMP Light has neither TLVs nor a key")
        } else if self.twamp_light && self.marking.is_on() {
            Some("TWAMP Light probes cannot be marked")
        } else if self.twamp_light && self.residual.padding.is_some() {
            Some("TWAMP Light has no Extra Padding TLV; set the size of the probes instead")
        } else if self.size.is_some() && self.residual.padding.is_some() {
            Some("the size of the probes and that of their padding cannot both be set")
        } else {
            None
        }
    }

    pub(super) fn mode(&self) -> Mode {
        mode_of(self.authentication.as_ref())
    }

    pub(super) fn lists(&self) -> &[List] {
        let are_possible = self.authentication.is_none() && !self.twamp_light;
        self.lists.as_deref().unwrap_or(if are_possible { &List::ALL } else { &[] })
    }

    pub(super) fn measures_residual(&self) -> bool {
        self.residual.enabled && !self.twamp_light
    }

    /// The trace to send, still without room: hop limit and node ID, interface IDs, and BER.
    pub(crate) fn shape(&self) -> Option<Shape> {
        let trace_type = TraceType::from_bits(&[0, 1, self.code_points.ber_bit]);
        let allocation = self.trace.filter(|_| !self.twamp_light)?;
        Some(Shape { allocation, namespace: self.namespace, trace_type, room: 0 })
    }
}

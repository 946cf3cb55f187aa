//! What is sent to a target, and how: the flags of `bertrace trace`, and the keys of a monitor's target.

use std::net::IpAddr;
use std::num::NonZeroU32;
use std::path::Path;
use std::time::Duration;

use anyhow::{Result, ensure};
use bertrace_probe::{AccessSettings, Inquiry, ResidualSettings, Route, SenderSettings};
use bertrace_wire::ioam::Allocation;
use bertrace_wire::lists::List;
use bertrace_wire::marks::AltMark;
use bertrace_wire::values::{AccessReport, MicroSession};
use clap::{Args, ValueEnum, value_parser};

use super::shared::{DomainArgs, duration};
use super::stamp::StampArgs;
use super::target::Target;

/// As a threshold per million, this is never passed.
const NEVER: [f64; 2] = [1e6; 2];

#[derive(Debug, Args)]
pub struct ProbeArgs {
    /// Time between a flow's probes
    #[arg(short, long, value_name = "TIME", default_value = "200ms", value_parser = duration)]
    interval: Duration,
    /// Number of flows, to explore equal-cost paths and the members of a bond
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u8).range(1..=64))]
    flows: u8,
    /// The reflector's UDP port [default: 862]
    #[arg(short = 'P', long, value_parser = value_parser!(u16).range(1..))]
    port: Option<u16>,
    /// Use IPv4
    #[arg(short = '4', long, conflicts_with = "ipv6")]
    ipv4: bool,
    /// Use IPv6
    #[arg(short = '6', long)]
    ipv6: bool,
    /// Send from this address
    #[arg(short = 'a', long, value_name = "ADDR")]
    source: Option<IpAddr>,
    /// Send by this interface
    #[arg(short = 'I', long, value_name = "IFACE")]
    interface: Option<String>,
    /// Do not ask the routers for their addresses
    #[arg(long)]
    no_addresses: bool,
    /// Time to wait for a reply
    #[arg(long, value_name = "TIME", default_value = "2s", value_parser = duration)]
    timeout: Duration,
    /// Size of each probe, with its IP header [default: 1280, or what the path needs]
    #[arg(short, long, value_name = "OCTETS")]
    size: Option<u16>,
    /// The probes' type of service or traffic class: DSCP x 4 + ECN
    #[arg(short = 'Q', long, value_name = "N", default_value_t = 0)]
    tos: u8,
    /// The IOAM trace that IPv6 probes carry
    #[arg(long, value_name = "KIND", default_value = "preallocated")]
    ioam: Ioam,
    /// The Hop-by-Hop TLVs that probes carry [default: all, or none with a key]
    #[arg(long, value_name = "LIST", value_delimiter = ',')]
    hbh_tlvs: Option<Vec<HbhTlv>>,
    /// Leave and return by this member of a link aggregation group
    #[arg(long, value_name = "IFACE", help_heading = "Micro-session")]
    member: Option<String>,
    /// This end's ID for that member [default: its interface index]
    #[arg(long, value_name = "N", requires = "member", value_parser = value_parser!(u16).range(1..), help_heading = "Micro-session")]
    member_id: Option<u16>,
    /// The reflector's ID for it [default: learned from the first reply]
    #[arg(long, value_name = "N", requires = "member", value_parser = value_parser!(u16).range(1..), help_heading = "Micro-session")]
    reflector_member_id: Option<u16>,
    #[command(flatten)]
    marking: MarkingArgs,
    #[command(flatten)]
    residual: ResidualArgs,
    #[command(flatten)]
    stamp: StampArgs,
    #[command(flatten)]
    session: SessionArgs,
    #[command(flatten)]
    domain: DomainArgs,
}

#[derive(Debug, Args)]
#[command(next_help_heading = "Residual BER (damage behind a valid CRC)")]
struct ResidualArgs {
    /// Do not measure it; probes are then smaller, and have a UDP checksum
    #[arg(long, conflicts_with_all = ["bit_threshold", "packet_threshold"])]
    no_residual: bool,
    /// Keep the UDP checksum, although damaged probes are then only lost
    #[arg(long)]
    checksum: bool,
    /// Size of the padding [default: what the probe has room for]
    #[arg(long, value_name = "OCTETS", conflicts_with = "size")]
    padding: Option<u16>,
    /// The computation interval, as a number of probes
    #[arg(long, value_name = "N", default_value_t = 10)]
    computation_interval: u32,
    /// Raise the alarm above this many wrong bits per million; two numbers are for out and back [default: 0, unless --packet-threshold is given]
    #[arg(long, value_name = "N[,N]", value_parser = thresholds)]
    bit_threshold: Option<[f64; 2]>,
    /// Raise it above this many errored probes per million
    #[arg(long, value_name = "N[,N]", value_parser = thresholds)]
    packet_threshold: Option<[f64; 2]>,
}

#[derive(Debug, Args)]
#[command(next_help_heading = "Marks for `bertrace collect` (IPv6)")]
struct MarkingArgs {
    /// Have the nodes export a record of each probe (IOAM Direct Export)
    #[arg(long)]
    dex: bool,
    /// The same for one probe in this many
    #[arg(long, value_name = "N")]
    dex_every: Option<NonZeroU32>,
    /// Have the nodes count and time batches of probes (alternate marking)
    #[arg(long)]
    altmark: bool,
    /// The first flow's ID in those marks [default: random]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(..=i64::from(AltMark::MAX_FLOW_ID)))]
    flow_id: Option<u32>,
}

#[derive(Debug, Args)]
#[command(next_help_heading = "STAMP")]
struct SessionArgs {
    /// The session identifier [default: random]
    #[arg(long, value_name = "N", value_parser = value_parser!(u16).range(1..))]
    ssid: Option<u16>,
    /// End the test if the reflector returns no SSID
    #[arg(long)]
    stop_on_zero_ssid: bool,
    /// Send bare packets for a TWAMP Light reflector
    #[arg(long, conflicts_with_all = ["ssid", "stop_on_zero_ssid"])]
    twamp_light: bool,
    /// What to ask the reflector
    #[arg(long, value_name = "LIST", value_delimiter = ',')]
    ask: Vec<Ask>,
    /// The DSCP wanted for the replies; implies --ask class-of-service [default: the probes' own]
    #[arg(long, value_name = "N", value_parser = value_parser!(u8).range(..64))]
    reply_dscp: Option<u8>,
    /// Deliver an Access Report: 3gpp or non-3gpp, then =available or =unavailable
    #[arg(long, value_name = "NETWORK=STATE", value_parser = access_report)]
    access_report: Option<AccessReport>,
    /// Time to wait for its echo
    #[arg(long, value_name = "TIME", default_value = "3s", value_parser = duration)]
    access_timeout: Duration,
    /// How often to send it again
    #[arg(long, value_name = "N", default_value_t = 4)]
    access_retries: u8,
}

#[derive(Debug, Clone, Copy, ValueEnum)]
enum Ioam {
    #[value(alias = "pre-allocated")]
    Preallocated,
    Incremental,
    Off,
}

#[derive(Debug, Clone, Copy, ValueEnum)]
enum HbhTlv {
    Errors,
    Delay,
    Loss,
    Bandwidth,
    Identity,
    All,
    None,
}

impl HbhTlv {
    fn lists(&self) -> &'static [List] {
        match self {
            Self::Errors => &[List::Errors],
            Self::Delay => &[List::Delay],
            Self::Loss => &[List::Loss],
            Self::Bandwidth => &[List::Bandwidth],
            Self::Identity => &[List::Identity],
            Self::All => &List::ALL,
            Self::None => &[],
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Ask {
    Location,
    Timestamps,
    #[value(alias = "cos")]
    ClassOfService,
    DirectMeasurement,
    FollowUp,
    IpHeader,
    All,
}

fn thresholds(text: &str) -> Result<[f64; 2], String> {
    let (forward, reverse) = text.split_once(',').unwrap_or((text, text));
    let both = forward.trim().parse().ok().zip(reverse.trim().parse().ok());
    both.map(Into::into).ok_or_else(|| "expected a number, or two with a comma between them".into())
}

fn access_report(text: &str) -> Result<AccessReport, String> {
    let text = text.to_lowercase();
    let (network, state) = text.split_once('=').unwrap_or((&text, "available"));
    let number = |names: [&str; 2], name| {
        (1..).zip(names).find_map(|(number, known)| (known == name).then_some(number))
    };
    let numbers =
        number(["3gpp", "non-3gpp"], network).zip(number(["available", "unavailable"], state));
    numbers
        .map(|(id, code)| AccessReport { id, code })
        .ok_or_else(|| "expected 3gpp or non-3gpp, then =available or =unavailable".into())
}

impl ProbeArgs {
    /// It can wait for the resolver.
    pub fn route(&self, target: &Target) -> Result<Route> {
        let ipv6 = (self.ipv4 || self.ipv6)
            .then_some(self.ipv6)
            .or(self.source.map(|source| source.is_ipv6()));
        let mut route = Route::new(target.resolve(self.port, ipv6)?);
        (route.flows, route.source) = (self.flows.into(), self.source);
        (route.interface, route.member) = (self.interface.clone(), self.member.clone());
        route.validate()?;
        Ok(route)
    }

    pub fn key_file(&self) -> Option<&Path> {
        self.stamp.key_file.as_deref()
    }

    /// For `count` probes in each flow.
    pub fn settings(&self, count: u32) -> Result<SenderSettings> {
        let mut settings = SenderSettings::default();
        (settings.count, settings.interval, settings.timeout) =
            (count, self.interval, self.timeout);
        (settings.size, settings.traffic_class, settings.find_addresses) =
            (self.size, self.tos, !self.no_addresses);
        (settings.namespace, settings.code_points) =
            (self.domain.namespace, self.domain.code_points());
        settings.trace = match self.ioam {
            Ioam::Preallocated => Some(Allocation::Preallocated),
            Ioam::Incremental => Some(Allocation::Incremental),
            Ioam::Off => None,
        };
        settings.lists = self
            .hbh_tlvs
            .as_ref()
            .map(|names| names.iter().flat_map(HbhTlv::lists).copied().collect());
        let ids = MicroSession {
            sender: self.member_id.unwrap_or(0),
            reflector: self.reflector_member_id.unwrap_or(0),
        };
        settings.micro_session = self.member.as_ref().map(|_| ids);
        (settings.format, settings.authentication) =
            (self.stamp.format(), self.stamp.authentication()?);
        settings.residual = self.residual.settings(self.stamp.pattern());
        let (marking, args) = (&mut settings.marking, &self.marking);
        marking.dex_every = args.dex_every.or(args.dex.then_some(NonZeroU32::MIN));
        ensure!(
            args.flow_id.is_none() || args.altmark || marking.dex_every.is_some(),
            "a flow ID needs --dex or --altmark"
        );
        (marking.altmark, marking.flow_id) =
            (args.altmark, args.flow_id.unwrap_or(marking.flow_id));
        self.session.apply(&mut settings);
        settings.validate()?;
        Ok(settings)
    }
}

impl ResidualArgs {
    fn settings(&self, pattern: Vec<u8>) -> ResidualSettings {
        let mut settings = ResidualSettings::default();
        (settings.enabled, settings.zero_checksum) = (!self.no_residual, !self.checksum);
        (settings.padding, settings.pattern, settings.interval) =
            (self.padding, pattern, self.computation_interval);
        if self.bit_threshold.or(self.packet_threshold).is_some() {
            settings.bit_thresholds = self.bit_threshold.unwrap_or(NEVER);
            settings.packet_thresholds = self.packet_threshold.unwrap_or(NEVER);
        }
        settings
    }
}

impl SessionArgs {
    fn apply(&self, settings: &mut SenderSettings) {
        settings.ssid = self.ssid.unwrap_or(settings.ssid);
        (settings.stop_on_zero_ssid, settings.twamp_light) =
            (self.stop_on_zero_ssid, self.twamp_light);
        let inquiries = [
            (Ask::Location, Inquiry::Location),
            (Ask::Timestamps, Inquiry::Timestamps),
            (Ask::ClassOfService, Inquiry::ClassOfService),
            (Ask::DirectMeasurement, Inquiry::DirectMeasurement),
            (Ask::FollowUp, Inquiry::FollowUp),
            (Ask::IpHeader, Inquiry::IpHeader),
        ];
        let asked = inquiries
            .into_iter()
            .filter(|(ask, _)| self.ask.contains(ask) || self.ask.contains(&Ask::All));
        settings.inquiries = asked
            .map(|(_, inquiry)| inquiry)
            .chain(self.reply_dscp.map(|_| Inquiry::ClassOfService))
            .collect();
        settings.reply_dscp = self.reply_dscp;
        settings.access = self.access_report.map(|report| {
            let mut access = AccessSettings::new(report);
            (access.timeout, access.retries) = (self.access_timeout, self.access_retries);
            access
        });
    }
}

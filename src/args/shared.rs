//! The flags that several commands have.

use std::net::IpAddr;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};
use bertrace_counters::{Pattern, Settings};
use bertrace_transit::NodeSettings;
use bertrace_wire::CodePoints;
use bertrace_wire::lists::List;
use clap::{Args, ValueEnum};
use ipnet::IpNet;

use super::export::IpfixArgs;
use crate::config::Config;
use crate::metrics::Listen;

/// The flags that mean the same to every command that has them.
pub fn shared_flags() -> clap::Command {
    let groups = [
        CounterArgs::augment_args,
        NodeArgs::augment_args,
        IpfixArgs::augment_args,
        LogArgs::augment_args,
    ];
    groups.into_iter().fold(clap::Command::new("shared"), |command, add| add(command))
}

/// The time between two verdicts, if it is from `shortest` to an hour.
pub fn checked_round(round: Duration, shortest: Duration) -> Result<Duration> {
    ensure!(
        (shortest..=Duration::from_hours(1)).contains(&round),
        "the round is {round:?}, but must be from {shortest:?} to 1h"
    );
    Ok(round)
}

pub fn duration(text: &str) -> Result<Duration, String> {
    humantime::parse_duration(text).map_err(|error| match error {
        humantime::DurationError::NumberOverflow => "it is too long".into(),
        _ => "expected a time with a unit, such as 200ms, 10s or 15m".into(),
    })
}

pub fn prefix(text: &str) -> Result<IpNet, String> {
    let text = text.trim();
    let net = text.parse().ok().or_else(|| text.parse::<IpAddr>().ok().map(IpNet::from));
    // IPv4 requests come by a socket of their own, so a mapped address would never match.
    let unmapped = |net: IpNet| {
        IpNet::new(net.addr().to_canonical(), net.prefix_len().checked_sub(96)?)
            .ok()
            .filter(|net| net.addr().is_ipv4())
    };
    net.map(|net| unmapped(net).unwrap_or(net)).ok_or_else(|| {
        "expected an address or a prefix, such as 192.0.2.0/24 or 2001:db8::/32".into()
    })
}

#[derive(Debug, Args)]
#[command(next_help_heading = "Counters")]
pub struct CounterArgs {
    /// Time between reads of the counters
    #[arg(long, value_name = "TIME", default_value = "1s", value_parser = duration)]
    poll: Duration,
    /// The shortest time that a BER is taken over [default: 10s]
    #[arg(long, value_name = "TIME", value_parser = duration)]
    window: Option<Duration>,
    /// The longest, to which the window stretches while errors are few [default: 15m]
    #[arg(long, value_name = "TIME", value_parser = duration)]
    max_window: Option<Duration>,
    /// Read DIR/IFACE, where it exists, instead of the kernel's counters
    #[arg(long, value_name = "DIR")]
    counters_dir: Option<PathBuf>,
    /// Read only sysfs, and find it here
    #[arg(long, value_name = "DIR")]
    sysfs_root: Option<PathBuf>,
    /// Read only procfs, and find it here
    #[arg(long, value_name = "DIR")]
    procfs_root: Option<PathBuf>,
}

impl CounterArgs {
    /// The directories that are read under `settings`.
    pub fn dirs(settings: &Settings) -> Vec<PathBuf> {
        let dirs = [&settings.counters_dir, &settings.sysfs_root, &settings.procfs_root];
        dirs.into_iter().flatten().cloned().collect()
    }

    /// The settings for reading `interfaces`, or all if there are none.
    pub fn settings(&self, interfaces: &[Pattern], config: &Config) -> Settings {
        let mut settings = Settings::default();
        settings.poll = self.poll;
        // A default gives way to the times that were asked for.
        let longest = self.max_window.unwrap_or(Duration::MAX);
        settings.window = self.window.unwrap_or(settings.window.min(longest).max(self.poll));
        settings.max_window = self.max_window.unwrap_or(settings.max_window.max(settings.window));
        settings.counters_dir.clone_from(&self.counters_dir);
        settings.sysfs_root.clone_from(&self.sysfs_root);
        settings.procfs_root.clone_from(&self.procfs_root);
        (settings.interfaces, settings.rules, settings.drivers) =
            (interfaces.to_vec(), config.interfaces.clone(), config.drivers.clone());
        settings
    }
}

#[derive(Debug, Args)]
#[command(next_help_heading = "Daemon")]
pub struct DaemonArgs {
    /// Where to serve Prometheus metrics, or off [default: 127.0.0.1, port 9862 for monitor, 9863 for transit, 9864 for reflect, 9865 for collect]
    #[arg(long, value_name = "[ADDR:]PORT")]
    pub metrics: Option<Listen>,
    #[command(flatten)]
    pub log: LogArgs,
}

#[derive(Debug, Args)]
pub struct LogArgs {
    /// How the log on standard error is written
    #[arg(long, value_name = "FORMAT", default_value = "text")]
    pub log_format: LogFormat,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum LogFormat {
    Text,
    Json,
}

/// What all nodes on a path must agree on.
#[derive(Debug, Args)]
#[command(next_help_heading = "Domain (the same on every node)")]
pub struct DomainArgs {
    /// The IOAM namespace
    #[arg(long, value_name = "N", default_value_t = 0)]
    pub namespace: u16,
    /// The IOAM trace-type bit of the BER field, 12 to 21
    #[arg(long, value_name = "N", default_value_t = CodePoints::default().ber_bit)]
    ber_bit: u8,
    /// The type of an experimental TLV; may be repeated [default: delay=245, loss=249, bandwidth=250, errors=251, identity=244, reflected-header=246, fixed-header=247, pattern=240, count=241, burst=242, combined=243, check=248]
    #[arg(long, value_name = "NAME=N", value_parser = tlv_type)]
    tlv_type: Vec<(TlvName, u8)>,
    /// How long a batch of alternate marking lasts
    #[arg(long, value_name = "TIME", default_value = "1s", value_parser = duration)]
    mark_period: Duration,
}

#[derive(Debug, Clone, Copy, ValueEnum)]
enum TlvName {
    Delay,
    Loss,
    Bandwidth,
    Errors,
    Identity,
    ReflectedHeader,
    FixedHeader,
    Pattern,
    Count,
    Burst,
    Combined,
    Check,
}

fn tlv_type(text: &str) -> Result<(TlvName, u8), String> {
    let pair = text.split_once('=').and_then(|(name, number)| {
        Some((TlvName::from_str(name, true).ok()?, number.parse().ok()?))
    });
    pair.ok_or_else(|| {
        let names = TlvName::value_variants().iter().filter_map(ValueEnum::to_possible_value);
        let names: Vec<_> = names.map(|name| name.get_name().to_owned()).collect();
        format!("expected one of {}, then = and a number up to 251", names.join(", "))
    })
}

impl DomainArgs {
    pub fn code_points(&self) -> CodePoints {
        let mut points = CodePoints::default();
        (points.ber_bit, points.mark_period) = (self.ber_bit, self.mark_period);
        for &(name, number) in &self.tlv_type {
            *match name {
                TlvName::Delay => &mut points.lists[List::Delay as usize],
                TlvName::Loss => &mut points.lists[List::Loss as usize],
                TlvName::Bandwidth => &mut points.lists[List::Bandwidth as usize],
                TlvName::Errors => &mut points.lists[List::Errors as usize],
                TlvName::Identity => &mut points.lists[List::Identity as usize],
                TlvName::ReflectedHeader => &mut points.reflected_header,
                TlvName::FixedHeader => &mut points.fixed_header,
                TlvName::Pattern => &mut points.ber_pattern,
                TlvName::Count => &mut points.ber_count,
                TlvName::Burst => &mut points.ber_burst,
                TlvName::Combined => &mut points.ber_combined,
                TlvName::Check => &mut points.check,
            } = number;
        }
        points
    }
}

#[derive(Debug, Args)]
pub struct NodeArgs {
    /// This node's ID in IOAM traces, up to 16777214 [default: the sysctl `ioam6_id`, or else one made of the machine's ID]
    #[arg(long, value_name = "N", help_heading = None)]
    node_id: Option<u32>,
    #[command(flatten)]
    domain: DomainArgs,
}

impl NodeArgs {
    pub fn settings(&self) -> NodeSettings {
        let mut settings = NodeSettings::default();
        (settings.node_id, settings.namespace) = (self.node_id, self.domain.namespace);
        settings.code_points = self.domain.code_points();
        settings
    }
}

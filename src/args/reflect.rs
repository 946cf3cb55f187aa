//! The flags of `bertrace reflect`.

use std::net::SocketAddr;
use std::num::{NonZeroU32, NonZeroUsize};
use std::path::Path;
use std::time::Duration;

use anyhow::{Result, ensure};
use bertrace_probe::{Disclosure, Provisioned, ReflectorSettings};
use clap::{Args, ValueEnum};
use ipnet::IpNet;

use super::shared::{CounterArgs, DaemonArgs, NodeArgs, duration, prefix};
use super::stamp::StampArgs;
use super::target::listen_address;

#[derive(Debug, Args)]
pub struct ReflectArgs {
    /// Where to listen; may be repeated. [::] includes IPv4
    #[arg(long, value_name = "ADDR:PORT", default_value = "[::]:862", value_parser = listen_address)]
    pub listen: Vec<SocketAddr>,
    /// How many threads answer, up to 64; a flow always has the same one
    #[arg(long, value_name = "N", default_value = "1")]
    pub threads: NonZeroUsize,
    /// Number the replies for each test, so that senders can split loss by direction
    #[arg(long)]
    stateful: bool,
    /// What the clock follows [default: ntp while the kernel calls it synchronised, else free-running]
    #[arg(long, value_name = "SOURCE")]
    clock_source: Option<ClockSource>,
    /// A member link's Micro-session ID; may be repeated [default: its interface index]
    #[arg(long, value_name = "IFACE=N", value_parser = member_id)]
    member_id: Vec<(String, u16)>,
    #[command(flatten)]
    pub daemon: DaemonArgs,
    #[command(flatten)]
    pub node: NodeArgs,
    #[command(flatten)]
    pub export: super::ExportArgs,
    #[command(flatten)]
    stamp: StampArgs,
    #[command(flatten)]
    policy: PolicyArgs,
    #[command(flatten)]
    pub counters: CounterArgs,
}

#[derive(Debug, Args)]
#[command(next_help_heading = "Policy")]
struct PolicyArgs {
    /// Answer only these addresses or prefixes [default: any]
    #[arg(long, value_name = "PREFIX", value_delimiter = ',', value_parser = prefix)]
    allow: Vec<IpNet>,
    /// Answer only the tests with these SSIDs, each from a prefix if one is given [default: any]
    #[arg(long, value_name = "N[@PREFIX]", value_delimiter = ',', value_parser = provisioned)]
    ssid: Vec<Provisioned>,
    /// The most replies in a second to one address [default: no limit]
    #[arg(long, value_name = "N")]
    source_rate: Option<NonZeroU32>,
    /// The most replies in a second altogether [default: no limit]
    #[arg(long, value_name = "N")]
    total_rate: Option<NonZeroU32>,
    /// How many tests to keep counts for, up to 4194304
    #[arg(long, value_name = "N", default_value = "65536")]
    max_sessions: NonZeroUsize,
    /// How long to remember a silent test
    #[arg(long, value_name = "TIME", default_value = "15m", value_parser = duration)]
    session_timeout: Duration,
    /// What senders are told of their requests
    #[arg(
        long,
        value_name = "WHAT",
        value_delimiter = ',',
        default_value = "ports,addresses,ip-header,extension-headers"
    )]
    disclose: Vec<Disclose>,
    /// The DSCPs that replies may have, such as 0,10-14,46
    #[arg(long, value_name = "LIST", default_value = "0-47", value_parser = dscps)]
    allow_dscp: u64,
    /// Answer TWAMP Light requests of 14 to 43 octets, although the replies are larger
    #[arg(long)]
    twamp_light: bool,
    /// Ignore requests without a UDP checksum
    #[arg(long)]
    require_checksum: bool,
}

/// The numbers are those of the Timestamp Information TLV.
#[derive(Debug, Clone, Copy, ValueEnum)]
enum ClockSource {
    Ntp = 1,
    Ptp,
    Ssu,
    Satellite,
    FreeRunning,
}

#[derive(Debug, Clone, Copy, ValueEnum)]
enum Disclose {
    Ports,
    Addresses,
    Mac,
    IpHeader,
    ExtensionHeaders,
    None,
}

fn provisioned(text: &str) -> Result<Provisioned, String> {
    let (ssid, source) =
        text.split_once('@').map_or((text, None), |(ssid, source)| (ssid, Some(source)));
    let ssid = ssid
        .trim()
        .parse()
        .map_err(|_| "expected an SSID up to 65535; 0 stands for senders that use none")?;
    Ok(Provisioned::new(ssid, source.map(prefix).transpose()?))
}

fn member_id(text: &str) -> Result<(String, u16), String> {
    let pair = text
        .rsplit_once('=')
        .and_then(|(name, id)| Some((name.into(), id.parse().ok().filter(|&id| id != 0)?)));
    pair.ok_or_else(|| "expected an interface, then = and a number from 1 to 65535".into())
}

fn dscps(text: &str) -> Result<u64, String> {
    let range = |item: &str| {
        let (first, last) = item.split_once('-').unwrap_or((item, item));
        let (first, last): (u8, u8) = (first.trim().parse().ok()?, last.trim().parse().ok()?);
        (first <= last && last < 64).then(|| (first..=last).map(|dscp| 1_u64 << dscp).sum::<u64>())
    };
    let set = text.split(',').try_fold(0, |set, item| Some(set | range(item)?));
    set.ok_or_else(|| "expected numbers and ranges from 0 to 63, such as 0,10-14,46".into())
}

impl ReflectArgs {
    pub fn key_file(&self) -> Option<&Path> {
        self.stamp.key_file.as_deref()
    }

    pub fn settings(&self) -> Result<ReflectorSettings> {
        ensure!(
            self.threads.get() <= 64,
            "there are {} threads, but must be at most 64",
            self.threads
        );
        let count = self.listen.len();
        ensure!(count <= 64, "there are {count} addresses to listen on, but must be at most 64");
        for (index, address) in self.listen.iter().enumerate() {
            let is_new = address.port() == 0 || !self.listen[..index].contains(address);
            ensure!(is_new, "{address} is listed twice");
        }
        let (mut settings, policy) = (ReflectorSettings::default(), &self.policy);
        (settings.node, settings.stateful) = (self.node.settings(), self.stateful);
        (settings.format, settings.clock_source) =
            (self.stamp.format(), self.clock_source.map(|source| source as u8));
        (settings.authentication, settings.pattern) =
            (self.stamp.authentication()?, self.stamp.pattern());
        (settings.allow, settings.provisioned) = (policy.allow.clone(), policy.ssid.clone());
        (settings.source_rate, settings.total_rate) = (policy.source_rate, policy.total_rate);
        (settings.max_sessions, settings.session_timeout) =
            (policy.max_sessions, policy.session_timeout);
        (settings.short_requests, settings.zero_checksum) =
            (policy.twamp_light, !policy.require_checksum);
        settings.dscps = policy.allow_dscp;
        let disclosure = |what: &Disclose| match what {
            Disclose::Ports => Some(Disclosure::Ports),
            Disclose::Addresses => Some(Disclosure::Addresses),
            Disclose::Mac => Some(Disclosure::Mac),
            Disclose::IpHeader => Some(Disclosure::IpHeader),
            Disclose::ExtensionHeaders => Some(Disclosure::ExtensionHeaders),
            Disclose::None => None,
        };
        let has_none = policy.disclose.iter().any(|what| disclosure(what).is_none());
        ensure!(
            !has_none || policy.disclose.len() == 1,
            "--disclose none cannot be combined with anything"
        );
        settings.disclose = policy.disclose.iter().filter_map(disclosure).collect();
        settings.member_ids = self.member_id.iter().cloned().collect();
        settings.validate()?;
        Ok(settings)
    }
}

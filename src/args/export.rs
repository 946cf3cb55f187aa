//! The flags of export, for the nodes and for `bertrace collect`.

use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroU32;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};
use bertrace_probe::CollectorSettings;
use bertrace_transit::ExportSettings;
use bertrace_wire::ipfix::{self, Element, Elements};
use bertrace_wire::stamp;
use clap::{Args, value_parser};
use ipnet::IpNet;

use super::shared::{DaemonArgs, DomainArgs, checked_round, duration, prefix};
use super::target::{Target, address_with_port};

#[derive(Debug, Args)]
#[command(next_help_heading = "Export")]
pub struct ExportArgs {
    /// Tell this collector of DEX and AltMark packets, as IPFIX [default port: 4739]
    #[arg(long, value_name = "ADDR:PORT")]
    export: Option<Target>,
    /// Export from this address [default: the route's]
    #[arg(long, value_name = "ADDR", requires = "export")]
    export_source: Option<IpAddr>,
    /// The most records in a second, up to 20000
    #[arg(long, value_name = "N", default_value_t = 1000, value_parser = value_parser!(u32).range(1..=20_000))]
    export_rate: u32,
    #[command(flatten)]
    ipfix: IpfixArgs,
}

impl ExportArgs {
    pub fn validate(&self) -> Result<()> {
        Ok(self.ipfix.elements().validate()?)
    }

    /// It can wait for the resolver.
    pub fn settings(&self) -> Result<Option<ExportSettings>> {
        let Some(target) = &self.export else { return Ok(None) };
        let ipv6 = self.export_source.map(|source| source.is_ipv6());
        let mut settings = ExportSettings::new(
            target.clone().or_port(ipfix::PORT).resolve(None, ipv6).context("the collector")?,
        );
        (settings.source, settings.elements) = (self.export_source, self.ipfix.elements());
        settings.rate = NonZeroU32::new(self.export_rate).unwrap_or(settings.rate);
        Ok(Some(settings))
    }
}

#[derive(Debug, Args)]
pub struct IpfixArgs {
    /// The enterprise number of the IPFIX elements that IANA has not assigned
    #[arg(long, value_name = "N", default_value_t = Elements::default().enterprise)]
    ipfix_enterprise: u32,
    /// The ID of one of them; may be repeated [default: report-flags=1, direct-export-data=7, flow-mon-id=100, role=101, identity=102, errors=103, utilisation=104, times=105]
    #[arg(long, value_name = "NAME=N", value_delimiter = ',', value_parser = element)]
    ipfix_element: Vec<(Element, u16)>,
}

fn element(text: &str) -> Result<(Element, u16), String> {
    let pair = text.split_once('=').and_then(|(name, id)| {
        Some((Element::ALL.into_iter().find(|(_, known)| *known == name)?.0, id.parse().ok()?))
    });
    pair.ok_or_else(|| {
        format!(
            "expected one of {}, then = and a number up to 32767",
            Element::ALL.map(|(_, name)| name).join(", ")
        )
    })
}

impl IpfixArgs {
    pub fn elements(&self) -> Elements {
        let mut elements = Elements::default();
        elements.enterprise = self.ipfix_enterprise;
        self.ipfix_element.iter().for_each(|&(element, id)| elements.set(element, id));
        elements
    }
}

#[derive(Debug, Args)]
pub struct CollectArgs {
    /// Where to listen. [::] includes IPv4
    #[arg(long, value_name = "ADDR:PORT", default_value = "[::]:4739", value_parser = |text: &str| address_with_port(text, ipfix::PORT))]
    pub listen: SocketAddr,
    /// Take the exports of these addresses or prefixes [default: this host's loopback only]
    #[arg(long, value_name = "PREFIX", value_delimiter = ',', value_parser = prefix)]
    allow: Vec<IpNet>,
    /// Time between two reports on a test
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = duration)]
    pub round: Duration,
    /// Stop after this many rounds, with the worst verdict as the exit status [default: no end]
    #[arg(short, long, value_name = "ROUNDS", value_parser = value_parser!(u32).range(1..))]
    pub count: Option<u32>,
    /// Time to wait for the other nodes' records of a packet
    #[arg(long, value_name = "TIME", default_value = "3s", value_parser = duration)]
    wait: Duration,
    /// The UDP port of the probes
    #[arg(short = 'P', long, default_value_t = stamp::PORT, value_parser = value_parser!(u16).range(1..))]
    port: u16,
    /// Print each report as a line of JSON
    #[arg(short, long)]
    pub json: bool,
    /// Do not look up the ends' names
    #[arg(short, long)]
    pub no_dns: bool,
    /// A TOML file with the names of nodes and interfaces [default: that of --config]
    #[arg(long, value_name = "FILE")]
    pub names: Option<PathBuf>,
    #[command(flatten)]
    pub daemon: DaemonArgs,
    #[command(flatten)]
    ipfix: IpfixArgs,
    #[command(flatten)]
    domain: DomainArgs,
}

impl CollectArgs {
    pub fn settings(&self) -> Result<CollectorSettings> {
        checked_round(self.round, Duration::from_secs(1))?;
        let mut settings = CollectorSettings::default();
        (settings.allow, settings.wait, settings.port) = (self.allow.clone(), self.wait, self.port);
        (settings.code_points, settings.elements) =
            (self.domain.code_points(), self.ipfix.elements());
        settings.validate()?;
        Ok(settings)
    }
}

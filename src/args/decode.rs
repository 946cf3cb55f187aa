//! The flags of `bertrace decode`.

use std::path::PathBuf;

use bertrace_wire::{ipfix, stamp};
use clap::{Args, value_parser};

use super::export::IpfixArgs;
use super::shared::DomainArgs;

#[derive(Debug, Args)]
pub struct DecodeArgs {
    /// A pcap or pcapng file, which may be compressed with gzip [default: standard input]
    #[arg(conflicts_with = "interface")]
    pub file: Option<PathBuf>,
    /// Capture on this interface, or on `any`, until Ctrl-C
    #[arg(short, long, value_name = "IFACE")]
    pub interface: Option<String>,
    /// Stop after this many packets that bertrace knows
    #[arg(short, long, value_name = "N", value_parser = value_parser!(u64).range(1..))]
    pub count: Option<u64>,
    /// The UDP ports of STAMP
    #[arg(short = 'P', long, value_delimiter = ',', default_values_t = [stamp::PORT], value_parser = value_parser!(u16).range(1..))]
    pub port: Vec<u16>,
    /// Print only the link tables
    #[arg(short, long)]
    pub summary: bool,
    /// Print a line of JSON for each packet, and for each report
    #[arg(short, long)]
    pub json: bool,
    /// A TOML file with the names of nodes and interfaces [default: that of --config]
    #[arg(long, value_name = "FILE")]
    pub names: Option<PathBuf>,
    /// The UDP port of IPFIX
    #[arg(long, value_name = "PORT", default_value_t = ipfix::PORT)]
    pub ipfix_port: u16,
    #[command(flatten)]
    pub ipfix: IpfixArgs,
    #[command(flatten)]
    pub domain: DomainArgs,
}

//! The flags of `bertrace trace`.

use std::path::PathBuf;

use clap::Args;

use super::{CounterArgs, ProbeArgs, Target};

#[derive(Debug, Args)]
#[allow(clippy::struct_excessive_bools)]
pub struct TraceArgs {
    /// The reflector: a name or an address, with or without a port
    pub target: Target,
    /// Number of probes in each flow [default: 20, or no end in the live view]
    #[arg(short, long, value_name = "N")]
    pub count: Option<u32>,
    /// Print the report without the live view, as in a pipe
    #[arg(short, long, group = "format", help_heading = "Output")]
    pub report: bool,
    /// Print one JSON object instead
    #[arg(short, long, group = "format", help_heading = "Output")]
    pub json: bool,
    /// Print CSV instead, with a row for each link
    #[arg(short = 'C', long, group = "format", help_heading = "Output")]
    pub csv: bool,
    /// Print the report with a line for each link, however wide
    #[arg(short, long, conflicts_with_all = ["json", "csv"], help_heading = "Output")]
    pub wide: bool,
    /// Also write a page that draws the paths, and BER over time
    #[arg(long, value_name = "FILE", help_heading = "Output")]
    pub html: Option<PathBuf>,
    /// Do not look up the routers' names
    #[arg(short, long, help_heading = "Output")]
    pub no_dns: bool,
    /// A TOML file with the names of nodes and interfaces [default: that of --config]
    #[arg(long, value_name = "FILE", help_heading = "Output")]
    pub names: Option<PathBuf>,
    #[command(flatten)]
    pub probes: ProbeArgs,
    #[command(flatten)]
    pub export: super::ExportArgs,
    #[command(flatten)]
    pub counters: CounterArgs,
}

//! The command line.

mod decode;
mod export;
mod monitor;
mod probes;
mod reflect;
mod shared;
mod stamp;
mod target;
mod trace;

use std::ffi::OsString;
use std::path::PathBuf;

use bertrace_counters::Pattern;
use bertrace_wire::stamp::PORT;
use clap::{Args, CommandFactory, Parser, Subcommand, ValueEnum};
pub use decode::DecodeArgs;
pub use export::{CollectArgs, ExportArgs};
pub use monitor::MonitorArgs;
pub use probes::ProbeArgs;
pub use reflect::ReflectArgs;
pub use shared::{CounterArgs, MetricsArgs, NodeArgs};
pub use target::Target;
pub use trace::TraceArgs;

/// Names the link that corrupts bits, and its direction.
#[derive(Debug, Parser)]
#[command(
    name = "bertrace",
    version,
    args_override_self = true,
    after_help = "`bertrace TARGET` is short for `bertrace trace TARGET`. To see it work, run `bertrace demo`."
)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Debug, Subcommand)]
pub enum Command {
    /// Probe the path to a reflector, and report each link's BER in both directions
    #[command(
        after_help = "Exit status: 0 clean, 1 bad link, 2 wrong call or set-up, 3 no reply, 4 inconclusive"
    )]
    Trace(Box<TraceArgs>),
    /// Answer probes, at the far end of a path
    Reflect(Box<ReflectArgs>),
    /// Write this router's readings into passing probes
    Transit(Box<TransitArgs>),
    /// Probe many targets all the time, with Prometheus metrics and an event for each alarm
    Monitor(MonitorArgs),
    /// Receive the nodes' exports of marked packets, and report on their links
    #[command(
        after_help = "Exit status with -c: 0 clean, 1 bad link, 2 wrong call or set-up, 3 no records, 4 inconclusive"
    )]
    Collect(CollectArgs),
    /// Print the fields in a capture, and the link table of its traces
    Decode(DecodeArgs),
    /// Show this host's readings
    Counters(CountersArgs),
    /// Build a lab in network namespaces, damage a link, and trace it
    #[command(
        after_help = "Exit status: 0 if the damaged links, and no others, were named; 1 if not; 2 on an error"
    )]
    Demo(DemoArgs),
}

#[derive(Debug, Args)]
pub struct TransitArgs {
    /// Act on packets received on these interfaces; globs such as 'eth*' are allowed
    #[arg(value_name = "IFACE", required = true)]
    pub interfaces: Vec<Pattern>,
    /// How packets are edited; auto takes eBPF where it can
    #[arg(long, default_value = "auto")]
    pub engine: Engine,
    /// How the eBPF programs are attached; auto takes tcx from Linux 6.6
    #[arg(long, value_name = "HOOK", default_value = "auto")]
    pub tc_hook: Hook,
    /// The UDP port of the probes
    #[arg(short = 'P', long, default_value_t = PORT, value_parser = clap::value_parser!(u16).range(1..))]
    pub port: u16,
    /// Fill the TLVs of these addresses or prefixes only, and export only their packets [default: any]
    #[arg(long, value_name = "PREFIX", value_delimiter = ',', value_parser = shared::prefix)]
    pub allow: Vec<ipnet::IpNet>,
    #[command(flatten)]
    pub metrics: MetricsArgs,
    #[command(flatten)]
    pub node: NodeArgs,
    #[command(flatten)]
    pub export: ExportArgs,
    #[command(flatten)]
    pub counters: CounterArgs,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Engine {
    Auto,
    Ebpf,
    Userspace,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Hook {
    Auto,
    Tcx,
    Clsact,
}

#[derive(Debug, Args)]
pub struct CountersArgs {
    /// The interfaces to show; globs are allowed [default: all]
    #[arg(value_name = "IFACE")]
    pub interfaces: Vec<Pattern>,
    /// Number of polls; the first is the baseline [default: 3, or no end with --watch]
    #[arg(short, long, value_name = "POLLS", value_parser = clap::value_parser!(u64).range(1..=1_000_000_000))]
    pub count: Option<u64>,
    /// Show the table after every poll
    #[arg(short, long)]
    pub watch: bool,
    /// Print a JSON line for each interface and poll
    #[arg(short, long)]
    pub json: bool,
    #[command(flatten)]
    pub counters: CounterArgs,
}

#[derive(Debug, Args)]
pub struct DemoArgs {
    /// A scenario file, or the name of a built-in scenario
    #[arg(default_value = "bad-link")]
    pub scenario: PathBuf,
    /// The routers' engine
    #[arg(long)]
    pub engine: Option<Engine>,
    /// Print the trace's JSON object instead of the table
    #[arg(short, long)]
    pub json: bool,
    /// List the built-in scenarios
    #[arg(long)]
    pub list: bool,
}

/// Parses the arguments, or ends the process with help or an error.
pub fn parse(mut args: Vec<OsString>) -> Command {
    let names_command = |word: &OsString| {
        ["help", "-h", "--help", "-V", "--version"].iter().any(|own| word == own)
            || Cli::command().find_subcommand(word).is_some()
    };
    if args.get(1).is_some_and(|first| !names_command(first)) {
        args.insert(1, "trace".into());
    }
    Cli::parse_from(args).command
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_target_alone_is_a_trace() {
        Cli::command().debug_assert();
        for line in ["bertrace trace -c 5 core1", "bertrace core1 -c 5", "bertrace -c 1 -c 5 core1"]
        {
            let command = parse(line.split(' ').map(OsString::from).collect());
            assert!(matches!(command, Command::Trace(args) if args.count == Some(5)), "{line}");
        }
    }
}

//! The command line.

mod decode;
mod export;
mod monitor;
mod operate;
mod probes;
mod reflect;
mod shared;
mod stamp;
mod target;
mod trace;
mod transit;

use std::ffi::OsString;
use std::path::PathBuf;

use anyhow::Result;
use bertrace_counters::{Meter, Pattern};
use clap::{
    Arg, ArgMatches, Args, CommandFactory, FromArgMatches, Parser, Subcommand, value_parser,
};
pub use decode::DecodeArgs;
pub use export::{CollectArgs, ExportArgs};
pub use monitor::MonitorArgs;
pub use operate::{CheckArgs, Role, StatusArgs};
pub use probes::ProbeArgs;
pub use reflect::ReflectArgs;
pub use shared::{CounterArgs, DaemonArgs, LogFormat, NodeArgs, shared_flags};
pub use target::Target;
pub use trace::TraceArgs;
pub use transit::{Engine, TransitArgs};

use crate::config::{Config, DEFAULT_PATH, SECTIONS};
use crate::decode::Decoder;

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
    /// Ask the running daemons for their engine, readings, alarms and counts
    #[command(
        after_help = "Exit status: 0 no alarm, 1 an alarm is raised, 2 wrong call, 3 none is running or one does not answer"
    )]
    Status(StatusArgs),
    /// Test this host and the configuration, and say how to mend each finding
    #[command(
        after_help = "Exit status: 0 no problem, though perhaps warnings; 1 a problem; 2 wrong call"
    )]
    Check(CheckArgs),
    /// Build a lab in network namespaces, damage a link, and trace it
    #[command(
        after_help = "Exit status: 0 if the damaged links, and no others, were named; 1 if not; 2 on an error"
    )]
    Demo(DemoArgs),
    /// Print the completions for a shell
    Completions {
        /// The shell that is to read them
        shell: clap_complete::Shell,
    },
    /// Write the man pages into a directory
    #[command(hide = true)]
    ManPages { dir: PathBuf },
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

/// The whole command line. Every command that has settings takes them from a file too.
pub fn cli() -> clap::Command {
    let config = Arg::new("config")
        .long("config")
        .value_name("FILE")
        .value_parser(value_parser!(PathBuf))
        .help_heading(None)
        .help(format!(
            "The configuration, which flags override [default: {DEFAULT_PATH}, if it exists]"
        ));
    Cli::command().mut_subcommands(|command| {
        let is_configured = SECTIONS.contains(&command.get_name()) || command.get_name() == "check";
        if is_configured { command.arg(config.clone()) } else { command }
    })
}

/// Puts `trace` in front of a target that stands alone.
pub fn with_command(mut words: Vec<OsString>) -> Vec<OsString> {
    let names_command = |word: &OsString| {
        ["help", "-h", "--help", "-V", "--version"].iter().any(|own| word == own)
            || word.to_str().is_some_and(Command::has_subcommand)
    };
    if words.get(1).is_some_and(|first| !names_command(first)) {
        words.insert(1, "trace".into());
    }
    words
}

/// The command, and its flags as they were written.
pub fn parse(
    words: impl IntoIterator<Item = OsString>,
) -> Result<(Command, ArgMatches), clap::Error> {
    let mut matches = cli().try_get_matches_from(words)?;
    let command = Cli::from_arg_matches(&matches)?.command;
    Ok((command, matches.remove_subcommand().unwrap_or_default().1))
}

impl Command {
    /// Finds what is wrong with the settings, without starting anything or asking the resolver.
    pub fn validate(&self, config: &Config) -> Result<()> {
        let (counters, export) = match self {
            Self::Trace(args) => args
                .probes
                .settings(args.count.unwrap_or(1))
                .map(|_| (&args.counters, Some(&args.export)))?,
            Self::Reflect(args) => args.settings().map(|_| (&args.counters, Some(&args.export)))?,
            Self::Transit(args) => {
                args.settings(config).map(|_| (&args.counters, Some(&args.export)))?
            }
            Self::Monitor(args) => args.round().map(|_| (&args.counters, None))?,
            Self::Counters(args) => (&args.counters, None),
            Self::Collect(args) => return args.settings().map(drop),
            Self::Decode(args) => return Decoder::new(args).map(drop),
            _ => return Ok(()),
        };
        export.map_or(Ok(()), ExportArgs::validate)?;
        Ok(Meter::open(counters.settings(&[], config)).map(drop)?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_target_alone_is_a_trace() {
        cli().debug_assert();
        for line in ["bertrace trace -c 5 core1", "bertrace core1 -c 5", "bertrace -c 1 -c 5 core1"]
        {
            let words = with_command(line.split(' ').map(OsString::from).collect());
            let command = parse(words).unwrap().0;
            assert!(matches!(command, Command::Trace(args) if args.count == Some(5)), "{line}");
        }
    }
}

//! The flags of `bertrace status` and `bertrace check`.

use bertrace_counters::Pattern;
use clap::{Args, ValueEnum};

use super::CounterArgs;

/// One of the daemons.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, ValueEnum)]
pub enum Role {
    Transit,
    Reflect,
    Monitor,
    Collect,
}

impl Role {
    /// That of its command.
    pub fn name(self) -> &'static str {
        ["transit", "reflect", "monitor", "collect"][self as usize]
    }
}

#[derive(Debug, Args)]
pub struct StatusArgs {
    /// The daemon to ask [default: all in this network namespace]
    pub role: Option<Role>,
    /// Print one JSON object instead
    #[arg(short, long)]
    pub json: bool,
}

#[derive(Debug, Args)]
pub struct CheckArgs {
    /// The interfaces that transit is to act on [default: those in the configuration, or all]
    #[arg(value_name = "IFACE")]
    pub interfaces: Vec<Pattern>,
    /// The daemons that are to run here [default: those in the configuration, or transit and reflect]
    #[arg(long, value_delimiter = ',')]
    pub role: Vec<Role>,
    /// Test the configuration alone
    #[arg(long)]
    pub config_only: bool,
    /// Print one JSON object instead
    #[arg(short, long)]
    pub json: bool,
    #[command(flatten)]
    pub counters: CounterArgs,
}

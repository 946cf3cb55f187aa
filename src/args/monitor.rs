//! The flags of `bertrace monitor`.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use clap::Args;

use super::shared::{checked_round, duration};
use super::{CounterArgs, DaemonArgs};

#[derive(Debug, Args)]
pub struct MonitorArgs {
    /// The configuration, with the targets; the same as --config
    #[arg(conflicts_with = "config")]
    file: Option<PathBuf>,
    /// Time between two verdicts on a target
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = duration)]
    round: Duration,
    /// The most links that have metrics; one with an alarm displaces one without
    #[arg(long, value_name = "N", default_value_t = 10_000, value_parser = clap::value_parser!(u32).range(1..=1_000_000))]
    pub max_links: u32,
    /// Do not look up the routers' names
    #[arg(short, long)]
    pub no_dns: bool,
    #[command(flatten)]
    pub daemon: DaemonArgs,
    #[command(flatten)]
    pub counters: CounterArgs,
}

impl MonitorArgs {
    pub fn round(&self) -> Result<Duration> {
        checked_round(self.round, Duration::from_millis(100))
    }
}

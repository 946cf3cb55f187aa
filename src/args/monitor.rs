//! The flags of `bertrace monitor`.

use std::path::PathBuf;
use std::time::Duration;

use clap::Args;

use super::shared::duration;
use super::{CounterArgs, MetricsArgs};

#[derive(Debug, Args)]
pub struct MonitorArgs {
    /// A TOML file with the targets; SIGHUP reads it again
    pub file: PathBuf,
    /// Time between two verdicts on a target
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = duration)]
    pub round: Duration,
    /// The most links that have metrics; one with an alarm displaces one without
    #[arg(long, value_name = "N", default_value_t = 10_000, value_parser = clap::value_parser!(u32).range(1..=1_000_000))]
    pub max_links: u32,
    /// Do not look up the routers' names
    #[arg(short, long)]
    pub no_dns: bool,
    #[command(flatten)]
    pub metrics: MetricsArgs,
    #[command(flatten)]
    pub counters: CounterArgs,
}

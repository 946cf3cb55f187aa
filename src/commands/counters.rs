//! `bertrace counters`.

use std::io::IsTerminal;
use std::process::ExitCode;
use std::time::SystemTime;

use anyhow::{Context, Result, bail};
use bertrace_counters::{Meter, Missing, POLLS_FOR_A_READING, Pattern, Poller, Reading};
use crossbeam::channel::{bounded, select};

use crate::args::{CounterArgs, CountersArgs};
use crate::config::Config;
use crate::logging::tell;
use crate::shutdown::Shutdown;
use crate::{logging, privileges, view};

const CLEAR_SCREEN: &str = "\x1B[H\x1B[2J";

pub fn run(args: &CountersArgs, config: &Config) -> Result<ExitCode> {
    logging::for_command(tracing::Level::WARN);
    let shutdown = Shutdown::listen()?;
    let settings = args.counters.settings(&args.interfaces, config);
    privileges::keep(&[], &CounterArgs::dirs(&settings));
    let lifetime = settings.lifetime();
    let (deliver, snapshots) = bounded(1);
    let _poller =
        Poller::spawn(Meter::open(settings)?, move |snapshot| drop(deliver.send(snapshot)))
            .context("cannot poll")?;

    let mut readings: Vec<Reading> = Vec::new();
    for poll in
        0..args.count.unwrap_or(if args.watch { u64::MAX } else { POLLS_FOR_A_READING.into() })
    {
        readings = select! {
            recv(shutdown.channel) -> _ => break,
            recv(snapshots) -> snapshot => snapshot?.readings.into_iter().filter(|reading| reading.wanted).collect(),
            // A read has stalled or failed, and what was known no longer holds.
            default(lifetime) => readings.into_iter().map(|old| Reading::missing(old.interface, Missing::Stale)).collect(),
        };
        if poll == 0 {
            check_names(&args.interfaces, &readings)?;
        }
        let text = match (args.json, args.watch) {
            (true, _) => view::counters::json_lines(&readings, SystemTime::now()),
            (false, true) if std::io::stdout().is_terminal() => {
                format!("{CLEAR_SCREEN}{}", view::counters::table(&readings))
            }
            (false, true) => view::counters::table(&readings) + "\n",
            (false, false) => continue,
        };
        if !super::print(&text)? {
            break;
        }
    }
    if !args.json && !args.watch {
        super::print(&view::counters::table(&readings))?;
        if readings.iter().any(|reading| {
            matches!(reading.delivered, Err(Missing::Starting | Missing::Unconfirmed))
        }) {
            tell!("Some readings need more polls: raise -c, or use --watch.");
        }
    }
    Ok(ExitCode::SUCCESS)
}

fn check_names(patterns: &[Pattern], readings: &[Reading]) -> Result<()> {
    match patterns
        .iter()
        .find(|pattern| !readings.iter().any(|reading| pattern.matches(&reading.interface)))
    {
        Some(pattern) => bail!("no interface matches {pattern}"),
        None => Ok(()),
    }
}

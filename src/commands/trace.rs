//! `bertrace trace`.

use std::process::ExitCode;
use std::time::Duration;

use anyhow::Result;
use bertrace_counters::POLLS_FOR_A_READING;
use bertrace_probe::report::Verdict;
use bertrace_probe::{Report, Route};
use bertrace_transit::Watcher;

use crate::args::TraceArgs;
use crate::shutdown::Shutdown;
use crate::{logging, view};

/// A wait that needs explaining.
const NOTICEABLE: Duration = Duration::from_secs(3);

pub fn run(args: &TraceArgs) -> Result<ExitCode> {
    // The report says what the sender's own counters show.
    logging::for_command(tracing::Level::ERROR);
    let target = args.target.resolve(args.port, (args.ipv4 || args.ipv6).then_some(args.ipv6))?;
    let (settings, mut route) = (args.probes.settings()?, Route::new(target));
    route.member.clone_from(&args.probes.member);
    let counters = args.counters.settings(&[])?;
    let polls_take = counters.poll.saturating_mul(POLLS_FOR_A_READING - 1);
    let probes_take = settings.interval.saturating_mul(settings.count);
    let watcher = Watcher::start(counters)?;
    if polls_take.saturating_sub(probes_take) > NOTICEABLE {
        eprintln!(
            "The last link back needs three polls of this host's counters, which take {polls_take:?}."
        );
    }
    let report =
        bertrace_probe::trace(settings, &route, &watcher, &Shutdown::listen()?.flag, |alarm| {
            eprintln!("{alarm}")
        })?;
    print(&report, args.json)?;
    Ok(ExitCode::from(match report.verdict {
        Verdict::Clean => 0,
        Verdict::BadLink => 1,
        Verdict::Unreachable => 3,
        _ => 4,
    }))
}

pub fn print(report: &Report, as_json: bool) -> Result<()> {
    let text = if as_json {
        serde_json::to_string_pretty(report)? + "\n"
    } else {
        view::trace::render(report)
    };
    super::print(&text).map(drop)
}

//! Whether the interfaces have counters that give a BER.

use std::collections::BTreeMap;
use std::time::Duration;

use bertrace_counters::text::printable;
use bertrace_counters::{
    Ber, Caveat, Meter, Missing, POLLS_FOR_A_READING, Pattern, Reading, Settings,
};

use super::{Finding, Level};
use crate::args::Command;
use crate::config::Call;

const TOPIC: &str = "counters";
const PAUSE: Duration = Duration::from_millis(150);
/// The most interfaces that one finding names.
const MAX_NAMES: usize = 8;

/// `None` for a daemon that reads no counters.
pub fn for_daemon(call: &Call) -> Option<Vec<Finding>> {
    let settings = match &call.command {
        Command::Transit(args) => args.counters.settings(&args.interfaces, &call.config),
        Command::Reflect(args) => args.counters.settings(&[], &call.config),
        Command::Monitor(args) => args.counters.settings(&[], &call.config),
        _ => return None,
    };
    let unreadable = |error: bertrace_counters::Error| {
        vec![Finding::problem(TOPIC, error.to_string(), "make it readable")]
    };
    Some(read(settings.clone()).map_or_else(unreadable, |readings| judge(&settings, &readings)))
}

fn read(settings: Settings) -> Result<Vec<Reading>, bertrace_counters::Error> {
    let mut meter = Meter::open(settings)?;
    for _ in 1..POLLS_FOR_A_READING {
        meter.poll()?;
        std::thread::sleep(PAUSE);
    }
    meter.poll()
}

fn judge(settings: &Settings, readings: &[Reading]) -> Vec<Finding> {
    let is_unmatched =
        |pattern: &&Pattern| !readings.iter().any(|reading| pattern.matches(&reading.interface));
    let remedy = "correct the name; `ip link` lists the interfaces";
    let mut findings: Vec<_> = settings
        .interfaces
        .iter()
        .filter(is_unmatched)
        .map(|pattern| Finding::problem("interfaces", format!("none matches {pattern}"), remedy))
        .collect();
    // One file may serve hosts with different interfaces, so this is no problem.
    let ruled = settings.rules.iter().filter_map(|rule| rule.name.as_ref());
    findings.extend(ruled.filter(is_unmatched).map(|pattern| {
        let text = format!("none matches {pattern}, so its [[interface]] table has no effect");
        Finding::warning("interfaces", text, remedy)
    }));
    // Interfaces of which the same is to be said share a finding.
    let mut groups = BTreeMap::new();
    for reading in readings.iter().filter(|reading| reading.wanted && reading.interface != "lo") {
        let finding = old_file(settings, reading).unwrap_or_else(|| finding(reading));
        groups
            .entry(finding.text.clone())
            .or_insert((finding, Vec::new()))
            .1
            .push(printable(&reading.interface));
    }
    for (finding, names) in groups.into_values() {
        let more =
            names.len().checked_sub(MAX_NAMES + 1).map(|more| format!(" and {} more", more + 1));
        let names = names[..names.len().min(MAX_NAMES)].join(", ") + &more.unwrap_or_default();
        findings.push(Finding { text: format!("{names}: {}", finding.text), ..finding });
    }
    findings.sort_by_key(|finding| finding.level != Level::Ok);
    findings
}

/// A daemon learns this by waiting, for longer than a check should take.
fn old_file(settings: &Settings, reading: &Reading) -> Option<Finding> {
    let file = settings.counters_dir.as_ref()?.join(&reading.interface);
    let age = file.metadata().ok()?.modified().ok()?.elapsed().ok()?;
    let is_unreadable = matches!(reading.delivered, Err(Missing::Unreadable(_)));
    (age > settings.patience() && !is_unreadable).then(|| {
        let text =
            format!("the counter file has not been written for over {:?}", settings.patience());
        Finding::warning(TOPIC, text, "have its writer renew it for every poll")
    })
}

fn finding(reading: &Reading) -> Finding {
    match (&reading.delivered, &reading.pre_fec) {
        (Ok(Ber { caveat: Some(Caveat::UnknownDriver), .. }), _) => Finding::warning(
            TOPIC,
            "the driver is not known to count CRC errors, so its 0 may mean nothing",
            "look for its CRC counter in `ethtool -S`, and name that under [[driver]]",
        ),
        (Ok(ber), Ok(_)) => {
            Finding::ok(TOPIC, format!("errors before and after FEC, from {}", ber.source))
        }
        (Ok(ber), _) | (_, Ok(ber)) => Finding::ok(TOPIC, format!("errors from {}", ber.source)),
        (Err(why @ Missing::NoCounters(_)), _) => Finding::warning(
            TOPIC,
            format!("{why}, so the link into it is not measured"),
            "if its counters live elsewhere, supply them through counters-dir; or name the driver's under [[driver]]",
        ),
        (Err(why @ Missing::LinkDown), _) => {
            Finding::warning(TOPIC, why.to_string(), "bring it up, and check again")
        }
        (Err(why @ Missing::UnknownSpeed), _) => {
            Finding::warning(TOPIC, why.to_string(), "give `speed` in its counter file")
        }
        (Err(Missing::Unreadable(why)), _) => Finding::problem(TOPIC, why, "correct that file"),
        (Err(_), _) => {
            Finding::ok(TOPIC, "error counters are there; a BER needs traffic and a few seconds")
        }
    }
}

//! Random networks with known faults. docs/accuracy.md defines what is counted.

mod case;
mod faults;
mod fibre;
mod judge;
pub(super) mod ports;
mod repairs;

use std::collections::BTreeMap;

use case::Case;
use faults::Kind;
use judge::Hidden;

use super::*;

/// Networks with up to three faults, under any conditions.
const NETWORKS: u64 = 1000;
/// Networks without a fault, in which every port can be measured.
const HEALTHY_NETWORKS: u64 = 300;

/// One row of the scorecard.
#[derive(Debug, Default)]
struct Score {
    injected: u32,
    found: u32,
    detectable: u32,
    detectable_found: u32,
    /// The faults that were not found, by what hid them.
    hidden_by: BTreeMap<Hidden, u32>,
    /// The faults on a path that was called clean, and those of them that had shown.
    called_clean: u32,
    falsely_clean: u32,
}

/// Each network with its seed and its report, in no fixed order. Two threads trace them.
fn traced_cases() -> impl Iterator<Item = (u64, Case, Report)> {
    let (done, cases) = std::sync::mpsc::sync_channel(2);
    let threads = [0, 1].map(|first| {
        let done = done.clone();
        std::thread::spawn(move || {
            for seed in (first..NETWORKS).step_by(2) {
                let mut case = Case::random(seed);
                let report = case.trace();
                done.send((seed, case, report)).unwrap();
            }
        })
    });
    // A thread that has panicked must fail the test.
    let joined = threads.into_iter().filter_map(|thread| thread.join().map(|()| None).unwrap());
    cases.into_iter().chain(joined)
}

#[test]
fn no_healthy_link_is_named_and_no_fault_that_has_shown_is_called_clean() {
    let mut card = BTreeMap::<Kind, Score>::new();
    let mut mistakes = Vec::new();
    let mut links = 0;
    for (seed, case, report) in traced_cases() {
        let mut found = case.placed_losses(&report);
        for suspect in &report.suspects {
            match case.faults_named(&report, suspect) {
                Some(named) => found.extend(named),
                None => mistakes.push(format!("{seed}: wrongly named {suspect:?} in {case}")),
            }
        }
        for fault in &case.faults {
            let score = card.entry(fault.kind).or_default();
            let is_found = found.contains(&fault);
            score.injected += 1;
            score.found += u32::from(is_found);
            match case.what_hides(fault) {
                Some(cause) if !is_found => *score.hidden_by.entry(cause).or_default() += 1,
                Some(_) => {}
                None => {
                    score.detectable += 1;
                    score.detectable_found += u32::from(is_found);
                    if !is_found {
                        println!("{seed}: missed {fault:?} in {case}");
                    }
                }
            }
            if report.verdict == Verdict::Clean {
                score.called_clean += 1;
                if case.has_shown(fault) {
                    score.falsely_clean += 1;
                    mistakes.push(format!("{seed}: called clean over {fault:?} in {case}"));
                }
            }
        }
        links += case.network.links.len();
    }

    println!("{NETWORKS} networks, {links} links");
    for (kind, score) in &card {
        println!("{kind:?}: {score:?}");
    }
    assert!(mistakes.is_empty(), "{}", mistakes.join("\n"));
    for (kind, score) in &card {
        assert!(score.detectable >= 5, "{kind:?}");
        assert!(100 * score.detectable_found >= 99 * score.detectable, "{kind:?}");
    }
}

#[test]
fn at_least_99_percent_of_healthy_networks_are_called_clean() {
    let mut clean = 0;
    for seed in 0..HEALTHY_NETWORKS {
        let mut case = Case::healthy(NETWORKS + seed);
        let report = case.trace();
        assert_eq!(report.suspects, [], "{seed}");
        if report.verdict == Verdict::Clean {
            clean += 1;
        } else {
            let reasons: Vec<_> = report.remarks.iter().map(|remark| &remark.reason).collect();
            println!("{seed}: not clean, with {:?} and {reasons:?}, in {case}", report.note_codes);
        }
    }
    println!("{clean} of {HEALTHY_NETWORKS} healthy networks are clean");
    assert!(100 * clean >= 99 * HEALTHY_NETWORKS);
}

//! Proofs of a path with one link each way, in virtual time.

use std::collections::BTreeSet;
use std::time::Duration;

use super::{BatchOutcome, Goal, LoadTally, Prover};
use crate::judge;
use crate::report::{
    Ber, BerKind, Hop, HopSource, LinkProof, Method, Path, PerDirection, Port, PortHistory,
    ProofBasis, ProofOutcome, Report, Verdict,
};

const GOAL: Goal = Goal { ber: 1e-9, rate: 1e8 };
/// The load's bits in each second. The proof needs those of 30 s.
const BITS: u64 = 100_000_000;

fn batch(rate: f64, queue_ms: u64, lost: u64, bits: u64) -> BatchOutcome {
    let queue = Duration::from_millis(queue_ms);
    BatchOutcome { rate, queue, lost, bits: PerDirection { forward: bits, reverse: bits } }
}

/// A port whose window has these `errors` among these `bits`.
fn port(errors: u64, bits: f64) -> Hop {
    let value = if errors == 0 { 3.0 / bits } else { errors as f64 / bits };
    let history = PortHistory { errors_day: Some(errors), ..PortHistory::default() };
    Hop {
        hop: 1,
        source: HopSource::Tlv,
        ber: Some(Ber { kind: BerKind::Crc, value, bound: errors == 0 }),
        crc_drops: Some(errors),
        ingress_port: Some(Port {
            history: Some(history),
            speed_mbps: Some(10_000),
            ..Port::default()
        }),
        ..Hop::default()
    }
}

fn without_counters() -> Hop {
    Hop { hop: 1, ..Hop::default() }
}

/// Runs a proof to its end. For each second, `step` gives the forward hop and what became of the load.
fn prove(step: impl Fn(u64) -> (Hop, BatchOutcome)) -> Report {
    let mut prover = Prover::new(GOAL);
    let mut tally = LoadTally::default();
    tally.packet_size = Some(1500);
    for second in 0..1000 {
        let (hop, batch) = step(second);
        if second > 0 {
            tally.add_batch(&batch);
            tally.answered += 1;
        }
        let is_hidden = hop.hidden;
        let mut report = Report::empty(([192, 0, 2, 1], 862).into(), Method::Probes);
        report.flows = 1;
        report.received = 5 * second;
        report.elapsed_s = Some(second as f64);
        report.paths.push(Path {
            forward: vec![hop],
            reverse: vec![Hop { utilisation: Some(1.0), ..port(0, 1e13) }],
            source_ports: vec![0],
            replies: 5 * second + 1,
            seen_s: [0.0, second as f64],
            clocks_differ: false,
            complete: PerDirection { forward: true, reverse: true },
            reverse_from: None,
            sending_port: None,
        });
        judge::find_faults(&mut report);
        report.paths[0].forward[0].hidden = is_hidden;
        judge::conclude(&mut report, BTreeSet::new());
        let now = Duration::from_secs(second);
        if prover.update(&mut report, std::slice::from_ref(&tally), now, None)
            != ProofOutcome::Running
        {
            return report;
        }
    }
    panic!("the proof has not ended");
}

/// The outcome, the seconds that it took, and the forward link's figures.
fn ending(report: &Report) -> (ProofOutcome, u64, LinkProof) {
    let link = **report.paths[0].forward[0].proof.as_ref().unwrap();
    (report.proof.as_ref().unwrap().outcome, report.elapsed_s.unwrap() as u64, link)
}

#[test]
fn bits_from_before_the_test_prove_nothing_and_a_short_window_takes_nothing_away() {
    for window_bits in [1e13, 1e7] {
        let report = prove(|_| (port(0, window_bits), batch(1e8, 0, 0, BITS)));
        let (outcome, seconds, link) = ending(&report);
        assert_eq!(
            (outcome, seconds, link.basis),
            (ProofOutcome::Proven, 30, ProofBasis::Counters)
        );
        assert_eq!(report.verdict, Verdict::Clean);
    }
}

#[test]
fn a_busy_link_is_proven_by_its_own_traffic_unless_that_is_under_a_tunnel() {
    let busy = |hidden| Hop { utilisation: Some(0.5), hidden, ..port(0, 1e13) };
    let (outcome, seconds, _) = ending(&prove(|_| (busy(false), batch(1e8, 0, 0, BITS))));
    assert_eq!((outcome, seconds), (ProofOutcome::Proven, 6));
    let (outcome, seconds, link) = ending(&prove(|_| (busy(true), batch(1e8, 0, 0, BITS))));
    assert_eq!((outcome, seconds, link.basis), (ProofOutcome::Proven, 30, ProofBasis::EndToEnd));
}

#[test]
fn a_link_with_few_errors_is_proven_named_or_too_close_by_its_rate() {
    for (every, expected) in
        [(50, ProofOutcome::Proven), (10, ProofOutcome::TooClose), (2, ProofOutcome::LinkNamed)]
    {
        let report = prove(|second| {
            let errors = second.div_ceil(every);
            let lost = u64::from(second % every == 1);
            (port(errors, (second.max(1) * BITS) as f64), batch(1e8, 0, lost, BITS))
        });
        let (outcome, _, link) = ending(&report);
        assert!(outcome == expected && link.errors > 0, "{every}: {outcome:?} {link:?}");
        assert_eq!(link.proven, expected == ProofOutcome::Proven);
        assert_eq!(report.proof.unwrap().load.lost_unexplained, 0);
    }
}

#[test]
fn loss_counts_against_the_proof_even_where_every_port_is_clean() {
    for hop in [port(0, 1e13), without_counters()] {
        // A machine that is always busy excuses nothing.
        let report = prove(|second| (hop.clone(), batch(1e8, 1 + second % 7, 2, BITS)));
        assert_eq!(ending(&report).0, ProofOutcome::UnexplainedLoss);
        assert_eq!(report.verdict, Verdict::Inconclusive);
    }
}

#[test]
fn loss_behind_a_queue_or_above_a_rate_is_left_out_with_its_bits() {
    for congested in [batch(1e8, 20, 500, BITS), batch(2e8, 0, 500, BITS)] {
        let report = prove(|second| {
            (without_counters(), if second % 2 == 0 { congested } else { batch(1e8, 0, 0, BITS) })
        });
        let (outcome, seconds, link) = ending(&report);
        assert_eq!((outcome, seconds, link.errors), (ProofOutcome::Proven, 59, 0));
        assert_eq!(report.proof.unwrap().load.lost_to_congestion, 29 * 500);
    }
}

#[test]
fn an_old_alarm_gets_its_chance_to_clear_and_stands_if_it_does_not() {
    for (clears_at, verdict) in [(40, Verdict::Clean), (100, Verdict::BadLink)] {
        let report = prove(|second| {
            let mut hop = Hop { anomalous: true, ..port(50, 1e9) };
            if second >= clears_at {
                hop.alarm_cleared = true;
                hop.latest_ber = port(0, 4e9).ber;
            }
            (hop, batch(1e8, 0, 0, BITS))
        });
        assert_eq!(report.verdict, verdict);
        assert_eq!(ending(&report).2.cleared_alarm, verdict == Verdict::Clean);
        let cell = crate::fields::proof_ber_cell(&report.paths[0].forward[0]).unwrap();
        assert_eq!(cell == "5.0e-8 earlier", verdict == Verdict::BadLink, "{cell}");
        let steps: Vec<_> = report.suspects.iter().flat_map(|one| &one.next_step_code).collect();
        assert!(steps.iter().all(|step| step.as_str() == "prove-to-clear"));
    }
}

#[test]
fn a_device_port_is_watched_from_the_start_so_its_first_errors_count() {
    let report = prove(|second| {
        let errors = 500 * second.min(3);
        let hop = Hop { source: HopSource::Snmp, anomalous: second > 0, ..port(errors, 1e8) };
        (if second == 0 { without_counters() } else { hop }, batch(1e8, 0, 0, BITS))
    });
    let (outcome, seconds, link) = ending(&report);
    assert_eq!((outcome, link.errors), (ProofOutcome::LinkNamed, 500 * seconds.min(3)));
}

#[test]
fn two_lost_packets_do_not_make_the_late_count_of_old_errors_new() {
    let report = prove(|second| {
        let mut hop = Hop { anomalous: true, ..port(if second == 0 { 150 } else { 182 }, 1e9) };
        if second >= 40 {
            hop.alarm_cleared = true;
            hop.latest_ber = port(0, 4e9).ber;
        }
        (hop, batch(1e8, 0, if second == 1 { 2 } else { 0 }, BITS))
    });
    let (outcome, _, link) = ending(&report);
    assert_eq!((outcome, link.errors), (ProofOutcome::Proven, 0));
}

//! What there is to say of links that are not blamed, and what would settle it.

use super::localise::{ERRORED_PROBES_NEEDED, errors, frame_loss, ways};
use crate::report::{Direction, Hop, HopSource, Loss, Path, Remark, RemarkKind, Residual};

/// A link that is this busy on average fills its queue in bursts.
const BUSY: f64 = 0.8;
/// Fewer lost probes than this are no pattern.
pub(crate) const LOSSES_NEEDED: u64 = 2;
/// With this many expected events, too few for a verdict come in under 5 % of the tests.
const EXPECTED_EVENTS: u64 = 5;

/// A remark without its place, but for the first of its hops.
type Finding = (usize, RemarkKind, String, String);

/// `residual` is known only to a sender.
pub(crate) fn remarks(paths: &[Path], residual: Option<&Residual>) -> Vec<Remark> {
    let mut remarks: Vec<Remark> = Vec::new();
    for (path, direction, hops) in ways(paths) {
        for hop in hops {
            let is_shielded = hop.hop == hops.len()
                && residual.is_some_and(|residual| residual.of(direction).ber.is_none());
            let findings = [
                loss(hops, hop, is_shielded),
                few_errors(hop),
                residual.and_then(|residual| few_replies(hop, direction, residual)),
                not_measured(hop),
            ];
            for (first_hop, kind, reason, next_step) in findings.into_iter().flatten() {
                let is_same_gap = |last: &&mut Remark| {
                    kind == RemarkKind::NotMeasured
                        && (last.path, last.direction, last.hop + 1, &last.reason)
                            == (path, direction, hop.hop, &reason)
                };
                match remarks.iter_mut().rev().find(is_same_gap) {
                    Some(last) => last.hop = hop.hop,
                    None => remarks.push(Remark {
                        path,
                        direction,
                        first_hop,
                        hop: hop.hop,
                        kind,
                        reason,
                        next_step,
                    }),
                }
            }
        }
    }
    remarks
}

/// Loss into `hop` that no fault among its `hops` explains. `is_shielded` says that its kernel drops
/// what was damaged behind a CRC.
fn loss(hops: &[Hop], hop: &Hop, is_shielded: bool) -> Option<Finding> {
    let (first_hop, Loss { sent, lost }) = hop
        .loss
        .map(|loss| (hop.hop, loss))
        .or(hop.span_loss.map(|span| (span.first_hop, span.loss)))?;
    let span = &hops[first_hop - 1..hop.hop];
    let expected: f64 =
        span.iter().filter_map(errors).map(|ber| frame_loss(ber.value) * sent as f64).sum();
    // Damage behind the CRC also hits headers, and such a probe can get lost anywhere further on.
    let is_corrupted = hops.iter().any(|other| {
        other
            .padding
            .is_some_and(|padding| padding.errored_packets > 0 && padding.first_hop <= hop.hop)
    });
    if lost < LOSSES_NEEDED
        || (lost as f64) < 2.0 * expected + 3.0 * expected.sqrt()
        || is_corrupted
        || span.iter().any(|hop| hop.anomalous)
    {
        return None;
    }
    let (count, load) = (
        format!("{lost} of {sent} probes were lost"),
        span.iter().filter_map(|hop| hop.peak_utilisation).fold(0.0, f64::max),
    );
    let (kind, reason, next_step) = if !span.iter().all(Hop::is_measured) {
        let next_step = "Measure every link of the span, to tell bit errors from congestion.";
        (RemarkKind::Loss, format!("{count} where not every link is measured"), next_step)
    } else if load >= BUSY {
        let reason =
            format!("{count} at a load of {:.0}%, with no errors to explain it", 100.0 * load);
        (
            RemarkKind::Congestion,
            reason,
            "Move traffic off the link, or add capacity; its optics are not at fault.",
        )
    } else if is_shielded {
        let next_step = "A probe that any earlier hop damaged behind a valid CRC is dropped here, for its UDP checksum. Trace without one, to a bertrace reflector.";
        (RemarkKind::Loss, format!("{count} at the far end"), next_step)
    } else {
        let next_step =
            "Look for a policer, or for bursts that fill the sending end's queue (tc -s qdisc).";
        (RemarkKind::Loss, format!("{count}, with neither errors nor high load"), next_step)
    };
    Some((first_hop, kind, reason, next_step.into()))
}

fn few_errors(hop: &Hop) -> Option<Finding> {
    let ber = errors(hop).filter(|_| !hop.anomalous && hop.alarms == 0)?;
    let bits = (2 * EXPECTED_EVENTS) as f64 / ber.value;
    let next_step = format!(
        "If that is above the node's threshold, about {bits:.0e} bits on the link will show it: {} at 1 Gb/s.",
        time(bits / 1e9)
    );
    Some((hop.hop, RemarkKind::FewErrors, format!("BER {ber}, but no alarm"), next_step))
}

fn time(seconds: f64) -> String {
    match seconds {
        ..1.0 => "under a second".into(),
        ..120.0 => format!("{seconds:.0} s"),
        ..7200.0 => format!("{:.0} min", seconds / 60.0),
        _ => format!("{:.0} h", seconds / 3600.0),
    }
}

fn few_replies(hop: &Hop, direction: Direction, residual: &Residual) -> Option<Finding> {
    let advice = |events: u64, probes: u64| {
        format!("Trace again with -c {}.", (EXPECTED_EVENTS * probes / events).max(2 * probes))
    };
    if hop.alarms > 0 && !hop.anomalous {
        let reason =
            format!("{} of {} replies showed an alarm, but not in a row", hop.alarms, hop.replies);
        return Some((hop.hop, RemarkKind::FewReplies, reason, advice(hop.alarms, hop.replies)));
    }
    let padding = hop.padding.filter(|padding| {
        (1..ERRORED_PROBES_NEEDED).contains(&padding.errored_packets)
            && !residual.is_tolerated(direction)
    })?;
    let reason = format!(
        "the padding of {} of {} probes gained wrong bits",
        padding.errored_packets, padding.packets
    );
    Some((
        padding.first_hop,
        RemarkKind::FewReplies,
        reason,
        advice(padding.errored_packets, padding.packets),
    ))
}

fn not_measured(hop: &Hop) -> Option<Finding> {
    let (reason, next_step) = match hop.source {
        _ if hop.is_measured() => return None,
        HopSource::None => (
            "the receiving node wrote nothing",
            "It needs `bertrace transit`, acting on that interface, or at the far end `bertrace reflect`.",
        ),
        HopSource::NoRoom => (
            "the probes were too small to hold an entry for it",
            "Leave out -s, or raise it. With a key, trace at most 20 hops at a time.",
        ),
        HopSource::NotAsked => (
            "the probes carried neither the Interface Errors TLV nor an IOAM trace",
            "Leave out --twamp-light and --hbh-tlvs. With a key, trace over IPv6, with CAP_NET_RAW.",
        ),
        HopSource::NotExported => (
            "no record came from the receiving node",
            "It needs --export: on `bertrace transit`, or at the ends on `bertrace reflect` and `bertrace trace`.",
        ),
        HopSource::Damaged => (
            "no reply brought its reading intact",
            "Mend the hop that corrupts, or trace with --no-residual and more probes.",
        ),
        HopSource::Ioam => (
            "the receiving node wrote an IOAM entry without a BER, as the kernel's own IOAM does",
            "It needs `bertrace transit`; if it has that, `bertrace counters` there says why.",
        ),
        _ => (
            "the receiving node has no reading",
            "`bertrace counters` there says why. A reading needs three polls, 3 s by default, and frames on the link.",
        ),
    };
    Some((hop.hop, RemarkKind::NotMeasured, reason.into(), next_step.into()))
}

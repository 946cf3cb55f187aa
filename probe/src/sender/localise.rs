//! From the evidence to the links to blame, and the verdict.

use crate::report::{BerKind, Cause, Direction, Hop, Path, Residual, Suspect, Verdict};

/// A hop is blamed once this many replies say so, because a single probe can be damaged.
pub(super) const ALARMS_NEEDED: u64 = 2;

/// The links whose receiving node has raised its alarm, and the spans in which padding gains wrong
/// bits. Nothing else makes a suspect.
pub(super) fn suspects(paths: &[Path], residual: &Residual) -> Vec<Suspect> {
    let mut suspects = Vec::new();
    for (index, path) in paths.iter().enumerate() {
        for direction in Direction::BOTH {
            for hop in path.hops(direction) {
                let suspect = |first_hop, cause, reason| Suspect {
                    path: index,
                    direction,
                    hop: hop.hop,
                    first_hop,
                    cause,
                    reason,
                };
                suspects.extend(
                    hop.anomalous.then(|| suspect(hop.hop, Cause::LinkErrors, reason(hop))),
                );
                let padding = hop.padding.filter(|padding| {
                    padding.errored_packets >= ALARMS_NEEDED && !residual.is_tolerated(direction)
                });
                suspects.extend(padding.map(|padding| {
                    let reason = format!(
                        "{} wrong bits appeared behind a valid CRC, in the padding of {} of {} probes",
                        padding.bit_errors, padding.errored_packets, padding.packets
                    );
                    suspect(padding.first_hop, Cause::SilentCorruption, reason)
                }));
            }
        }
    }
    suspects
}

fn reason(hop: &Hop) -> String {
    let delivered = hop.ber.filter(|ber| !ber.bound).map(|ber| match ber.kind {
        BerKind::PostFec => format!("BER {ber} from blocks that FEC could not correct"),
        _ => format!("BER {ber} from CRC errors"),
    });
    match (delivered, hop.pre_fec_ber.filter(|ber| !ber.bound)) {
        (Some(delivered), Some(raw)) => format!("{delivered}, and {raw} before FEC"),
        (Some(delivered), None) => delivered,
        (None, Some(raw)) => format!("BER {raw} before FEC, which still corrects it"),
        (None, None) => "its alarm is still raised by earlier errors".into(),
    }
}

/// `in_doubt` says that an alarm or damage was seen, but too seldom to make a suspect.
pub(super) fn verdict(
    paths: &[Path],
    suspects: &[Suspect],
    has_replies: bool,
    in_doubt: bool,
) -> Verdict {
    let mut hops = paths.iter().flat_map(|path| path.forward.iter().chain(&path.reverse));
    if paths.is_empty() {
        if has_replies { Verdict::Inconclusive } else { Verdict::Unreachable }
    } else if !suspects.is_empty() {
        Verdict::BadLink
    } else if !in_doubt && hops.all(Hop::is_measured) {
        Verdict::Clean
    } else {
        Verdict::Inconclusive
    }
}

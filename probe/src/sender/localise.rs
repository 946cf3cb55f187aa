//! From the evidence to the links to blame, and the verdict.

use crate::report::{BerKind, Direction, Hop, Path, Suspect, Verdict};

/// A hop is anomalous once this many replies say so, because a single probe can be damaged.
pub(super) const ALARMS_NEEDED: u64 = 2;

/// The links whose receiving node has raised its alarm. Nothing else makes a suspect.
pub(super) fn suspects(paths: &[Path]) -> Vec<Suspect> {
    let mut suspects = Vec::new();
    for (index, path) in paths.iter().enumerate() {
        for direction in Direction::BOTH {
            let bad = path.hops(direction).iter().filter(|hop| hop.anomalous);
            suspects.extend(bad.map(|hop| Suspect {
                path: index,
                direction,
                hop: hop.hop,
                reason: reason(hop),
            }));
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

/// `in_doubt` says that some hop reported an alarm too seldom to be a suspect.
pub(super) fn verdict(paths: &[Path], suspects: &[Suspect], in_doubt: bool) -> Verdict {
    let mut hops = paths.iter().flat_map(|path| path.forward.iter().chain(&path.reverse));
    if paths.is_empty() {
        Verdict::Unreachable
    } else if !suspects.is_empty() {
        Verdict::BadLink
    } else if !in_doubt && hops.all(Hop::is_measured) {
        Verdict::Clean
    } else {
        Verdict::Inconclusive
    }
}

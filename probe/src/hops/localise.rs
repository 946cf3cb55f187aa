//! From the paths to the links to blame.

use crate::report::{
    Ber, BerKind, Cause, Direction, Hop, HopSource, PaddingErrors, Path, Residual, Suspect,
};

/// Padding is believed to gain wrong bits at a hop once this many probes say so.
pub(crate) const ERRORED_PROBES_NEEDED: u64 = 2;
/// The bits of an Ethernet frame that holds 1500 octets.
const FRAME_BITS: f64 = 8.0 * 1518.0;
/// Two BERs are the same rate if neither is more than this many times the other.
const SAME_RATE: f64 = 2.0;

/// Each direction of each path, with the path's index.
pub(crate) fn ways(paths: &[Path]) -> impl Iterator<Item = (usize, Direction, &[Hop])> {
    paths.iter().enumerate().flat_map(|(index, path)| {
        Direction::BOTH.map(|direction| (index, direction, path.hops(direction)))
    })
}

/// The share of full frames that a BER hits.
pub(crate) fn frame_loss(ber: f64) -> f64 {
    -(FRAME_BITS * (-ber).ln_1p()).exp_m1()
}

/// A hop's delivered BER, if errors were seen.
pub(crate) fn errors(hop: &Hop) -> Option<Ber> {
    hop.ber.filter(|ber| !ber.bound)
}

/// The links whose receiving node has raised its alarm, and the spans in which padding gains wrong
/// bits. Nothing else makes a suspect.
pub(crate) fn suspects(paths: &[Path], residual: &Residual) -> Vec<Suspect> {
    let mut suspects = Vec::new();
    for (path, direction, hops) in ways(paths) {
        for hop in hops {
            suspects.extend(hop.anomalous.then(|| link_errors(path, direction, &hops[..hop.hop])));
            let padding = hop.padding.filter(|padding| {
                padding.errored_packets >= ERRORED_PROBES_NEEDED
                    && !residual.is_tolerated(direction)
            });
            suspects.extend(
                padding.map(|padding| silent_corruption(path, direction, hop.hop, padding)),
            );
        }
    }
    suspects
}

/// The suspect for the last of `hops`.
fn link_errors(path: usize, direction: Direction, hops: &[Hop]) -> Suspect {
    let hop = &hops[hops.len() - 1];
    let passed_on_from = first_with_same_errors(hops);
    let next_step = match (passed_on_from, errors(hop), hop.pre_fec_ber.filter(|ber| !ber.bound)) {
        (Some(first), ..) => format!("Mend hop {first} first, and trace again."),
        (None, Some(_), _) => "Check the receive power at the receiving end (ethtool -m), and clean the connectors. If that does not help, replace the sending end's optic, the fibre or cable, and the receiving end's optic, in turn.".into(),
        (None, None, Some(_)) => "There is time to plan: check the receive power at the receiving end (ethtool -m), and clean the connectors before FEC runs out.".into(),
        (None, None, None) => "Trace again in a few minutes; `bertrace counters` at the receiving end shows whether the errors go on.".into(),
    };
    Suspect {
        path,
        direction,
        hop: hop.hop,
        first_hop: hop.hop,
        cause: Cause::LinkErrors,
        reason: reason(hop),
        frame_loss: errors(hop).map(|ber| frame_loss(ber.value)),
        passed_on_from,
        or_beyond: false,
        next_step,
    }
}

/// A cut-through switch forwards a frame before it sees the bad CRC, so every later link up to the
/// first store-and-forward node counts that frame too. This gives the start of such a run of bad
/// links, if the last of `hops` has CRC errors and is not the start itself.
fn first_with_same_errors(hops: &[Hop]) -> Option<usize> {
    let (own, earlier) = hops.split_last()?;
    let rate = errors(own).filter(|ber| ber.kind == BerKind::Crc)?.value;
    let is_alike = |hop: &&Hop| {
        hop.anomalous
            && errors(hop)
                .is_some_and(|ber| (1.0 / SAME_RATE..=SAME_RATE).contains(&(ber.value / rate)))
    };
    earlier
        .iter()
        .rev()
        .filter(|hop| hop.is_measured())
        .take_while(is_alike)
        .last()
        .map(|hop| hop.hop)
}

fn reason(hop: &Hop) -> String {
    let delivered = errors(hop).map(|ber| match ber.kind {
        BerKind::PostFec => format!("BER {ber} from blocks that FEC could not correct"),
        _ if hop.source == HopSource::Ioam => format!("BER {ber} in the IOAM trace"),
        _ => format!("BER {ber} from CRC errors"),
    });
    match (delivered, hop.pre_fec_ber.filter(|ber| !ber.bound)) {
        (Some(delivered), Some(raw)) => format!("{delivered}, and {raw} before FEC"),
        (Some(delivered), None) => delivered,
        (None, Some(raw)) => format!("BER {raw} before FEC, which still corrects it"),
        (None, None) if hop.is_measured() => "its alarm is still raised by earlier errors".into(),
        (None, None) => "its alarm is raised".into(),
    }
}

fn silent_corruption(
    path: usize,
    direction: Direction,
    hop: usize,
    padding: PaddingErrors,
) -> Suspect {
    let PaddingErrors { first_hop, packets, errored_packets, bits, bit_errors } = padding;
    let narrow = if first_hop < hop {
        " To narrow it down, run `bertrace transit` on the routers inside the span, and trace without a key."
    } else {
        ""
    };
    Suspect {
        path,
        direction,
        hop,
        first_hop,
        cause: Cause::SilentCorruption,
        reason: format!(
            "{bit_errors} wrong bits appeared behind a valid CRC, in the padding of {errored_packets} of {packets} probes"
        ),
        frame_loss: Some(frame_loss(bit_errors as f64 / bits as f64)),
        passed_on_from: None,
        or_beyond: false,
        next_step: format!(
            "Move traffic off it. The fault is in a device, not in a fibre: test the line cards and memory at both ends, and any switch or transponder between them.{narrow}"
        ),
    }
}

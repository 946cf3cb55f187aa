//! A link's figures as the cells of a table show them.

use crate::report::{Caveat, Duplex, Hop, HopSource, LinkProof};
use crate::sentences::{percent, speed};

/// A link's delivered BER as a table shows it, with its caveat.
pub fn ber_cell(hop: &Hop) -> String {
    // A bound would seem to hold for all the links under the tunnel.
    if hop.hidden && hop.errors().is_none() && hop.source != HopSource::NotReached {
        return "hidden hops".into();
    }
    let Some(ber) = hop.ber else {
        return if hop.source == HopSource::NotReached { "not reached" } else { "not measured" }
            .into();
    };
    match hop.caveat {
        // An IOAM trace has no room for what else can raise an alarm.
        _ if hop.is_unbounded() && hop.anomalous => "alarm".into(),
        _ if hop.is_unbounded() => "no errors".into(),
        _ if ber.bound => ber.to_string(),
        Some(Caveat::AtLeast | Caveat::UnknownDriver) => format!(">= {ber}"),
        Some(Caveat::AtMost) => format!("<= {ber}"),
        Some(Caveat::PassedOn) => format!("{ber} upstream?"),
        None => ber.to_string(),
    }
}

/// The share of 1500-byte packets that a link's errors are expected to cost, if it has had any.
pub fn expected_frame_loss(hop: &Hop) -> Option<f64> {
    hop.errors().map(|ber| crate::report::frame_loss(ber.value))
}

/// A link's BER as the table of a proof shows it: its bound, or the port's own rate if that is too high.
pub fn proof_ber_cell(hop: &Hop) -> Option<String> {
    let proof = proof(hop)?;
    if hop.errors().is_some() && !proof.proven && (hop.anomalous || proof.errors > 0) {
        let is_old = proof.errors == 0 && proof.bits > 0;
        return Some(ber_cell(hop) + if is_old { " earlier" } else { "" });
    }
    Some(format!("< {:.1e}", proof.bound?))
}

/// This is rounded down, so that it never claims too much.
pub(super) fn confidence_cell(hop: &Hop) -> Option<String> {
    let tenths =
        (1000.0 * proof(hop).filter(|proof| proof.bits > 0)?.confidence).floor().min(999.0);
    Some(format!("{:.1}%", tenths / 10.0))
}

pub(super) fn proof(hop: &Hop) -> Option<&LinkProof> {
    hop.proof.as_deref()
}

/// The receiving port's speed, and whatever is wrong with its link.
pub(super) fn port_cell(hop: &Hop) -> Option<String> {
    let port = hop.ingress_port.as_ref()?;
    let is_flapping = port.alarms.is_some_and(|alarms| alarms.flapping);
    let mut words = Vec::from_iter(port.speed_mbps.map(speed));
    for (applies, word) in [
        (port.carrier == Some(false), "down"),
        (port.duplex == Some(Duplex::Half), "half"),
        (port.earlier_speed_mbps.is_some(), "fell"),
        (is_flapping, "flaps"),
        (!is_flapping && port.recent_carrier_losses.is_some_and(|losses| losses > 0), "bounced"),
        (port.stale, "stale"),
    ] {
        if applies {
            words.push(word.into());
        }
    }
    (!words.is_empty()).then(|| words.join(" "))
}

/// The share of probes that the receiving node dropped. Most tables need no such column.
pub(super) fn node_loss_cell(hop: &Hop) -> Option<String> {
    hop.node_loss.map(|loss| percent(loss.lost as f64 / loss.sent as f64))
}

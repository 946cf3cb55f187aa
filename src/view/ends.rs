//! What a trace learned from end to end, as sentences.

use bertrace_probe::Report;
use bertrace_probe::report::{
    BitErrors, Both, ClassOfService, Clock, Direction, Location, Peer, Refusal, Split,
};

pub fn sentences(report: &Report) -> Vec<String> {
    let residual = Direction::BOTH.map(|direction| report.residual.of(direction));
    let padding =
        residual.iter().any(|figures| figures.ber.is_some() || figures.bit_errors > 0).then(|| {
            format!(
                "Padding: forward {}; reverse {}.",
                bit_errors(residual[0]),
                bit_errors(residual[1])
            )
        });
    let tolerated =
        Direction::BOTH.into_iter().filter(|&direction| report.residual.is_tolerated(direction));
    let tolerated = tolerated
        .map(|direction| format!("The {direction} padding's errors stayed within the thresholds."));
    let splits =
        [("Damaged outside the padding", Some(report.damaged)), ("No usable reply", report.lost)];
    let splits = splits
        .into_iter()
        .filter_map(|(title, split)| split.and_then(|split| by_direction(title, split)));
    padding
        .into_iter()
        .chain(tolerated)
        .chain(splits)
        .chain(peer(&report.reflector).into_iter().flatten())
        .collect()
}

fn bit_errors(figures: &BitErrors) -> String {
    let BitErrors { bits, bit_errors, errored_packets, packets, .. } = figures;
    match figures.ber {
        None if *bit_errors > 0 => format!("{bit_errors} wrong bits got past the UDP checksum"),
        None => "not measured".into(),
        Some(_) if *bit_errors == 0 => format!("0 of {bits} bits wrong"),
        Some(ber) => {
            let burst = figures
                .max_burst
                .map_or_else(String::new, |burst| format!(", longest burst {burst}"));
            format!(
                "{bit_errors} of {bits} bits wrong (BER {ber:.1e}, in {errored_packets} of {packets} probes{burst})"
            )
        }
    }
}

fn by_direction(title: &str, split: Split) -> Option<String> {
    let parts = [
        (split.forward, "on the way out"),
        (split.reverse, "on the way back"),
        (split.undetermined, "either way"),
    ];
    let parts: Vec<_> = parts
        .iter()
        .filter(|(count, _)| *count > 0)
        .map(|(count, place)| format!("{count} {place}"))
        .collect();
    (!parts.is_empty()).then(|| format!("{title}: {}.", parts.join(", ")))
}

fn peer(peer: &Peer) -> Vec<Option<String>> {
    let refusal = |(name, why): (&String, &Refusal)| {
        let verb = match why {
            Refusal::Unrecognised => "does not support",
            Refusal::Malformed => "found a fault in",
            _ => "would not or could not answer",
        };
        Some(format!("The reflector {verb} the {name} TLV."))
    };
    let told = [
        peer.member.map(|ids| {
            format!(
                "Member link: ID {} here, ID {} at the reflector.",
                ids.sender_id, ids.reflector_id
            )
        }),
        peer.location.as_ref().map(location),
        peer.clock.as_ref().and_then(clock),
        peer.class_of_service.as_ref().map(class_of_service),
        peer.direct_measurement.map(|Both { forward, reverse }| {
            format!(
                "By the reflector's counts, {} of {} probes and {} of {} replies were lost.",
                forward.lost, forward.sent, reverse.lost, reverse.sent
            )
        }),
        peer.follow_up_ms.map(|lag| {
            format!(
                "Replies left {:.3} ms after their timestamp, at worst {:.3} ms.",
                lag.mean, lag.max
            )
        }),
        peer.access_report.map(|access| {
            let outcome = if access.acknowledged { "acknowledged" } else { "not acknowledged" };
            format!("Access Report: {outcome}; times sent: {}.", access.sent)
        }),
        peer.ip_header.as_ref().map(|header| {
            let words: Vec<_> = header.as_bytes().chunks(8).map(String::from_utf8_lossy).collect();
            format!("IP header at the reflector: {}", words.join(" "))
        }),
    ];
    told.into_iter().chain(peer.refused.iter().map(refusal)).collect()
}

fn location(location: &Location) -> String {
    let end = |address: Option<_>, port: Option<u16>| {
        let address = address.map_or_else(
            || "an undisclosed address".into(),
            |address: std::net::IpAddr| address.to_string(),
        );
        address + &port.map_or_else(String::new, |port| format!(" port {port}"))
    };
    format!(
        "Probes arrive from {} to {}{}{}.",
        end(location.source, location.source_port),
        end(location.destination, location.destination_port),
        location.source_mac.as_ref().map_or_else(String::new, |mac| format!(", by way of {mac}")),
        location.nat.map_or("", |nat| if nat {
            ": there is a NAT on the path"
        } else {
            ": no NAT"
        })
    )
}

fn clock(clock: &Clock) -> Option<String> {
    Some(format!(
        "Reflector's clock: source {}, {}synchronised, error up to {:.3} ms, {} timestamps in the {} format.",
        clock.source.as_ref()?,
        if clock.synchronised { "" } else { "not " },
        clock.error_ms.max(0.001),
        clock.method.as_ref()?,
        clock.format.to_uppercase()
    ))
}

fn class_of_service(class: &ClassOfService) -> String {
    let way = |sent: u8, received: u8| {
        if sent == received {
            format!("{sent} kept")
        } else {
            format!("{sent} remarked to {received}")
        }
    };
    format!(
        "DSCP: forward {}; reverse {}{}.",
        way(class.sent.forward, class.received.forward),
        way(class.sent.reverse, class.received.reverse),
        if class.refused { " (the reflector refused the one asked for)" } else { "" }
    )
}

//! A STAMP packet and its TLVs.

use std::time::Duration;

use bertrace_wire::check::Check;
use bertrace_wire::lists::{Identity, List};
use bertrace_wire::stamp::{self, Mode, Origin, Reply, Request};
use bertrace_wire::tlv::{self, Tlv, flag};
use bertrace_wire::values::{
    AccessReport, ClassOfService, DirectMeasurement, FollowUp, Location, MicroSession,
    TimestampInformation,
};
use bertrace_wire::{CodePoints, ErrorEstimate, ErrorsWord, Timestamp, padding};
use serde_json::{Value, json};

use super::options;
use super::values::{self, date, fault, joined, ntp};

/// Only an authenticated packet has zeros where the other kind has its timestamp.
pub fn mode(payload: &[u8]) -> Mode {
    if payload.len() >= Mode::Authenticated.base_len() && payload[4..16] == [0; 12] {
        Mode::Authenticated
    } else {
        Mode::Unauthenticated
    }
}

/// A PTP time is shown as it stands, in TAI.
fn time(time: Timestamp, estimate: ErrorEstimate) -> Value {
    if estimate.is_ptp() {
        json!(date(Duration::new(time.0 >> 32, time.0 as u32)))
    } else {
        ntp(time)
    }
}

fn origin(Origin { sequence, sent, estimate }: Origin) -> Value {
    let format = if estimate.is_ptp() { "ptp" } else { "ntp" };
    json!({"sequence": sequence, "sent": time(sent, estimate), "format": format, "synchronised": estimate.is_synchronised(), "error_s": estimate.seconds()})
}

pub fn packet(payload: &[u8], is_reply: bool, types: &CodePoints) -> Value {
    let (mode, extended) = (mode(payload), stamp::extended(&payload[..payload.len().min(44)]));
    let shortest = if is_reply { stamp::MIN_TWAMP_REPLY_LEN } else { stamp::MIN_TWAMP_REQUEST_LEN };
    let base =
        if (shortest..mode.base_len()).contains(&payload.len()) { &extended } else { payload };
    let fields = if is_reply {
        Reply::parse(base, mode).map(|reply| {
            let sender = joined(origin(reply.sender), json!({"ttl": reply.sender_ttl}));
            json!({"ssid": reply.ssid, "reflector": joined(origin(reply.origin), json!({"received": time(reply.received, reply.origin.estimate)})), "sender": sender})
        })
    } else {
        Request::parse(base, mode)
            .map(|request| json!({"ssid": request.ssid, "sender": origin(request.origin)}))
    };
    let hmac = payload.get(96..112).filter(|_| mode == Mode::Authenticated).map(hex::encode);
    let mut fields = joined(
        json!({"kind": if is_reply { "reply" } else { "request" }, "hmac": hmac}),
        fields.unwrap_or_else(fault),
    );
    let mut tlvs = Vec::new();
    for found in tlv::iter(payload, mode.base_len()) {
        // Zeros behind the last TLV are padding.
        if found.as_ref().is_ok_and(|found| found.kind == tlv::RESERVED) {
            break;
        }
        tlvs.push(found.map_or_else(fault, |found| one_tlv(payload, &found, types)));
    }
    fields["tlvs"] = json!(tlvs);
    fields
}

fn one_tlv(payload: &[u8], tlv: &Tlv, types: &CodePoints) -> Value {
    let value = &payload[tlv.value.clone()];
    let (name, fields) = standard(tlv.kind, value)
        .or_else(|| residual(payload, tlv, types))
        .or_else(|| hop_data(tlv.kind, value, types))
        .unwrap_or(("other", None));
    let flags = [
        (flag::UNRECOGNISED, 'U'),
        (flag::MALFORMED, 'M'),
        (flag::INTEGRITY, 'I'),
        (flag::NOT_MET, 'C'),
    ];
    let flags: String = flags
        .into_iter()
        .filter(|(flag, _)| tlv.flags & flag != 0)
        .map(|(_, letter)| letter)
        .collect();
    joined(
        json!({"tlv": name, "type": tlv.kind, "flags": flags, "length": value.len()}),
        fields.unwrap_or_else(|| json!({"value": hex::encode(value)})),
    )
}

/// A TLV's name, and its fields if it has the right form.
type Named = Option<(&'static str, Option<Value>)>;

fn standard(kind: u8, value: &[u8]) -> Named {
    Some(match kind {
        tlv::LOCATION => ("location", Location::parse(value).map(|Location { ports, addresses, source_mac }| {
            json!({"source": addresses[0], "source_port": ports[0], "destination": addresses[1], "destination_port": ports[1], "source_mac": source_mac.map(hex::encode)})
        })),
        tlv::TIMESTAMP_INFORMATION => ("timestamp-information", TimestampInformation::parse(value).map(|TimestampInformation { source, method }| {
            json!({"source_in": source[0], "method_in": method[0], "source_out": source[1], "method_out": method[1]})
        })),
        tlv::CLASS_OF_SERVICE => ("class-of-service", ClassOfService::parse(value).map(|class| {
            json!({"wanted_dscp": class.wanted_dscp, "received_dscp": class.received_class >> 2, "received_ecn": class.received_class & 3, "refused": class.refused})
        })),
        tlv::DIRECT_MEASUREMENT => ("direct-measurement", DirectMeasurement::parse(value).map(|counts| json!({"sent": counts.sent, "received": counts.received, "reflected": counts.reflected}))),
        tlv::ACCESS_REPORT => ("access-report", AccessReport::parse(value).map(|report| json!({"id": report.id, "code": report.code}))),
        tlv::FOLLOW_UP => ("follow-up", FollowUp::parse(value).map(|last| json!({"sequence": last.sequence, "left": ntp(last.left), "method": last.method}))),
        tlv::HMAC => ("hmac", None),
        tlv::MICRO_SESSION => ("micro-session", MicroSession::parse(value).map(|ids| json!({"sender_id": ids.sender, "reflector_id": ids.reflector}))),
        _ => return None,
    })
}

fn word(value: &[u8], at: usize) -> Option<u32> {
    Some(u32::from_be_bytes(*value.get(at..)?.first_chunk()?))
}

fn residual(payload: &[u8], tlv: &Tlv, types: &CodePoints) -> Named {
    let (value, mode) = (&payload[tlv.value.clone()], mode(payload));
    let count = |name: &str| {
        word(value, 0)
            .filter(|_| value.len() == padding::COUNT_LEN)
            .map(|count| json!({name: count}))
    };
    Some(match tlv.kind {
        tlv::EXTRA_PADDING => {
            let first = |kind| tlv::iter(payload, mode.base_len()).flatten().find(|tlv| tlv.kind == kind);
            let default = first(types.ber_count).map(|_| &padding::DEFAULT_PATTERN[..]);
            let pattern = first(types.ber_pattern).map(|tlv| &payload[tlv.value]).or(default).filter(|pattern| !pattern.is_empty());
            ("extra-padding", Some(json!({"wrong_bits": pattern.map(|pattern| padding::compare(value, pattern).bits)})))
        }
        kind if kind == types.ber_pattern => ("ber-pattern", None),
        kind if kind == types.ber_count => ("ber-count", count("bit_errors")),
        kind if kind == types.ber_burst => ("ber-burst", count("max_burst")),
        kind if kind == types.ber_combined => ("ber-combined", word(value, 4).map(|burst| json!({"bit_errors": word(value, 0), "max_burst": burst, "sub_tlvs": hex::encode(&value[8..])}))),
        kind if kind == types.check => ("payload-check", Check::find(payload, mode, kind).map(|check| json!({"holds": check.holds(payload)}))),
        _ => return None,
    })
}

fn hop_data(kind: u8, value: &[u8], types: &CodePoints) -> Named {
    if kind == types.fixed_header {
        return Some(("reflected-fixed-header", None));
    } else if kind == types.reflected_header {
        // A request has zeros here, and some reflectors return the first octets so.
        let header =
            bertrace_wire::options::header(value).ok().filter(|header| options::has_any(header));
        let is_empty = value.iter().all(|&octet| octet == 0);
        return Some((
            "reflected-header",
            header
                .map(|header| json!({"hop_by_hop": options::header(header, types)}))
                .or(is_empty.then(|| json!({}))),
        ));
    }
    let list = types.list_of(kind)?;
    let entry = |(hop, entry): (usize, &[u8])| {
        let [first, second] = [0, 8].map(|at| {
            entry
                .get(at..)
                .and_then(<[u8]>::first_chunk)
                .map_or(0, |half| u64::from_be_bytes(*half))
        });
        let fields = match list {
            List::Delay => {
                json!({"arrived": ntp(Timestamp(first)), "left": ntp(Timestamp(second))})
            }
            List::Loss => {
                json!({"received": first, "sent_on": Some(second).filter(|&count| count > 0)})
            }
            List::Bandwidth => values::utilisation([(first >> 32) as u32, first as u32]),
            List::Errors => values::errors(ErrorsWord::decode(word(entry, 0)?)?),
            _ => values::identity(Identity::decode(first)?),
        };
        Some(joined(json!({"hop": hop}), fields))
    };
    let written = (1..)
        .zip(value.rchunks_exact(list.entry_len()))
        .filter(|(_, entry)| entry.iter().any(|&octet| octet != 0));
    let fields = list.check_len(value.len()).ok().map(|()| json!({"room": value.len() / list.entry_len(), "entries": written.filter_map(entry).collect::<Vec<_>>()}));
    Some((
        ["hbh-delay", "hbh-loss", "hbh-bandwidth", "hbh-errors", "hbh-identity"][list as usize],
        fields,
    ))
}

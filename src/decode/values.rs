//! Values that several formats have.

use std::time::{Duration, SystemTime};

use bertrace_wire::lists::{Identity, UNKNOWN_UTILISATION};
use bertrace_wire::{BerKind, Error, ErrorsValue, ErrorsWord, Timestamp};
use serde_json::{Value, json};

/// The last second of the year 9999.
const LATEST: Duration = Duration::from_secs(253_402_300_799);

pub fn date(since_1970: Duration) -> Option<String> {
    (since_1970 < LATEST)
        .then(|| humantime::format_rfc3339_nanos(SystemTime::UNIX_EPOCH + since_1970).to_string())
}

/// An NTP timestamp as a date from 1970 to 2106; `null` if it is zero.
pub fn ntp(time: Timestamp) -> Value {
    let ticks = time.0.wrapping_sub(Timestamp::from_unix_nanos(0).0);
    let nanos = ((ticks & 0xFFFF_FFFF) * 1_000_000_000 + (1 << 31)) >> 32;
    json!(date(Duration::new(ticks >> 32, nanos as u32)).filter(|_| time.0 != 0))
}

pub fn fault(error: Error) -> Value {
    json!({"error": error.to_string()})
}

pub fn errors(word: ErrorsWord) -> Value {
    let mut fields = match word.value {
        ErrorsValue::Ber { kind, rate, bound } => {
            let kind = match kind {
                BerKind::Crc => "crc",
                BerKind::PostFec => "post-fec",
                BerKind::PreFec => "pre-fec",
            };
            json!({"kind": kind, "ber": rate, "bound": bound})
        }
        ErrorsValue::CrcDrops(drops) => json!({"kind": "crc-drops", "count": drops}),
        ErrorsValue::PaddingErrors(bits) => json!({"kind": "padding-errors", "count": bits}),
        _ => json!({"kind": "no-reading"}),
    };
    fields["anomalous"] = json!(word.anomalous);
    fields
}

pub fn identity(identity: Identity) -> Value {
    json!({"node_id": identity.node_id, "ingress_id": identity.ingress_id, "egress_id": identity.egress_id})
}

pub fn utilisation(ppm: [u32; 2]) -> Value {
    let [ingress, egress] = ppm.map(|ppm| (ppm != UNKNOWN_UTILISATION).then_some(ppm));
    json!({"ingress_ppm": ingress, "egress_ppm": egress})
}

/// The keys of one object, then those of another.
pub fn joined(mut first: Value, second: Value) -> Value {
    if let (Some(keys), Value::Object(more)) = (first.as_object_mut(), second) {
        keys.extend(more);
    }
    first
}

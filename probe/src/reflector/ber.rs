//! A reflector's part in measuring residual BER: it counts the wrong bits of the padding, and
//! restores it for the way back.

use std::ops::Range;

use bertrace_wire::CodePoints;
use bertrace_wire::padding::{self, COUNT_LEN, Damage};
use bertrace_wire::tlv::{self, Tlv, flag};

/// The count and the burst, in front of the combined TLV's sub-TLVs.
const COMBINED_LEN: usize = 2 * COUNT_LEN;
const MIN_COMBINED_PATTERN_LEN: usize = 4;

/// Whether this is one of the TLVs of residual BER, and if so, whether its length is right.
pub(super) fn is_well_formed(tlv: &Tlv, types: &CodePoints) -> Option<bool> {
    match tlv.kind {
        kind if kind == types.ber_pattern => Some(true),
        kind if kind == types.ber_count || kind == types.ber_burst => {
            Some(tlv.value.len() == COUNT_LEN)
        }
        kind if kind == types.ber_combined => Some(tlv.value.len() >= COMBINED_LEN),
        _ => None,
    }
}

/// Answers those among `tlvs`, which are all well formed.
pub(super) fn answer(payload: &mut [u8], tlvs: &[Tlv], types: &CodePoints, default_pattern: &[u8]) {
    let own = || tlvs.iter().filter(|tlv| is_well_formed(tlv, types).is_some());
    if own().next().is_none() {
        return;
    }
    let damage = measure(payload, tlvs, types, default_pattern);
    let Damage { bits, burst } = damage.unwrap_or_default();
    for tlv in own() {
        payload[tlv.start()] = if damage.is_some() { 0 } else { flag::NOT_MET };
        let counts = [bits, burst].map(u32::to_be_bytes);
        let counts = match tlv.kind {
            kind if kind == types.ber_count => &counts[..1],
            kind if kind == types.ber_burst => &counts[1..],
            kind if kind == types.ber_combined => &counts,
            _ => &[],
        };
        payload[tlv.value.start..][..COUNT_LEN * counts.len()]
            .copy_from_slice(counts.as_flattened());
    }
}

/// Counts and restores; `None` if the request does not conform.
fn measure(
    payload: &mut [u8],
    tlvs: &[Tlv],
    types: &CodePoints,
    default_pattern: &[u8],
) -> Option<Damage> {
    let at_most_one = |kind: u8| {
        let mut found = tlvs.iter().filter(|tlv| tlv.kind == kind).map(|tlv| tlv.value.clone());
        let first = found.next();
        found.next().is_none().then_some(first)
    };
    let padding = at_most_one(tlv::EXTRA_PADDING)??;
    let separate = [
        at_most_one(types.ber_pattern)?,
        at_most_one(types.ber_count)?,
        at_most_one(types.ber_burst)?,
    ];
    let combined = at_most_one(types.ber_combined)?;
    let named = match combined.clone() {
        Some(_) if separate.iter().any(Option::is_some) => return None,
        Some(value) => combined_pattern(payload, value).ok()?,
        None => separate[0].clone(),
    };
    // A named pattern and the padding are different TLVs, so they never overlap.
    let (padding, pattern) = match named {
        Some(named) => payload
            .get_disjoint_mut([padding, named])
            .map(|[padding, named]| (padding, &*named))
            .ok()?,
        None => (&mut payload[padding], default_pattern),
    };
    // The combined TLV takes whole patterns only, and its default is the usual one twice.
    let unit = pattern.len().max(if pattern == padding::DEFAULT_PATTERN {
        MIN_COMBINED_PATTERN_LEN
    } else {
        0
    });
    if pattern.is_empty() || (combined.is_some() && !padding.len().is_multiple_of(unit)) {
        return None;
    }
    let damage = padding::compare(padding, pattern);
    if damage.bits > 0 {
        padding::fill(padding, pattern);
    }
    Some(damage)
}

/// Sets the flags of the combined TLV's sub-TLVs, and finds the pattern among them.
fn combined_pattern(payload: &mut [u8], value: Range<usize>) -> Result<Option<Range<usize>>, ()> {
    let (mut at, mut pattern, mut is_repeated) = (value.start + COMBINED_LEN, None, false);
    while at < value.end {
        let is_pattern = |sub: &Tlv| sub.kind == padding::PATTERN_SUB_TLV;
        let sub = Tlv::parse(&payload[..value.end], at).ok();
        let Some(sub) =
            sub.filter(|sub| !is_pattern(sub) || sub.value.len() >= MIN_COMBINED_PATTERN_LEN)
        else {
            payload[at] = flag::MALFORMED;
            return Err(());
        };
        payload[at] = if is_pattern(&sub) { 0 } else { flag::UNRECOGNISED };
        at = sub.value.end;
        is_repeated |= is_pattern(&sub) && pattern.replace(sub.value).is_some();
    }
    if is_repeated { Err(()) } else { Ok(pattern) }
}

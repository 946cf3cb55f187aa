//! A port's delivered BER, from the two counters that can give it.

use crate::{Ber, Caveat, Missing};

/// Chooses between CRC errors and uncorrectable codewords. They count the same damage, so they are
/// never added. Codewords are preferred, since they cover an idle line too, unless only the CRC
/// counter shows the fault.
pub(super) fn delivered(
    crc: Result<Ber, Missing>,
    post_fec: Result<Ber, Missing>,
    only_crc_alarms: bool,
) -> Result<Ber, Missing> {
    // The first rule that matches applies.
    match (crc, post_fec) {
        // Frames fail their CRC although FEC repairs all, so the damage comes from elsewhere.
        (Ok(crc), Ok(fec)) if fec.is_bound() && !crc.is_bound() => {
            Ok(Ber { caveat: Some(Caveat::PassedOn), ..crc })
        }
        (Ok(crc), Ok(_)) if only_crc_alarms => Ok(crc),
        // One counter without errors is no all-clear while the other may have just seen some.
        (Err(Missing::Unconfirmed), Ok(other)) | (Ok(other), Err(Missing::Unconfirmed))
            if other.is_bound() =>
        {
            Err(Missing::Unconfirmed)
        }
        (Err(_), Err(Missing::Unconfirmed)) => Err(Missing::Unconfirmed),
        // Otherwise the codewords if they have a value, and else the CRC errors.
        (_, Ok(ber)) | (Ok(ber), _) => Ok(ber),
        // Neither has a value. Say why the CRC counter has none, unless only FEC can ever give one.
        (
            Err(Missing::NoCounters(_)),
            Err(
                why @ (Missing::Starting
                | Missing::Stale
                | Missing::UnknownSpeed
                | Missing::Stuck
                | Missing::Saturated
                | Missing::Erratic),
            ),
        )
        | (Err(why), _) => Err(why),
    }
}

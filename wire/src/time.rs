//! STAMP timestamps and their Error Estimate (RFC 8762 section 4.2.1).

use crate::bytes::flag;

const NANOS: u64 = 1_000_000_000;
/// Seconds from 1900, NTP's epoch, to 1970.
const NTP_TO_UNIX: u64 = 2_208_988_800;
/// The low half of a timestamp is the fraction of a second.
const FRACTION_BITS: u32 = 32;

// The fields of an Error Estimate. The error is `multiplier x 2^(scale - 32)` seconds.
const SYNCHRONISED: u16 = 0x8000;
const PTP_FORMAT: u16 = 0x4000;
const MULTIPLIER_BITS: u32 = 8;
const MAX_MULTIPLIER: u16 = 0xFF;
const MAX_SCALE: u16 = 0x3F;

/// The two layouts of a [`Timestamp`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub enum TimeFormat {
    /// Seconds since 1900 in UTC, and a binary fraction.
    #[default]
    Ntp,
    /// Seconds since 1970 in TAI, and nanoseconds.
    Ptp,
}

/// A 64-bit timestamp as it stands on the wire. The arithmetic here is for the NTP format:
/// seconds since 1900, then a binary fraction.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub struct Timestamp(pub u64);

impl Timestamp {
    /// The NTP timestamp for nanoseconds since 1970. The seconds wrap in 2036.
    pub fn from_unix_nanos(nanos: u64) -> Self {
        let seconds = nanos / NANOS + NTP_TO_UNIX;
        let fraction = ((nanos % NANOS) << FRACTION_BITS) / NANOS;
        Self(seconds << FRACTION_BITS | fraction)
    }

    /// The PTP timestamp for nanoseconds since 1970 in TAI.
    pub fn ptp(tai_nanos: u64) -> Self {
        Self((tai_nanos / NANOS) << FRACTION_BITS | (tai_nanos % NANOS))
    }

    /// This PTP timestamp in the NTP format, for a clock that is `ahead` seconds ahead of UTC.
    /// Returns `None` if its nanoseconds come to a second or more.
    pub fn ptp_to_ntp(self, ahead: u32) -> Option<Self> {
        let seconds = ((self.0 >> FRACTION_BITS) as u32).wrapping_sub(ahead);
        let nanos = u64::from(self.0 as u32);
        (nanos < NANOS).then(|| Self::from_unix_nanos(u64::from(seconds) * NANOS + nanos))
    }

    /// Nanoseconds from `earlier` to `self`, negative if `self` is the earlier one.
    pub fn nanos_since(self, earlier: Self) -> i64 {
        // Wrapping keeps this right across 2036, for times less than 68 years apart.
        let ticks = self.0.wrapping_sub(earlier.0) as i64;
        let half = 1 << (FRACTION_BITS - 1);
        ((i128::from(ticks) * i128::from(NANOS) + half) >> FRACTION_BITS) as i64
    }
}

/// The quality and format of a timestamp.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct ErrorEstimate(pub u16);

impl ErrorEstimate {
    /// The smallest estimate that is not under `error_nanos`.
    pub fn new(synchronised: bool, format: TimeFormat, error_nanos: u64) -> Self {
        let fraction = ((error_nanos % NANOS) << FRACTION_BITS).div_ceil(NANOS);
        let ticks =
            ((u128::from(error_nanos / NANOS) << FRACTION_BITS) + u128::from(fraction)).max(1);
        // The least scale at which the multiplier fits eight bits.
        let scale = ticks.ilog2().saturating_sub(MULTIPLIER_BITS - 1);
        let overflows = ticks > u128::from(MAX_MULTIPLIER) << scale;
        let scale = (scale as u16 + u16::from(overflows)).min(MAX_SCALE);
        let multiplier = ((ticks + (1 << scale) - 1) >> scale).min(MAX_MULTIPLIER.into()) as u16;
        let flags = flag(synchronised, SYNCHRONISED) | flag(format == TimeFormat::Ptp, PTP_FORMAT);
        Self(flags | scale << MULTIPLIER_BITS | multiplier)
    }

    /// The S bit: the clock is locked to UTC.
    pub fn is_synchronised(self) -> bool {
        self.0 & SYNCHRONISED != 0
    }

    /// The Z bit: the timestamp has the PTP format instead of NTP's.
    pub fn is_ptp(self) -> bool {
        self.0 & PTP_FORMAT != 0
    }

    /// The estimated error in seconds.
    pub fn seconds(self) -> f64 {
        let multiplier = self.0 & MAX_MULTIPLIER;
        let scale = self.0 >> MULTIPLIER_BITS & MAX_SCALE;
        f64::from(multiplier) * 2f64.powi(i32::from(scale) - FRACTION_BITS as i32)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn unix_epoch_and_a_half() {
        assert_eq!(Timestamp::from_unix_nanos(500_000_000).0, 0x83AA_7E80_8000_0000);
    }

    #[test]
    fn differences_cross_the_2036_wrap() {
        let before = Timestamp(0xFFFF_FFFF_0000_0000);
        let after = Timestamp(0x1_0000_0000);
        assert_eq!(after.nanos_since(before), 2_000_000_000);
        assert_eq!(before.nanos_since(after), -2_000_000_000);
        assert_eq!(Timestamp::from_unix_nanos(2_085_978_497 * NANOS), after);
    }

    #[test]
    fn error_estimate_fields() {
        let estimate = ErrorEstimate(0xDF03);
        assert!(estimate.is_synchronised() && estimate.is_ptp());
        assert!((estimate.seconds() - 1.5).abs() < 1e-12);
    }

    #[test]
    fn an_estimate_is_never_too_good_and_has_a_multiplier() {
        assert_eq!(ErrorEstimate::new(false, TimeFormat::Ntp, 16 * NANOS).0, 0x1D80);
        assert_eq!(ErrorEstimate::new(true, TimeFormat::Ptp, 0).0, 0xC001);
        for nanos in (0..63).map(|power| (1_u64 << power) + 77) {
            let stated = ErrorEstimate::new(true, TimeFormat::Ntp, nanos).seconds() * 1e9;
            assert!((0.999_999..1.01).contains(&(stated / nanos as f64)), "{nanos}");
        }
    }

    #[test]
    fn ptp_becomes_ntp() {
        let ptp = Timestamp::ptp(38 * NANOS + 500_000_000);
        assert_eq!(ptp.0, 0x26_1DCD_6500);
        assert_eq!(ptp.ptp_to_ntp(37), Some(Timestamp(0x83AA_7E81_8000_0000)));
        assert_eq!(Timestamp(NANOS).ptp_to_ntp(0), None);
    }
}

//! STAMP timestamps and their Error Estimate (RFC 8762 section 4.2.1).

const NANOS: u64 = 1_000_000_000;
/// Seconds from 1900, NTP's epoch, to 1970.
const NTP_TO_UNIX: u64 = 2_208_988_800;

/// A 64-bit timestamp as it stands on the wire. The arithmetic here is for the NTP format:
/// seconds since 1900, then a binary fraction.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub struct Timestamp(pub u64);

impl Timestamp {
    /// The NTP timestamp for nanoseconds since 1970. The seconds wrap in 2036.
    pub fn from_unix_nanos(nanos: u64) -> Self {
        let seconds = nanos / NANOS + NTP_TO_UNIX;
        let fraction = ((nanos % NANOS) << 32) / NANOS;
        Self(seconds << 32 | fraction)
    }

    /// Nanoseconds from `earlier` to `self`, negative if `self` is the earlier one.
    pub fn nanos_since(self, earlier: Self) -> i64 {
        // Wrapping keeps this right across 2036, for times less than 68 years apart.
        let ticks = self.0.wrapping_sub(earlier.0) as i64;
        ((i128::from(ticks) * i128::from(NANOS) + (1 << 31)) >> 32) as i64
    }
}

/// The quality and format of a timestamp.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct ErrorEstimate(pub u16);

impl ErrorEstimate {
    /// NTP format, not known to be locked to UTC, with an error of one second.
    pub const UNSYNCHRONISED: Self = Self(32 << 8 | 1);

    /// The S bit: the clock is locked to UTC.
    pub fn is_synchronised(self) -> bool {
        self.0 & 0x8000 != 0
    }

    /// The Z bit: the timestamp has the PTP format instead of NTP's.
    pub fn is_ptp(self) -> bool {
        self.0 & 0x4000 != 0
    }

    /// The estimated error in seconds.
    pub fn seconds(self) -> f64 {
        f64::from(self.0 & 0xFF) * 2f64.powi(i32::from(self.0 >> 8 & 0x3F) - 32)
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
        let (before, after) = (Timestamp(0xFFFF_FFFF_0000_0000), Timestamp(0x1_0000_0000));
        assert_eq!(after.nanos_since(before), 2_000_000_000);
        assert_eq!(before.nanos_since(after), -2_000_000_000);
        assert_eq!(Timestamp::from_unix_nanos(2_085_978_497 * NANOS), after);
    }

    #[test]
    fn error_estimate_fields() {
        let estimate = ErrorEstimate(0xDF03);
        assert!(estimate.is_synchronised() && estimate.is_ptp());
        assert!((estimate.seconds() - 1.5).abs() < 1e-12);
        assert!((ErrorEstimate::UNSYNCHRONISED.seconds() - 1.0).abs() < 1e-12);
    }
}

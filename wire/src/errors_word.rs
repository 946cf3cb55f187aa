//! The entry of the HbH Interface Errors TLV: one word that says what it holds.

const ANOMALOUS: u32 = 0x8000_0000;
const BOUND: u32 = 0x0800_0000;
const RESERVED: u32 = 0x0700_0000;
const VALUE: u32 = 0x00FF_FFFF;

/// What a BER was derived from. BERs before and after FEC are never compared with each other.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum BerKind {
    /// Frames that failed their CRC.
    Crc = 1,
    /// FEC blocks that could not be corrected.
    PostFec = 2,
    /// Bits that FEC corrected.
    PreFec = 3,
}

/// The content of an [`ErrorsWord`].
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub enum ErrorsValue {
    /// A bit error rate.
    Ber {
        /// Its origin.
        kind: BerKind,
        /// Wrong bits per bit.
        rate: f64,
        /// No error was seen, and `rate` is the 95 % upper bound.
        bound: bool,
    },
    /// Frames dropped for their CRC in the window. Saturates at 2^24 - 1.
    CrcDrops(u64),
    /// Wrong padding bits in this probe so far. Saturates likewise.
    PaddingErrors(u64),
    /// The node takes part, but has no reading for the interface.
    NoReading,
}

/// One node's word.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct ErrorsWord {
    /// The A bit: the interface's alarm is raised.
    pub anomalous: bool,
    /// The reading.
    pub value: ErrorsValue,
}

impl ErrorsWord {
    /// What a node writes for an interface that it cannot measure.
    pub const NO_READING: Self = Self { anomalous: false, value: ErrorsValue::NoReading };

    /// A node's encoded `word`, or if its probe has `wrong_bits` in the padding, their count in
    /// place of the reading.
    pub fn with_padding_errors(word: u32, wrong_bits: u32) -> u32 {
        let value = ErrorsValue::PaddingErrors(wrong_bits.into());
        if wrong_bits == 0 {
            word
        } else {
            Self { anomalous: word & ANOMALOUS != 0, value }.encode()
        }
    }

    /// The word on the wire. It is never zero.
    pub fn encode(self) -> u32 {
        let saturated = |count: u64| count.min(VALUE.into()) as u32;
        let (kind, rest) = match self.value {
            ErrorsValue::Ber { kind, rate, bound } => {
                (kind as u32, if bound { BOUND } else { 0 } | encode_rate(rate))
            }
            ErrorsValue::CrcDrops(count) => (4, saturated(count)),
            ErrorsValue::PaddingErrors(count) => (5, saturated(count)),
            ErrorsValue::NoReading => (7, 0),
        };
        (if self.anomalous { ANOMALOUS } else { 0 }) | kind << 28 | rest
    }

    /// `None` for a word that was not written, or that no node would write.
    pub fn decode(word: u32) -> Option<Self> {
        let ber = |kind| {
            let rate = f64::from(word >> 8 & 0xFFFF) / 10f64.powi((word & 0xFF) as i32);
            (rate <= 1.0).then_some(ErrorsValue::Ber { kind, rate, bound: word & BOUND != 0 })
        };
        let value = match word >> 28 & 7 {
            _ if word & RESERVED != 0 => return None,
            1 => ber(BerKind::Crc)?,
            2 => ber(BerKind::PostFec)?,
            3 => ber(BerKind::PreFec)?,
            4 => ErrorsValue::CrcDrops((word & VALUE).into()),
            5 => ErrorsValue::PaddingErrors((word & VALUE).into()),
            7 => ErrorsValue::NoReading,
            _ => return None,
        };
        Some(Self { anomalous: word & ANOMALOUS != 0, value })
    }
}

/// `m << 8 | e` for `m x 10^-e`, with as many digits as `m` holds.
fn encode_rate(rate: f64) -> u32 {
    if rate.is_nan() || rate <= 0.0 {
        return 0;
    }
    let rate = rate.min(1.0);
    let exponent = (65535.0 / rate).log10().floor().min(255.0);
    let mantissa = (rate * 10f64.powf(exponent)).round().clamp(1.0, 65535.0);
    (mantissa as u32) << 8 | exponent as u32
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ber(kind: BerKind, rate: f64, bound: bool) -> ErrorsValue {
        ErrorsValue::Ber { kind, rate, bound }
    }

    #[test]
    fn literal_words_in_both_directions() {
        for (bits, anomalous, value) in [
            (0x9052_080D, true, ber(BerKind::Crc, 2.1e-9, false)),
            (0x2875_3010, false, ber(BerKind::PostFec, 3e-12, true)),
            (0x3027_100B, false, ber(BerKind::PreFec, 1e-7, false)),
            (0xC000_0182, true, ErrorsValue::CrcDrops(386)),
            (0x5000_0004, false, ErrorsValue::PaddingErrors(4)),
            (0x7000_0000, false, ErrorsValue::NoReading),
        ] {
            let word = ErrorsWord { anomalous, value };
            assert_eq!(word.encode(), bits, "{word:?}");
            assert_eq!(ErrorsWord::decode(bits), Some(word));
        }
    }

    #[test]
    fn counts_saturate() {
        let word = ErrorsWord { anomalous: false, value: ErrorsValue::CrcDrops(1 << 40) };
        assert_eq!(word.encode(), 0x40FF_FFFF);
    }

    #[test]
    fn rates_keep_four_digits_over_the_whole_range() {
        for step in 0..2000 {
            let rate = 10f64.powf(-f64::from(step) / 100.0);
            let word = ErrorsWord { anomalous: false, value: ber(BerKind::Crc, rate, false) };
            let Some(ErrorsValue::Ber { rate: back, .. }) =
                ErrorsWord::decode(word.encode()).map(|word| word.value)
            else {
                panic!("{rate} was lost");
            };
            assert!((back / rate - 1.0).abs() < 1e-4, "{rate} became {back}");
        }
    }

    #[test]
    fn words_that_no_node_writes_are_not_readings() {
        for bits in [0, 0x8000_0000, 0xFFFF_FFFF, 0x6000_0001, 0x1100_0109, 0x1000_0200] {
            assert_eq!(ErrorsWord::decode(bits), None, "{bits:#x}");
        }
    }
}

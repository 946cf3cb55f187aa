//! The IOAM BER field (draft-zhang-ippm-ber-00).

const ANOMALOUS: u32 = 0x8000_0000;
const TOP: u32 = 0x00FF_FFFE;

/// The BER of a node's ingress interface, in steps of [`BerField::UNIT`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct BerField {
    /// The A bit: the interface's alarm is raised.
    pub anomalous: bool,
    /// Zero only if no error was seen.
    pub units: u32,
}

impl BerField {
    /// The rate of one step.
    pub const UNIT: f64 = 3e-8;
    /// What a node without a reading writes, a stock Linux node included.
    pub const NO_READING: u32 = u32::MAX;

    /// Rounds `rate` to the nearest step, but never a rate above zero to zero.
    pub fn new(rate: f64, anomalous: bool) -> Self {
        let units = ((rate / Self::UNIT).round() as u32).clamp(u32::from(rate > 0.0), TOP);
        Self { anomalous, units }
    }

    /// Wrong bits per bit.
    pub fn rate(self) -> f64 {
        f64::from(self.units) * 3.0 / 1e8
    }

    /// The word on the wire.
    pub fn encode(self) -> u32 {
        (if self.anomalous { ANOMALOUS } else { 0 }) | self.units.min(TOP)
    }

    /// `None` for a field that holds no reading. Reserved bits are ignored.
    pub fn decode(word: u32) -> Option<Self> {
        let units = word & 0x00FF_FFFF;
        (units <= TOP).then_some(Self { anomalous: word & ANOMALOUS != 0, units })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rounding_floor_and_ceiling() {
        for (rate, word) in
            [(0.0, 0), (1e-15, 1), (4.4e-8, 1), (4.6e-8, 2), (1e-6, 33), (0.9, 0x00FF_FFFE)]
        {
            assert_eq!(BerField::new(rate, false).encode(), word, "{rate}");
        }
        assert_eq!(BerField::new(3e-6, true).encode(), 0x8000_0064);
    }

    #[test]
    fn an_unfilled_field_is_not_an_alarm() {
        assert_eq!(BerField::decode(BerField::NO_READING), None);
        assert_eq!(BerField::decode(0x00FF_FFFF), None);
        assert_eq!(BerField::decode(0xFF00_0064), Some(BerField { anomalous: true, units: 100 }));
    }
}

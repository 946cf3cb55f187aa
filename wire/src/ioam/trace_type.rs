//! The IOAM Trace-Type: which fields each node's entry has.

/// 24 bits, numbered from the most significant.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct TraceType(u32);

impl TraceType {
    /// The bit of the opaque state snapshot, the one field of variable size.
    pub const SNAPSHOT_BIT: u8 = 22;

    /// From the low 24 bits of `mask`.
    pub const fn new(mask: u32) -> Self {
        Self(mask & 0x00FF_FFFF)
    }

    /// From bit numbers, of which those above 23 are ignored.
    pub fn from_bits(bits: &[u8]) -> Self {
        Self(bits.iter().fold(0, |mask, &bit| mask | Self::bit(bit)))
    }

    /// The 24 bits.
    pub fn mask(self) -> u32 {
        self.0
    }

    /// Whether `bit` is set.
    pub fn has(self, bit: u8) -> bool {
        self.0 & Self::bit(bit) != 0
    }

    /// NodeLen: the words in an entry, without the snapshot. Bits 8 to 10 take two.
    pub fn node_len(self) -> usize {
        ((self.0 & 0x00FF_FFFC).count_ones() + (self.0 & 0xE000).count_ones()) as usize
    }

    /// The octets in an entry whose snapshot, if one is asked for, is empty.
    pub fn entry_len(self) -> usize {
        4 * (self.node_len() + usize::from(self.has(Self::SNAPSHOT_BIT)))
    }

    /// Where the field of `bit` starts in an entry, if it is asked for.
    pub(super) fn offset(self, bit: u8) -> Option<usize> {
        self.has(bit).then(|| 4 * Self(self.0 & !(2 * Self::bit(bit) - 1)).node_len())
    }

    fn bit(bit: u8) -> u32 {
        0x0080_0000_u32.checked_shr(bit.into()).unwrap_or(0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes() {
        let default = TraceType::from_bits(&[0, 1, 12]);
        assert_eq!((default.mask(), default.node_len(), default.entry_len()), (0x00C0_0800, 3, 12));
        let all = TraceType::new(u32::MAX);
        assert_eq!((all.node_len(), all.entry_len()), (25, 104));
        assert_eq!(TraceType::from_bits(&[23, 200]).entry_len(), 0);
    }
}

//! The two Hop-by-Hop options that nodes only read: IOAM Direct Export (RFC 9326), and AltMark
//! (RFC 9343).

use std::time::Duration;

use crate::Error;
use crate::bytes::{u16_at, u32_at};
use crate::error::take;
use crate::ioam::TraceType;
use crate::options::{self, EMPTY_HEADER};

const DEX_OPTION: u8 = 0x11;
/// Some implementations put DEX into the traces' option.
const TRACE_OPTION: u8 = 0x31;
const DEX_IOAM_TYPE: u8 = 4;
const ALTMARK_OPTION: u8 = 0x12;

/// A request that each node export its fields.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Dex {
    /// The IOAM namespace.
    pub namespace: u16,
    /// The fields.
    pub trace_type: TraceType,
    /// The flow.
    pub flow_id: Option<u32>,
    /// The packet's number among the flow's marked ones, from 0.
    pub sequence: Option<u32>,
}

impl Dex {
    /// Reads the DEX header at the start of `bytes`, and returns it with what follows it.
    pub fn parse(bytes: &[u8]) -> Result<(Self, &[u8]), Error> {
        let extensions = take(bytes, 8, "the DEX header")?[3];
        let len = take(bytes, 8 + 4 * extensions.count_ones() as usize, "the DEX header")?.len();
        // One implementation numbers the flags from the other end, where none is assigned.
        let extensions = if extensions <= 3 { extensions.reverse_bits() } else { extensions };
        let dex = Self {
            namespace: u16_at(bytes, 0),
            trace_type: TraceType::new(u32_at(bytes, 4) >> 8),
            flow_id: (extensions & 0x80 != 0).then(|| u32_at(bytes, 8)),
            sequence: (extensions & 0x40 != 0)
                .then(|| u32_at(bytes, 8 + 4 * usize::from(extensions >> 7))),
        };
        Ok((dex, &bytes[len..]))
    }

    /// The DEX header in a whole IPv6 `option`, if that is a DEX option.
    pub fn in_option(option: &[u8]) -> Option<Result<Self, Error>> {
        match option {
            [DEX_OPTION | TRACE_OPTION, _, _, DEX_IOAM_TYPE, rest @ ..] => {
                Some(Self::parse(rest).map(|(dex, _)| dex))
            }
            _ => None,
        }
    }

    /// Appends the DEX header.
    pub fn emit(&self, out: &mut Vec<u8>) {
        out.extend(self.namespace.to_be_bytes());
        out.extend([
            0,
            u8::from(self.flow_id.is_some()) << 7 | u8::from(self.sequence.is_some()) << 6,
        ]);
        let words = [Some(self.trace_type.mask() << 8), self.flow_id, self.sequence];
        out.extend(words.into_iter().flatten().flat_map(u32::to_be_bytes));
    }

    /// The fields that a node exports: those asked for, without the checksum complement.
    pub fn exported_type(&self) -> TraceType {
        TraceType::new(self.trace_type.mask() & !TraceType::from_bits(&[7]).mask())
    }
}

/// A packet's colour, by which nodes count it for a batch.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct AltMark {
    /// FlowMonID, up to [`AltMark::MAX_FLOW_ID`].
    pub flow_id: u32,
    /// The L bit, which flips with each batch.
    pub loss: bool,
    /// The D bit: nodes note this packet's time.
    pub delay: bool,
}

impl AltMark {
    /// FlowMonID has 20 bits.
    pub const MAX_FLOW_ID: u32 = 0xF_FFFF;

    /// From the option's data.
    pub fn decode(word: u32) -> Self {
        Self { flow_id: word >> 12, loss: word & 0x800 != 0, delay: word & 0x400 != 0 }
    }

    /// The mark in a whole IPv6 `option`, if that is a well-formed AltMark option.
    pub fn in_option(option: &[u8]) -> Option<Self> {
        matches!(option, [ALTMARK_OPTION, 4, _, _, _, _]).then(|| Self::decode(u32_at(option, 2)))
    }

    /// The mark for a packet sent at `now`, in nanoseconds since 1970. Batch `n` is the `n`-th
    /// `period` since then, and L is its lowest bit.
    pub fn at(flow_id: u32, now: u64, period: Duration) -> Self {
        Self { flow_id, loss: now / nanos(period) % 2 == 1, delay: false }
    }

    /// The batch of a packet that is seen at `now`: the nearest of its colour. So delay and clock
    /// offset together may come to half a period.
    pub fn batch(self, now: u64, period: Duration) -> u64 {
        let period = nanos(period);
        let latest = (now + period / 2) / period;
        latest.saturating_sub((latest ^ u64::from(self.loss)) & 1)
    }
}

fn nanos(period: Duration) -> u64 {
    (period.as_nanos() as u64).max(1)
}

/// Both options of one packet.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub struct Marks {
    /// Direct Export.
    pub dex: Option<Dex>,
    /// Alternate marking.
    pub altmark: Option<AltMark>,
}

impl Marks {
    /// The most that [`Marks::add_to`] adds to a header.
    pub const MAX_LEN: usize = 32;

    /// The first well-formed option of each kind in the Hop-by-Hop header at the start of `bytes`,
    /// up to any option that breaks the header. DEX must be of `namespace`, if one is given.
    pub fn find(bytes: &[u8], namespace: Option<u16>) -> Self {
        let (header, mut marks) = (options::header(bytes).unwrap_or_default(), Self::default());
        for option in options::iter(header).map_while(Result::ok) {
            let option = &header[option.span];
            let dex = Dex::in_option(option).and_then(Result::ok);
            marks.dex =
                marks.dex.or(dex.filter(|dex| namespace.is_none_or(|own| own == dex.namespace)));
            marks.altmark = marks.altmark.or(AltMark::in_option(option));
        }
        marks
    }

    /// Whether there is neither.
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    /// Appends the options to a `header` of bertrace's own making, or makes one if that is empty.
    pub fn add_to(&self, header: &mut Vec<u8>) {
        if self.is_empty() {
            return;
        } else if header.len() <= EMPTY_HEADER.len() {
            *header = vec![0, 0];
        }
        let align = |header: &mut Vec<u8>, multiple: usize, rest: usize| {
            header.extend(options::padding((multiple + rest - header.len() % multiple) % multiple));
        };
        if let Some(dex) = self.dex {
            align(header, 4, 0);
            let start = header.len();
            header.extend([DEX_OPTION, 0, 0, DEX_IOAM_TYPE]);
            dex.emit(header);
            header[start + 1] = (header.len() - start - 2) as u8;
        }
        if let Some(AltMark { flow_id, loss, delay }) = self.altmark {
            align(header, 4, 2);
            header.extend([ALTMARK_OPTION, 4]);
            header.extend(
                (flow_id << 12 | u32::from(loss) << 11 | u32::from(delay) << 10).to_be_bytes(),
            );
        }
        align(header, 8, 0);
        header[1] = (header.len() / 8 - 1) as u8;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::bytes::hex;

    #[test]
    fn both_options_as_their_rfcs_lay_them_out() {
        let dex = Dex {
            namespace: 123,
            trace_type: TraceType::new(0x00C0_0800),
            flow_id: Some(21),
            sequence: Some(7),
        };
        let altmark = AltMark { flow_id: 0xA_BCDE, loss: true, delay: false };
        for (dex, altmark, bytes) in [
            (None, Some(altmark), "0000 1204 abcde800"),
            (Some(dex), None, "0002 0100 1112 0004 007b 00c0 c0080000 00000015 00000007"),
            (
                Some(Dex { flow_id: None, ..dex }),
                Some(altmark),
                "0003 0100 110e 0004 007b 0040 c0080000 00000007 0100 1204 abcde800 01020000",
            ),
        ] {
            let (marks, mut header) = (Marks { dex, altmark }, EMPTY_HEADER.to_vec());
            marks.add_to(&mut header);
            assert_eq!(
                (Marks::find(&header, Some(123)), Marks::find(&header, Some(0)).dex),
                (marks, None)
            );
            assert_eq!(header, hex(bytes));
        }
    }

    #[test]
    fn the_word_of_an_unknown_extension_is_skipped() {
        let bytes = hex("0000 00a0 80000000 00000015 ffffffff 99");
        let (dex, rest) = Dex::parse(&bytes).unwrap();
        assert_eq!((dex.flow_id, dex.sequence, rest), (Some(21), None, &[0x99][..]));
        assert!(Dex::parse(&bytes[..15]).is_err());
    }

    #[test]
    fn the_other_option_type_and_order_of_flags_are_understood() {
        let dex = Dex::in_option(&hex("3112 0004 0001 0003 80000000 00000002 00000003"))
            .unwrap()
            .unwrap();
        assert_eq!((dex.namespace, dex.flow_id, dex.sequence), (1, Some(2), Some(3)));
    }

    #[test]
    fn a_packet_keeps_its_batch_for_half_a_period_either_way() {
        let period = Duration::from_micros(1);
        for sent in [7000, 7999, 8000, 8500] {
            let mark = AltMark::at(1, sent, period);
            assert_eq!(
                [sent - 500, sent, sent + 500].map(|seen| mark.batch(seen, period)),
                [sent / 1000; 3]
            );
        }
    }
}

//! The options in an IPv6 Hop-by-Hop header (RFC 8200 section 4.2).

use std::ops::Range;

use crate::Error;
use crate::error::take;

/// The largest extension header.
pub const MAX_HEADER_LEN: usize = 2048;
/// The longest run of padding that Linux accepts.
pub const MAX_PADDING: usize = 7;
/// The most options, padding included, that a header may have to be searched.
pub const MAX_OPTIONS: usize = 32;

/// A header that holds nothing but padding. The kernel fills in its Next Header.
pub const EMPTY_HEADER: [u8; 8] = [0, 0, PADN, 4, 0, 0, 0, 0];

const PAD1: u8 = 0;
const PADN: u8 = 1;

/// One option, as a place in its header.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct HeaderOption {
    /// The option type.
    pub kind: u8,
    /// Where it stands, type and length included.
    pub span: Range<usize>,
}

impl HeaderOption {
    /// Whether this is Pad1 or PadN.
    pub fn is_padding(&self) -> bool {
        matches!(self.kind, PAD1 | PADN)
    }
}

/// The extension header at the start of `bytes`, cut to the length that it states.
pub fn header(bytes: &[u8]) -> Result<&[u8], Error> {
    let field = "the extension header";
    take(bytes, (usize::from(take(bytes, 2, field)?[1]) + 1) * 8, field)
}

/// The options of a whole `header`. An error is the last item.
pub fn iter(header: &[u8]) -> impl Iterator<Item = Result<HeaderOption, Error>> {
    let (mut at, mut count) = (2, 0);
    std::iter::from_fn(move || {
        count += 1;
        let option = (at < header.len()).then(|| parse(header, at, count))?;
        at = option.as_ref().map_or(header.len(), |option| option.span.end);
        Some(option)
    })
}

fn parse(header: &[u8], at: usize, count: usize) -> Result<HeaderOption, Error> {
    if count > MAX_OPTIONS {
        return Err(Error::Invalid { field: "the option count", value: count, rule: "at most 32" });
    }
    let (rest, field) = (&header[at..], "an IPv6 option");
    let len = match rest[0] {
        PAD1 => 1,
        _ => take(rest, 2 + usize::from(take(rest, 2, field)?[1]), field)?.len(),
    };
    Ok(HeaderOption { kind: rest[0], span: at..at + len })
}

/// `len` octets of padding, as one option. `len` is at most [`MAX_PADDING`].
pub(crate) fn padding(len: usize) -> impl Iterator<Item = u8> {
    let start = if len < 2 { [PAD1, 0] } else { [PADN, len as u8 - 2] };
    start.into_iter().chain(std::iter::repeat(0)).take(len)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::bytes::hex;

    #[test]
    fn options_and_padding() {
        let bytes = hex("1100 00 0502 0000 00 ffff");
        let spans: Vec<_> = iter(header(&bytes).unwrap()).map(|o| o.unwrap().span).collect();
        assert_eq!(spans, [2..3, 3..7, 7..8]);
        let pads = [0, 1, 2, 4].map(|len| padding(len).collect::<Vec<_>>());
        assert_eq!(pads, [hex(""), hex("00"), hex("0100"), hex("01020000")]);
    }

    #[test]
    fn overruns_are_errors() {
        assert!(header(&hex("1101 000000000000")).is_err());
        assert!(header(&[17]).is_err());
        for bytes in ["1100 0505 00000000", "1100 0103000000 05"] {
            assert!(iter(&hex(bytes)).last().unwrap().is_err(), "{bytes}");
        }
        assert!(iter(&[0; 40]).last().unwrap().is_err());
    }
}

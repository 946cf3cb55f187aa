//! Reads pcap and pcapng as a stream, in bounded memory.

use std::io::{Cursor, ErrorKind, Read};
use std::ops::ControlFlow;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use flate2::read::MultiGzDecoder;
use pcap_parser::{Block, PcapError, PcapHeader, nom};

use super::{Frame, LinkType};

const MAX_BLOCK_LEN: usize = 4 << 20;
const CHUNK_LEN: usize = 1 << 16;
const MAX_INTERFACES: usize = 65_536;
const GZIP: [u8; 2] = [0x1F, 0x8B];
/// With microseconds, with nanoseconds, and with a longer packet header.
const PCAP: [u32; 3] = [0xA1B2_C3D4, 0xA1B2_3C4D, 0xA1B2_CD34];
const PCAPNG: [u8; 4] = [0x0A, 0x0D, 0x0D, 0x0A];

struct Interface {
    link_type: LinkType,
    /// Of its timestamps, in a second.
    ticks: Option<u64>,
    offset: i64,
}

enum Format {
    NotKnown,
    Pcap(PcapHeader),
    Pcapng { is_big_endian: bool, interfaces: Vec<Interface> },
}

type Parsed<'a> = nom::IResult<&'a [u8], Option<Frame<'a>>, PcapError<&'a [u8]>>;

impl Format {
    /// Takes the header or block at the start of `bytes`.
    fn parse<'a>(&mut self, bytes: &'a [u8]) -> Parsed<'a> {
        match self {
            Self::NotKnown if bytes.starts_with(&PCAPNG) => {
                *self = Self::Pcapng { is_big_endian: false, interfaces: Vec::new() };
                self.parse(bytes)
            }
            Self::NotKnown
                if !PCAP.iter().any(|magic| {
                    bytes.starts_with(&magic.to_le_bytes())
                        || bytes.starts_with(&magic.to_be_bytes())
                }) =>
            {
                Err(nom::Err::Failure(PcapError::HeaderNotRecognized))
            }
            Self::NotKnown => {
                let (rest, header) = pcap_parser::parse_pcap_header(bytes)?;
                *self = Self::Pcap(header);
                Ok((rest, None))
            }
            Self::Pcap(header) => {
                let (rest, packet) = match (header.is_modified_format(), header.is_bigendian()) {
                    (true, _) => pcap_parser::parse_pcap_frame_modified(bytes),
                    (_, true) => pcap_parser::parse_pcap_frame_be(bytes),
                    _ => pcap_parser::parse_pcap_frame(bytes),
                }?;
                let nanos = u64::from(packet.ts_usec)
                    * if header.is_nanosecond_precision() { 1 } else { 1000 };
                let time = Duration::from_secs(packet.ts_sec.into()) + Duration::from_nanos(nanos);
                // The upper half can say how long the frames' CRC is.
                Ok((
                    rest,
                    Some(Frame {
                        time: Some(time),
                        link_type: LinkType::Numbered(header.network.0 as u16),
                        bytes: packet.data,
                    }),
                ))
            }
            Self::Pcapng { is_big_endian, interfaces } => {
                let (rest, block) = if *is_big_endian {
                    pcap_parser::parse_block_be(bytes)
                } else {
                    pcap_parser::parse_block_le(bytes)
                }?;
                let (interface, ticks, data, len) = match block {
                    Block::EnhancedPacket(packet) => (
                        packet.if_id,
                        Some(u64::from(packet.ts_high) << 32 | u64::from(packet.ts_low)),
                        packet.data,
                        packet.caplen,
                    ),
                    Block::SimplePacket(packet) => (0, None, packet.data, packet.origlen),
                    Block::SectionHeader(section) => {
                        (*is_big_endian, *interfaces) = (section.big_endian(), Vec::new());
                        return Ok((rest, None));
                    }
                    Block::InterfaceDescription(block) if interfaces.len() < MAX_INTERFACES => {
                        interfaces.push(Interface {
                            link_type: LinkType::Numbered(block.linktype.0 as u16),
                            ticks: block.ts_resolution(),
                            offset: block.ts_offset(),
                        });
                        return Ok((rest, None));
                    }
                    _ => return Ok((rest, None)),
                };
                let interface = interfaces
                    .get(interface as usize)
                    .ok_or(nom::Err::Failure(PcapError::HeaderNotRecognized))?;
                let time = ticks.zip(interface.ticks).and_then(|(ticks, unit)| {
                    let nanos = u128::from(ticks % unit) * 1_000_000_000 / u128::from(unit);
                    Some(Duration::new(
                        (ticks / unit).checked_add_signed(interface.offset)?,
                        nanos as u32,
                    ))
                });
                Ok((
                    rest,
                    Some(Frame {
                        time,
                        link_type: interface.link_type,
                        bytes: data.get(..len as usize).unwrap_or(data),
                    }),
                ))
            }
        }
    }
}

/// Gives `each` the frames of a capture, up to the end or the first fault.
pub fn read(mut input: impl Read, each: impl FnMut(&Frame) -> ControlFlow<()>) -> Result<()> {
    let mut start = Vec::new();
    input.by_ref().take(GZIP.len() as u64).read_to_end(&mut start)?;
    ensure!(!start.is_empty(), "it is empty");
    let (is_compressed, mut input) = (start == GZIP, Cursor::new(start).chain(input));
    if is_compressed {
        read_plain(&mut MultiGzDecoder::new(input), each)
    } else {
        read_plain(&mut input, each)
    }
}

fn read_plain(input: &mut dyn Read, mut each: impl FnMut(&Frame) -> ControlFlow<()>) -> Result<()> {
    let (mut format, mut buffer, mut unread, mut packets) =
        (Format::NotKnown, vec![0; CHUNK_LEN], 0..0, 0_u64);
    loop {
        let waiting = &buffer[unread.clone()];
        match (waiting.len() >= PCAPNG.len()).then(|| format.parse(waiting)) {
            Some(Ok((rest, frame))) => {
                unread.start = unread.end - rest.len();
                packets += u64::from(frame.is_some());
                if frame.is_some_and(|frame| each(&frame).is_break()) {
                    return Ok(());
                }
                continue;
            }
            None | Some(Err(nom::Err::Incomplete(_))) if unread.len() < MAX_BLOCK_LEN => {}
            _ if matches!(format, Format::NotKnown) => {
                bail!("it is neither pcap nor pcapng, plain or compressed with gzip")
            }
            _ => bail!("it is damaged after {packets} packets, and the rest cannot be read"),
        }
        buffer.copy_within(unread.clone(), 0);
        unread = 0..unread.len();
        if buffer.len() < unread.end + CHUNK_LEN {
            buffer.extend_from_slice(&vec![0; CHUNK_LEN]);
        }
        let cut = || format!("it is cut off after {packets} whole packets");
        match input.read(&mut buffer[unread.end..]) {
            Ok(0) if unread.is_empty() => return Ok(()),
            Ok(0) => bail!(cut()),
            Ok(len) => unread.end += len,
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => bail!(cut()),
            Err(error) => {
                return Err(error)
                    .with_context(|| format!("it cannot be read after {packets} packets"));
            }
        }
    }
}

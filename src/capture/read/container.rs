//! The packets of a pcap or pcapng file.
//!
//! The buffer is ours, because `pcap_file`'s readers report a record of absurd length as they do a
//! file that was cut short, and the two call for different advice.

use super::hop::Moment;
use pcap_file::pcap::{PcapParseError, PcapParser, PcapTsResolution};
use pcap_file::pcapng::blocks::{
    ENHANCED_PACKET_BLOCK, INTERFACE_DESCRIPTION_BLOCK, PACKET_BLOCK, SIMPLE_PACKET_BLOCK,
};
use pcap_file::pcapng::{Block, PcapNgParseError, PcapNgParser};
use std::borrow::Cow;
use std::error::Error;
use std::io::{self, Read};
use std::time::Duration;

const CHUNK: usize = 256 << 10;
/// Far above any packet, and any block that Wireshark writes.
const MAX_RECORD: usize = 8 << 20;
/// The parser keeps each interface description, so together they have a limit.
const MAX_INTERFACE_BYTES: usize = 1 << 20;
/// The last time that pcap can hold. Later ones are damage, and would overflow a clock.
const LATEST: Duration = Duration::from_secs(u32::MAX as u64);
const PCAPNG_MAGIC: [u8; 4] = [0x0a, 0x0d, 0x0d, 0x0a];

#[derive(Debug)]
pub(super) struct Packet<'a> {
    pub at: Moment,
    pub link: u16,
    pub data: &'a [u8],
    /// Whether it was longer on the wire.
    pub snapped: bool,
}

#[derive(Debug)]
pub(super) enum End {
    Clean,
    Truncated,
    Unreadable(String),
}

enum Parser {
    Start,
    Pcap(PcapParser),
    PcapNg { parser: PcapNgParser, interface_bytes: usize },
}

enum Stop {
    /// The next record has at least this many bytes.
    Needs(usize),
    Damaged(String),
    NoCapture,
}

struct Record<'a> {
    time: Option<Duration>,
    link: u32,
    data: Cow<'a, [u8]>,
    original_length: u32,
}

pub(super) fn read(mut input: impl Read, mut take: impl FnMut(Packet<'_>) -> io::Result<()>) -> io::Result<End> {
    let (mut parser, mut at) = (Parser::Start, Moment::default());
    let (mut buffer, mut filled) = (vec![0; CHUNK], 0);
    loop {
        let damaged = |at: Moment, why: String| End::Unreadable(format!("damaged at frame {}: {why}", at.frame + 1));
        match input.read(&mut buffer[filled..]) {
            Ok(0) if matches!(parser, Parser::Start) => return Ok(End::Unreadable(too_short(filled))),
            Ok(0) => return Ok(if filled == 0 { End::Clean } else { End::Truncated }),
            Ok(count) => filled += count,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => return Ok(End::Truncated),
            Err(error) => return Ok(damaged(at, error.to_string())),
        }
        let mut rest = &buffer[..filled];
        loop {
            match parser.next(&mut rest) {
                Ok(None) => {}
                Ok(Some(Record { time, link, data, original_length })) => {
                    at = Moment { frame: at.frame + 1, time: time.unwrap_or(at.time).min(LATEST) };
                    // The upper half of a pcap link type describes the frame check sequence.
                    take(Packet {
                        at,
                        link: link as u16,
                        data: &data,
                        snapped: data.len() < original_length as usize,
                    })?;
                }
                Err(Stop::Needs(bytes @ MAX_RECORD..)) => {
                    return Ok(damaged(at, format!("a record claims {bytes} bytes")));
                }
                Err(Stop::Needs(_)) => break,
                Err(Stop::Damaged(why)) => return Ok(damaged(at, why)),
                Err(Stop::NoCapture) => return Ok(End::Unreadable("not a pcap or pcapng capture".into())),
            }
        }
        let used = filled - rest.len();
        if used > 0 {
            buffer.copy_within(used..filled, 0);
            filled -= used;
        } else if filled >= 2 * MAX_RECORD {
            return Ok(damaged(at, "a record does not end".into()));
        } else if filled == buffer.len() {
            buffer.resize(2 * filled, 0);
        }
    }
}

fn too_short(length: usize) -> String {
    if length == 0 { "it is empty".into() } else { "not a capture, or truncated within its header".into() }
}

impl Parser {
    /// Takes one record off `input`. Not every record is a packet.
    fn next<'a>(&mut self, input: &mut &'a [u8]) -> Result<Option<Record<'a>>, Stop> {
        match self {
            Self::Start if input.starts_with(&PCAPNG_MAGIC) => {
                let (rest, parser) = PcapNgParser::new(input)?;
                (*input, *self) = (rest, Self::PcapNg { parser, interface_bytes: 0 });
                Ok(None)
            }
            Self::Start => {
                let (rest, parser) = PcapParser::new(input).map_err(|error| match Stop::from(error) {
                    Stop::Damaged(_) => Stop::NoCapture,
                    other => other,
                })?;
                (*input, *self) = (rest, Self::Pcap(parser));
                Ok(None)
            }
            Self::Pcap(parser) => {
                let (packet, header);
                ((*input, packet), header) = (parser.next_raw_packet(input)?, parser.header());
                let unit = if header.ts_resolution == PcapTsResolution::NanoSecond { 1 } else { 1000 };
                let fraction = Duration::from_nanos(u64::from(packet.ts_frac) * unit);
                Ok(Some(Record {
                    time: Some(Duration::from_secs(packet.ts_sec.into()) + fraction),
                    link: header.datalink.into(),
                    data: packet.data,
                    original_length: packet.orig_len,
                }))
            }
            Self::PcapNg { parser, interface_bytes } => {
                let block;
                (*input, block) = parser.next_raw_block(input)?;
                if block.type_ == INTERFACE_DESCRIPTION_BLOCK {
                    *interface_bytes += block.initial_len as usize;
                    if *interface_bytes > MAX_INTERFACE_BYTES {
                        return Err(Stop::Damaged("too many interfaces are described".into()));
                    }
                }
                if ![ENHANCED_PACKET_BLOCK, SIMPLE_PACKET_BLOCK, PACKET_BLOCK].contains(&block.type_) {
                    return Ok(None);
                }
                let (interface, time, data, original_length) =
                    match block.try_into_block(parser.state()).map_err(|error| damage(&error))? {
                        Block::EnhancedPacket(p) => (p.interface_id, Some(p.timestamp), p.data, p.original_len),
                        Block::Packet(p) => (p.interface_id.into(), Some(p.timestamp), p.data, p.original_len),
                        Block::SimplePacket(p) => (0, None, p.data, p.original_len),
                        _ => return Ok(None),
                    };
                let interface = parser.interfaces().get(interface as usize);
                let link = interface.ok_or_else(|| Stop::Damaged("its interface is not described".into()))?.linktype;
                Ok(Some(Record { time, link: link.into(), data, original_length }))
            }
        }
    }
}

/// The innermost cause is the one that says what is wrong.
fn damage(error: &(dyn Error + 'static)) -> Stop {
    Stop::Damaged(std::iter::successors(Some(error), |error| (*error).source()).last().unwrap_or(error).to_string())
}

impl From<PcapParseError> for Stop {
    fn from(error: PcapParseError) -> Self {
        match error {
            PcapParseError::IncompleteBuffer(needed, _) => Self::Needs(needed),
            other => damage(&other),
        }
    }
}

impl From<PcapNgParseError> for Stop {
    fn from(error: PcapNgParseError) -> Self {
        match error {
            PcapNgParseError::IncompleteBuffer(needed, _) => Self::Needs(needed),
            other => damage(&other),
        }
    }
}

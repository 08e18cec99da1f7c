//! What listeners report of the speech that reaches them (RFC 3550 §6.4).

use serde::Serialize;
use std::time::Duration;

const SENDER_REPORT: u8 = 200;
const RECEIVER_REPORT: u8 = 201;
/// How many talkers are told apart in one listener's reports.
const MAX_SOURCES: usize = 64;

/// One report block: how one talker is heard.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Report {
    source: u32,
    /// Since the last report, in 256ths.
    fraction_lost: u8,
    /// Since the start.
    packets_lost: u32,
    jitter: Duration,
}

/// Whether a packet on the speech port is RTCP (RFC 5761 §4).
pub(crate) fn is_rtcp(packet: &[u8]) -> bool {
    matches!(packet, [0x80..=0xbf, 192..=223, ..])
}

/// A receiver report on nobody (RFC 3550 §6.4.2).
pub(crate) fn empty_report(ssrc: u32) -> bytes::Bytes {
    [[0x80, 201, 0, 1], ssrc.to_be_bytes()].concat().into()
}

pub(crate) fn is_empty_report(packet: &[u8]) -> bool {
    matches!(packet, [0x80, RECEIVER_REPORT, 0, 1, _, _, _, _])
}

/// The SSRC of whoever sent an RTCP packet.
pub(crate) fn sender(packet: &[u8]) -> Option<u32> {
    packet.get(4..)?.first_chunk().copied().map(u32::from_be_bytes).filter(|_| is_rtcp(packet))
}

/// The same for a packet that may be RTP too.
pub(crate) fn source(packet: &[u8]) -> Option<u32> {
    match packet {
        _ if is_rtcp(packet) => sender(packet),
        [0x80..=0xbf, _, _, _, _, _, _, _, a, b, c, d, ..] => Some(u32::from_be_bytes([*a, *b, *c, *d])),
        _ => None,
    }
}

/// The report blocks of a datagram, if it starts with a whole RTCP packet.
pub(crate) fn read(mut datagram: &[u8], clock_rate: u32) -> Option<Vec<Report>> {
    let mut reports = None;
    while let &[first, kind, high, low, ..] = datagram
        && is_rtcp(datagram)
        && let Some((packet, rest)) = datagram.split_at_checked(4 + 4 * usize::from(u16::from_be_bytes([high, low])))
    {
        let start = match kind {
            SENDER_REPORT => 28,
            RECEIVER_REPORT => 8,
            _ => packet.len(),
        };
        let (blocks, _) = packet.get(start..)?.as_chunks();
        let blocks = blocks.get(..if start < packet.len() { usize::from(first & 0x1f) } else { 0 })?;
        reports.get_or_insert_with(Vec::new).extend(blocks.iter().map(|block| Report::read(block, clock_rate)));
        datagram = rest;
    }
    reports
}

impl Report {
    fn read(block: &[u8; 24], clock_rate: u32) -> Self {
        let word = |at: usize| u32::from_be_bytes([block[at], block[at + 1], block[at + 2], block[at + 3]]);
        Self {
            source: word(0),
            fraction_lost: block[4],
            // It has 24 bits and a sign, for duplicates count against it.
            packets_lost: ((word(4) << 8).cast_signed() >> 8).max(0).cast_unsigned(),
            jitter: Duration::from_secs(word(12).into()).checked_div(clock_rate).unwrap_or_default(),
        }
    }
}

/// The sum of one listener's reports, as the audit trail has it.
#[derive(Debug, Clone, Default, Serialize, utoipa::ToSchema)]
pub(crate) struct Reception {
    reports: u64,
    packets_lost: u64,
    worst_loss_percent: u8,
    /// In the last report, for the first of a turn is often far out.
    jitter_ms: u64,
    /// The highest count of lost packets for each talker, the latest talker last.
    #[serde(skip)]
    sources: Vec<(u32, u32)>,
}

impl Reception {
    pub fn add(&mut self, report: Report) {
        let known = self.sources.extract_if(.., |(source, _)| *source == report.source).next();
        let before = known.map_or(0, |(_, lost)| lost);
        if self.sources.len() == MAX_SOURCES {
            self.sources.remove(0);
        }
        self.sources.push((report.source, report.packets_lost.max(before)));
        self.reports += 1;
        self.packets_lost += u64::from(report.packets_lost.saturating_sub(before));
        let percent = ((u32::from(report.fraction_lost) * 100 + 128) / 256) as u8;
        self.worst_loss_percent = self.worst_loss_percent.max(percent);
        self.jitter_ms = report.jitter.as_millis() as u64;
    }
}

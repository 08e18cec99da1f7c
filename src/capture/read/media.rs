//! Floor control messages, and as much of the speech as shows who was talking when.

use super::{Event, Hop, Moment};
use crate::capture::recent::{Recent, digest};
use crate::floor::Packet;
use bytes::Bytes;
use std::time::Duration;

const MAX_STREAMS: usize = 100_000;
/// As often as the relay tells the core.
const SPEECH_INTERVAL: Duration = Duration::from_millis(200);

#[derive(Debug)]
pub(in crate::capture) struct FloorSeen {
    pub at: Moment,
    pub hop: Hop,
    pub packet: Packet,
    pub bytes: Bytes,
}

#[derive(Debug, Default)]
pub(super) struct Media {
    /// When each stream was last reported. A capture without floor control is spared the cost.
    streams: Option<Recent<Option<Duration>>>,
}

impl Media {
    /// What there is to report of a datagram that is not SIP.
    pub fn event(&mut self, at: Moment, hop: Hop, data: &[u8]) -> Option<Event> {
        match *data {
            [0x80..=0xbf, 192..=223, ..] => {
                let packet = Packet::decode(data).ok()?;
                self.streams.get_or_insert_with(|| Recent::new(MAX_STREAMS));
                Some(Event::Floor(Box::new(FloorSeen { at, hop, packet, bytes: Bytes::copy_from_slice(data) })))
            }
            [0x80..=0xbf, _, _, _, _, _, _, _, _, _, _, _, _, ..] => {
                let last = self.streams.as_mut()?.get_or(digest(hop), || None);
                last.is_none_or(|last| at.time.saturating_sub(last) >= SPEECH_INTERVAL).then(|| {
                    *last = Some(at.time);
                    Event::Speech(at, hop.source, hop.destination)
                })
            }
            _ => None,
        }
    }
}

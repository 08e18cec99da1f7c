//! Floor control messages, and as much of the speech as shows who was talking when.

use super::findings::{CapturedFloor, Event, Findings};
use super::hop::{Hop, Moment};
use super::unread::Unread;
use crate::media::call_control::CallControl;
use crate::media::floor::Packet;
use crate::media::multicast::Control;
use crate::support::recent::{Recent, digest};
use bytes::Bytes;
use std::time::Duration;

const MAX_STREAMS: usize = 100_000;
const RTP_HEADER: usize = 12;
/// Below this are DNS and its like, whose first byte can be that of RTP.
const FIRST_USER_PORT: u16 = 1024;
/// As often as the relay tells the core.
const SPEECH_INTERVAL: Duration = Duration::from_millis(200);

#[derive(Debug, Default)]
pub(super) struct Media {
    /// When each stream was last reported. A capture without floor control is spared the cost.
    streams: Option<Recent<Option<Duration>>>,
}

impl Media {
    /// Reports what there is to report of a datagram that is not SIP, and says what it was.
    pub fn add(&mut self, at: Moment, hop: Hop, data: &[u8], found: &mut Findings) -> Unread {
        match *data {
            [0x80..=0xbf, 192..=223, ..] => {
                if let Some(control) = Control::decode(data) {
                    found.batch_bytes += data.len();
                    found.events.push(Event::Bearer(at, hop, Box::new(control)));
                    return Unread::Named("floor control");
                }
                if let Ok(packet) = CallControl::decode(data) {
                    let bytes = Bytes::copy_from_slice(data);
                    found.batch_bytes += bytes.len();
                    found.events.push(Event::CallControl(Box::new(CapturedFloor { at, hop, packet, bytes })));
                    return Unread::Named("floor control");
                }
                let Ok(packet) = Packet::decode(data) else {
                    found.events.extend(data.first_chunk().map(|header| Event::Rtcp(at, hop, *header)));
                    return Unread::Named("RTCP");
                };
                self.streams.get_or_insert_with(|| Recent::new(MAX_STREAMS));
                let bytes = Bytes::copy_from_slice(data);
                found.batch_bytes += bytes.len();
                found.events.push(Event::Floor(Box::new(CapturedFloor { at, hop, packet, bytes })));
                Unread::Named("floor control")
            }
            [0x80..=0xbf, ..] if data.len() > RTP_HEADER && hop.lower_port() >= FIRST_USER_PORT => {
                if let Some(streams) = &mut self.streams {
                    let last = streams.get_or(digest(hop), || None);
                    if last.is_none_or(|last| at.time.saturating_sub(last) >= SPEECH_INTERVAL) {
                        *last = Some(at.time);
                        found.events.extend(data.first_chunk().map(|header| Event::Speech(at, hop, *header)));
                    }
                }
                Unread::Named("RTP")
            }
            _ => Unread::Udp(hop.lower_port()),
        }
    }
}

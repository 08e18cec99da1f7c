//! What must hold of all that the core sends.

use super::xml;
use crate::body::{Document, XmlLimits};
use crate::media::call_control::CallControl;
use crate::media::floor::Packet;
use crate::media::multicast::Control;
use crate::sip::sdp::{self, Sdp};
use crate::sip::{BodyLimits, Checked, Frame, Framer, Message, MessageLimits, Parts};
use bytes::Bytes;

/// Checks a SIP message with its bodies, and gives it parsed.
pub fn sent_message(bytes: &Bytes) -> Message {
    let text = || String::from_utf8_lossy(bytes);
    let mut framer = Framer::new(usize::MAX);
    framer.buffer().extend_from_slice(bytes);
    assert_eq!(framer.next_frame(), Some(Frame::Message(bytes.clone())));

    let message = match Message::salvage(bytes.clone(), MessageLimits { bytes: usize::MAX, fields: usize::MAX }) {
        Ok((message, None)) => message,
        Ok((_, Some(fault))) | Err(fault) => panic!("{fault}: {}", text()),
    };
    // The refusal of a faulty request repeats the faulty fields.
    if message.code().is_none_or(|code| code < 400)
        && let Err(faulty) = Checked::new(message.clone())
    {
        panic!("{}: {}", faulty.1, text());
    }
    let parts = Parts::of(&message, BodyLimits { parts: 16, depth: 1 });
    for (media_type, part) in parts.unwrap_or_else(|fault| panic!("{fault}: {}", text())).iter() {
        match media_type {
            sdp::MEDIA_TYPE => assert!(Sdp::parse(part).is_ok(), "{}", text()),
            // A client's own document, which is passed on as it came.
            "application/vnd.3gpp.mcptt-location-info+xml" => {
                assert!(Document::parse(part, XmlLimits::default()).is_ok(), "{}", text())
            }
            _ if media_type.ends_with("+xml") => drop(xml::written(part)),
            _ => {}
        }
    }
    message
}

/// Checks a floor control packet: no field of it is one that we would skip.
pub fn sent_floor(datagram: &[u8]) {
    if let Some(control) = Control::decode(datagram) {
        return assert_eq!(control.encode(0)[8..], datagram[8..]);
    }
    if let Ok(message) = CallControl::decode(datagram) {
        return assert_eq!(message.encode(0)[8..], datagram[8..]);
    }
    assert_eq!(Packet::decode(datagram).map(|packet| packet.encode()).as_deref(), Ok(datagram));
}

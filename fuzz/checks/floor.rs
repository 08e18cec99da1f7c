//! Floor control packets, and those that begin and end a call on a pre-established session.

use crate::capture::{call_control_label, control_label, floor_label};
use crate::media::call_control::CallControl;
use crate::media::floor::Packet;
use crate::media::multicast::Control;

/// Reads one datagram.
pub fn floor(datagram: &[u8]) {
    if let Some(control) = Control::decode(datagram) {
        assert_eq!(Control::decode(&control.encode(7)).as_ref(), Some(&control));
        assert!(!control_label(&control).contains(char::is_control));
    }
    if let Ok(message) = CallControl::decode(datagram) {
        assert_eq!(CallControl::decode(&message.encode(7)).as_ref(), Ok(&message));
        assert!(!call_control_label(&message).contains(char::is_control));
    }
    let Ok(packet) = Packet::decode(datagram) else { return };
    let encoded = packet.encode();
    assert!(encoded.len().is_multiple_of(4));
    assert_eq!(Packet::decode(&encoded).as_ref(), Ok(&packet));

    let receiver_report = [0x80, 201, 0, 1, 0, 0, 0, 7];
    let compound = [&receiver_report, datagram, &receiver_report].concat();
    assert_eq!(Packet::decode(&compound).as_ref(), Ok(&packet));
    assert!(!floor_label(&packet).contains(char::is_control));
}

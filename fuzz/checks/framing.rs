//! Cutting a stream into messages.

use crate::sip::{Frame, Framer, Message};

const MAX_BYTES: usize = 1500;

/// Reads a stream whole, byte by byte, and in pieces whose lengths its own bytes give.
pub fn framing(stream: &[u8]) {
    let whole = frames(stream, std::iter::repeat(stream.len()));
    assert_eq!(frames(stream, std::iter::repeat(1)), whole);
    assert_eq!(frames(stream, stream.iter().rev().map(|byte| 1 + usize::from(*byte))), whole);

    let mut rest = stream;
    for frame in whole.0 {
        let Frame::Message(bytes) = frame else { continue };
        assert!(bytes.len() <= MAX_BYTES);
        let blank = rest.iter().take_while(|byte| matches!(byte, b'\r' | b'\n')).count();
        rest = rest[blank..].strip_prefix(&bytes[..]).expect("only empty lines are left out");
        // If the two disagreed on the length, one message could be hidden in another.
        if let Ok(message) = Message::parse(bytes.clone()) {
            let longer = Message::parse([&bytes[..], b"x"].concat()).expect("what follows a message is ignored");
            assert_eq!(longer.body(), message.body());
            assert!(Message::parse(bytes.slice(..bytes.len() - 1)).is_err(), "the last byte is no part of the message");
        }
    }
}

/// The frames, and whether the stream broke after them. How much of a broken head is kept may vary.
fn frames(mut stream: &[u8], lengths: impl Iterator<Item = usize>) -> (Vec<Frame>, bool) {
    let (mut framer, mut frames) = (Framer::new(MAX_BYTES), Vec::new());
    for length in lengths {
        let Some(piece) = stream.split_off(..length.min(stream.len())).filter(|piece| !piece.is_empty()) else { break };
        framer.buffer().extend_from_slice(piece);
        while let Some(frame) = framer.next_frame() {
            if matches!(frame, Frame::Broken(_)) {
                return (frames, true);
            }
            frames.push(frame);
        }
        assert!(framer.buffer().len() <= MAX_BYTES, "the buffer grows past the limit");
    }
    (frames, false)
}

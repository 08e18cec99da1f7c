//! Multipart bodies, in a message or escaped in the entry of a REFER.

use crate::sip::refer::Target;
use crate::sip::{Body, BodyLimits, Content, Message, Name, Parts};

const LIMITS: BodyLimits = BodyLimits { parts: 16, depth: 3 };

/// Reads a body. The first line of the input is its Content-Type.
pub fn multipart(input: &[u8]) {
    if let Ok(Ok(target)) = str::from_utf8(input).map(Target::read) {
        let (parts, _) = Parts::salvage_body(target.header(Name::ContentType), &target.body, LIMITS);
        assert!(target.body.len() <= input.len() && parts.len() <= LIMITS.parts);
    }
    let entry = Target::write("sip:h", &Content::default().body(Body::new("a/b", input)));
    assert_eq!(Target::read(&entry).expect("what was written is read").body, input);

    let Some(end) = memchr::memchr(b'\n', input) else { return };
    let Ok(message) =
        Message::parse([b"MESSAGE sip:h SIP/2.0\r\nc: ", &input[..=end], b"\r\n", &input[end + 1..]].concat())
    else {
        return;
    };
    let (parts, _) = Parts::salvage(&message, LIMITS);
    assert!(parts.len() <= LIMITS.parts);

    let mut used = message.body().as_ptr();
    for (_, part) in parts.iter().filter(|(_, part)| !part.is_empty()) {
        assert!(used <= part.as_ptr(), "parts overlap");
        used = part.as_ptr_range().end;
    }

    // Whatever a peer puts in a part, it comes out of our own container unchanged.
    let sent: Vec<&[u8]> = [input].into_iter().chain(parts.iter().map(|(_, part)| part)).take(LIMITS.parts).collect();
    let content = sent.iter().fold(Content::default(), |content, part| content.body(Body::new("a/b", *part)));
    let written = Message::parse(content.write_after("SIP/2.0 200 OK\r\n")).expect("what was written parses");
    let received = Parts::of(&written, LIMITS).expect("our own container is sound");
    assert_eq!(Vec::from_iter(received.all("a/b")), sent);
}

//! Tells SIP by its start line (RFC 3261 §7.1, §7.2), whatever the port.
//!
//! This is looser than the parser, so that a faulty message is listed and not passed over.

use crate::sip::Method;
use memchr::memmem;

/// The longest start line that is looked for.
pub(super) const MAX_LINE: usize = 2048;

/// Whether a message begins here.
pub(super) fn is_sip(bytes: &[u8]) -> bool {
    let bytes = bytes.trim_ascii_start();
    // RTP and most else fail here, at the cost of one comparison.
    if !bytes.first().is_some_and(u8::is_ascii_graphic) {
        return false;
    }
    let bytes = &bytes[..bytes.len().min(MAX_LINE)];
    let line = bytes[..memchr::memchr(b'\n', bytes).unwrap_or(bytes.len())].trim_ascii_end();
    let mut words = line.split(|byte| *byte == b' ');
    let (Some(first), Some(second)) = (words.next(), words.next()) else { return false };
    let is_method = || str::from_utf8(first).is_ok_and(|name| Method::from_name(name) != Method::Unknown);
    is_version(first)
        || (first.iter().all(u8::is_ascii_graphic) && words.next_back().is_some_and(is_version))
        || (is_method() && [&b"sip:"[..], b"sips:", b"tel:"].iter().any(|scheme| second.starts_with(scheme)))
}

/// Where the first start line begins. It may follow a body with no line break in between.
pub(super) fn find_start(bytes: &[u8]) -> Option<usize> {
    memmem::find_iter(bytes, b"SIP/2.0").find_map(|at| match bytes[at + 7..] {
        [b' ', b'1'..=b'6', b'0'..=b'9', b'0'..=b'9', b' ' | b'\r', ..] => Some(at),
        [b'\r' | b'\n', ..] => {
            let before = bytes[..at].strip_suffix(b" ")?;
            let space = before.iter().rposition(u8::is_ascii_whitespace).filter(|space| before[*space] == b' ')?;
            let method = before[..space].iter().rev().take_while(|byte| byte.is_ascii_uppercase()).count();
            (method > 0 && before[space..].contains(&b':')).then_some(space - method)
        }
        _ => None,
    })
}

fn is_version(word: &[u8]) -> bool {
    matches!(word, [b'S' | b's', b'I' | b'i', b'P' | b'p', b'/', number @ ..]
        if !number.is_empty() && number.iter().all(|byte| byte.is_ascii_digit() || *byte == b'.'))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn faulty_sip_is_sip_and_its_relatives_are_not() {
        for line in ["SIP/2.0 4294967301 x", "\r\nNEW a:b SIP/7.0\r\n", "INVITE  sip:a@h  SIP/2.0 ", "BYE sip:cut"] {
            assert!(is_sip(line.as_bytes()), "{line}");
        }
        for line in ["", "\r\n\r\n", "OPTIONS rtsp://h RTSP/1.0", "NOTIFY * HTTP/1.1", "SIP/2.0/UDP h", "\u{80}a b"] {
            assert!(!is_sip(line.as_bytes()), "{line}");
        }
    }

    #[test]
    fn a_start_line_is_found_straight_after_a_body() {
        assert_eq!(find_start(b"Via: SIP/2.0/TCP h\r\n\r\n</a>BYE sip:a@h SIP/2.0\r\n"), Some(26));
        assert_eq!(find_start(b"</a>SIP/2.0 200 OK\r\n"), Some(4));
        assert_eq!(find_start(b"Server: speaks SIP/2.0\r\n"), None);
    }
}

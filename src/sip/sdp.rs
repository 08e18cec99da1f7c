//! Session descriptions (RFC 8866), read as lines so that what is passed on stays as it was.

use super::lexical::{has_bare_cr, lines, split_around, split_before};
use super::{Body, ParseError, number};
use crate::support::has_byte;
use std::net::IpAddr;

pub(crate) const MEDIA_TYPE: &str = "application/sdp";

/// More than any real description has; it keeps a hostile one cheap to compare and to keep.
const MAX_LINES: usize = 512;

/// A session description, borrowed from a body.
#[derive(Debug, Clone)]
pub(crate) struct Sdp<'a> {
    /// The lines before the first `m=`.
    pub session: Vec<&'a str>,
    pub media: Vec<Media<'a>>,
}

/// An `m=` line and the lines under it.
#[derive(Debug, Clone)]
pub(crate) struct Media<'a> {
    pub kind: &'a str,
    /// Zero if the stream is refused (RFC 3264 §6).
    pub port: u16,
    pub protocol: &'a str,
    formats: &'a str,
    /// Every line, the `m=` line first.
    pub lines: Vec<&'a str>,
}

impl<'a> Sdp<'a> {
    pub fn parse(bytes: &'a [u8]) -> Result<Self, ParseError> {
        let text = str::from_utf8(bytes).map_err(|_| ParseError::Sdp("not UTF-8"))?;
        let mut sdp = Self { session: Vec::with_capacity(8), media: Vec::new() };
        let has_control = has_bare_cr(text) || has_byte(bytes, |byte| byte == 0);
        for (count, line) in lines(text).filter(|line| !line.trim_ascii().is_empty()).enumerate() {
            match (line.as_bytes(), sdp.media.last_mut()) {
                _ if count == MAX_LINES => return Err(ParseError::Sdp("more than 512 lines")),
                _ if has_control && line.contains(['\r', '\0']) => {
                    return Err(ParseError::Sdp("control character in a line"));
                }
                ([b'm', b'=', ..], _) => {
                    sdp.media.push(Media::parse(line).ok_or(ParseError::Sdp("malformed m= line"))?)
                }
                ([b'a'..=b'z', b'=', ..], Some(media)) => media.lines.push(line),
                ([b'a'..=b'z', b'=', ..], None) => sdp.session.push(line),
                _ => return Err(ParseError::Sdp("a line is not type=value")),
            }
        }
        match sdp.session.first() {
            Some(version) if version.trim_ascii_end() == "v=0" => Ok(sdp),
            _ => Err(ParseError::Sdp("it does not start with v=0")),
        }
    }

    /// Where a stream is to be sent, if that is given as an address and not as a name.
    pub fn address(&self, media: &Media<'a>) -> Option<IpAddr> {
        let connection = media.lines.iter().chain(&self.session).find_map(|line| line.strip_prefix("c="))?;
        connection.split_ascii_whitespace().nth(2)?.parse().ok()
    }

    /// Whether the author is willing to receive a stream (RFC 3264 §5.1).
    pub fn receives(&self, media: &Media<'a>) -> bool {
        let direction = media.lines.iter().chain(&self.session).find_map(|line| match line.trim_ascii_end() {
            "a=sendrecv" | "a=recvonly" => Some(true),
            "a=sendonly" | "a=inactive" => Some(false),
            _ => None,
        });
        direction.unwrap_or(true)
    }
}

impl<'a> Media<'a> {
    fn parse(line: &'a str) -> Option<Self> {
        let (kind, rest) = split_around(&line[2..], b' ')?;
        let (ports, rest) = split_around(rest, b' ')?;
        let (protocol, formats) = split_around(rest, b' ')?;
        let port = number(split_before(ports, b'/').0)?;
        let mut lines = Vec::with_capacity(8);
        lines.push(line);
        Some(Self { kind, port, protocol, formats, lines })
    }

    pub fn formats(&self) -> impl Iterator<Item = &'a str> + use<'a> {
        self.formats.split_ascii_whitespace()
    }

    /// What follows `a=name:format`, as in `rtpmap` and `fmtp`.
    pub fn format_attribute(&self, name: &str, format: &str) -> Option<&'a str> {
        self.lines.iter().find_map(|line| format_attribute(line, name, format))
    }

    /// The `m=` line that refuses this stream.
    pub fn refusal(&self) -> String {
        self.line_with_port(0)
    }

    pub fn line_with_port(&self, port: u16) -> String {
        format!("m={} {port} {} {}", self.kind, self.protocol, self.formats)
    }
}

/// What follows `a=name:format`, if that is what `line` is.
pub(crate) fn format_attribute<'a>(line: &'a str, name: &str, format: &str) -> Option<&'a str> {
    let rest = line.strip_prefix("a=")?.strip_prefix(name)?.strip_prefix(':')?.strip_prefix(format)?;
    (rest.is_empty() || rest.starts_with(' ')).then(|| rest.trim_ascii())
}

/// Writes a session description line by line.
#[derive(Debug)]
pub(crate) struct SdpWriter(String);

impl SdpWriter {
    pub fn new() -> Self {
        Self(String::with_capacity(384))
    }

    pub fn line(&mut self, line: &str) {
        self.0.push_str(line);
        self.0.push_str("\r\n");
    }

    pub fn lines(&mut self, lines: &[&str]) {
        lines.iter().for_each(|line| self.line(line));
    }

    pub fn finish(self) -> Body {
        Body::new(MEDIA_TYPE, self.0)
    }
}

/// Whether two descriptions say the same, whatever their version and line ends.
pub(crate) fn same(a: &[u8], b: &[u8]) -> bool {
    fn lines(sdp: &[u8]) -> impl Iterator<Item = &[u8]> {
        let lines = sdp.split(|byte| *byte == b'\n').map(<[u8]>::trim_ascii);
        lines.filter(|line| !line.is_empty() && !line.starts_with(b"o="))
    }
    lines(a).eq(lines(b))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn media_sections_keep_their_lines() {
        let sdp =
            Sdp::parse(b"v=0\nc=IN IP6 2001:db8::1\n\nm=audio 4000/2 RTP/AVP 9 97\r\na=rtpmap:97 AMR-WB/16000\r\n")
                .unwrap();
        assert_eq!(sdp.session, ["v=0", "c=IN IP6 2001:db8::1"]);
        let audio = &sdp.media[0];
        assert_eq!((audio.kind, audio.port, audio.formats().collect::<Vec<_>>()), ("audio", 4000, vec!["9", "97"]));
        assert_eq!(audio.format_attribute("rtpmap", "97"), Some("AMR-WB/16000"));
        assert_eq!(audio.format_attribute("rtpmap", "9"), None);
    }

    #[test]
    fn broken_descriptions_are_refused() {
        for text in ["", "s=-\r\n", "v=0\r\nm=audio x RTP/AVP 0", "v=0\r\nm=audio 1", "v=0\r\nhello", "v=0\r\na=b\rc=d"]
        {
            assert!(Sdp::parse(text.as_bytes()).is_err(), "{text}");
        }
    }
}

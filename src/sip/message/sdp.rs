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
    /// Why it cannot be read.
    pub fault: Option<&'static str>,
}

impl<'a> Sdp<'a> {
    /// A stream that cannot be read counts as refused, and has the [reason](Media::fault).
    pub fn parse(bytes: &'a [u8]) -> Result<Self, ParseError> {
        let mut sdp = Self { session: Vec::with_capacity(8), media: Vec::new() };
        for (count, (line, fault)) in checked_lines(bytes).enumerate() {
            match (line.starts_with("m="), sdp.media.last_mut(), fault) {
                _ if count == MAX_LINES => return Err(ParseError::Sdp("more than 512 lines")),
                (true, ..) => sdp.media.push(Media::parse(line, fault)),
                (false, Some(media), None) => media.lines.push(line),
                (false, Some(media), Some(_)) => (media.port, media.fault) = (0, fault),
                (false, None, None) => sdp.session.push(line),
                (false, None, Some(fault)) => return Err(ParseError::Sdp(fault)),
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
        matches!(self.direction(media), Direction::Both | Direction::ReceiveOnly)
    }

    pub fn direction(&self, media: &Media<'a>) -> Direction {
        media.lines.iter().chain(&self.session).find_map(|line| Direction::of(line)).unwrap_or(Direction::Both)
    }
}

/// Which way a stream goes, as the author of the description sees it (RFC 3264 §5.1).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Direction {
    Both,
    SendOnly,
    ReceiveOnly,
    Inactive,
}

impl Direction {
    pub fn of(line: &str) -> Option<Self> {
        [Self::Both, Self::SendOnly, Self::ReceiveOnly, Self::Inactive]
            .into_iter()
            .find(|direction| direction.line() == line.trim_ascii_end())
    }

    pub fn line(self) -> &'static str {
        match self {
            Self::Both => "a=sendrecv",
            Self::SendOnly => "a=sendonly",
            Self::ReceiveOnly => "a=recvonly",
            Self::Inactive => "a=inactive",
        }
    }

    /// As the other end sees it.
    pub fn opposite(self) -> Self {
        match self {
            Self::SendOnly => Self::ReceiveOnly,
            Self::ReceiveOnly => Self::SendOnly,
            Self::Both | Self::Inactive => self,
        }
    }
}

impl<'a> Media<'a> {
    fn parse(line: &'a str, fault: Option<&'static str>) -> Self {
        let word =
            |text: &'a str| split_around(text, b' ').map_or((text, ""), |(word, rest)| (word, rest.trim_ascii()));
        let (kind, rest) = word(&line[2..]);
        let (ports, rest) = word(rest);
        let (protocol, formats) = word(rest);
        let port = number(split_before(ports, b'/').0).filter(|_| !kind.is_empty() && !formats.is_empty());
        let fault = fault.or(port.is_none().then_some("malformed m= line"));
        let mut lines = Vec::with_capacity(8);
        lines.push(line);
        Self { kind, port: port.filter(|_| fault.is_none()).unwrap_or(0), protocol, formats, lines, fault }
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

    /// The grammar wants every part, even of a stream that had none.
    pub fn line_with_port(&self, port: u16) -> String {
        let or = |part: &'a str, default: &'a str| if part.is_empty() { default } else { part };
        let protocol = or(self.protocol, "RTP/AVP");
        let formats = or(self.formats, if protocol.contains("RTP/") { "0" } else { "*" });
        format!("m={} {port} {protocol} {formats}", or(self.kind, "application"))
    }

    /// The value of `a=name:value`, or nothing for `a=name`.
    pub fn attribute(&self, name: &str) -> Option<&'a str> {
        self.lines.iter().find_map(|line| {
            let rest = line.strip_prefix("a=")?.strip_prefix(name)?.trim_ascii_end();
            if rest.is_empty() { Some(rest) } else { rest.strip_prefix(':') }
        })
    }
}

/// Each line that is not blank, as far as it is text, and what is wrong with it.
fn checked_lines(bytes: &[u8]) -> impl Iterator<Item = (&str, Option<&'static str>)> {
    let clean = str::from_utf8(bytes).ok().filter(|text| !has_bare_cr(text) && !has_byte(bytes, |byte| byte == 0));
    let flawed = bytes.split(|byte| *byte == b'\n').take(if clean.is_some() { 0 } else { usize::MAX }).map(|line| {
        let line = line.strip_suffix(b"\r").unwrap_or(line);
        let text = line.utf8_chunks().next().map_or("", |chunk| chunk.valid());
        match text.split_once(['\r', '\0']) {
            Some((start, _)) => (start, Some("control character in a line")),
            None => (text, (text.len() < line.len()).then_some("not UTF-8")),
        }
    });
    let all = lines(clean.unwrap_or_default()).map(|line| (line, None)).chain(flawed);
    all.filter(|(line, fault)| fault.is_some() || !line.trim_ascii().is_empty()).map(|(line, fault)| {
        let is_field = matches!(line.as_bytes(), [b'a'..=b'z', b'=', ..]);
        (line, fault.or((!is_field).then_some("a line is not type=value")))
    })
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
        for line in lines.iter() {
            self.line(line);
        }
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
        for text in ["", "s=-\r\n", "v=0\r\nhello", "v=0\r\na=b\rc=d"] {
            assert!(Sdp::parse(text.as_bytes()).is_err(), "{text}");
        }
    }

    #[test]
    fn a_broken_stream_is_refused_alone() {
        let cases: [(&[u8], &str); 6] = [
            (b"m=audio x RTP/AVP 0", "m=audio 0 RTP/AVP 0"),
            (b"m=audio 1", "m=audio 0 RTP/AVP 0"),
            (b"m=message 9 TCP/MSRP", "m=message 0 TCP/MSRP *"),
            (b"m=video 9 RTP/AVP 99\rX: y", "m=video 0 RTP/AVP 99"),
            (b"m=video 9 RTP/AVP 99\r\ni=cam\xe9ra", "m=video 0 RTP/AVP 99"),
            (b"m=video 9 RTP/AVP 99\r\nhello", "m=video 0 RTP/AVP 99"),
        ];
        for (stream, refusal) in cases {
            let text = [b"v=0\r\n", stream, b"\r\nm=audio  4 RTP/AVP 9\r\n"].concat();
            let [broken, good] = &Sdp::parse(&text).unwrap().media[..] else { panic!("{refusal}") };
            assert_eq!((broken.port, broken.refusal().as_str(), broken.fault.is_some()), (0, refusal, true));
            assert_eq!((good.port, good.fault), (4, None));
        }
    }
}

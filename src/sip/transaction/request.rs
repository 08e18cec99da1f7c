//! A request on its way out, and the ACK and CANCEL that are made from an INVITE.

use super::NextHop;
use crate::sip::{Content, Headers, Message, Method, Name};
use bytes::Bytes;

/// The whole of a request but for its Via, which depends on the way that it takes.
#[derive(Debug)]
pub(crate) struct Request {
    pub(super) method: Method,
    pub(super) bytes: Bytes,
    pub(super) next_hop: NextHop,
}

impl Request {
    /// `dialog` holds Route, From, To, Call-ID and CSeq, and any more that the dialog layer adds.
    pub fn new(method: Method, uri: &str, dialog: &Headers, content: &Content, next_hop: NextHop) -> Self {
        Self { method, bytes: write(method, uri, "", dialog, content), next_hop }
    }
}

fn write(method: Method, uri: &str, via: &str, dialog: &Headers, content: &Content) -> Bytes {
    let start_line = (method.as_str(), " ", uri, " SIP/2.0\r\n");
    content.write_after((start_line, "Via: ", via, "\r\nMax-Forwards: 70\r\n", dialog.as_str())).into()
}

/// Replaces the Via of a request of ours, which is always its second line.
pub(super) fn with_via(request: &[u8], via: &str) -> Bytes {
    let mut line_ends = memchr::memchr_iter(b'\n', request);
    let (first, second) = line_ends.next().zip(line_ends.next()).expect("we wrote a start line and a Via");
    [&request[..=first], b"Via: ", via.as_bytes(), b"\r\n", &request[second + 1..]].concat().into()
}

/// The method and the branch of a request of ours. Its first two lines are enough, for an ICMP error quotes little more.
pub(super) fn identify(request: &[u8]) -> Option<(Method, &str)> {
    let mut lines = request.split(|byte| *byte == b'\n').map(str::from_utf8);
    let (method, _) = lines.next()?.ok()?.split_once(' ')?;
    let (_, branch) = lines.next()?.ok()?.split_once(";branch=")?;
    Some((Method::from_name(method), branch.split_once(';')?.0))
}

/// The CANCEL for an INVITE (RFC 3261 §9.1), or the ACK for its refusal (§17.1.1.3).
pub(super) fn follow_up(invite: &Bytes, method: Method, to: Option<&str>) -> Option<Bytes> {
    // The head is enough, and is within the parser's limits whatever the size of the body.
    let head = memchr::memmem::find(invite, b"\r\nContent-Length: ")?;
    let invite = Message::parse([&invite[..head], b"\r\n\r\n"].concat()).ok()?;
    let mut fields = Headers::default();
    for route in invite.headers(Name::Route) {
        fields.push(Name::Route, route);
    }
    fields.push(Name::From, invite.header(Name::From)?);
    fields.push(Name::To, to.or(invite.header(Name::To))?);
    fields.push(Name::CallId, invite.header(Name::CallId)?);
    fields.push(Name::CSeq, format_args!("{} {method}", invite.cseq().ok()?.number()));
    Some(write(method, invite.request_uri()?.as_str(), invite.header(Name::Via)?, &fields, &Content::default()))
}

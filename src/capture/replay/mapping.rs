//! What the server made up then, and what the core has made up now in its place.
//!
//! Clients repeat these values back, so their recorded messages are rewritten before the core gets them.

use crate::capture::content::Content;
use crate::sip::{Message, Method, Name};
use crate::support::recent::{Recent, digest};
use bytes::Bytes;
use std::ops::Range;

const MAX_VALUES: usize = 500_000;

#[derive(Debug, Clone, Copy, Hash)]
enum Kind {
    CallId,
    Tag,
    Branch,
    EntityTag,
    Session,
    /// Of a reliable provisional response (RFC 3262).
    ResponseNumber,
    /// The CSeq number of the request with this branch.
    Sequence,
    Migration,
}

#[derive(Debug)]
pub(super) struct Mapping(Recent<Box<str>>);

impl Mapping {
    pub fn new() -> Self {
        Self(Recent::new(MAX_VALUES))
    }

    /// Learns from a pair of messages that correspond. Gives `false` if `recorded` continues a
    /// session (TS 24.379 §4.5) and `ours` does not.
    pub fn learn(&mut self, recorded: &Message, ours: &Message) -> bool {
        let (then, now) = (generated(recorded), generated(ours));
        let mut consistent = true;
        for ((kind, then), (_, now)) in then.into_iter().zip(now) {
            let Some((then, now)) = then.zip(now) else { continue };
            let known = self.0.get_or(digest((kind, then)), || now.into());
            consistent &= !matches!(kind, Kind::Session) || **known == *now;
            *known = now.into();
        }
        if let Some((branch, cseq)) = branch(recorded).zip(ours.cseq().ok()).filter(|_| ours.method().is_some()) {
            self.0.insert(digest((Kind::Sequence, branch)), cseq.number().to_string().into());
        }
        consistent
    }

    /// Learns from the session identities in two packets that correspond.
    pub fn learn_session(&mut self, recorded: &str, ours: &str) {
        if let Some((then, now)) = session_in(recorded).zip(session_in(ours)) {
            self.0.insert(digest((Kind::Session, then)), now.into());
        }
    }

    /// The Call-ID that the core knows a recorded one by.
    pub fn call_id(&mut self, recorded: &str) -> String {
        self.0.get(digest((Kind::CallId, recorded))).map_or(recorded, |ours| ours).into()
    }

    /// `bytes` with the core's values in place of the recorded server's. All else stays, byte for
    /// byte, because a fault in the message may be the very thing that is looked for.
    pub fn translate(&mut self, message: &Message, bytes: &Bytes) -> Bytes {
        let first_word = |name: Name| message.header(name).and_then(|value| value.split_ascii_whitespace().next());
        let session = message.request_uri().and_then(|uri| uri.param("gr"));
        let answered = branch(message).filter(|_| message.code().is_some());
        let same = |kind: Kind, name: Option<Name>, lead: &'static str, value| (kind, value, name, lead, value);
        let left = message.header(Name::ReferTo).and_then(session_in);
        let dialog = message.value(Name::TargetDialog).ok().flatten();
        let [local, remote] = ["local-tag", "remote-tag"].map(|name| dialog.as_ref()?.params.get(name));
        let places = [
            same(Kind::Session, Some(Name::ReferTo), "=", left),
            same(Kind::Tag, Some(Name::TargetDialog), "=", local),
            same(Kind::Tag, Some(Name::TargetDialog), "=", remote),
            same(Kind::Session, None, "=", session),
            same(Kind::CallId, Some(Name::CallId), "", message.header(Name::CallId)),
            same(Kind::Tag, Some(Name::From), "=", tag(message, Name::From).filter(|_| message.code().is_some())),
            same(Kind::Tag, Some(Name::To), "=", tag(message, Name::To).filter(|_| message.code().is_none())),
            same(Kind::Branch, Some(Name::Via), "=", answered),
            same(Kind::EntityTag, Some(Name::SipIfMatch), "", message.header(Name::SipIfMatch)),
            same(Kind::ResponseNumber, Some(Name::RAck), "", first_word(Name::RAck)),
            (Kind::Sequence, answered, Some(Name::CSeq), "", first_word(Name::CSeq)),
        ];
        let mut bytes = bytes.to_vec();
        for (kind, key, name, lead, value) in places {
            if let Some((key, value)) = key.zip(value)
                && let Some(ours) = self.0.get(digest((kind, key)))
                && let Some(place) = locate(&bytes, name, lead, value)
            {
                bytes.splice(place, ours.bytes());
            }
        }
        if let Some(place) = migration(&bytes)
            && let Ok(recorded) = str::from_utf8(&bytes[place.clone()])
            && let Some(ours) = self.0.get(digest((Kind::Migration, recorded)))
        {
            bytes.splice(place, ours.bytes());
        }
        self.translate_report(message, &mut bytes);
        // A REFER that rejoins a call names it in its body, whose length must stay.
        let list = str::from_utf8(message.body()).ok().filter(|_| message.method() == Some(Method::Refer));
        if let Some(then) = list.and_then(session_in)
            && let Some(ours) = self.0.get(digest((Kind::Session, then))).filter(|ours| ours.len() == then.len())
            && let Some(at) = memchr::memmem::find(&bytes, format!(";gr={then}?").as_bytes())
        {
            bytes[at + 4..][..then.len()].copy_from_slice(ours.as_bytes());
        }
        bytes.into()
    }

    /// A report on a bearer names a call in its body, whose length must not change.
    fn translate_report(&mut self, message: &Message, bytes: &mut [u8]) -> Option<()> {
        let usage = (message.method()? == Method::Message).then(|| Content::of(message).bearers)??;
        let then = usage.session()?;
        let ours = self.0.get(digest((Kind::Session, then))).filter(|ours| ours.len() == then.len())?;
        let start = memchr::memmem::rfind(bytes, then.as_bytes())?;
        bytes[start..start + then.len()].copy_from_slice(ours.as_bytes());
        Some(())
    }
}

/// The value of the first `gr` parameter in some text.
fn session_in(text: &str) -> Option<&str> {
    text.split_once(";gr=")?.1.split([';', '?', '>', '"']).next()
}

/// The values that a server chooses in a message that it sends.
fn generated(message: &Message) -> [(Kind, Option<&str>); 7] {
    let is_request = message.method().is_some();
    [
        (Kind::CallId, message.header(Name::CallId).filter(|_| is_request)),
        (Kind::Tag, tag(message, if is_request { Name::From } else { Name::To })),
        (Kind::Branch, branch(message).filter(|_| is_request)),
        (Kind::EntityTag, message.header(Name::SipETag)),
        (Kind::Session, message.address(Name::Contact).ok().and_then(|contact| contact.uri().param("gr"))),
        (Kind::ResponseNumber, message.header(Name::RSeq)),
        (Kind::Migration, migration(message.body()).and_then(|place| str::from_utf8(&message.body()[place]).ok())),
    ]
}

/// Where the instance of a migration stands. All are of one length, so Content-Length stays true.
fn migration(bytes: &[u8]) -> Option<Range<usize>> {
    let lead = "<x:migration-instance>";
    let start = memchr::memmem::find(bytes, lead.as_bytes())? + lead.len();
    Some(start..start + 16).filter(|place| bytes.get(place.end) == Some(&b'<'))
}

fn tag(message: &Message, name: Name) -> Option<&str> {
    message.address(name).ok()?.tag()
}

fn branch(message: &Message) -> Option<&str> {
    message.via().ok()?.branch()
}

/// Where `value` stands in the first header field with this name, or else in the start line. It
/// follows `lead`, and is a whole word.
fn locate(bytes: &[u8], name: Option<Name>, lead: &str, value: &str) -> Option<Range<usize>> {
    let mut start = bytes.len() - bytes.trim_ascii_start().len();
    if let Some(name) = name {
        let mut lines =
            bytes[start..].split_inclusive(|byte| *byte == b'\n').take_while(|line| !line.trim_ascii().is_empty());
        start += lines
            .try_fold(0, |offset, line| {
                let colon = memchr::memchr(b':', line).unwrap_or(0);
                let found = str::from_utf8(line[..colon].trim_ascii_end()).ok().and_then(Name::lookup) == Some(name);
                if found { Err(offset + colon) } else { Ok(offset + line.len()) }
            })
            .err()?;
    }
    let mut places = memchr::memmem::find_iter(&bytes[start..], value).map(|at| start + at..start + at + value.len());
    places.find(|place| {
        bytes[..place.start].trim_ascii_end().ends_with(lead.as_bytes())
            && bytes.get(place.end).is_none_or(|next| !next.is_ascii_alphanumeric())
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_client_repeats_the_new_values_in_place_of_the_old() {
        let progress = |tag: &str, session: &str, number: u32| {
            let fields = format!("t: <sip:b@h>;tag={tag}\r\nm: <sip:s@h;gr={session}>\r\nRSeq: {number}");
            Message::parse(format!("SIP/2.0 183 Progress\r\n{fields}\r\n\r\n")).unwrap()
        };
        let prack = |tag: &str, session: &str, number: u32| {
            let fields = format!("f: <sip:a@h>;tag=1\r\nTo:\r\n <sip:1@h>;tag={tag}\r\nRAck: {number} 1 INVITE");
            Bytes::from(format!("PRACK sip:1@h;gr={session} SIP/2.0\r\n{fields}\r\n\r\ntag=1"))
        };
        let mut mapping = Mapping::new();
        assert!(mapping.learn(&progress("1", "1", 1), &progress("new", "fresh", 77)));
        let recorded = prack("1", "1", 1);
        assert_eq!(mapping.translate(&Message::parse(recorded.clone()).unwrap(), &recorded), prack("new", "fresh", 77));
        assert!(!mapping.learn(&progress("2", "1", 1), &progress("other", "another", 78)));
    }
}

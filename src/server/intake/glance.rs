//! What can be told of a message without parsing it. It is a guess, and the core has the last word.

use crate::body::McpttInfo;
use crate::transaction::SURPLUS_MARK;
use memchr::{memchr, memchr_iter, memrchr};

/// A request that would begin something.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct Newcomer<'a> {
    /// Its P-Asserted-Identity, or nothing.
    pub sender: &'a [u8],
    /// Whether it may be a call for help, or is the probe by which a peer learns that we are alive.
    pub is_spared: bool,
}

/// It gives `None` for a response, and for a request that belongs to a dialog or to an INVITE.
pub(super) fn newcomer(message: &[u8]) -> Option<Newcomer<'_>> {
    let message = message.trim_ascii_start();
    if [&b"SIP/"[..], b"ACK ", b"CANCEL "].iter().any(|start| message.starts_with(start)) {
        return None;
    }
    let (mut sender, mut body) = (&[][..], &[][..]);
    for rest in lines(message) {
        match rest.first().map(u8::to_ascii_lowercase) {
            Some(b't') if to(rest).is_some_and(has_tag) => return None,
            Some(b'p') if sender.is_empty() => sender = value(rest, b"P-Asserted-Identity").unwrap_or_default(),
            Some(b'\r' | b'\n') => {
                body = rest;
                break;
            }
            _ => {}
        }
    }
    Some(Newcomer { sender, is_spared: message.starts_with(b"OPTIONS ") || McpttInfo::may_call_for_help(body) })
}

/// Whether it is the ACK of a refusal that has no transaction, and so needs no attention.
pub(super) fn ends_refusal(message: &[u8]) -> bool {
    message.starts_with(b"ACK ") && lines(message).find_map(to).is_some_and(|to| to.ends_with(SURPLUS_MARK.as_bytes()))
}

/// The message from the start of each line after the first.
fn lines(message: &[u8]) -> impl Iterator<Item = &[u8]> {
    memchr_iter(b'\n', message).map(|end| &message[end + 1..])
}

fn to(rest: &[u8]) -> Option<&[u8]> {
    value(rest, b"To").or_else(|| value(rest, b"t"))
}

/// That of the first line of `rest`, if it is a field with this name.
fn value<'a>(rest: &'a [u8], name: &[u8]) -> Option<&'a [u8]> {
    let (_, rest) = rest.split_at_checked(name.len()).filter(|(start, _)| start.eq_ignore_ascii_case(name))?;
    Some(rest[..memchr(b'\n', rest)?].trim_ascii_start().strip_prefix(b":")?.trim_ascii())
}

fn has_tag(address: &[u8]) -> bool {
    let mut params = address[memrchr(b'>', address).unwrap_or(0)..].split(|byte| *byte == b';').skip(1);
    params.any(|param| param.trim_ascii_start().get(..3).is_some_and(|name| name.eq_ignore_ascii_case(b"tag")))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_request_that_begins_something_is_a_newcomer() {
        for (message, expected) in [
            ("INVITE sip:a SIP/2.0\r\nTo: <sip:a;tag=x>\r\n\r\nTo: <sip:a>;tag=1\r\n", true),
            ("\r\nPUBLISH sip:a SIP/2.0\nTopic: x;tag=1\nt: sip:a\n\n", true),
            ("not SIP", true),
            ("INVITE sip:a SIP/2.0\r\nTo: <sip:a>;tag=1\r\n\r\n", false),
            ("BYE sip:a SIP/2.0\r\nT : sip:a ; x ; TAG = 1\r\n\r\n", false),
            ("CANCEL sip:a SIP/2.0\r\nTo: <sip:a>\r\n\r\n", false),
            ("SIP/2.0 100 Trying\r\nTo: <sip:a>\r\n\r\n", false),
        ] {
            assert_eq!(newcomer(message.as_bytes()).is_some(), expected, "{message}");
        }
    }

    #[test]
    fn only_the_ack_of_a_marked_refusal_needs_no_attention() {
        for (method, tags, expected) in
            [("ACK", ["1", "2-busy"], true), ("ACK", ["1-busy", "2"], false), ("BYE", ["1", "2-busy"], false)]
        {
            let message =
                format!("{method} sip:a SIP/2.0\r\nf: sip:b;tag={}\r\nt: sip:a;tag={}\r\n\r\n", tags[0], tags[1]);
            assert_eq!(ends_refusal(message.as_bytes()), expected, "{message}");
        }
    }

    #[test]
    fn the_sender_and_a_call_for_help_are_seen() {
        let head =
            "MESSAGE sip:a SIP/2.0\r\nPrivacy: id\r\np-asserted-identity: <sip:b>\r\nP-Asserted-Identity: <tel:1>";
        for (body, is_spared) in
            [("<x:alert-ind>", true), ("<broadcast-ind/><emergency-ind>", true), ("<alert>", false)]
        {
            let message = format!("{head}\r\n\r\n{body}");
            assert_eq!(newcomer(message.as_bytes()), Some(Newcomer { sender: b"<sip:b>", is_spared }));
        }
    }
}

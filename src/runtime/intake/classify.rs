//! What can be told of a message without parsing it. It is a guess, and the core has the last word.

use crate::body::may_claim_priority;
use crate::sip::transaction::SURPLUS_MARK;
use memchr::{memchr, memchr_iter, memchr2, memmem, memrchr};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Kind {
    Response,
    /// The ACK of a refusal that has no transaction, and so needs no attention.
    Spent,
    /// A request that belongs to a dialog, or an ACK.
    Sequel,
    /// A CANCEL, or a REFER that leaves a call. What it takes back may still be waiting.
    Retraction,
    /// A request that would begin something.
    Ordinary,
    /// One by which a peer learns that we are alive.
    Probe,
    /// One that may be a priority request.
    Urgent,
}

#[derive(Debug, PartialEq, Eq)]
pub(super) struct Classification<'a> {
    pub kind: Kind,
    /// Whom a request is from, or a REGISTER about.
    pub sender: Option<&'a [u8]>,
}

impl<'a> Classification<'a> {
    pub fn of(message: &'a [u8]) -> Self {
        let message = message.trim_ascii_start();
        if message.starts_with(b"SIP/") {
            return Self { kind: Kind::Response, sender: None };
        }
        let (mut to, mut from, mut asserted, mut body) = (None, None, None, &[][..]);
        let is_leave = || {
            let head = &message[..memmem::find(message, b"\r\n\r\n").unwrap_or(message.len())];
            message.starts_with(b"REFER ") && memmem::find(head, b"method=BYE").is_some()
        };
        for rest in memchr_iter(b'\n', message).map(|end| &message[end + 1..]) {
            match rest.first().map(u8::to_ascii_lowercase) {
                Some(b't') if to.is_none() => to = value(rest, b"To").or_else(|| value(rest, b"t")),
                Some(b'f') if from.is_none() => from = value(rest, b"From").or_else(|| value(rest, b"f")),
                Some(b'p') if asserted.is_none() => asserted = value(rest, b"P-Asserted-Identity"),
                Some(b'\r' | b'\n') => {
                    body = rest;
                    break;
                }
                _ => {}
            }
        }
        let (is, tag) = (|method: &str| message.starts_with(method.as_bytes()), to.and_then(tag));
        let kind = match tag {
            Some(tag) if is("ACK ") && tag.ends_with(SURPLUS_MARK.as_bytes()) => Kind::Spent,
            _ if is("CANCEL ") || is_leave() => Kind::Retraction,
            _ if tag.is_some() || is("ACK ") => Kind::Sequel,
            _ if is("OPTIONS ") => Kind::Probe,
            _ if may_claim_priority(body) => Kind::Urgent,
            _ => Kind::Ordinary,
        };
        let sender = if is("REGISTER ") {
            to
        } else {
            asserted.or(from.filter(|_| matches!(kind, Kind::Sequel | Kind::Retraction)))
        };
        Self { kind, sender: sender.map(uri) }
    }
}

/// That of the field with which `rest` begins, if it has this name. It may be folded over several lines.
fn value<'a>(rest: &'a [u8], name: &[u8]) -> Option<&'a [u8]> {
    let (_, rest) = rest.split_at_checked(name.len()).filter(|(start, _)| start.eq_ignore_ascii_case(name))?;
    let end = memchr_iter(b'\n', rest).find(|end| !matches!(rest.get(end + 1), Some(b' ' | b'\t')))?;
    Some(rest[..end].trim_ascii_start().strip_prefix(b":")?.trim_ascii())
}

/// That of the first address, less its parameters.
fn uri(address: &[u8]) -> &[u8] {
    let uri = &address[memchr(b'<', address).map_or(0, |at| at + 1)..];
    &uri[..memchr2(b';', b'>', uri).unwrap_or(uri.len())]
}

/// An address, and its parameters.
fn split(address: &[u8]) -> (&[u8], &[u8]) {
    let uri_end = memrchr(b'>', address).unwrap_or(0);
    address.split_at(memchr(b';', &address[uri_end..]).map_or(address.len(), |at| uri_end + at))
}

fn tag(address: &[u8]) -> Option<&[u8]> {
    split(address).1.split(|byte| *byte == b';').find_map(|param| {
        let (name, value) = param.split_at(memchr(b'=', param)?);
        Some(value[1..].trim_ascii()).filter(|tag| !tag.is_empty() && name.trim_ascii().eq_ignore_ascii_case(b"tag"))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_kind_is_told_from_what_resembles_it() {
        for (message, kind) in [
            ("INVITE sip:a SIP/2.0\r\nTo: <sip:a;tag=x>\r\n\r\nTo: <sip:a>;tag=1\r\n", Kind::Ordinary),
            ("\r\nPUBLISH sip:a SIP/2.0\nTopic: x;tag=1\nt: sip:a;tagx=1;tag=\n\n<alert>", Kind::Ordinary),
            (
                "INVITE sip:a SIP/2.0\r\nTo: sip:a\r\nf: sip:b\r\n ;tag=1\r\n\r\n<alert-ind>0</alert-ind>",
                Kind::Ordinary,
            ),
            ("BYE sip:a SIP/2.0\r\nTo:\r\n\t<sip:a>\r\n ;tag=1\r\n\r\n", Kind::Sequel),
            ("not SIP", Kind::Ordinary),
            ("REFER sip:a SIP/2.0\r\nRefer-To: <sip:b;method=BYE>\r\n\r\n", Kind::Retraction),
            ("REFER sip:a SIP/2.0\r\nRefer-To: <cid:b>\r\n\r\nmethod=BYE", Kind::Ordinary),
            ("REFER sip:a SIP/2.0\r\n\r\n<entry uri='sip:b?body=%3Cemergency-ind%3Etrue'/>", Kind::Urgent),
            ("MESSAGE sip:a SIP/2.0\r\n\r\n<broadcast-ind/><x:alert-ind>", Kind::Urgent),
            ("OPTIONS sip:a SIP/2.0\r\n\r\n<alert-ind>", Kind::Probe),
            ("INVITE sip:a SIP/2.0\r\nTo: <sip:a>;tag=1\r\n\r\n", Kind::Sequel),
            ("BYE sip:a SIP/2.0\r\nT : sip:a ; x ; TAG = 1-busy\r\n\r\n", Kind::Sequel),
            ("CANCEL sip:a SIP/2.0\r\nTo: <sip:a>\r\n\r\n", Kind::Retraction),
            ("ACK sip:a SIP/2.0\r\nf: sip:b;tag=1-busy\r\nt: sip:a;tag=2\r\n\r\n", Kind::Sequel),
            ("ACK sip:a SIP/2.0\r\nf: sip:b;tag=1\r\nt: sip:a;tag=2-busy\r\n\r\n", Kind::Spent),
            ("SIP/2.0 100 Trying\r\nTo: <sip:a>\r\n\r\n", Kind::Response),
        ] {
            assert_eq!(Classification::of(message.as_bytes()).kind, kind, "{message}");
        }
    }

    #[test]
    fn the_sender_is_the_user_behind_a_request() {
        let asserted = "Privacy: id\r\np-asserted-identity: \"C\" <sip:c>, <tel:2>\r\nP-Asserted-Identity: <tel:1>\r\n";
        for (method, asserted, sender) in [
            ("INVITE", asserted, Some("sip:c")),
            ("INVITE", "", None),
            ("REGISTER", asserted, Some("sip:a")),
            ("CANCEL", "", Some("sip:b")),
        ] {
            let message = format!("{method} sip:a SIP/2.0\r\nTo: <sip:a;x>\r\nFrom: sip:b;tag=1\r\n{asserted}\r\n");
            assert_eq!(Classification::of(message.as_bytes()).sender, sender.map(str::as_bytes), "{message}");
        }
    }
}

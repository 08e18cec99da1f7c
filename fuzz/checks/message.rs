//! The SIP parser, and the parsers of header values.

use crate::sip::{Address, Checked, Message, MessageLimits, Name, Uri, Via};
use bytes::Bytes;

/// Reads one message.
pub fn message(input: &[u8]) {
    let bytes = Bytes::copy_from_slice(input);
    let tight = Message::salvage(bytes.clone(), MessageLimits { bytes: 400, fields: 6 });
    let Ok(message) = Message::parse(bytes) else {
        return assert!(!matches!(tight, Ok((_, None))), "lower limits let a faulty message through");
    };
    if let Ok((same, None)) = tight {
        assert_eq!(same.to_bytes(), message.to_bytes());
    }

    assert!(message.fields().all(|(_, value)| !value.contains(['\r', '\n'])));
    let again = Message::parse(message.to_bytes()).expect("what was written parses");
    assert_eq!((again.start_line(), again.body()), (message.start_line(), message.body()));
    assert_eq!(Vec::from_iter(again.fields()), Vec::from_iter(message.fields()));
    assert_eq!(message.method().is_some(), message.request_uri().is_some());

    let addresses = [Name::From, Name::To, Name::Contact, Name::Route, Name::PAssertedIdentity];
    let addresses = addresses.into_iter().flat_map(|name| message.values(name)).filter_map(Address::parse);
    let uris: Vec<Uri<'_>> = message.request_uri().into_iter().chain(addresses.map(address)).take(8).collect();
    for uri in &uris {
        identity(uri);
        for other in uris.iter() {
            assert_eq!(uri.equivalent(other), other.equivalent(uri), "{uri} {other}");
        }
    }
    for value in message.values(Name::Via).filter_map(Via::parse) {
        via(value);
    }
    through_rsip(&message);

    if let Ok(checked) = Checked::new(message) {
        assert_eq!(Some(checked.call_id()), checked.header(Name::CallId));
        assert_eq!(Ok(checked.sequence()), checked.cseq().map(|cseq| cseq.number()));
        assert_eq!(Ok(checked.sent_by()), checked.via().map(|via| (via.host(), via.port())));
    }
}

/// The display name and the URI can be written in the usual form, and read back.
fn address(address: Address<'_>) -> Uri<'_> {
    let name = address.display_name().unwrap_or_default();
    let text = format!("\"{}\" <{}>", name.replace('\\', "\\\\").replace('"', "\\\""), address.uri());
    let again = Address::parse(&text).expect("an address that was written parses");
    assert_eq!((again.display_name().unwrap_or_default(), again.uri().as_str()), (name, address.uri().as_str()));
    address.uri()
}

/// The identity of a SIP URI is stored and sent as a URI, so it must be its own identity.
fn identity(uri: &Uri<'_>) {
    if uri.is_sip() {
        let identity = uri.identity();
        assert_eq!(Uri::parse(&identity).map(|again| again.identity()).as_ref(), Ok(&identity), "{uri}");
        assert!(Uri::parse(uri.base()).is_ok_and(|base| base.identity() == identity), "{uri}");
    }
}

/// The peer finds its transaction by the Via that a response repeats.
fn via(via: Via<'_>) {
    let mut text = String::new();
    via.write_received(([192, 0, 2, 1], 5060).into(), &mut text);
    let again = Via::parse(&text).expect("a Via that was written parses");
    assert_eq!((again.host(), again.port(), again.branch()), (via.host(), via.port(), via.branch()));
}

fn through_rsip(message: &Message) {
    if let Ok(converted) = rsip::SipMessage::try_from(message) {
        let back = Message::try_from(&converted).expect("what came from our message converts back");
        assert_eq!((back.method(), back.code(), back.body()), (message.method(), message.code(), message.body()));
    }
}

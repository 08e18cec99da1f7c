//! The header fields that a response repeats from its request (RFC 3261 §8.2.6).

use crate::sip::{Address, Checked, Headers, Message, Name, Reply, Value, Via};
use crate::support::{Text, Token};
use bytes::Bytes;
use std::net::SocketAddr;

/// Enough of a request to answer it, so that the request itself need not be kept.
#[derive(Debug)]
pub(super) struct Echo {
    fields: Headers,
    /// The Record-Route fields, for a response that forms a dialog (§12.1.1).
    record_route: Headers,
}

impl Echo {
    /// `tag` goes into To if the request has none there. `network` is our `term-ioi`.
    pub fn of(request: &Checked, source: SocketAddr, tag: Option<impl Text + Copy>, network: &str) -> Self {
        Self::new(request, Some(request.top_via()), source, tag, network)
    }

    /// For a request too faulty to have a transaction.
    pub fn of_faulty(request: &Message, source: SocketAddr, tag: Token, network: &str) -> Self {
        let untagged = request.header(Name::To).and_then(Address::parse).is_some_and(|to| to.tag().is_none());
        Self::new(request, request.via().ok(), source, untagged.then_some(tag), network)
    }

    pub fn write(&self, reply: &Reply) -> Bytes {
        let record_route = if (101..300).contains(&reply.code) { self.record_route.as_str() } else { "" };
        reply.write((self.fields.as_str(), record_route)).into()
    }

    pub fn set_record_route(&mut self, route: &str) {
        self.record_route = Headers::default();
        self.record_route.push(Name::RecordRoute, route);
    }

    pub fn call_id(&self) -> &str {
        self.fields.as_str().lines().find_map(|line| line.strip_prefix("Call-ID: ")).unwrap_or_default()
    }

    fn new(
        request: &Message,
        top_via: Option<Via<'_>>,
        source: SocketAddr,
        tag: Option<impl Text + Copy>,
        network: &str,
    ) -> Self {
        let mut fields = Headers::with_capacity(384);
        match top_via {
            Some(top) => {
                fields.push_with(Name::Via, |out| top.write_received(source, out));
                for via in request.values(Name::Via).skip(1) {
                    fields.push(Name::Via, via);
                }
            }
            None => {
                for via in request.headers(Name::Via) {
                    fields.push(Name::Via, via);
                }
            }
        }
        for name in [Name::From, Name::To, Name::CallId, Name::CSeq, Name::Timestamp] {
            match (request.header(name), tag) {
                (Some(to), Some(tag)) if name == Name::To => fields.push(name, (to, ";tag=", tag)),
                (Some(value), _) => fields.push(name, value),
                (None, _) => {}
            }
        }
        if let Some(vector) = request.header(Name::PChargingVector).and_then(|v| charging_vector(v, network)) {
            fields.push(Name::PChargingVector, vector);
        }
        let mut record_route = Headers::default();
        for route in request.headers(Name::RecordRoute) {
            record_route.push(Name::RecordRoute, route);
        }
        Self { fields, record_route }
    }
}

/// Keeps `icid-value` and `orig-ioi` and adds `term-ioi` (RFC 7315 §5.6, TS 24.229 §5.7.1.2).
fn charging_vector(received: &str, network: &str) -> Option<String> {
    let as_params = format!(";{received}");
    let mut params = Value::parse(&as_params)?.params;
    let mut vector = String::new();
    while let Some((name, text)) = params.next_with_text() {
        if name.eq_ignore_ascii_case("icid-value") || name.eq_ignore_ascii_case("orig-ioi") {
            vector.push_str(text);
        }
    }
    Some(format!("{};term-ioi={network}", vector.trim_ascii_start().strip_prefix(';')?.trim_ascii_start()))
}

//! Conversions to and from the message type of the `rsip` crate.

use super::Start;
use super::status::reason_phrase;
use super::{Message, Name, ParseError, Uri};
use rsip::headers::header::Tokenizer;
use rsip::param::{OtherParam, OtherParamValue};
use rsip::{Header, SipMessage};

/// Fails for an unknown method and for a Request-URI that is not a SIP URI.
impl TryFrom<&Message> for SipMessage {
    type Error = ParseError;

    fn try_from(message: &Message) -> Result<Self, ParseError> {
        let headers: rsip::Headers = message.fields().map(header).collect::<Vec<_>>().into();
        let (version, body) = (rsip::Version::V2, message.body().to_vec());
        Ok(match message.start {
            Start::Request { method, uri: target, .. } => {
                let method = method.as_str().parse().map_err(|_| ParseError::Unrepresentable("method"))?;
                let uri = uri(&Uri::parse(message.text(target))?)?;
                rsip::Request { method, uri, version, headers, body }.into()
            }
            Start::Response { code, reason } => {
                let status_code = match rsip::StatusCode::from(code) {
                    rsip::StatusCode::Other(..) => rsip::StatusCode::Other(code, message.text(reason).into()),
                    known => known,
                };
                rsip::Response { status_code, version, headers, body }.into()
            }
        })
    }
}

/// Keeps a binary body whole, which printing the `rsip` message would not.
impl TryFrom<&SipMessage> for Message {
    type Error = ParseError;

    fn try_from(message: &SipMessage) -> Result<Self, ParseError> {
        let (start, headers, body) = match message {
            SipMessage::Request(request) => {
                let mut uri = request.uri.clone();
                if let rsip::Host::IpAddr(std::net::IpAddr::V6(address)) = uri.host_with_port.host {
                    uri.host_with_port.host = rsip::Host::Domain(format!("[{address}]").into());
                }
                (format!("{} {uri} {}", request.method, request.version), &request.headers, &request.body)
            }
            SipMessage::Response(response) => {
                let (code, reason) = match &response.status_code {
                    rsip::StatusCode::Other(code, reason) => (*code, reason.as_str()),
                    known => (known.code(), reason_phrase(known.code())),
                };
                (format!("{} {code} {reason}", response.version), &response.headers, &response.body)
            }
        };
        let lines = [start].into_iter().chain(headers.iter().map(Header::to_string));
        let head: String = lines.map(|line| line.replace(['\r', '\n'], " ") + "\r\n").collect();
        Message::parse([head.as_bytes(), b"\r\n", body].concat())
    }
}

/// `rsip` knows only the long form of each name.
fn header((name, value): (&str, &str)) -> Header {
    let name = Name::lookup(name).map_or(name, |known| known.as_str());
    let tokens = Tokenizer { name: name.as_bytes(), value: value.as_bytes() };
    tokens.try_into().unwrap_or_else(|_| Header::Other(name.into(), value.into()))
}

/// Built by hand, because the URI parser of `rsip` refuses IPv6 and cuts parameters short.
fn uri(uri: &Uri<'_>) -> Result<rsip::Uri, ParseError> {
    let host = uri.host().ok_or(ParseError::Unrepresentable("Request-URI"))?;
    let host = super::ip_literal(host).map_or_else(|| rsip::Host::Domain(host.into()), rsip::Host::IpAddr);
    let param = |(name, value): (&str, &str)| {
        let known = match name.to_ascii_lowercase().as_str() {
            "lr" => Some(rsip::Param::Lr),
            "transport" => value.parse().ok().map(rsip::Param::Transport),
            _ => None,
        };
        let value = (!value.is_empty()).then(|| OtherParamValue::new(value));
        known.unwrap_or_else(|| rsip::Param::Other(OtherParam::new(name), value))
    };
    Ok(rsip::Uri {
        scheme: Some(if uri.scheme() == super::Scheme::Sips { rsip::Scheme::Sips } else { rsip::Scheme::Sip }),
        auth: uri.user().map(|user| rsip::Auth { user: user.into(), password: None }),
        host_with_port: rsip::HostWithPort { host, port: uri.port().map(Into::into) },
        params: uri.params().map(param).collect(),
        headers: Vec::new(),
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use rsip::prelude::*;

    #[test]
    fn a_request_survives_the_round_trip() {
        let head = "MESSAGE sip:a.b@[2001:db8::1]:5070;gr=urn:uuid:1 SIP/2.0\r\nCall-ID: 7\r\nX-Colour: red\r\nContent-Length: 2\r\n\r\n";
        let message = Message::parse([head.as_bytes(), b"\0\xff"].concat()).unwrap();
        let converted = SipMessage::try_from(&message).unwrap();
        assert_eq!(converted.call_id_header().unwrap().value(), "7");
        assert_eq!(Message::try_from(&converted).unwrap().to_bytes(), message.to_bytes());
    }

    #[test]
    fn a_response_keeps_its_phrase_and_gains_long_names() {
        let message = Message::parse("SIP/2.0 486 Busy Here\r\ni: 7\r\n\r\n").unwrap();
        let back = Message::try_from(&SipMessage::try_from(&message).unwrap()).unwrap();
        assert_eq!(back.to_bytes(), "SIP/2.0 486 Busy Here\r\nCall-ID: 7\r\n\r\n");
    }

    #[test]
    fn what_rsip_cannot_hold_is_an_error() {
        let message = Message::parse("PING sip:a@h SIP/2.0\r\n\r\n").unwrap();
        assert_eq!(SipMessage::try_from(&message).unwrap_err(), ParseError::Unrepresentable("method"));
    }
}

//! The Via header field (RFC 3261 §20.42).

use super::lexical::{Params, Parsed, mark, token};
use super::span::Span;
use super::uri::{host, ip_literal};
use crate::support::Text;
use nom::Parser;
use nom::character::complete::{space1, u16};
use nom::combinator::opt;
use nom::sequence::preceded;
use std::net::SocketAddr;

/// One Via value.
#[derive(Debug, Clone)]
pub struct Via<'a> {
    text: &'a str,
    layout: Layout,
}

/// Where the parts of a Via value are.
#[derive(Debug, Clone, Copy)]
pub(super) struct Layout {
    transport: Span,
    host: Span,
    port: Option<u16>,
    params: Span,
    branch: Option<Span>,
}

impl Layout {
    /// `text` is what this was read from.
    pub fn of(self, text: &str) -> Via<'_> {
        Via { text, layout: self }
    }
}

impl<'a> Via<'a> {
    /// Reads one value of a Via header field.
    pub fn parse(text: &'a str) -> Option<Self> {
        u32::try_from(text.len()).ok()?;
        let mut hop = (preceded(protocol, token), preceded(space1, host), opt(preceded(mark(':'), u16)));
        let (params, (transport, host, port)) = hop.parse(text).ok()?;
        let (_, branch) = Params::parse_with(params, "branch")?;
        let [transport, host, params] = [transport, host, params].map(|part| Span::of(part, text));
        let branch = branch.map(|branch| Span::of_optional(Some(branch), text));
        Some(Layout { transport, host, port, params, branch }.of(text))
    }

    /// The transport as it is written, such as `UDP`.
    pub fn transport(&self) -> &'a str {
        self.layout.transport.within(self.text)
    }

    /// The host of `sent-by`, with brackets if it is an IPv6 address.
    pub fn host(&self) -> &'a str {
        self.layout.host.within(self.text)
    }

    /// The port of `sent-by`, if one is written.
    pub fn port(&self) -> Option<u16> {
        self.layout.port
    }

    /// The parameters.
    pub fn params(&self) -> Params<'a> {
        Params(self.layout.params.within(self.text))
    }

    /// The `branch` parameter.
    pub fn branch(&self) -> Option<&'a str> {
        self.layout.branch.map(|branch| branch.within(self.text))
    }

    pub(super) fn into_parts(self) -> (&'a str, Layout) {
        (self.text, self.layout)
    }

    /// Writes the value with `received` (RFC 3261 §18.2.1) and `rport` (RFC 3581) filled in.
    pub(crate) fn write_received(&self, source: SocketAddr, out: &mut String) {
        out.push_str(&self.text[..self.text.len() - self.layout.params.len()]);
        let mut params = self.params();
        let mut wants_port = false;
        while let Some((name, text)) = params.next_with_text() {
            if name.eq_ignore_ascii_case("rport") {
                wants_port = true;
                (";rport=", source.port()).append_to(out);
            } else if !name.eq_ignore_ascii_case("received") {
                out.push_str(text);
            }
        }
        if wants_port || ip_literal(self.host()) != Some(source.ip()) {
            (";received=", source.ip()).append_to(out);
        }
    }
}

/// The name and the version, each with its slash.
fn protocol(input: &str) -> Parsed<'_, ()> {
    match input.strip_prefix("SIP/2.0/") {
        Some(rest) => Ok((rest.trim_ascii_start(), ())),
        None => (token, mark('/'), token, mark('/')).map(drop).parse(input),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn received(via: &str, source: &str) -> String {
        let mut out = String::new();
        Via::parse(via).unwrap().write_received(source.parse().unwrap(), &mut out);
        out
    }

    #[test]
    fn white_space_may_stand_around_every_mark() {
        let via = Via::parse("SIP / 2.0 / TCP  host.example : 5070 ; branch = z9hG4bK1").unwrap();
        assert_eq!((via.transport(), via.host(), via.port()), ("TCP", "host.example", Some(5070)));
        assert_eq!(via.branch(), Some("z9hG4bK1"));
    }

    #[test]
    fn the_source_is_recorded_when_it_differs_or_is_asked_for() {
        assert_eq!(received("SIP/2.0/UDP 192.0.2.1;branch=b", "192.0.2.1:9"), "SIP/2.0/UDP 192.0.2.1;branch=b");
        assert_eq!(
            received("SIP/2.0/UDP h;received=192.0.2.9;branch=b", "[2001:db8::1]:9"),
            "SIP/2.0/UDP h;branch=b;received=2001:db8::1"
        );
        assert_eq!(
            received("SIP/2.0/UDP 192.0.2.1;rport;branch=b", "192.0.2.1:9"),
            "SIP/2.0/UDP 192.0.2.1;rport=9;branch=b;received=192.0.2.1"
        );
    }
}

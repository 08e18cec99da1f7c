//! URIs: `sip` and `sips` (RFC 3261 §19.1), `tel` (RFC 3966), and any other as opaque text.

use super::ParseError;
use super::lexical::{Class, Parsed, split_around, split_before};
use super::span::Span;
use crate::support::has_byte;
use nom::Parser;
use nom::bytes::complete::take_until;
use nom::character::complete::{char, u16};
use nom::combinator::{opt, recognize, verify};
use nom::sequence::preceded;
use std::borrow::Cow;
use std::fmt::{self, Write};
use std::net::{IpAddr, Ipv6Addr};

static SCHEME: Class = Class::alphanumeric_and(b"+-.");
static HOST: Class = Class::alphanumeric_and(b"-._");
static USER_INFO: Class = Class::alphanumeric_and(b"-_.!~*'()&=+$,;?/:#");
static SUFFIX: Class = Class::alphanumeric_and(b"-_.!~*'()&=+$;?/:[]");
static OPAQUE: Class = Class::alphanumeric_and(b"-_.!~*'()&=+$,;?/:[]@#");
static UNRESERVED: Class = Class::alphanumeric_and(b"-_.!~*'()");

/// The scheme of a [`Uri`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Scheme {
    /// `sip:`
    Sip,
    /// `sips:`
    Sips,
    /// `tel:`
    Tel,
    /// Any other. Such a URI has no parts.
    Other,
}

/// A URI, borrowed from the text that it was read from. It prints exactly as it was written.
#[derive(Debug, Clone, Copy)]
pub struct Uri<'a> {
    text: &'a str,
    layout: Layout,
}

/// Where the parts of a URI are.
#[derive(Debug, Clone, Copy)]
pub(super) struct Layout {
    scheme: Scheme,
    user_info: Span,
    host: Span,
    port: Option<u16>,
    params: Span,
    headers: Span,
}

impl<'a> Uri<'a> {
    /// Reads the whole of `text` as a URI.
    #[inline]
    pub fn parse(text: &'a str) -> Result<Self, ParseError> {
        Layout::read(text).map(|layout| layout.of(text)).ok_or(ParseError::Uri)
    }

    /// The URI as it was written.
    pub fn as_str(&self) -> &'a str {
        self.text
    }

    /// The scheme.
    pub fn scheme(&self) -> Scheme {
        self.layout.scheme
    }

    /// The user part, or the number of a `tel` URI, still escaped.
    pub fn user(&self) -> Option<&'a str> {
        self.user_info().split(':').next().filter(|user| !user.is_empty())
    }

    /// The host of a SIP URI, with brackets if it is an IPv6 address.
    pub fn host(&self) -> Option<&'a str> {
        Some(self.layout.host.within(self.text)).filter(|host| !host.is_empty())
    }

    /// The port, if one is written.
    pub fn port(&self) -> Option<u16> {
        self.layout.port
    }

    /// The value of a URI parameter, still escaped; `""` if it has none.
    pub fn param(&self, name: &str) -> Option<&'a str> {
        self.params().find_map(|(key, value)| same_text(key, name).then_some(value))
    }

    /// Whether the two name the same resource (RFC 3261 §19.1.4, RFC 3966 §4).
    ///
    /// This is no `==`, because it is not transitive: a parameter on one side alone is ignored.
    pub fn equivalent(&self, other: &Uri<'_>) -> bool {
        self.identity() == other.identity() && self.is_covered_by(other) && other.is_covered_by(self)
    }

    /// The URI less its parameters and headers, spelt so that equivalent ones are equal.
    pub(crate) fn identity(&self) -> Cow<'a, str> {
        let may_change = |byte: u8| (byte == b'%') | (byte == b'[') | byte.is_ascii_uppercase();
        let bare = self.base().len() == self.text.len() && self.port().is_none();
        match self.layout.scheme {
            Scheme::Other => Cow::Borrowed(self.text),
            Scheme::Tel => {
                let digits = self.user_info().replace(['-', '.', '(', ')'], "");
                let context = self.param("phone-context").map(|c| format!(";phone-context={c}"));
                format!("tel:{digits}{}", context.unwrap_or_default()).to_ascii_lowercase().into()
            }
            _ if bare && !has_byte(self.text.as_bytes(), may_change) => Cow::Borrowed(self.text),
            Scheme::Sip => self.sip_identity("sip:").into(),
            Scheme::Sips => self.sip_identity("sips:").into(),
        }
    }

    /// The URI without its `?headers`, as a Request-URI must be (RFC 3261 §19.1.1).
    pub(crate) fn without_headers(&self) -> &'a str {
        &self.text[..self.text.len() - self.layout.headers.len()]
    }

    pub(crate) fn params(&self) -> impl Iterator<Item = (&'a str, &'a str)> + use<'a> {
        pairs(self.layout.params.within(self.text), b';')
    }

    /// The URI up to its parameters.
    pub(crate) fn base(&self) -> &'a str {
        &self.text[..self.text.len() - self.layout.headers.len() - self.layout.params.len()]
    }

    pub(crate) fn is_sip(&self) -> bool {
        matches!(self.layout.scheme, Scheme::Sip | Scheme::Sips)
    }

    fn user_info(&self) -> &'a str {
        self.layout.user_info.within(self.text)
    }

    fn headers(&self) -> impl Iterator<Item = (&'a str, &'a str)> + use<'a> {
        pairs(self.layout.headers.within(self.text), b'&')
    }

    fn sip_identity(&self, scheme: &str) -> String {
        let mut identity = String::from(scheme);
        if !self.user_info().is_empty() {
            identity += &normalise_escapes(self.user_info());
            identity.push('@');
        }
        let host = self.host().unwrap_or_default();
        let _ = match ip_literal(host) {
            Some(IpAddr::V6(address)) => write!(identity, "[{address}]"),
            _ => identity.write_str(&host.to_ascii_lowercase()),
        };
        if let Some(port) = self.port() {
            let _ = write!(identity, ":{port}");
        }
        identity
    }

    /// Whether `other` agrees with every parameter and header of `self` that counts.
    fn is_covered_by(&self, other: &Uri<'_>) -> bool {
        let never_ignored = |name: &str| {
            self.layout.scheme == Scheme::Tel
                || ["user", "ttl", "method", "maddr", "transport"].iter().any(|n| same_text(name, n))
        };
        let param_agrees = |(name, value): (&str, &str)| match other.param(name) {
            Some(theirs) => same_text(value, theirs),
            None => !never_ignored(name),
        };
        let header_agrees =
            |(name, value): (&str, &str)| other.headers().any(|(n, v)| same_text(name, n) && same_text(value, v));
        self.params().all(param_agrees) && self.headers().all(header_agrees)
    }
}

impl Layout {
    pub fn read(text: &str) -> Option<Self> {
        u32::try_from(text.len()).ok()?;
        let (scheme, rest) = text.strip_prefix("sip:").map(|rest| (Scheme::Sip, rest)).or_else(|| scheme(text))?;
        let none = &text[..0];
        let (user_info, (host, port), suffix) = match scheme {
            Scheme::Other => match OPAQUE.split_escaped(rest) {
                (opaque, after @ "") if !opaque.is_empty() => (none, (none, None), after),
                _ => return None,
            },
            Scheme::Tel => {
                let (number, suffix) = split_before(rest, b';');
                let is_sound = !number.is_empty() && USER_INFO.split_escaped(number).1.is_empty();
                is_sound.then_some((number, (none, None), suffix))?
            }
            Scheme::Sip | Scheme::Sips => {
                let (user_info, after) = USER_INFO.split_escaped(rest);
                let (user_info, rest) = match after.strip_prefix('@') {
                    Some(after) if !user_info.is_empty() => (user_info, after),
                    _ => (none, rest),
                };
                let (suffix, host_port) = host_port(rest).ok()?;
                (user_info, host_port, suffix)
            }
        };
        let (params, headers) = match suffix.bytes().next() {
            None => (none, none),
            Some(b';' | b'?') if SUFFIX.split_escaped(suffix).1.is_empty() => split_before(suffix, b'?'),
            Some(_) => return None,
        };
        let [user_info, host, params, headers] = [user_info, host, params, headers].map(|part| Span::of(part, text));
        Some(Self { scheme, user_info, host, port, params, headers })
    }

    /// `text` is what this was read from.
    pub fn of(self, text: &str) -> Uri<'_> {
        Uri { text, layout: self }
    }
}

impl fmt::Display for Uri<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.text)
    }
}

/// The scheme, and what follows its colon.
fn scheme(text: &str) -> Option<(Scheme, &str)> {
    let (rest, name) = SCHEME.take(text).ok().filter(|(_, name)| name.as_bytes()[0].is_ascii_alphabetic())?;
    let known = [("sip", Scheme::Sip), ("sips", Scheme::Sips), ("tel", Scheme::Tel)];
    let scheme = known.into_iter().find(|(known, _)| name.eq_ignore_ascii_case(known));
    Some((scheme.map_or(Scheme::Other, |(_, scheme)| scheme), rest.strip_prefix(':')?))
}

#[inline]
fn host_port(input: &str) -> Parsed<'_, (&str, Option<u16>)> {
    let (input, host) = host(input)?;
    let (input, port) =
        if input.starts_with(':') { opt(preceded(char(':'), u16)).parse(input)? } else { (input, None) };
    Ok((input, (host, port)))
}

#[inline]
pub(super) fn host(input: &str) -> Parsed<'_, &str> {
    HOST.take(input).or_else(|_| ipv6_reference(input))
}

fn ipv6_reference(input: &str) -> Parsed<'_, &str> {
    verify(recognize((char('['), take_until("]"), char(']'))), |host: &str| ip_literal(host).is_some()).parse(input)
}

/// The address that a host is, if it is not a name.
pub(crate) fn ip_literal(host: &str) -> Option<IpAddr> {
    let Some(inner) = host.strip_prefix('[').and_then(|host| host.strip_suffix(']')) else {
        return host.parse().ok().map(IpAddr::V4);
    };
    // RFC 5118 §4.10: the grammar of RFC 3261 allows a third colon before an IPv4 tail.
    let address: Result<Ipv6Addr, _> = inner.parse().or_else(|_| inner.replacen(":::", "::", 1).parse());
    address.ok().map(IpAddr::V6)
}

/// The `name=value` items after the leading `;` or `?`.
fn pairs(text: &str, separator: u8) -> impl Iterator<Item = (&str, &str)> {
    let mut rest = text;
    let items = std::iter::from_fn(move || {
        let item;
        (item, rest) = split_before(rest.get(1..)?, separator);
        Some(item)
    });
    items.filter(|item| !item.is_empty()).map(|item| split_around(item, b'=').unwrap_or((item, "")))
}

fn same_text(a: &str, b: &str) -> bool {
    a == b || normalise_escapes(a).eq_ignore_ascii_case(&normalise_escapes(b))
}

/// Undoes the escapes that were not needed and writes the others in upper case.
fn normalise_escapes(text: &str) -> Cow<'_, str> {
    let Some((start, escaped)) = split_around(text, b'%') else {
        return Cow::Borrowed(text);
    };
    let mut normal = String::from(start);
    for piece in escaped.split('%') {
        let (hex, rest) = piece.split_at_checked(2).unwrap_or((piece, ""));
        match u8::from_str_radix(hex, 16) {
            Ok(byte) if UNRESERVED.contains(byte) => normal.push(char::from(byte)),
            _ => normal.extend(["%", &hex.to_ascii_uppercase()]),
        }
        normal.push_str(rest);
    }
    Cow::Owned(normal)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn equivalent(a: &str, b: &str) -> bool {
        Uri::parse(a).unwrap().equivalent(&Uri::parse(b).unwrap())
    }

    #[test]
    fn parts_are_found() {
        let uri = Uri::parse("sips:a.b;x=1:secret@[2001:db8::1]:5071;gr=urn:uuid:1-2;lr?a=b").unwrap();
        assert_eq!(uri.scheme(), Scheme::Sips);
        assert_eq!((uri.user(), uri.host(), uri.port()), (Some("a.b;x=1"), Some("[2001:db8::1]"), Some(5071)));
        assert_eq!((uri.param("GR"), uri.param("lr"), uri.param("a")), (Some("urn:uuid:1-2"), Some(""), None));
        assert!(uri.without_headers().ends_with(";lr"));
    }

    #[test]
    fn broken_uris_are_refused() {
        let broken = [
            "",
            "sip:",
            "sip:@h",
            "sip:a@",
            "sip:h:5060x",
            "sip:h:70000",
            "sip:2001:db8::1",
            "sip:[::g]",
            "sip:a b@h",
            "sip:a%4@h",
            "sip:h;a=<b>",
            "tel:;x",
            "1:2",
            "sip:é@h",
        ];
        for text in broken {
            assert!(Uri::parse(text).is_err(), "{text}");
        }
    }

    #[test]
    fn equivalent_spellings_compare_equal() {
        let same = [
            ("sip:%65ngine@fire.example;transport=TCP", "SIP:engine@FIRE.example;Transport=tcp"),
            ("sip:e@h", "sip:e@h;colour=red"),
            ("sip:e@h;a=1;b=2", "sip:e@h;b=2;a=1"),
            ("sip:e@h?a=1&b=x%20y", "sip:e@h?b=x%20y&a=1"),
            ("sip:e@[2001:DB8:0::1]", "sip:e@[2001:db8::1]"),
            ("sip:a%3bb@h", "sip:a%3Bb@h"),
            ("tel:+1-201-555.0123", "tel:+12015550123"),
        ];
        for (a, b) in same {
            assert!(equivalent(a, b) && equivalent(b, a), "{a} {b}");
        }
    }

    #[test]
    fn different_resources_compare_unequal() {
        let different = [
            ("sip:Engine@h", "sip:engine@h"),
            ("sip:e@h", "sips:e@h"),
            ("sip:e@h", "sip:e@h:5060"),
            ("sip:e@h", "sip:e@h;transport=udp"),
            ("sip:e@h", "sip:e@h;maddr=192.0.2.1"),
            ("sip:e@h;a=1", "sip:e@h;a=2"),
            ("sip:e@h", "sip:e@h?a=1"),
            ("sip:a%3Bb@h", "sip:a;b@h"),
            ("sip:%00@h", "sip:%00%00@h"),
            ("tel:+1201", "tel:+1201;ext=1"),
            ("tel:7;phone-context=a.example", "tel:7;phone-context=b.example"),
        ];
        for (a, b) in different {
            assert!(!equivalent(a, b) && !equivalent(b, a), "{a} {b}");
        }
    }
}

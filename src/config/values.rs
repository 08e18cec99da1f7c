//! Values that are written as strings. Each error says how to write it.

use super::problem::Problems;
use crate::sip::flow::Endpoint;
use crate::sip::{Scheme, Uri, ip_literal};
use ipnet::IpNet;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use std::fmt;
use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::time::Duration;
use toml::Spanned;

macro_rules! string_value {
    ($(#[$doc:meta])* $name:ident($inner:ty), $advice:literal, $read:expr) => {
        $(#[$doc])*
        #[derive(Debug, Clone, Deserialize)]
        #[serde(try_from = "String")]
        pub(crate) struct $name(pub $inner);

        impl TryFrom<String> for $name {
            type Error = String;

            fn try_from(text: String) -> Result<Self, String> {
                let read: fn(&str) -> Option<$inner> = $read;
                read(&text).map(Self).ok_or_else(|| format!("{text:?} is not {}", $advice))
            }
        }
    };
}

string_value!(
    Time(Duration),
    "a time from 1 ms to a year; write it with its unit, as \"500ms\", \"20s\" or \"2h\"",
    |text| {
        let allowed = Duration::from_millis(1)..=Duration::from_secs(366 * 86_400);
        humantime::parse_duration(text).ok().filter(|time| allowed.contains(time))
    }
);

string_value!(
    TimeOrNever(Option<Duration>),
    "a time from 1 ms to a year; write it with its unit, as \"30s\", or write \"never\"",
    |text| if text == "never" { Some(None) } else { Time::try_from(text.to_owned()).ok().map(|time| Some(time.0)) }
);

impl Serialize for TimeOrNever {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self.0 {
            Some(time) => Time(time).serialize(serializer),
            None => serializer.serialize_str("never"),
        }
    }
}

impl Serialize for Host {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&self.0)
    }
}

impl Serialize for Time {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(&humantime::format_duration(self.0))
    }
}

string_value!(Retention(Duration), "a time from 1 s to 100 years; write it with its unit, as \"90d\"", |text| {
    humantime::parse_duration(text).ok().filter(|time| (1..=100 * 366 * 86_400).contains(&time.as_secs()))
});

string_value!(
    /// How others reach us: a host, with a port if that differs from the listener's.
    Advertised((String, Option<u16>)),
    "a host with an optional port; write \"203.0.113.5\" or \"as.example.org:5070\"",
    |text| {
        let uri = format!("sip:{text}");
        let (host, port) = Uri::parse(&uri).ok().and_then(|uri| Some((uri.host()?, uri.port())))?;
        let whole = port.map_or(host.into(), |port| format!("{host}:{port}"));
        (whole == text && text.len() <= 253).then(|| (host.into(), port))
    }
);

string_value!(Host(String), "a host; write a name such as \"as.mcptt.example.org\"", |text| {
    let uri = format!("sip:{text}");
    (Uri::parse(&uri).ok()?.host() == Some(text) && text.len() <= 253).then(|| text.to_ascii_lowercase())
});

string_value!(Listener(Endpoint), "an address; write \"udp:192.0.2.1:5060\" or \"tcp:[2001:db8::1]:5060\"", |text| {
    text.parse().ok()
});

string_value!(Network(IpNet), "a network; write \"192.0.2.0/24\", \"2001:db8::/32\" or one address", |text| {
    text.parse().ok().or_else(|| text.parse::<IpAddr>().ok().map(IpNet::from))
});

string_value!(
    /// A URI that we can send to.
    SipUri(String),
    "a sip: or sips: URI for UDP, TCP or TLS; write it as \"sip:scscf.ims.example.org;transport=tcp\"",
    |text| {
        let uri = Uri::parse(text).ok().filter(|uri| matches!(uri.scheme(), Scheme::Sip | Scheme::Sips))?;
        let known = uri.param("transport").is_none_or(|name| crate::sip::flow::Transport::from_name(name).is_some());
        (known && uri.without_headers() == text).then(|| text.to_owned())
    }
);

string_value!(
    NameServer(std::net::SocketAddr),
    "a name server; write \"192.0.2.53\" or \"[2001:db8::53]:5353\"",
    |text| { text.parse().ok().or_else(|| Some((text.parse().ok().or(ip_literal(text))?, 53).into())) }
);

string_value!(Ports(RangeInclusive<u16>), "a range of at least four ports; write it as \"20000-29999\"", |text| {
    let (first, last) = text.split_once('-')?;
    let ports: RangeInclusive<u16> = first.trim().parse().ok()?..=last.trim().parse().ok()?;
    (*ports.start() > 0 && ports.len() >= 4).then_some(ports)
});

string_value!(ResourcePriority(String), "a Resource-Priority value; write it as \"mcpttp.15\"", |text| {
    let word = |part: &str| !part.is_empty() && part.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-');
    text.split_once('.').is_some_and(|(namespace, level)| word(namespace) && word(level)).then(|| text.to_owned())
});

string_value!(
    /// Text for people: a display name or an organisation.
    #[derive(Serialize)]
    Label(String),
    "a name of 1 to 1024 bytes",
    |text| Some(text.trim_ascii()).filter(|text| (1..=1024).contains(&text.len())).map(String::from)
);

string_value!(WebAddress(String), "a URL; write it as \"https://mcptt.example.org/path\"", |text| {
    let rest = text.strip_prefix("https://").or_else(|| text.strip_prefix("http://"))?;
    (!rest.is_empty() && rest.bytes().all(|byte| byte.is_ascii_graphic())).then(|| text.to_owned())
});

string_value!(Realm(String), "a realm; write a domain such as \"mcptt.example.org\"", |text| {
    let is_plain = text.bytes().all(|byte| matches!(byte, b' '..=b'~') && !b"\"\\".contains(&byte));
    (is_plain && (1..=253).contains(&text.len())).then(|| text.to_owned())
});

/// A Differentiated Services code point (RFC 2474), by number or by name.
#[derive(Debug, Clone, Copy, Deserialize)]
#[serde(try_from = "toml::Value")]
pub(crate) struct Dscp(pub u8);

impl Dscp {
    pub const EF: Self = Self(46);
    pub const CS5: Self = Self(40);
}

impl TryFrom<toml::Value> for Dscp {
    type Error = String;

    fn try_from(value: toml::Value) -> Result<Self, String> {
        let text = value.as_str().map_or_else(|| value.to_string(), str::to_ascii_uppercase);
        let point = match *text.as_bytes() {
            [b'E', b'F'] => Some(Self::EF.0),
            [b'C', b'S', class @ b'0'..=b'7'] => Some((class - b'0') * 8),
            [b'A', b'F', class @ b'1'..=b'4', drop @ b'1'..=b'3'] => Some((class - b'0') * 8 + (drop - b'0') * 2),
            _ => text.parse().ok().filter(|point| *point < 64),
        };
        point.map(Self).ok_or_else(|| {
            format!("{value} is not a code point; write \"EF\", \"CS5\", \"AF41\" or a number from 0 to 63")
        })
    }
}

/// A value that no message and no debug output may show.
#[derive(Clone, PartialEq, Eq)]
pub(crate) struct Secret(pub String);

impl<'de> Deserialize<'de> for Secret {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        // The usual error for a value of the wrong type would quote it.
        String::deserialize(deserializer).map(Self).map_err(|_| serde::de::Error::custom("write this value in quotes"))
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("(secret)")
    }
}

/// A whole number within bounds.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize, Serialize)]
#[serde(try_from = "i64")]
pub(crate) struct Count<const MIN: usize = 1, const MAX: usize = 1_000_000_000>(pub usize);

impl<const MIN: usize, const MAX: usize> TryFrom<i64> for Count<MIN, MAX> {
    type Error = String;

    fn try_from(number: i64) -> Result<Self, String> {
        let count = usize::try_from(number).ok().filter(|count| (MIN..=MAX).contains(count));
        count.map(Self).ok_or_else(|| format!("{number} is out of range; write a number from {MIN} to {MAX}"))
    }
}

/// Changes a setting if a value is given.
pub(super) fn replace<T>(setting: &mut T, given: Option<T>) {
    if let Some(given) = given {
        *setting = given;
    }
}

/// The transaction layer cancels any INVITE that has rung for six minutes.
pub(super) fn ringing_time(time: &Spanned<Time>, problems: &mut Problems) -> Duration {
    if time.get_ref().0 > Duration::from_secs(300) {
        problems.at(time, "a call cannot ring this long; write \"5m\" or less");
    }
    time.get_ref().0
}

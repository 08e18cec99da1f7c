//! Digest authentication with `qop=auth` (RFC 3261 §22.4, RFC 7616, RFC 8760), for both sides.

use super::Method;
use super::lexical::{list, unescape_quoted};
use serde::Deserialize;
use sha2::Digest;
use std::borrow::Cow;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
pub(crate) enum Algorithm {
    #[serde(rename = "SHA-256")]
    Sha256,
    #[serde(rename = "MD5")]
    Md5,
}

impl Algorithm {
    pub fn name(self) -> &'static str {
        match self {
            Self::Sha256 => "SHA-256",
            Self::Md5 => "MD5",
        }
    }

    /// In hexadecimal, of some parts with colons between them. That of username, realm and password is "HA1".
    pub fn hash(self, parts: &[&str]) -> String {
        match self {
            Self::Sha256 => base16ct::lower::encode_string(&sha2::Sha256::digest(parts.join(":"))),
            Self::Md5 => base16ct::lower::encode_string(&md5::Md5::digest(parts.join(":"))),
        }
    }
}

/// The value of Authorization or WWW-Authenticate, after the word `Digest`.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Parameters<'a>(&'a str);

impl<'a> Parameters<'a> {
    pub fn of(value: &'a str) -> Option<Self> {
        after_scheme(value, "Digest").map(Self)
    }

    /// Empty if it is absent.
    pub fn get(self, name: &str) -> Cow<'a, str> {
        let mut pairs = list(self.0).filter_map(|parameter| parameter.split_once('='));
        let value = pairs
            .find(|(key, _)| key.trim_ascii().eq_ignore_ascii_case(name))
            .map_or("", |(_, value)| value.trim_ascii());
        value.strip_prefix('"').and_then(|value| value.strip_suffix('"')).map_or(value.into(), unescape_quoted)
    }

    /// With none named it is MD5.
    pub fn algorithm(self) -> Option<Algorithm> {
        let name = self.get("algorithm");
        let is_named = |algorithm: &Algorithm| name.eq_ignore_ascii_case(algorithm.name());
        if name.is_empty() {
            Some(Algorithm::Md5)
        } else {
            [Algorithm::Sha256, Algorithm::Md5].into_iter().find(is_named)
        }
    }

    /// What `response` must be, beside these parameters, for one who knows `ha1` (RFC 7616 §3.4.1).
    pub fn response(self, algorithm: Algorithm, ha1: &str, method: &str) -> String {
        let ha2 = algorithm.hash(&[method, &self.get("uri")]);
        algorithm.hash(&[ha1, &self.get("nonce"), &self.get("nc"), &self.get("cnonce"), &self.get("qop"), &ha2])
    }
}

/// The value of Authorization for the first use of a challenge, if we know its algorithm and it allows `qop=auth`.
pub(crate) fn answer(
    challenge: Parameters<'_>,
    username: &str,
    password: &str,
    (method, uri): (Method, &str),
    own_nonce: &str,
) -> Option<String> {
    let algorithm = challenge.algorithm().filter(|_| list(&challenge.get("qop")).any(|qop| qop == "auth"))?;
    let (realm, nonce, opaque) = (challenge.get("realm"), challenge.get("nonce"), challenge.get("opaque"));
    let texts = [("username", username), ("realm", &realm), ("nonce", &nonce), ("uri", uri), ("cnonce", own_nonce)];
    let mut given = format!("algorithm={}, qop=auth, nc=00000001", algorithm.name());
    for (name, text) in texts.into_iter().chain([("opaque", &*opaque)].into_iter().filter(|_| !opaque.is_empty())) {
        given += &format!(", {name}=\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\""));
    }
    let ha1 = algorithm.hash(&[username, &realm, password]);
    Some(format!("Digest {given}, response=\"{}\"", Parameters(&given).response(algorithm, &ha1, method.as_str())))
}

/// The rest of an Authorization value, if it has this scheme.
pub(crate) fn after_scheme<'a>(value: &'a str, scheme: &str) -> Option<&'a str> {
    let (word, rest) = value.split_once([' ', '\t'])?;
    word.eq_ignore_ascii_case(scheme).then(|| rest.trim_ascii())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_examples_of_rfc_7616_are_reproduced() {
        let value = "Digest username=\"Mufasa\", uri=\"/dir/index.html\",nc=00000001, qop=auth, \
                     nonce=\"7ypf/xlj9XXwfDPEoM4URrv/xwf94BcCAzFZH4GiTo0v\", \
                     cnonce=\"f2/wE4q74E6zIJEtWaHKaf5wv/H5QzzpXusqGemxURZJ\"";
        for (algorithm, expected) in [
            (Algorithm::Md5, "8ca523f5e9506fed4657c9700eebdbec"),
            (Algorithm::Sha256, "753927fa0e85d155564e2e272a28d1802ca10daf4496794697cf8db5856cb6c1"),
        ] {
            let ha1 = algorithm.hash(&["Mufasa", "http-auth@example.org", "Circle of Life"]);
            assert_eq!(Parameters::of(value).unwrap().response(algorithm, &ha1, "GET"), expected);
        }
    }
}

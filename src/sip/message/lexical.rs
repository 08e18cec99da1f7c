//! The small pieces of the grammar in RFC 3261 §25.1: tokens, quoted strings, lists, parameters.

use crate::support::{has_byte, has_pair};
use nom::IResult;
use std::borrow::Cow;

/// What a `nom` parser returns here. Callers name the fault, so errors carry nothing.
pub(super) type Parsed<'a, T> = IResult<&'a str, T, ()>;

/// A set of ASCII characters: the letters, the digits and some more.
pub(super) struct Class([bool; 256]);

impl Class {
    pub(super) const fn alphanumeric_and(more: &[u8]) -> Self {
        let mut members = [false; 256];
        let mut index = 0;
        while index < 128 {
            members[index] = (index as u8).is_ascii_alphanumeric();
            index += 1;
        }
        index = 0;
        while index < more.len() {
            members[more[index] as usize] = true;
            index += 1;
        }
        Self(members)
    }

    pub(super) fn contains(&self, byte: u8) -> bool {
        self.0[usize::from(byte)]
    }

    pub(super) fn spans(&self, text: &str) -> bool {
        text.bytes().fold(true, |so_far, byte| so_far & self.contains(byte))
    }

    /// How many members `bytes` begins with.
    #[inline]
    fn prefix(&self, bytes: &[u8]) -> usize {
        let mut count = 0;
        // Four at a time, the end of the input is looked for a quarter as often.
        for four in bytes.as_chunks::<4>().0 {
            match four.iter().position(|byte| !self.contains(*byte)) {
                Some(at) => return count + at,
                None => count += 4,
            }
        }
        count + bytes[count..].iter().take_while(|byte| self.contains(**byte)).count()
    }

    /// Splits after the members and the whole `%` escapes that `text` begins with.
    #[inline]
    pub(super) fn split_escaped<'a>(&self, text: &'a str) -> (&'a str, &'a str) {
        let (bytes, mut end) = (text.as_bytes(), 0);
        loop {
            end += self.prefix(&bytes[end..]);
            match bytes[end..] {
                [b'%', high, low, ..] if high.is_ascii_hexdigit() && low.is_ascii_hexdigit() => end += 3,
                _ => return text.split_at(end),
            }
        }
    }

    /// Takes one or more members of the class.
    #[inline]
    pub(super) fn take<'a>(&self, input: &'a str) -> Parsed<'a, &'a str> {
        match input.split_at(self.prefix(input.as_bytes())) {
            ("", _) => Err(nom::Err::Error(())),
            (taken, rest) => Ok((rest, taken)),
        }
    }
}

pub(super) static TOKEN: Class = Class::alphanumeric_and(b"-.!%*_+`'~");

/// A token or a host, and what real peers leave unquoted: base64, URNs and MIME boundaries.
static PARAM_VALUE: Class = Class::alphanumeric_and(b"-.!%*_+`'~[]:/=@()?#$&^|{}");

#[inline]
pub(super) fn token(input: &str) -> Parsed<'_, &str> {
    TOKEN.take(input)
}

/// One punctuation mark, with any white space around it.
#[inline]
pub(super) fn mark<'a>(mark: char) -> impl Fn(&'a str) -> Parsed<'a, ()> {
    move |input| match input.strip_prefix(mark).or_else(|| input.trim_ascii_start().strip_prefix(mark)) {
        Some(rest) => Ok((rest.trim_ascii_start(), ())),
        None => Err(nom::Err::Error(())),
    }
}

/// A quoted string; yields what is between the quotes, still escaped.
#[inline]
pub(super) fn quoted(input: &str) -> Parsed<'_, &str> {
    let inner = input.strip_prefix('"').ok_or(nom::Err::Error(()))?;
    let mut from = 0;
    while let Some(rest) = inner.as_bytes().get(from..) {
        match memchr::memchr2(b'"', b'\\', rest) {
            Some(at) if rest[at] == b'"' => return Ok((&inner[from + at + 1..], &inner[..from + at])),
            Some(at) => from += at + 2,
            None => break,
        }
    }
    Err(nom::Err::Error(()))
}

/// Splits before the first `mark`, which is ASCII, or else at the end. On text as short as a header
/// value, this is several times as fast as `str::find`.
#[inline]
pub(super) fn split_before(text: &str, mark: u8) -> (&str, &str) {
    text.split_at(text.bytes().position(|byte| byte == mark).unwrap_or(text.len()))
}

/// As `str::split_once`, by way of [`split_before`].
#[inline]
pub(super) fn split_around(text: &str, mark: u8) -> Option<(&str, &str)> {
    let (before, rest) = split_before(text, mark);
    Some((before, rest.get(1..)?))
}

/// As `str::lines`, but several times as fast on lines of this length.
pub(super) fn lines(text: &str) -> impl Iterator<Item = &str> {
    let last = (!text.ends_with('\n')).then_some(text.len());
    let mut start = 0;
    memchr::memchr_iter(b'\n', text.as_bytes()).chain(last).map(move |end| {
        let line = &text[start..end];
        start = end + 1;
        line.strip_suffix('\r').unwrap_or(line)
    })
}

pub(super) fn has_bare_cr(text: &str) -> bool {
    has_pair(text.as_bytes(), |first, second| (first == b'\r') & (second != b'\n'))
}

/// As `eq_ignore_ascii_case`, which is slow to find that two words are spelt alike.
#[inline]
pub(super) fn same_word(a: &str, b: &str) -> bool {
    a.len() == b.len() && (a == b || a.eq_ignore_ascii_case(b))
}

/// Undoes the backslash escapes of a quoted string.
pub(super) fn unescape_quoted(text: &str) -> Cow<'_, str> {
    if !text.contains('\\') {
        return Cow::Borrowed(text);
    }
    let mut chars = text.chars();
    let next = || chars.next().and_then(|c| if c == '\\' { chars.next() } else { Some(c) });
    Cow::Owned(std::iter::from_fn(next).collect())
}

/// A decimal number without a sign, if it fits.
pub(crate) fn number<T: std::str::FromStr>(text: &str) -> Option<T> {
    text.bytes().all(|byte| byte.is_ascii_digit()).then(|| text.parse().ok())?
}

/// Splits a header value at the commas outside quotes and angle brackets (RFC 3261 §7.3.1).
pub(super) fn list(value: &str) -> impl Iterator<Item = &str> {
    let mut rest = Some(value);
    std::iter::from_fn(move || {
        let text = rest?;
        let end = separating_comma(text);
        rest = end.map(|end| &text[end + 1..]);
        Some(text[..end.unwrap_or(text.len())].trim_ascii())
    })
}

fn separating_comma(text: &str) -> Option<usize> {
    if !has_byte(text.as_bytes(), |byte| byte == b',') {
        return None;
    }
    let mut rest = text;
    loop {
        rest = &rest[memchr::memchr3(b',', b'"', b'<', rest.as_bytes())?..];
        rest = match rest.as_bytes()[0] {
            b',' => return Some(text.len() - rest.len()),
            b'"' => quoted(rest).ok()?.0,
            _ => &rest[rest.find('>')?..],
        };
    }
}

/// The `;name=value` parameters of a header value, in order.
///
/// A parameter without a value yields `""`, and a quoted value comes without its quotes.
#[derive(Debug, Clone, Default)]
pub struct Params<'a>(pub(super) &'a str);

impl<'a> Params<'a> {
    /// Reads the whole of `text` as parameters.
    #[inline]
    pub(super) fn parse(text: &'a str) -> Option<Self> {
        if text.is_empty() { Some(Self(text)) } else { Self::parse_with(text, "").map(|(params, _)| params) }
    }

    /// The same, and in the same pass what [`get`](Self::get) would give for `name`.
    pub(super) fn parse_with(text: &'a str, name: &str) -> Option<(Self, Option<&'a str>)> {
        let (mut rest, mut found) = (text, None);
        while let Ok((after, (key, value))) = param(rest) {
            found = found.or_else(|| same_word(key, name).then_some(value));
            rest = after;
        }
        rest.trim_ascii().is_empty().then_some((Self(text), found))
    }

    /// The value of the first parameter with this name, in any case.
    pub fn get(&self, name: &str) -> Option<&'a str> {
        self.clone().find_map(|(key, value)| same_word(key, name).then_some(value))
    }

    /// The first parameter, and the text that it was read from.
    pub(crate) fn next_with_text(&mut self) -> Option<(&'a str, &'a str)> {
        let before = self.0;
        let (name, _) = self.next()?;
        Some((name, &before[..before.len() - self.0.len()]))
    }
}

impl<'a> Iterator for Params<'a> {
    type Item = (&'a str, &'a str);

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        let (rest, param) = param(self.0).ok()?;
        self.0 = rest;
        Some(param)
    }
}

#[inline(always)]
fn param(input: &str) -> Parsed<'_, (&str, &str)> {
    let (input, ()) = mark(';')(input)?;
    let (input, name) = token(input)?;
    let (input, value) = match mark('=')(input) {
        Ok((value, ())) if value.starts_with('"') => quoted(value)?,
        Ok((value, ())) => PARAM_VALUE.take(value)?,
        Err(_) => (input, ""),
    };
    Ok((input, (name, value)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_list_splits_only_outside_quotes_and_brackets() {
        let values: Vec<_> = list(r#""a, \"b\"," <sip:x,y@h>;p="1,2" , <sip:z@h>"#).collect();
        assert_eq!(values, [r#""a, \"b\"," <sip:x,y@h>;p="1,2""#, "<sip:z@h>"]);
    }

    #[test]
    fn parameters_allow_white_space_and_quotes() {
        let params = Params::parse(r#" ; Tag = 1;flag;text="a;b""#).unwrap();
        assert_eq!(params.get("tag"), Some("1"));
        assert_eq!(params.get("flag"), Some(""));
        assert_eq!(params.get("text"), Some("a;b"));
        assert_eq!(params.get("b"), None);
    }

    #[test]
    fn broken_parameters_are_refused() {
        for text in [";;", ";a=", ";a=\"b", ";a=\"b\\", "a", ";a b"] {
            assert!(Params::parse(text).is_none(), "{text}");
        }
    }
}

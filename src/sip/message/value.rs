//! Header values with a simple shape.

use super::Method;
use super::lexical::{Params, same_word, token};
use nom::Parser;
use nom::character::complete::{space1, u32};
use nom::combinator::all_consuming;
use nom::sequence::separated_pair;

/// The value of CSeq (RFC 3261 §20.16).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct CSeq<'a> {
    number: u32,
    method: &'a str,
}

impl<'a> CSeq<'a> {
    pub(crate) fn parse(text: &'a str) -> Option<Self> {
        let (_, (number, method)) = all_consuming(separated_pair(u32, space1, token)).parse(text).ok()?;
        Some(Self { number, method })
    }

    /// The sequence number.
    pub fn number(&self) -> u32 {
        self.number
    }

    /// The method.
    pub fn method(&self) -> Method {
        Method::from_name(self.method)
    }

    pub(super) fn method_name(&self) -> &'a str {
        self.method
    }
}

/// A word and its parameters, as in Content-Type, Event, Session-Expires and Accept-Contact.
#[derive(Debug, Clone)]
pub(crate) struct Value<'a> {
    pub word: &'a str,
    pub params: Params<'a>,
}

impl<'a> Value<'a> {
    pub fn parse(text: &'a str) -> Option<Self> {
        let (word, params) = text.split_at(memchr::memchr(b';', text.as_bytes()).unwrap_or(text.len()));
        // Some peers end the list with a semicolon.
        let params = Params::parse(params.strip_suffix(';').unwrap_or(params))?;
        Some(Self { word: word.trim_ascii(), params })
    }

    pub fn is(&self, word: &str) -> bool {
        same_word(self.word, word)
    }
}

//! Writes XML. Names are ours and values are escaped, so a user's text stays text.

use crate::support::has_byte;
use std::fmt::Display;
use std::time::Duration;

/// A document under construction. It has no line breaks, for some clients end a part at an empty line.
#[derive(Debug)]
pub(crate) struct Writer(String);

pub(crate) type Attributes<'a> = &'a [(&'a str, &'a str)];

impl Writer {
    pub fn document(root: &'static str, attributes: Attributes<'_>, content: impl FnOnce(&mut Self)) -> String {
        let mut writer = Self(String::with_capacity(512));
        writer.0.push_str(r#"<?xml version="1.0" encoding="UTF-8"?>"#);
        writer.element(root, attributes, content);
        writer.0
    }

    /// An element to put into another document.
    pub fn fragment(name: &str, attributes: Attributes<'_>, content: impl FnOnce(&mut Self)) -> String {
        Self::fragments(|writer| writer.element(name, attributes, content))
    }

    /// Any number of those.
    pub fn fragments(content: impl FnOnce(&mut Self)) -> String {
        let mut writer = Self(String::new());
        content(&mut writer);
        writer.0
    }

    /// Puts in what another writer has written.
    pub fn include(&mut self, fragments: &str) {
        self.0.push_str(fragments);
    }

    pub fn element(&mut self, name: &str, attributes: Attributes<'_>, content: impl FnOnce(&mut Self)) {
        self.0.extend(["<", name]);
        for (name, value) in attributes {
            self.0.extend([" ", name, "=\""]);
            self.escaped(value);
            self.0.push('"');
        }
        self.0.push('>');
        let start = self.0.len();
        content(self);
        if self.0.len() == start {
            self.0.insert(start - 1, '/');
        } else {
            self.0.extend(["</", name, ">"]);
        }
    }

    pub fn empty(&mut self, name: &str, attributes: Attributes<'_>) {
        self.element(name, attributes, |_| {});
    }

    pub fn text(&mut self, name: &str, text: &str) {
        self.element(name, &[], |writer| writer.escaped(text));
    }

    pub fn value(&mut self, name: &str, value: impl Display) {
        self.text(name, &value.to_string());
    }

    /// An `xs:duration`, if there is a time.
    pub fn duration(&mut self, name: &str, time: impl Into<Option<Duration>>) {
        if let Some(time) = time.into() {
            self.value(name, format_args!("PT{}S", time.as_secs_f64()));
        }
    }

    /// An empty element that is there or not.
    pub fn flag(&mut self, name: &str, is_set: bool) {
        if is_set {
            self.empty(name, &[]);
        }
    }

    pub fn optional(&mut self, name: &str, text: Option<&str>) {
        if let Some(text) = text {
            self.text(name, text);
        }
    }

    pub fn escaped(&mut self, text: &str) {
        let is_markup = |byte: u8| (byte == b'<') | (byte == b'>') | (byte == b'&') | (byte == b'"');
        if !has_byte(text.as_bytes(), |byte| is_markup(byte) | !(b' '..=b'~').contains(&byte)) {
            return self.0.push_str(text);
        }
        for character in text.chars() {
            match character {
                '<' => self.0.push_str("&lt;"),
                '>' => self.0.push_str("&gt;"),
                '&' => self.0.push_str("&amp;"),
                '"' => self.0.push_str("&quot;"),
                '\t' => self.0.push_str("&#9;"),
                '\n' => self.0.push_str("&#10;"),
                '\r' => self.0.push_str("&#13;"),
                // XML 1.0 cannot hold these in any form.
                '\0'..' ' | '\u{fffe}' | '\u{ffff}' => self.0.push(char::REPLACEMENT_CHARACTER),
                other => self.0.push(other),
            }
        }
    }
}

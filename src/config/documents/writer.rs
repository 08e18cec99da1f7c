//! Writes the TOML that stands for a document, with the line that each value came from.

use super::element::Element;
use crate::config::problem::{Diagnostic, Origin};
use std::fmt::{Display, Write};
use std::path::Path;
use toml::Value;

#[derive(Debug)]
pub(super) struct TomlWriter {
    pub text: String,
    pub origin: Origin,
}

/// How an element's text is read.
#[derive(Debug, Clone, Copy)]
pub(super) enum ValueType {
    Text,
    Boolean,
    Number,
    Duration,
}

impl TomlWriter {
    pub fn new(file: &Path) -> Self {
        Self { text: String::new(), origin: Origin { file: file.into(), lines: Vec::new() } }
    }

    /// `line` must be TOML already.
    pub fn line(&mut self, from: Element<'_>, line: impl Display) {
        self.origin.lines.push((self.text.len(), from.line()));
        let _ = writeln!(self.text, "{line}");
    }

    pub fn set(&mut self, from: Element<'_>, key: &str, value: impl Into<Value>) {
        self.line(from, format_args!("{key} = {}", value.into()));
    }

    pub fn list<'a>(&mut self, from: Element<'_>, key: &str, items: impl IntoIterator<Item = (Element<'a>, String)>) {
        self.line(from, format_args!("{key} = ["));
        for (from, item) in items {
            self.line(from, format_args!("{},", Value::from(item)));
        }
        self.line(from, "]");
    }

    /// The texts of the elements at a path.
    pub fn texts(&mut self, parent: Element<'_>, key: &str, path: &str) {
        self.list(parent, key, parent.all(path).into_iter().map(|element| (element, element.text())));
    }

    /// Sets each key whose path is there. Empty text, and a duration of zero, set nothing.
    pub fn copy(&mut self, parent: Element<'_>, settings: &[(&str, ValueType, &str)]) -> Result<(), Diagnostic> {
        for (key, value_type, element) in
            settings.iter().filter_map(|(key, value_type, path)| Some((key, value_type, parent.find(path)?)))
        {
            let value: Option<Value> = match value_type {
                ValueType::Text => Some(element.text()).filter(|text| !text.is_empty()).map(Value::from),
                ValueType::Boolean => Some(element.boolean()?.into()),
                ValueType::Number => Some(element.number()?.into()),
                ValueType::Duration => Some(element.duration()?)
                    .filter(|time| !time.is_zero())
                    .map(|time| humantime::format_duration(time).to_string().into()),
            };
            if let Some(value) = value {
                self.set(element, key, value);
            }
        }
        Ok(())
    }
}

/// Any text as a key. A JSON string is also a basic string of TOML.
pub(super) fn key(text: &str) -> String {
    serde_json::Value::from(text).to_string()
}

//! What the user sees: words, or lines of JSON.

use serde_json::{Value, json};
use std::fmt::Write as _;
use std::io::{self, Write};

type Printer = Box<dyn FnMut(String) -> io::Result<()>>;

pub(super) struct Screen {
    is_json: bool,
    /// Prints above the prompt, while there is one.
    pub printer: Option<Printer>,
}

impl Screen {
    pub fn new(is_json: bool) -> Self {
        Self { is_json, printer: None }
    }

    /// Prints one or the other. Empty words print nothing.
    pub fn show(&mut self, words: &str, value: &Value) -> io::Result<()> {
        match self.is_json {
            true => self.print(harmless(&value.to_string())),
            false if words.is_empty() => Ok(()),
            false => self.print(harmless(words)),
        }
    }

    pub fn error(&mut self, why: &str) -> io::Result<()> {
        self.show(&format!("error: {why}"), &json!({ "event": "error", "text": why }))
    }

    /// Prints text of our own, which may have several lines.
    pub fn help(&mut self, text: &str) -> io::Result<()> {
        self.print(if self.is_json { json!({ "event": "help", "text": text }).to_string() } else { text.into() })
    }

    fn print(&mut self, line: String) -> io::Result<()> {
        match &mut self.printer {
            Some(printer) => printer(line + "\n"),
            None => writeln!(io::stdout(), "{line}"),
        }
    }
}

/// Writes whatever could steer a terminal, or reorder a line, as a JSON escape. JSON by itself lets most of it pass.
pub(in crate::cli) fn harmless(text: &str) -> String {
    let mut safe = String::with_capacity(text.len());
    for character in text.chars() {
        if character.is_control() || matches!(character, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}') {
            let _ = write!(safe, "\\u{:04x}", u32::from(character));
        } else {
            safe.push(character);
        }
    }
    safe
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn json_keeps_its_meaning_and_cannot_steer_a_terminal() {
        let value = json!({ "text": "é\u{1b}[2J\u{9b}2J\u{7f}\u{202e}" });
        let line = harmless(&value.to_string());
        assert_eq!(line, r#"{"text":"é\u001b[2J\u009b2J\u007f\u202e"}"#);
        assert_eq!(serde_json::from_str::<Value>(&line).unwrap(), value);
    }
}

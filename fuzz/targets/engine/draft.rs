//! A message that is about to be sent, and a script's edits to it.

use mcptt::sip::Message;

/// More would hardly ever leave a message that is accepted.
const MAX_EDITS: usize = 8;

#[derive(Clone)]
pub struct Draft {
    pub start: String,
    fields: Vec<(String, String)>,
    body: String,
}

impl Draft {
    pub fn new(start: String) -> Self {
        Self { start, fields: Vec::new(), body: String::new() }
    }

    pub fn of(message: &Message) -> Self {
        let fields = message.fields().filter(|(name, _)| *name != "Content-Length");
        Self {
            start: message.start_line().into(),
            fields: fields.map(|(name, value)| (name.into(), value.into())).collect(),
            body: String::from_utf8_lossy(message.body()).into(),
        }
    }

    pub fn get(&self, name: &str) -> &str {
        self.fields.iter().find(|(known, _)| known == name).map_or("", |(_, value)| value)
    }

    pub fn add(mut self, name: &str, value: impl Into<String>) -> Self {
        self.fields.push((name.into(), value.into()));
        self
    }

    /// A field with no value is not sent.
    pub fn set(mut self, name: &str, value: impl Into<String>) -> Self {
        self.fields.retain(|(known, _)| known != name);
        self.add(name, value)
    }

    pub fn or(self, name: &str, value: impl Into<String>) -> Self {
        if self.fields.iter().any(|(known, _)| known == name) { self } else { self.add(name, value) }
    }

    pub fn copy(self, other: &Self, names: &[&str]) -> Self {
        names.iter().fold(self, |draft, name| draft.set(name, other.get(name)))
    }

    /// Each part is a media type, less `application/`, and its content.
    pub fn parts(mut self, parts: &[(&str, String)]) -> Self {
        if let [(kind, content)] = parts {
            return self.body(&format!("application/{kind}"), content.clone());
        }
        for (kind, content) in parts {
            self.body += &format!("--part\r\nContent-Type: application/{kind}\r\n\r\n{content}\r\n");
        }
        self.body += "--part--\r\n";
        self.set("Content-Type", "multipart/mixed;boundary=part")
    }

    pub fn body(self, media_type: &str, body: String) -> Self {
        Self { body, ..self.set("Content-Type", media_type) }
    }

    pub fn edit(self, edits: &str) -> Self {
        edits.split('\n').take(MAX_EDITS).fold(self, |draft, edit| {
            if edit.starts_with('<') {
                return draft.replace("<mcptt-Params>", &format!("<mcptt-Params>{edit}"));
            }
            if let Some((old, new)) = edit.strip_prefix('~').and_then(|edit| edit.split_once('~')) {
                return draft.replace(old, new);
            }
            match edit.split_once(':') {
                Some((name, value)) if name.starts_with('+') => draft.add(&name[1..], value.trim_start()),
                Some((name, value)) => draft.set(name, value.trim_start()),
                None => draft,
            }
        })
    }

    pub fn write(&self) -> String {
        let mut text = format!("{}\r\n", self.start);
        for (name, value) in self.fields.iter().filter(|(_, value)| !value.is_empty()) {
            text.extend([name, ": ", value, "\r\n"]);
        }
        format!("{text}Content-Length: {}\r\n\r\n{}", self.body.len(), self.body)
    }

    /// Replaces the first occurrence in each of the start line, the values and the body.
    fn replace(mut self, old: &str, new: &str) -> Self {
        let values = self.fields.iter_mut().map(|(_, value)| value);
        for text in values.chain([&mut self.start, &mut self.body]) {
            *text = text.replacen(old, new, 1);
        }
        self
    }
}

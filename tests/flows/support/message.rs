//! Messages as plain text. Nothing of the product writes or reads them here.

use mcptt::Flow;
use std::fmt;

/// A message that a test is about to send.
#[derive(Debug, Clone, Default)]
pub struct Draft {
    /// A method, or a status code.
    pub start: String,
    pub uri: Option<String>,
    pub headers: Vec<(String, String)>,
    pub parts: Vec<(String, String)>,
}

impl Draft {
    pub fn new(start: impl ToString) -> Self {
        Self { start: start.to_string(), ..Self::default() }
    }

    pub fn uri(self, uri: &str) -> Self {
        Self { uri: Some(uri.into()), ..self }
    }

    /// Replaces a header, or one that the client would add by itself.
    pub fn set(mut self, name: &str, value: impl ToString) -> Self {
        self.headers.retain(|(known, _)| known != name);
        self.and(name, value)
    }

    /// Adds one more field of a name.
    pub fn and(mut self, name: &str, value: impl ToString) -> Self {
        self.headers.push((name.into(), value.to_string()));
        self
    }

    pub fn without(self, name: &str) -> Self {
        self.set(name, "")
    }

    pub fn or(self, name: &str, value: impl ToString) -> Self {
        if self.headers.iter().any(|(known, _)| known == name) { self } else { self.and(name, value) }
    }

    pub fn part(mut self, media_type: &str, content: impl ToString) -> Self {
        self.parts.push((media_type.into(), content.to_string()));
        self
    }

    pub fn without_part(mut self, media_type: &str) -> Self {
        self.parts.retain(|(known, _)| known != media_type);
        self
    }

    /// Changes text in the bodies.
    #[track_caller]
    pub fn replace(mut self, old: &str, new: &str) -> Self {
        assert!(self.parts.iter().any(|(_, content)| content.contains(old)), "no body holds {old}");
        for (_, content) in &mut self.parts {
            *content = content.replace(old, new);
        }
        self
    }

    /// Adds elements to `mcptt-Params`.
    pub fn param(self, xml: &str) -> Self {
        self.replace("<anyExt>", &format!("{xml}<anyExt>"))
    }

    /// Adds elements to its `anyExt`.
    pub fn extension(self, xml: &str) -> Self {
        self.replace("</anyExt></mcptt-Params>", &format!("{xml}</anyExt></mcptt-Params>"))
    }

    pub fn write(&self) -> String {
        let mut text = match &self.uri {
            Some(uri) => format!("{} {uri} SIP/2.0\r\n", self.start),
            None => format!("SIP/2.0 {} Whatever\r\n", self.start),
        };
        let (content_type, body) = match &self.parts[..] {
            [] => (String::new(), String::new()),
            [only] => only.clone(),
            parts => {
                let boundary = format!("b{}", parts.iter().map(|(_, content)| content.len()).sum::<usize>());
                let parts = parts.iter().map(|(media_type, content)| {
                    format!("--{boundary}\r\nContent-Type: {media_type}\r\n\r\n{content}\r\n")
                });
                (
                    format!("multipart/mixed;boundary={boundary}"),
                    parts.collect::<String>() + &format!("--{boundary}--\r\n"),
                )
            }
        };
        for (name, value) in self.clone().or("Content-Type", content_type).or("Content-Length", body.len()).headers {
            if !value.is_empty() {
                text += &format!("{name}: {value}\r\n");
            }
        }
        text + "\r\n" + &body
    }
}

/// A message that has been on the wire.
#[derive(Clone, PartialEq)]
pub struct Msg {
    pub text: String,
    pub flow: Flow,
}

impl Msg {
    pub fn start_line(&self) -> &str {
        self.text.lines().next().unwrap_or_default()
    }

    pub fn is_request(&self) -> bool {
        !self.text.starts_with("SIP/")
    }

    /// The method, or the status code and the number of each MCPTT warning: `403 107`.
    pub fn kind(&self) -> String {
        let word = self.start_line().split(' ').nth(usize::from(!self.is_request())).unwrap_or_default();
        let warnings = self.all("Warning").into_iter().filter_map(|warning| warning.split('"').nth(1)?.get(..3));
        [word].into_iter().chain(warnings).collect::<Vec<_>>().join(" ")
    }

    pub fn uri(&self) -> &str {
        self.start_line().split(' ').nth(1).unwrap()
    }

    pub fn all(&self, name: &str) -> Vec<&str> {
        self.fields(name).collect()
    }

    /// Empty if the header is absent.
    pub fn header(&self, name: &str) -> &str {
        self.fields(name).next().unwrap_or_default()
    }

    pub fn contact(&self) -> &str {
        self.header("Contact").split(['<', '>']).nth(1).unwrap_or_default()
    }

    pub fn body(&self) -> &str {
        self.text.split_once("\r\n\r\n").unwrap().1
    }

    /// Type and content of each body.
    pub fn parts(&self) -> Vec<(&str, &str)> {
        let Some(boundary) = self.header("Content-Type").strip_prefix("multipart/mixed;boundary=") else {
            return Some((self.header("Content-Type"), self.body()))
                .filter(|(_, body)| !body.is_empty())
                .into_iter()
                .collect();
        };
        let parts = self.body().split(&format!("--{boundary}")).collect::<Vec<_>>();
        parts
            .iter()
            .filter_map(|part| part.strip_prefix("\r\nContent-Type: ")?.strip_suffix("\r\n")?.split_once("\r\n\r\n"))
            .map(|(head, content)| (head.lines().next().unwrap(), content))
            .collect()
    }

    /// Empty if there is no such body.
    pub fn part(&self, media_type: &str) -> &str {
        self.parts().into_iter().find(|(known, _)| *known == media_type).map_or("", |(_, content)| content)
    }

    /// The text of each XML element of this name, less any wrapper, unescaped.
    pub fn values(&self, element: &str) -> Vec<String> {
        let text_of = |rest: &str| {
            rest.split('<')
                .find_map(|piece| Some(piece.split_once('>')?.1).filter(|text| !text.is_empty()))
                .map(unescape)
        };
        self.elements(element).filter_map(text_of).collect()
    }

    /// Empty if the element is absent.
    pub fn value(&self, element: &str) -> String {
        self.values(element).into_iter().next().unwrap_or_default()
    }

    pub fn attributes(&self, element: &str, name: &str) -> Vec<String> {
        let value_in = |rest: &str| {
            Some(unescape(rest.split('>').next()?.split_once(&format!(" {name}=\""))?.1.split('"').next()?))
        };
        self.elements(element).filter_map(value_in).collect()
    }

    /// Checks several elements; an empty value means that the element must be absent.
    #[track_caller]
    pub fn assert_values(&self, expected: &[(&str, &str)]) -> &Self {
        for (element, value) in expected {
            let value = value.strip_prefix('@').map_or(value.to_string(), super::id);
            assert_eq!(self.value(element), value, "{element} in {self:?}");
        }
        self
    }

    /// The groups in an affiliation NOTIFY, sorted.
    pub fn groups(&self) -> Vec<String> {
        let mut groups = self.attributes("mcpttPI10:affiliation", "group");
        groups.sort();
        groups
    }

    fn fields(&self, name: &str) -> impl Iterator<Item = &str> {
        let lines = self.text.lines().take_while(|line| !line.is_empty());
        lines.filter_map(move |line| line.strip_prefix(name)?.strip_prefix(": "))
    }

    /// What follows the name in each start tag.
    fn elements(&self, name: &str) -> impl Iterator<Item = &str> {
        let body = self.body();
        memchr::memmem::find_iter(body.as_bytes(), name)
            .filter(|at| body[..*at].ends_with('<'))
            .map(|at| &body[at + name.len()..])
            .filter(|rest| rest.starts_with([' ', '>', '/']))
    }
}

fn unescape(text: &str) -> String {
    if !text.contains('&') {
        return text.into();
    }
    let escapes = [("&lt;", "<"), ("&gt;", ">"), ("&quot;", "\""), ("&#10;", "\n"), ("&#13;", "\r"), ("&amp;", "&")];
    escapes.iter().fold(text.into(), |text: String, (escape, plain)| text.replace(escape, plain))
}

impl fmt::Debug for Msg {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "\n{}", self.text)
    }
}

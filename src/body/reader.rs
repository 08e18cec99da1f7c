//! Reads XML into a flat tree that borrows from the body.

use crate::support::has_byte;
use quick_xml::events::{BytesStart, Event};
use quick_xml::{Reader, XmlVersion};
use std::borrow::Cow;

/// Why a body could not be read. The text never quotes the body, which may hold a token.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum BodyError {
    /// The body is not UTF-8.
    #[error("XML body is not UTF-8")]
    Encoding,
    /// The body is not well-formed XML; the fault is near this byte.
    #[error("XML is not well-formed near byte {0}")]
    Syntax(u64),
    /// The body has a document type declaration.
    #[error("XML with a DTD is not accepted")]
    Dtd,
    /// Elements are nested more deeply than this limit.
    #[error("XML is nested more than {0} deep")]
    TooDeep(usize),
    /// The root element is not the one that this type of body has.
    #[error("the root element is not {0}")]
    Root(&'static str),
    /// This element is needed, but is absent or has a bad value.
    #[error("missing or bad {0}")]
    Element(&'static str),
    /// Some content is encrypted (TS 24.379 §6.6.2), and there is no key.
    #[error("XML content is encrypted")]
    Encrypted,
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct XmlLimits {
    pub depth: usize,
}

impl Default for XmlLimits {
    fn default() -> Self {
        Self { depth: 32 }
    }
}

/// The elements of a document, in document order.
#[derive(Debug)]
pub(crate) struct Document<'a>(Vec<Node<'a>>);

#[derive(Debug)]
struct Node<'a> {
    start: BytesStart<'a>,
    /// Where the local part of its name begins.
    local: usize,
    text: Cow<'a, str>,
    /// How many nodes it and its descendants take.
    size: usize,
    /// The offset just after its last byte.
    end: usize,
}

/// An element: its node, followed by those of its descendants.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Element<'d>(&'d [Node<'d>]);

impl<'a> Document<'a> {
    pub fn parse(bytes: &'a [u8], limits: XmlLimits) -> Result<Self, BodyError> {
        let mut reader = Reader::from_str(str::from_utf8(bytes).map_err(|_| BodyError::Encoding)?);
        let mut nodes: Vec<Node<'a>> = Vec::with_capacity(16);
        let mut open: Vec<usize> = Vec::with_capacity(8);
        loop {
            let event = reader.read_event().map_err(|_| BodyError::Syntax(reader.error_position()))?;
            let syntax = BodyError::Syntax(reader.buffer_position());
            let has_content = matches!(event, Event::Start(_));
            let text = match event {
                Event::Start(start) | Event::Empty(start) => {
                    if open.is_empty() && !nodes.is_empty() {
                        return Err(syntax);
                    }
                    if open.len() == limits.depth {
                        return Err(BodyError::TooDeep(limits.depth));
                    }
                    let local = start.name().0.bytes().position(|byte| byte == b':').map_or(0, |colon| colon + 1);
                    let node =
                        Node { start, local, text: Cow::Borrowed(""), size: 1, end: reader.buffer_position() as usize };
                    node.check(syntax)?;
                    if has_content {
                        open.push(nodes.len());
                    }
                    nodes.push(node);
                    continue;
                }
                Event::End(_) => {
                    let index = open.pop().ok_or(syntax)?;
                    (nodes[index].size, nodes[index].end) = (nodes.len() - index, reader.buffer_position() as usize);
                    continue;
                }
                // Indentation is passed over before its line ends are mended, which takes a copy.
                Event::Text(text)
                    if text.trim_ascii().is_empty() && open.last().is_none_or(|at| nodes[*at].text.is_empty()) =>
                {
                    continue;
                }
                Event::Text(text) => text.xml10_content(),
                Event::CData(text) => text.xml10_content(),
                Event::GeneralRef(name) => match name.resolve_char_ref().map_err(|_| syntax)? {
                    Some(character) => Cow::Owned(character.into()),
                    None => Cow::Borrowed(quick_xml::escape::resolve_xml_entity(&name).ok_or(syntax)?),
                },
                Event::DocType(_) => return Err(BodyError::Dtd),
                Event::Comment(_) | Event::Decl(_) | Event::PI(_) => continue,
                Event::Eof if open.is_empty() && !nodes.is_empty() => return Ok(Self(nodes)),
                Event::Eof => return Err(syntax),
            };
            match open.last().map(|index| &mut nodes[*index].text) {
                Some(so_far) if so_far.is_empty() && text.trim_ascii_start().is_empty() => {}
                Some(so_far) if so_far.is_empty() => *so_far = text,
                Some(so_far) => so_far.to_mut().push_str(&text),
                None if text.trim_matches(|c: char| c.is_ascii_whitespace() || c == '\0').is_empty() => {}
                None => return Err(syntax),
            }
        }
    }

    pub fn root(&self, name: &'static str) -> Result<Element<'_>, BodyError> {
        Some(self.any_root()).filter(|root| root.name() == name).ok_or(BodyError::Root(name))
    }

    pub fn any_root(&self) -> Element<'_> {
        Element(&self.0)
    }
}

impl Node<'_> {
    fn name(&self) -> &str {
        &self.start.name().0[self.local..]
    }

    fn check(&self, syntax: BodyError) -> Result<(), BodyError> {
        for attribute in self.start.attributes().with_checks(false) {
            let attribute = attribute.map_err(|_| syntax)?;
            if has_byte(attribute.value.as_bytes(), |byte| byte == b'&') {
                attribute.normalized_value(XmlVersion::Implicit1_0).map_err(|_| syntax)?;
            }
            if attribute.key.0 == "type" && attribute.value == "Encrypted" {
                return Err(BodyError::Encrypted);
            }
        }
        if self.name() == "EncryptedData" { Err(BodyError::Encrypted) } else { Ok(()) }
    }
}

impl<'d> Element<'d> {
    /// The local name.
    pub fn name(self) -> &'d str {
        self.0[0].name()
    }

    /// What stands before the local name.
    pub fn prefix(self) -> &'d str {
        &self.0[0].start.name().0[..self.0[0].local]
    }

    /// The start tag, which borrows from the bytes that were parsed.
    pub fn tag(self) -> &'d BytesStart<'d> {
        &self.0[0].start
    }

    /// The offset just after its last byte.
    pub fn end(self) -> usize {
        self.0[0].end
    }

    /// The text that is not within a child.
    pub fn own_text(self) -> &'d str {
        &self.0[0].text
    }

    pub fn children(self) -> impl Iterator<Item = Element<'d>> {
        let mut rest = &self.0[1..];
        std::iter::from_fn(move || {
            let child;
            (child, rest) = rest.split_at(rest.first()?.size);
            Some(Element(child))
        })
    }

    pub fn child(self, name: &str) -> Option<Element<'d>> {
        self.children().find(|child| child.name() == name)
    }

    /// The elements of this name at any depth, this one included.
    pub fn all(self, name: &str) -> impl Iterator<Item = Element<'d>> {
        let elements = self.0.iter().enumerate().map(move |(at, node)| Element(&self.0[at..at + node.size]));
        elements.filter(move |element| element.name() == name)
    }

    /// The text, trimmed, whether it is bare or wrapped in a child. Empty text is no value.
    pub fn value(self) -> Option<&'d str> {
        self.0.iter().map(|node| node.text.trim_ascii()).find(|text| !text.is_empty())
    }

    pub fn attribute(self, name: &str) -> Option<String> {
        Some(self.attribute_text(name)?.trim_ascii().to_owned())
    }

    /// The same, untrimmed, and seldom a copy.
    pub fn attribute_text(self, name: &str) -> Option<Cow<'d, str>> {
        let mut attributes = self.0[0].start.attributes();
        let attribute = attributes.with_checks(false).flatten().find(|a| a.key.local_name().into_inner() == name)?;
        attribute.normalized_value(XmlVersion::Implicit1_0).ok()
    }

    /// Whether this element or one within it declares the namespace.
    pub fn declares(self, namespace: &str) -> bool {
        self.0.iter().any(|node| {
            let mut attributes = node.start.attributes();
            attributes.with_checks(false).flatten().any(|a| a.key.0.starts_with("xmlns") && a.value == namespace)
        })
    }
}

/// An `xs:boolean`, in any case.
pub(super) fn boolean(text: &str) -> Option<bool> {
    let is = |word: &str, digit: &str| text.eq_ignore_ascii_case(word) || text == digit;
    is("true", "1").then_some(true).or(is("false", "0").then_some(false))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(xml: &str) -> Result<Document<'_>, BodyError> {
        Document::parse(xml.as_bytes(), XmlLimits::default())
    }

    #[test]
    fn text_is_unescaped_and_trimmed() {
        let document = parse("\u{feff}<?xml version='1.0'?>\n<p:a xmlns:p='u' k='&lt;'><b>\n x &amp; &#10;<![CDATA[<y>]]> </b></p:a>\r\n").unwrap();
        let root = document.root("a").unwrap();
        assert_eq!(root.child("b").unwrap().value(), Some("x & \n<y>"));
        assert_eq!(root.attribute("k").unwrap(), "<");
        assert!(root.declares("u"));
    }

    #[test]
    fn depth_is_limited() {
        let nested = |depth| "<a>".repeat(depth) + &"</a>".repeat(depth);
        assert!(parse(&nested(32)).is_ok());
        assert_eq!(parse(&nested(33)).unwrap_err(), BodyError::TooDeep(32));
    }

    #[test]
    fn entities_cannot_be_declared() {
        assert_eq!(parse("<!DOCTYPE a [<!ENTITY e 'x'>]><a>&e;</a>").unwrap_err(), BodyError::Dtd);
    }

    #[test]
    fn ill_formed_documents_are_refused() {
        for xml in ["", "text", "<a>", "<a></b>", "</a>", "<a/><b/>", "<a>&e;</a>", "<a b=c/>", "<a b='&e;'/>", "<a/>x"]
        {
            assert!(matches!(parse(xml), Err(BodyError::Syntax(_))), "{xml}");
        }
    }
}

//! A document as the reader of bodies finds it, with what a file needs besides: namespaces and lines.

use crate::body::{self, BodyError, Document, XmlLimits};
use crate::config::problem::{Diagnostic, Origin};
use quick_xml::XmlVersion;
use quick_xml::events::attributes::AttrError;
use quick_xml::name::{NamespaceResolver, ResolveResult};
use std::path::Path;

/// The index of an element in document order.
pub(super) type NodeId = usize;
pub(super) const ROOT: NodeId = 0;

#[derive(Debug)]
pub(super) struct Node {
    /// Empty if it is in none.
    pub namespace: String,
    pub name: String,
    /// Each by its local name. Declarations of namespaces are left out.
    pub attributes: Vec<(String, String)>,
    pub text: String,
    pub line: usize,
    pub parent: Option<NodeId>,
    pub children: Vec<NodeId>,
}

/// The elements, in document order. There is at least the root.
pub(super) fn read(file: &Path, text: &str) -> Result<Vec<Node>, Diagnostic> {
    // Editors leave blank lines before the declaration, where XML allows none.
    let (origin, xml) = (Origin::of_text(file, text), text.trim_start());
    let skipped = text.len() - xml.len();
    let document = Document::parse(xml.as_bytes(), XmlLimits::default()).map_err(|error| match error {
        BodyError::Syntax(offset) => origin.diagnostic(skipped + offset as usize, "the XML is not well-formed here"),
        error => origin.diagnostic(skipped, error.to_string()),
    })?;
    let mut builder = Builder { text, origin, namespaces: NamespaceResolver::default(), nodes: Vec::new() };
    builder.add(document.any_root(), None)?;
    Ok(builder.nodes)
}

struct Builder<'a> {
    text: &'a str,
    origin: Origin,
    namespaces: NamespaceResolver,
    nodes: Vec<Node>,
}

impl Builder<'_> {
    /// The reader has bounded the depth.
    fn add(&mut self, element: body::Element<'_>, parent: Option<NodeId>) -> Result<NodeId, Diagnostic> {
        // A tag is a slice of the text.
        let offset = element.tag().name().0.as_ptr().addr() - self.text.as_ptr().addr();
        let (id, line) = (self.nodes.len(), self.origin.line(offset).unwrap_or(1));
        let node = self
            .enter(element, line, parent)
            .map_err(|cause| self.origin.diagnostic(offset, format!("the XML is not well-formed: {cause}")))?;
        self.nodes.push(node);
        for child in element.children() {
            let child = self.add(child, Some(id))?;
            self.nodes[id].children.push(child);
        }
        self.namespaces.pop();
        Ok(id)
    }

    /// Opens the scope of an element's namespaces, and makes the checks that a body is spared.
    fn enter(&mut self, element: body::Element<'_>, line: usize, parent: Option<NodeId>) -> Result<Node, String> {
        let tag = element.tag();
        self.namespaces.push(tag).map_err(|error| error.to_string())?;
        let mut attributes = Vec::new();
        for attribute in tag.attributes() {
            let attribute = attribute.map_err(|error| match error {
                AttrError::Duplicated(..) => format!("<{}> has an attribute twice; remove one", element.name()),
                error => error.to_string(),
            })?;
            if attribute.key.as_namespace_binding().is_none() {
                let (prefix, name) = self.namespaces.resolve_attribute(attribute.key);
                namespace(prefix)?;
                let value = attribute.normalized_value(XmlVersion::Implicit1_0).map_err(|error| error.to_string())?;
                attributes.push((name.into_inner().into(), characters(&value)?));
            }
        }
        Ok(Node {
            namespace: namespace(self.namespaces.resolve_element(tag.name()).0)?.into(),
            name: name(element.name())?,
            attributes,
            text: characters(element.own_text())?,
            line,
            parent,
            children: Vec::new(),
        })
    }
}

/// An element with an undeclared prefix would otherwise pass for a vendor's own, and be ignored.
fn namespace(prefix: ResolveResult<'_>) -> Result<&str, String> {
    match prefix {
        ResolveResult::Bound(namespace) => Ok(namespace.0),
        ResolveResult::Unbound => Ok(""),
        ResolveResult::Unknown(prefix) => Err(format!("the prefix {prefix:?} is not declared; add xmlns:{prefix}")),
    }
}

/// XML 1.0 §2.3, as far as ASCII goes.
fn name(text: &str) -> Result<String, String> {
    let is_start = |c: char| !c.is_ascii() || c.is_ascii_alphabetic() || c == '_';
    if text.starts_with(is_start) && text.chars().all(|c| is_start(c) || matches!(c, '0'..='9' | '-' | '.')) {
        return Ok(text.into());
    }
    Err(format!("{text:?} is not the name of an element; in text, write < as &lt;"))
}

/// Trimmed text, if it has only the characters of XML 1.0 §2.2.
fn characters(text: &str) -> Result<String, String> {
    match text
        .chars()
        .find(|c| matches!(c, '\0'..='\x08' | '\x0b' | '\x0c' | '\x0e'..='\x1f' | '\u{fffe}' | '\u{ffff}'))
    {
        Some(character) => Err(format!("the character {character:?} is not allowed; remove it")),
        None => Ok(text.trim().into()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_element_has_its_line_and_the_namespace_in_scope() {
        let text = "\n<?xml version='1.0'?>\r\n<a xmlns='u' xmlns:p='v'>\n<b xmlns='w'/><p:c\nk=' &lt;'/>\n<d>x<!-- -->y</d></a>";
        let nodes = read(Path::new("f"), text).unwrap();
        let found: Vec<_> = nodes.iter().map(|node| (&*node.namespace, &*node.name, node.line)).collect();
        assert_eq!(found, [("u", "a", 3), ("w", "b", 4), ("v", "c", 4), ("u", "d", 6)]);
        assert_eq!(nodes[2].attributes, [("k".into(), "<".into())]);
        assert_eq!(nodes[3].text, "xy");
    }

    #[test]
    fn what_a_body_may_get_away_with_is_refused_by_line() {
        for (element, cause) in [
            ("<p:b/>", "the prefix \"p\" is not declared"),
            ("<b p:k=''/>", "the prefix \"p\" is not declared"),
            ("<b k='1' k='2'/>", "<b> has an attribute twice"),
            ("<b>&#27;</b>", "the character '\\u{1b}' is not allowed"),
            ("<b k='\x07'/>", "the character '\\u{7}' is not allowed"),
            ("<1/>", "\"1\" is not the name of an element"),
        ] {
            let error = read(Path::new("f"), &format!("\n<a>\n{element}</a>")).unwrap_err().to_string();
            assert!(error.starts_with(&format!("f:3: the XML is not well-formed: {cause}")), "{error}");
        }
    }
}

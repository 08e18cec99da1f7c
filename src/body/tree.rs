//! A document as the reader of bodies finds it, with what a stored one needs besides: namespaces, and where each part stands.

use super::reader::{BodyError, Document, Element, XmlLimits};
use crate::support::Set;
use quick_xml::XmlVersion;
use quick_xml::events::attributes::AttrError;
use quick_xml::name::{NamespaceResolver, ResolveResult};
use std::ops::{Index, Range};
use std::sync::Arc;

/// A group of 100,000 has half as many.
const MAX_PARTS: usize = 1_000_000;
const MAX_NAMESPACE_BYTES: usize = 1024;

/// The index of an element in document order.
pub(crate) type NodeId = usize;
pub(crate) const ROOT: NodeId = 0;

/// The elements, in document order. There is at least the root.
#[derive(Debug)]
pub(crate) struct Tree(Vec<Node>);

#[derive(Debug)]
pub(crate) struct Node {
    /// Empty if it is in none.
    pub namespace: Arc<str>,
    pub name: String,
    pub attributes: Vec<Attribute>,
    /// The namespaces that it declares: the attribute's name, and its value as it is written.
    pub declarations: Vec<(String, String)>,
    pub text: String,
    /// From its first `<` to its last `>`.
    pub span: Range<usize>,
    /// Where its name, with any prefix, stands in the start tag.
    pub name_span: Range<usize>,
    pub parent: Option<NodeId>,
    pub children: Vec<NodeId>,
}

#[derive(Debug)]
pub(crate) struct Attribute {
    pub namespace: Arc<str>,
    pub name: String,
    pub value: String,
    /// Where its name begins.
    pub start: usize,
    /// Its value as it is written, with the quotation marks.
    pub value_span: Range<usize>,
}

/// Why a text is not XML, and at which byte.
#[derive(Debug)]
pub(crate) struct Fault {
    pub offset: usize,
    pub message: String,
}

impl Tree {
    pub fn read(text: &str) -> Result<Self, Fault> {
        // Editors leave blank lines before the declaration, where XML allows none.
        let xml = text.trim_start_matches(|c: char| c == '\u{feff}' || c.is_whitespace());
        let skipped = text.len() - xml.len();
        let document = Document::parse(xml.as_bytes(), XmlLimits::default()).map_err(|error| match error {
            BodyError::Syntax(offset) => {
                Fault { offset: skipped + offset as usize, message: "the XML is not well-formed here".into() }
            }
            error => Fault { offset: skipped, message: error.to_string() },
        })?;
        let mut builder = Builder {
            text,
            skipped,
            namespaces: NamespaceResolver::default(),
            known: Set::default(),
            parts: 0,
            nodes: Vec::new(),
        };
        builder.add(document.any_root(), None)?;
        Ok(Self(builder.nodes))
    }

    pub fn nodes(&self) -> &[Node] {
        &self.0
    }

    /// The elements at a path of local names beneath one, such as `list/entry`.
    pub fn all(&self, from: NodeId, path: &str) -> Vec<NodeId> {
        path.split('/').fold(vec![from], |parents, name| {
            let children = parents.into_iter().flat_map(|parent| &self[parent].children);
            children.copied().filter(|child| self[*child].name == name).collect()
        })
    }

    pub fn find(&self, from: NodeId, path: &str) -> Option<NodeId> {
        self.all(from, path).first().copied()
    }

    /// The declarations that an element needs from its ancestors to stand alone, each after a space.
    pub fn inherited_declarations(&self, id: NodeId) -> String {
        let mut seen: Vec<&str> = self[id].declarations.iter().map(|(name, _)| name.as_str()).collect();
        let mut inherited = String::new();
        for ancestor in std::iter::successors(self[id].parent, |id| self[*id].parent) {
            for (name, value) in &self[ancestor].declarations {
                if !seen.contains(&name.as_str()) {
                    seen.push(name);
                    inherited.extend([" ", name, "=", value]);
                }
            }
        }
        inherited
    }
}

impl Index<NodeId> for Tree {
    type Output = Node;

    fn index(&self, id: NodeId) -> &Node {
        &self.0[id]
    }
}

impl Node {
    /// By its local name.
    pub fn attribute(&self, name: &str) -> Option<&str> {
        self.attributes.iter().find(|attribute| attribute.name == name).map(|attribute| attribute.value.as_str())
    }

    /// Where its end tag begins, if it has one. `text` is the document.
    pub fn content_end(&self, text: &str) -> Option<usize> {
        text[..self.span.end].rfind('<').filter(|offset| *offset > self.span.start)
    }
}

struct Builder<'a> {
    text: &'a str,
    skipped: usize,
    namespaces: NamespaceResolver,
    /// The namespaces so far, so that all who are in one share its name.
    known: Set<Arc<str>>,
    /// How many elements and attributes there have been.
    parts: usize,
    nodes: Vec<Node>,
}

impl Builder<'_> {
    /// The reader has bounded the depth.
    fn add(&mut self, element: Element<'_>, parent: Option<NodeId>) -> Result<NodeId, Fault> {
        let (id, offset) = (self.nodes.len(), self.span(element.tag().name().0).start);
        let node = self
            .enter(element, parent)
            .map_err(|cause| Fault { offset, message: format!("the XML is not well-formed: {cause}") })?;
        self.parts += 1 + node.attributes.len() + node.declarations.len();
        if self.parts > MAX_PARTS {
            return Err(Fault { offset, message: format!("it has more than {MAX_PARTS} elements and attributes") });
        }
        self.nodes.push(node);
        for child in element.children() {
            let child = self.add(child, Some(id))?;
            self.nodes[id].children.push(child);
        }
        self.namespaces.pop();
        Ok(id)
    }

    /// Opens the scope of an element's namespaces, and makes the checks that a body is spared.
    fn enter(&mut self, element: Element<'_>, parent: Option<NodeId>) -> Result<Node, String> {
        let tag = element.tag();
        self.namespaces.push(tag).map_err(|error| error.to_string())?;
        let (mut attributes, mut declarations) = (Vec::new(), Vec::new());
        for attribute in tag.attributes() {
            let attribute = attribute.map_err(|error| match error {
                AttrError::Duplicated(..) => format!("<{}> has an attribute twice; remove one", element.name()),
                error => error.to_string(),
            })?;
            if attribute.value.contains('<') {
                return Err("in an attribute, write < as &lt;".into());
            }
            let bare = self.span(&attribute.value);
            let value_span = bare.start - 1..bare.end + 1;
            if attribute.key.as_namespace_binding().is_some() {
                declarations.push((attribute.key.0.into(), self.text[value_span].into()));
                continue;
            }
            let (prefix, name) = self.namespaces.resolve_attribute(attribute.key);
            let value = attribute.normalized_value(XmlVersion::Implicit1_0).map_err(|error| error.to_string())?;
            attributes.push(Attribute {
                namespace: namespace(prefix, &mut self.known)?,
                name: name.into_inner().into(),
                value: characters(&value)?,
                start: self.span(attribute.key.0).start,
                value_span,
            });
        }
        let name_span = self.span(tag.name().0);
        Ok(Node {
            namespace: namespace(self.namespaces.resolve_element(tag.name()).0, &mut self.known)?,
            name: name(element.name())?,
            attributes,
            declarations,
            text: characters(element.own_text())?,
            span: name_span.start - 1..self.skipped + element.end(),
            name_span,
            parent,
            children: Vec::new(),
        })
    }

    /// All that is in a tag is a slice of the text.
    fn span(&self, slice: &str) -> Range<usize> {
        let start = slice.as_ptr().addr() - self.text.as_ptr().addr();
        start..start + slice.len()
    }
}

/// An element with an undeclared prefix would otherwise pass for a vendor's own, and be ignored.
fn namespace(prefix: ResolveResult<'_>, known: &mut Set<Arc<str>>) -> Result<Arc<str>, String> {
    let name = match prefix {
        ResolveResult::Bound(name) if name.0.len() > MAX_NAMESPACE_BYTES => {
            return Err(format!("a namespace has more than {MAX_NAMESPACE_BYTES} bytes"));
        }
        ResolveResult::Bound(name) => name.0,
        ResolveResult::Unbound => "",
        ResolveResult::Unknown(prefix) => {
            return Err(format!("the prefix {prefix:?} is not declared; add xmlns:{prefix}"));
        }
    };
    let shared = known.get(name).cloned().unwrap_or_else(|| name.into());
    known.insert(shared.clone());
    Ok(shared)
}

/// XML 1.0 §2.3, as far as ASCII goes.
pub(super) fn name(text: &str) -> Result<String, String> {
    let is_start = |c: char| !c.is_ascii() || c.is_ascii_alphabetic() || c == '_';
    if text.starts_with(is_start) && text.chars().all(|c| is_start(c) || matches!(c, '0'..='9' | '-' | '.')) {
        return Ok(text.into());
    }
    Err(format!("{text:?} is not the name of an element; in text, write < as &lt;"))
}

/// Trimmed text, if it has only the characters of XML 1.0 §2.2.
pub(super) fn characters(text: &str) -> Result<String, String> {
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
    fn each_element_has_its_place_and_the_namespace_in_scope() {
        let text = "\n<?xml version='1.0'?>\r\n<a xmlns='u' xmlns:p='v'>\n<b xmlns='w'/><p:c\nk=' &lt;'/>\n<d>x<!-- -->y</d></a>";
        let tree = Tree::read(text).unwrap();
        let found: Vec<_> = tree.0[1..].iter().map(|node| (&*node.namespace, &text[node.span.clone()])).collect();
        assert_eq!(found, [("w", "<b xmlns='w'/>"), ("v", "<p:c\nk=' &lt;'/>"), ("u", "<d>x<!-- -->y</d>")]);
        assert_eq!((tree[2].attribute("k"), &*tree[3].text), (Some("<"), "xy"));
        assert_eq!(tree.inherited_declarations(1), " xmlns:p='v'");
    }

    #[test]
    fn what_a_body_may_get_away_with_is_refused() {
        for (element, cause) in [
            ("<p:b/>", "the prefix \"p\" is not declared"),
            ("<b p:k=''/>", "the prefix \"p\" is not declared"),
            ("<b k='1' k='2'/>", "<b> has an attribute twice"),
            ("<b k='<'/>", "in an attribute, write <"),
            ("<b>&#27;</b>", "the character '\\u{1b}' is not allowed"),
            ("<b k='\x07'/>", "the character '\\u{7}' is not allowed"),
            ("<1/>", "\"1\" is not the name of an element"),
        ] {
            let Fault { offset, message } = Tree::read(&format!("\n<a>\n{element}</a>")).unwrap_err();
            assert!(offset == 6 && message.starts_with(&format!("the XML is not well-formed: {cause}")), "{message}");
        }
    }
}

//! The elements of an mcptt-info document that we do not know, written out again so that they can be passed on.

use super::Field;
use super::tree::{NodeId, ROOT, Tree};
use super::writer::Writer;
use std::sync::Arc;

const MAX_DOCUMENT_BYTES: usize = 16 << 10;
const MAX_BYTES: usize = 4096;
const MAX_DEPTH: usize = 8;

/// They are known, though they are no [`Field`].
const STRUCTURED: [&str; 6] = [
    "anyExt",
    "forwarding-immediate-list",
    "forwarding-other-list",
    "forwarding-display-names",
    "forwarding-settings-request",
    "forwarding-settings-response",
];

/// XML of our own writing, in which each element declares its namespace.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct UnknownElements(Option<Arc<str>>);

impl UnknownElements {
    /// One that is too large or too deep is left out, and so is one that hides a known element.
    pub fn read(document: &[u8]) -> Self {
        let text = str::from_utf8(document).ok().filter(|text| text.len() <= MAX_DOCUMENT_BYTES);
        let Some(tree) = text.and_then(|text| Tree::read(text).ok()) else { return Self::default() };
        let parents = ["mcptt-Params", "mcptt-Params/anyExt", "anyExt"].map(|path| tree.all(ROOT, path));
        let elements = parents.iter().flatten().flat_map(|parent| &tree[*parent].children);
        let mut xml = String::new();
        for id in elements.filter(|id| tree[**id].name != "mcptt-Params" && can_pass(&tree, **id, MAX_DEPTH)) {
            let element = Writer::fragments(|writer| write(writer, &tree, *id));
            if xml.len() + element.len() <= MAX_BYTES {
                xml += &element;
            }
        }
        Self(Some(xml).filter(|xml| !xml.is_empty()).map(Arc::from))
    }

    pub(super) fn as_xml(&self) -> Option<&str> {
        self.0.as_deref()
    }
}

fn can_pass(tree: &Tree, id: NodeId, depth: usize) -> bool {
    let node = &tree[id];
    depth > 0
        && is_plain_name(&node.name)
        && Field::from_local_name(&node.name).is_none()
        && !STRUCTURED.contains(&&*node.name)
        && node.children.iter().all(|child| can_pass(tree, *child, depth - 1))
}

/// The reader takes more for a name than XML allows.
fn is_plain_name(name: &str) -> bool {
    name.starts_with(|c: char| c.is_ascii_alphabetic() || c == '_')
        && name.chars().all(|c| c.is_ascii_alphanumeric() || "_-.".contains(c))
}

/// Attributes in a namespace are left out.
fn write(writer: &mut Writer, tree: &Tree, id: NodeId) {
    let node = &tree[id];
    let mut attributes = vec![("xmlns", &*node.namespace)];
    for attribute in node.attributes.iter().filter(|it| it.namespace.is_empty() && is_plain_name(&it.name)) {
        attributes.push((&attribute.name, &attribute.value));
    }
    writer.element(&node.name, &attributes, |writer| {
        writer.escaped(node.text.trim_ascii());
        for child in &node.children {
            write(writer, tree, *child);
        }
    });
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_is_unknown_and_harmless_is_kept() {
        let deep = "<d>".repeat(9) + &"</d>".repeat(9);
        let document = format!(
            "<mcpttinfo xmlns='urn:a' xmlns:r='urn:r'><mcptt-Params><session-type>chat</session-type><plain/>\
             <anyExt><r:key id='&lt;1' r:other='2'><r:part>a&amp;b</r:part></r:key>{deep}<big>{}</big>\
             <cover><emergency-ind>true</emergency-ind></cover></anyExt></mcptt-Params></mcpttinfo>",
            "x".repeat(MAX_BYTES)
        );
        assert_eq!(
            UnknownElements::read(document.as_bytes()).as_xml().unwrap(),
            r#"<plain xmlns="urn:a"/><key xmlns="urn:r" id="&lt;1"><part xmlns="urn:r">a&amp;b</part></key>"#
        );
    }
}

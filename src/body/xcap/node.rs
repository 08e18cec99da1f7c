//! Reads and changes one element or attribute of a document (RFC 4825 §6.3, §8.2 to §8.4).
//!
//! A change is spliced into the text, so all the rest stays as it was written.

use super::error::Error;
use crate::body::tree::{Attribute, NodeId, ROOT, Tree};
use quick_xml::escape::unescape;
use std::ops::Range;

#[derive(Debug)]
pub(crate) struct NodeSelector {
    /// Never empty.
    steps: Vec<Step>,
    end: End,
}

#[derive(Debug)]
enum End {
    Element,
    Attribute(Name),
    Namespaces,
}

#[derive(Debug)]
struct Step {
    /// `None` for `*`.
    name: Option<Name>,
    /// From 1.
    position: Option<usize>,
    attribute: Option<(Name, String)>,
}

#[derive(Debug)]
struct Name {
    namespace: String,
    local: String,
    /// As it is written.
    qualified: String,
}

impl NodeSelector {
    /// Both texts are decoded. `query` has the `xmlns()` bindings, and a name with no prefix is in `default`.
    pub fn parse(text: &str, query: &str, default: &str) -> Option<Self> {
        let bindings: Vec<(&str, &str)> =
            query.split(')').filter_map(|part| part.trim().strip_prefix("xmlns(")?.split_once('=')).collect();
        let name = |qualified: &str, default: &str| {
            let (namespace, local) = match qualified.split_once(':') {
                Some(("xml", local)) => ("http://www.w3.org/XML/1998/namespace", local),
                Some((prefix, local)) => (bindings.iter().rfind(|(bound, _)| bound.trim() == prefix)?.1.trim(), local),
                None => (default, qualified),
            };
            let is_name = !local.is_empty() && qualified.chars().all(|c| c.is_alphanumeric() || "_-.:".contains(c));
            is_name.then(|| Name { namespace: namespace.into(), local: local.into(), qualified: qualified.into() })
        };
        let (mut steps, mut rest) = (Vec::new(), text);
        let end = loop {
            match (rest, rest.strip_prefix('@')) {
                ("namespace::*", _) => break End::Namespaces,
                (_, Some(attribute)) => break End::Attribute(name(attribute, "")?),
                _ => {}
            }
            let (word, after) = rest.split_at(rest.find(['[', '/']).unwrap_or(rest.len()));
            let mut step = Step {
                name: if word == "*" { None } else { Some(name(word, default)?) },
                position: None,
                attribute: None,
            };
            rest = after;
            if let Some((digits, after)) = rest.strip_prefix('[').and_then(|inside| inside.split_once(']'))
                && let Ok(position @ 1..) = digits.parse()
            {
                (step.position, rest) = (Some(position), after);
            }
            if let Some(test) = rest.strip_prefix("[@") {
                let (attribute, quoted) = test.split_once('=')?;
                let mark = quoted.chars().next().filter(|mark| matches!(mark, '"' | '\''))?;
                let (value, after) = quoted[1..].split_once(mark)?;
                step.attribute = Some((name(attribute, "")?, unescape(value).ok()?.trim().into()));
                rest = after.strip_prefix(']')?;
            }
            steps.push(step);
            if rest.is_empty() {
                break End::Element;
            }
            rest = rest.strip_prefix('/')?;
        };
        (!steps.is_empty()).then_some(Self { steps, end })
    }

    pub fn media_type(&self) -> &'static str {
        match self.end {
            End::Element => "application/xcap-el+xml",
            End::Attribute(_) => "application/xcap-att+xml",
            End::Namespaces => "application/xcap-ns+xml",
        }
    }

    pub fn is_read_only(&self) -> bool {
        matches!(self.end, End::Namespaces)
    }

    /// `None` unless it selects exactly one thing.
    pub fn get(&self, document: &str) -> Option<String> {
        let tree = Tree::read(document).ok()?;
        if !self.is_read_only() {
            return Some(document[self.span(&tree)?].into());
        }
        let id = select(&tree, &self.steps)?;
        let own: String = tree[id].declarations.iter().map(|(name, value)| format!(" {name}={value}")).collect();
        Some(format!("<{}{own}{}/>", &document[tree[id].name_span.clone()], tree.inherited_declarations(id)))
    }

    /// The document with `body` in the selected place, and whether that is new.
    pub fn put(&self, document: &str, body: &str) -> Result<(String, bool), Error> {
        let (tree, body) = (read(document)?, body.trim());
        let (body, malformed): (String, fn(String) -> Error) = match self.end {
            // RFC 4825 has the quotation marks in the body, and many clients leave them out.
            End::Attribute(_) if !body.starts_with(['"', '\'']) => (format!("\"{body}\""), Error::not_attribute_value),
            End::Attribute(_) => (body.into(), Error::not_attribute_value),
            _ => (body.into(), Error::not_element),
        };
        let existing = self.span(&tree);
        let (place, before, after) = match existing.clone() {
            Some(span) => (span, String::new(), String::new()),
            None => self.new_place(document, &tree)?,
        };
        let changed = [&document[..place.start], &before, &body, &after, &document[place.end..]].concat();
        let tree = Tree::read(&changed).map_err(|fault| malformed(fault.message))?;
        let start = place.start + before.len();
        match self.span(&tree) {
            Some(span) if span == (start..start + body.len()) => Ok((changed, existing.is_none())),
            Some(span) if span.start == start => Err(malformed("the body has more than one part".into())),
            _ if !body.starts_with(['<', '"', '\'']) => Err(malformed("the body is no element".into())),
            _ => Err(Error::cannot_insert("the selector would not select what is put")),
        }
    }

    /// The document without what is selected; `None` if nothing is.
    pub fn delete(&self, document: &str) -> Result<Option<String>, Error> {
        let tree = read(document)?;
        let Some(mut span) = self.span(&tree) else { return Ok(None) };
        if let End::Attribute(name) = &self.end {
            span.start = select(&tree, &self.steps).and_then(|id| attribute(&tree, id, name)).map_or(0, |it| it.start);
        }
        let changed = [&document[..span.start], &document[span.end..]].concat();
        match Tree::read(&changed) {
            Ok(tree) if self.span(&tree).is_none() => Ok(Some(changed)),
            Ok(_) => Err(Error::cannot_delete("the selector would then select another element")),
            Err(_) => Err(Error::cannot_delete("a document needs its root element")),
        }
    }

    /// Of the element, or of the attribute's value.
    fn span(&self, tree: &Tree) -> Option<Range<usize>> {
        let id = select(tree, &self.steps)?;
        match &self.end {
            End::Attribute(name) => Some(attribute(tree, id, name)?.value_span.clone()),
            _ => Some(tree[id].span.clone()),
        }
    }

    /// §8.2.3: what a new element or attribute replaces, and what must stand before and after it.
    fn new_place(&self, document: &str, tree: &Tree) -> Result<(Range<usize>, String, String), Error> {
        let at = |offset: usize| offset..offset;
        let no_parent = || Error::no_parent("the selector names no one element to put it in");
        if let End::Attribute(name) = &self.end {
            let id = select(tree, &self.steps).ok_or_else(no_parent)?;
            return Ok((at(tree[id].name_span.end), format!(" {}=", name.qualified), String::new()));
        }
        let (last, steps) = self.steps.split_last().ok_or_else(no_parent)?;
        let parent = &tree[select(tree, steps).ok_or_else(no_parent)?];
        let namesakes: Vec<NodeId> = parent.children.iter().copied().filter(|id| last.names(tree, *id)).collect();
        let offset = match (last.position, &namesakes[..]) {
            (Some(1), [first, ..]) => Some(tree[*first].span.start),
            (Some(position @ 2..), _) => namesakes.get(position - 2).map(|id| tree[*id].span.end),
            _ => namesakes.last().map(|id| tree[*id].span.end),
        };
        Ok(match offset.or(parent.content_end(document)) {
            Some(offset) => (at(offset), String::new(), String::new()),
            None => {
                let end_tag = format!("</{}>", &document[parent.name_span.clone()]);
                (parent.span.end - "/>".len()..parent.span.end, ">".into(), end_tag)
            }
        })
    }
}

impl Step {
    fn names(&self, tree: &Tree, id: NodeId) -> bool {
        self.name.as_ref().is_none_or(|name| (&*name.namespace, &name.local) == (&*tree[id].namespace, &tree[id].name))
    }
}

/// Each step must leave exactly one element.
fn select(tree: &Tree, steps: &[Step]) -> Option<NodeId> {
    let mut selected = None;
    for step in steps {
        let candidates = selected.map_or(&[ROOT][..], |parent: NodeId| &tree[parent].children);
        let named = candidates.iter().copied().filter(|id| step.names(tree, *id)).zip(1..);
        let mut found = named.filter(|(id, position)| {
            let has = |(name, value): &(Name, String)| attribute(tree, *id, name).is_some_and(|it| it.value == *value);
            step.position.is_none_or(|wanted| wanted == *position) && step.attribute.as_ref().is_none_or(has)
        });
        selected = Some(found.next().filter(|_| found.next().is_none())?.0);
    }
    selected
}

fn attribute<'a>(tree: &'a Tree, id: NodeId, name: &Name) -> Option<&'a Attribute> {
    tree[id].attributes.iter().find(|it| (&*it.namespace, &it.name) == (&*name.namespace, &name.local))
}

fn read(document: &str) -> Result<Tree, Error> {
    Tree::read(document).map_err(|fault| Error::not_well_formed(fault.message))
}

#[cfg(test)]
mod tests {
    use super::*;

    const DOCUMENT: &str = r#"<a xmlns="u" xmlns:p="v"><b k="1/2"/><b k='&lt;'>x</b><p:c/></a>"#;

    fn at(text: &str) -> NodeSelector {
        NodeSelector::parse(text, "xmlns(q=v)", "u").unwrap()
    }

    #[test]
    fn names_positions_and_attributes_select_one_thing() {
        for (selector, found) in [
            ("a/b[2]", Some("<b k='&lt;'>x</b>")),
            ("a/b[@k=\"1/2\"]/@k", Some("\"1/2\"")),
            ("*/*[2][@k='&#60;']/@k", Some("'&lt;'")),
            ("a/q:c/namespace::*", Some(r#"<p:c xmlns="u" xmlns:p="v"/>"#)),
            ("a/b", None),
            ("a/c", None),
            ("a/b[1][@k='&lt;']", None),
        ] {
            assert_eq!(at(selector).get(DOCUMENT).as_deref(), found, "{selector}");
        }
        for bad in ["", "@k", "a/", "a//b", "a/p:c", "a/b[0]", "a/b[@k=1]", "a/b[@k='1]", "a/@k=''", "a/@k/b"] {
            assert!(NodeSelector::parse(bad, "", "u").is_none(), "{bad}");
        }
    }

    #[test]
    fn a_write_changes_one_place_or_says_why_not() {
        for (selector, body, outcome) in [
            ("a/b[@k='3']", "<b k='3'/>", "x</b><b k='3'/><p:c/>"),
            ("a/b[1][@k='3']", "<b k='3'/>", "\"v\"><b k='3'/><b k=\"1/2\"/>"),
            ("a/q:c/q:d", "<p:d/>", "<p:c><p:d/></p:c>"),
            ("a/b[2]", " <b/> ", "\"1/2\"/><b/><p:c/>"),
            ("a/q:c/@k", "new", "<p:c k=\"new\"/>"),
            ("a/b[1]/@k", "'5'", "<b k='5'/>"),
            ("a/b[@k='3']", "<b k='4'/>", "cannot-insert"),
            ("a/b[4]", "<b/>", "cannot-insert"),
            ("a/d", "<d/><e/>", "not-xml-frag"),
            ("a/d", "<d>", "not-xml-frag"),
            ("a/d", "text", "not-xml-frag"),
            ("a/d/e", "<e/>", "no-parent"),
            ("a/b[1]/@k", "1\" j=\"2", "not-xml-att-value"),
        ] {
            let result = at(selector).put(DOCUMENT, body).map_or_else(|error| error.to_xml(), |(text, _)| text);
            assert!(result.contains(outcome), "{selector} gave {result}");
        }
        assert!(at("a/b[2]/@k").delete(DOCUMENT).unwrap().unwrap().contains("<b >x</b>"));
        assert!(at("a/d").delete(DOCUMENT).unwrap().is_none());
        for selector in ["a/b[1]", "a"] {
            assert!(at(selector).delete(DOCUMENT).unwrap_err().to_xml().contains("cannot-delete"));
        }
    }
}

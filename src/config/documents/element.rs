//! Finds values in a document, and remembers which were taken, so that the rest can be reported.
//!
//! Real documents break the schema's order and put extensions inside or outside `anyExt`, so an
//! element is known by its parent, its namespace and its local name alone.

use crate::body::tree::{Node, NodeId, ROOT, Tree};
use crate::config::problem::{Diagnostic, Origin};
use crate::support::Set;
use std::cell::RefCell;
use std::time::Duration;

/// Elements that only hold settings, and are not reported as one.
const CONTAINERS: &[&str] =
    &["anyExt", "common", "on-network", "Common", "OnNetwork", "MCPTT-group-call", "ruleset", "rule", "actions"];

pub(super) struct Source<'a> {
    origin: &'a Origin,
    nodes: &'a Tree,
    /// Whatever is in another namespace is a vendor's own.
    namespaces: &'static [&'static str],
    /// The elements that were taken, and their ancestors.
    used: RefCell<Set<NodeId>>,
    notes: RefCell<Vec<Diagnostic>>,
}

impl<'a> Source<'a> {
    pub fn new(origin: &'a Origin, nodes: &'a Tree, namespaces: &'static [&'static str]) -> Self {
        Self { origin, nodes, namespaces, used: RefCell::default(), notes: RefCell::default() }
    }

    pub fn root(&self) -> Element<'_> {
        Element { id: ROOT, source: self }
    }

    /// The outermost elements of which nothing was taken, each as `parent/name`.
    pub fn unused(&self) -> Vec<(String, Diagnostic)> {
        let (used, mut open, mut unused) = (self.used.borrow(), vec![self.root()], Vec::new());
        while let Some(parent) = open.pop() {
            for child in parent.all_children() {
                if used.contains(&child.id) || CONTAINERS.contains(&child.name()) {
                    open.push(child);
                } else {
                    unused.push((format!("{}/{}", parent.name(), child.name()), child.diagnostic("")));
                }
            }
        }
        unused.sort_by_key(|(_, place)| place.line);
        unused
    }

    pub fn into_notes(self) -> Vec<Diagnostic> {
        self.notes.into_inner()
    }
}

#[derive(Clone, Copy)]
pub(super) struct Element<'a> {
    id: NodeId,
    source: &'a Source<'a>,
}

impl<'a> Element<'a> {
    pub fn name(self) -> &'a str {
        &self.node().name
    }

    pub fn line(self) -> usize {
        self.source.origin.line(self.node().span.start).unwrap_or(1)
    }

    pub fn diagnostic(self, message: impl Into<String>) -> Diagnostic {
        Diagnostic::new(&self.source.origin.file, self.line(), message)
    }

    /// Tells the operator of something that does not stop the document from loading.
    pub fn note(self, message: impl Into<String>) {
        self.source.notes.borrow_mut().push(self.diagnostic(message));
    }

    pub fn children(self) -> Vec<Self> {
        let children = self.all_children().filter(|child| self.source.namespaces.contains(&&*child.node().namespace));
        children.flat_map(|child| if child.name() == "anyExt" { child.children() } else { vec![child] }).collect()
    }

    /// Whether it holds an element of a vendor's own.
    pub fn has_foreign_child(self) -> bool {
        self.node().children.len() > self.children().len()
    }

    /// The elements at a path of local names, such as `Common/UserAlias`.
    pub fn all(self, path: &str) -> Vec<Self> {
        path.split('/').fold(vec![self], |parents, name| {
            parents.into_iter().flat_map(Self::children).filter(|child| child.name() == name).collect()
        })
    }

    pub fn find(self, path: &str) -> Option<Self> {
        self.all(path).into_iter().next()
    }

    pub fn require(self, path: &str) -> Result<Self, Diagnostic> {
        self.find(path).ok_or_else(|| self.diagnostic(format!("{} has no {path}; add it", self.name())))
    }

    pub fn attribute(self, name: &str) -> Option<&'a str> {
        self.node().attribute(name)
    }

    pub fn take(self) -> Self {
        let ancestors = std::iter::successors(Some(self.id), |id| self.source.nodes[*id].parent);
        self.source.used.borrow_mut().extend(ancestors);
        self
    }

    /// Takes the element with all that is in it.
    pub fn take_whole(self) {
        self.take();
        for child in self.all_children() {
            child.take_whole();
        }
    }

    pub fn text(self) -> String {
        self.take().node().text.clone()
    }

    /// An `xs:boolean`. An empty element is a flag, and true.
    pub fn boolean(self) -> Result<bool, Diagnostic> {
        match self.text().to_ascii_lowercase().as_str() {
            "true" | "1" | "" => Ok(true),
            "false" | "0" => Ok(false),
            _ => Err(self.wrong("true or false")),
        }
    }

    pub fn number(self) -> Result<i64, Diagnostic> {
        self.text().parse().map_err(|_| self.wrong("a whole number"))
    }

    /// An `xs:duration`, or as some write it a number of seconds.
    pub fn duration(self) -> Result<Duration, Diagnostic> {
        let text = self.text();
        text.parse()
            .map(Duration::from_secs)
            .ok()
            .or_else(|| duration(&text))
            .ok_or_else(|| self.wrong("a duration such as PT30S"))
    }

    fn node(self) -> &'a Node {
        &self.source.nodes[self.id]
    }

    /// As they are written, a vendor's own among them.
    fn all_children(self) -> impl Iterator<Item = Self> {
        self.node().children.iter().map(move |id| Self { id: *id, ..self })
    }

    fn wrong(self, wanted: &str) -> Diagnostic {
        self.diagnostic(format!("{} is {:?}; write {wanted}", self.name(), self.text()))
    }
}

/// Years and months have no fixed length, so they may only be zero.
fn duration(text: &str) -> Option<Duration> {
    let rest = text.strip_prefix('P').filter(|rest| rest.ends_with(['Y', 'M', 'D', 'H', 'S']))?;
    let (date, time) = rest.split_once('T').unwrap_or((rest, ""));
    let date_units = [('Y', None), ('M', None), ('D', Some(86_400.0))];
    let time_units = [('H', Some(3600.0)), ('M', Some(60.0)), ('S', Some(1.0))];
    let mut seconds = 0.0;
    for (mut rest, units) in [(date, date_units), (time, time_units)] {
        for (letter, unit) in units {
            if let Some((number, after)) = rest.split_once(letter) {
                let number: f64 = number.parse().ok().filter(|number| *number >= 0.0)?;
                seconds += number * unit.or((number == 0.0).then_some(0.0))?;
                rest = after;
            }
        }
        rest.is_empty().then_some(())?;
    }
    Duration::try_from_secs_f64(seconds).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn durations_are_read_as_xml_schema_has_them() {
        let millis = |text| duration(text).map(|time| time.as_millis());
        assert_eq!(
            ["PT30S", "PT0.5S", "P1DT1H1M", "P0Y0M0DT2S"].map(millis),
            [30_000, 500, 90_060_000, 2000].map(Some)
        );
        assert_eq!(["P", "PT", "30S", "P1M", "PT-1S", "PT1S2M", "PT1e400S", "PTNaNS"].map(millis), [None; 8]);
    }
}

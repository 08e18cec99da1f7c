//! User profiles and service configuration (TS 24.484), and group documents (TS 24.481).
//!
//! A document is translated into the TOML that says the same, and that is read like any other file.
//! So there is one set of checks, and its errors name the line of the document.

mod element;
mod group;
mod profile;
mod service;
mod sheet;

use super::parts::{Part, parse};
use super::problem::{Origin, Remark, line_at};
use super::{Floor, sections};
use crate::body::identity::McpttId;
use crate::body::{BodyError, Document, XmlLimits};
use crate::support::Map;
use element::Source;
use sheet::Sheet;
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

/// What is known from the documents that have been read so far.
#[derive(Debug, Default)]
pub(super) struct Shelf {
    strict: bool,
    /// The part that has each user's entry. Their further profiles are added to it.
    users: Map<McpttId, usize>,
    service: Option<PathBuf>,
    notes: Vec<Remark>,
    /// Where each setting that has no effect was first met, and how often.
    unused: BTreeMap<String, (Remark, usize)>,
}

impl Shelf {
    pub fn new(strict: bool) -> Self {
        Self { strict, ..Self::default() }
    }

    pub fn add(
        &mut self,
        file: &Path,
        text: &str,
        (service, floor): (&mut sections::Service, &mut Floor),
        parts: &mut Vec<Part>,
    ) -> Result<(), Remark> {
        // Editors leave blank lines before the declaration, where XML allows none.
        let (lines, xml) = (Origin::of_text(file, text), text.trim_start());
        let skipped = text.len() - xml.len();
        let tree = read(xml)
            .map_err(|(line, message)| Remark::new(file, line + line_at(text.as_bytes(), skipped) - 1, message))?;
        let name = tree.root_element().tag_name();
        let namespaces = match (name.namespace().unwrap_or_default(), name.name()) {
            (profile::NAMESPACE, "mcptt-user-profile") => profile::NAMESPACES,
            (group::NAMESPACE, "group") => group::NAMESPACES,
            (service::NAMESPACE, "service-configuration-info") => &[service::NAMESPACE],
            (namespace, name) => {
                let message = format!(
                    "<{name}> in the namespace {namespace:?} is no user profile, service configuration or group document"
                );
                return Err(lines.remark(skipped + tree.root_element().range().start, message));
            }
        };
        let (source, mut sheet) = (Source::new(&tree, namespaces, lines, skipped), Sheet::new(file));
        match name.name() {
            "group" => group::translate(source.root(), &mut sheet)?,
            "mcptt-user-profile" => profile::translate(source.root(), &mut sheet)?,
            _ => {
                if let Some(earlier) = self.service.replace(file.into()) {
                    return Err(source
                        .root()
                        .remark(format!("{} is a service configuration too; keep one", earlier.display())));
                }
                let mut settings = Sheet::new(file);
                service::translate(source.root(), &mut settings, &mut sheet)?;
                parse::<service::Settings>(&settings.text, &settings.origin)?.apply(service);
                parse::<super::floor::Overrides>(&settings.text, &settings.origin)?.apply(floor, &settings.origin)?;
            }
        }
        let mut part =
            Part { tables: parse(&sheet.text, &sheet.origin)?, origin: sheet.origin, may_dangle: !self.strict };
        if let Some(user) = part.tables.user.pop() {
            let first = *self.users.entry(user.id.get_ref().clone()).or_insert(parts.len());
            match parts.get_mut(first).and_then(|first| first.tables.user.first_mut()) {
                Some(known) => known.absorb(user),
                None => part.tables.user.push(user),
            }
        }
        parts.push(part);
        for (name, place) in source.unused() {
            self.unused.entry(name).or_insert((place, 0)).1 += 1;
        }
        self.notes.extend(source.into_notes());
        Ok(())
    }

    pub fn into_notes(mut self) -> Vec<Remark> {
        for (name, (place, count)) in self.unused {
            let more = if count > 1 { format!(", here or in {} more", count - 1) } else { String::new() };
            self.notes.push(Remark { message: format!("{name} is read but not acted on{more}"), ..place });
        }
        self.notes.sort_by(|a, b| (&a.file, a.line).cmp(&(&b.file, b.line)));
        self.notes
    }
}

/// The parser that knows namespaces and lines recurses, so the one for bodies first bounds the depth.
fn read(xml: &str) -> Result<roxmltree::Document<'_>, (usize, String)> {
    match Document::parse(xml.as_bytes(), XmlLimits::default()) {
        Err(BodyError::Syntax(offset)) => {
            Err((line_at(xml.as_bytes(), offset as usize), "the XML is not well-formed here".into()))
        }
        Err(error) => Err((1, error.to_string())),
        Ok(_) => roxmltree::Document::parse(xml)
            .map_err(|error| (error.pos().row as usize, format!("the XML is not well-formed: {error}"))),
    }
}

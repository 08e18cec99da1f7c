//! User profiles and service configuration (TS 24.484), and group documents (TS 24.481).
//!
//! A document is translated into the TOML that says the same, and that is read like any other file.
//! So there is one set of checks, and its errors name the line of the document.

mod element;
mod group;
mod profile;
mod service;
mod writer;

use super::change::{Key, Kind, without_nulls};
use super::problem::{Diagnostic, Origin};
use super::syntax::parse;
use super::tables::Fragment;
use super::{Floor, sections};
use crate::body::identity::McpttId;
use crate::body::tree::{ROOT, Tree};
use crate::support::Map;
use element::Source;
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use writer::TomlWriter;

/// What a user profile or a group document defines, each as the HTTP API would be given it.
pub(crate) fn entries_of(text: &str) -> Result<Vec<(Key, serde_json::Value)>, String> {
    let (mut fragments, settings) = (Vec::new(), (&mut sections::Service::default(), &mut Floor::default()));
    let outcome = Documents::default().add(Path::new(""), text, settings, &mut fragments);
    outcome.map_err(|fault| format!("line {}: {}", fault.line.unwrap_or(1), fault.message))?;
    let mut found = Vec::new();
    for (fragment, kind) in
        fragments.iter().flat_map(|it| [Kind::Profile, Kind::User, Kind::Group].map(|kind| (it, kind)))
    {
        for entry in fragment.tables.entries(kind) {
            let mut json = without_nulls(entry.to_json());
            json.as_object_mut().and_then(|fields| fields.remove("id"));
            found.push((Key::new(kind, entry.id())?, json));
        }
    }
    Ok(found)
}

/// What is known from the documents that have been read so far.
#[derive(Debug, Default)]
pub(super) struct Documents {
    strict: bool,
    /// The fragment that has each user's entry. Their further profiles are added to it.
    users: Map<McpttId, usize>,
    service: Option<PathBuf>,
    notes: Vec<Diagnostic>,
    /// Where each setting that has no effect was first met, and how often.
    unused: BTreeMap<String, (Diagnostic, usize)>,
}

impl Documents {
    pub fn new(strict: bool) -> Self {
        Self { strict, ..Self::default() }
    }

    pub fn add(
        &mut self,
        file: &Path,
        text: &str,
        (service, floor): (&mut sections::Service, &mut Floor),
        fragments: &mut Vec<Fragment>,
    ) -> Result<(), Diagnostic> {
        let origin = Origin::of_text(file, text);
        let nodes = Tree::read(text).map_err(|fault| origin.diagnostic(fault.offset, fault.message))?;
        let root = &nodes[ROOT];
        let namespaces = match (&*root.namespace, root.name.as_str()) {
            (profile::NAMESPACE, "mcptt-user-profile") => profile::NAMESPACES,
            (group::NAMESPACE, "group") => group::NAMESPACES,
            (service::NAMESPACE, "service-configuration-info") => &[service::NAMESPACE],
            (namespace, name) => {
                let message = format!(
                    "<{name}> in the namespace {namespace:?} is no user profile, service configuration or group document"
                );
                return Err(origin.diagnostic(root.span.start, message));
            }
        };
        let (source, mut toml) = (Source::new(&origin, &nodes, namespaces), TomlWriter::new(file));
        match root.name.as_str() {
            "group" => group::translate(source.root(), &mut toml)?,
            "mcptt-user-profile" => profile::translate(source.root(), &mut toml)?,
            _ => {
                if let Some(earlier) = self.service.replace(file.into()) {
                    return Err(source
                        .root()
                        .diagnostic(format!("{} is a service configuration too; keep one", earlier.display())));
                }
                let mut settings = TomlWriter::new(file);
                service::translate(source.root(), &mut settings, &mut toml)?;
                parse::<service::Settings>(&settings.text, &settings.origin)?.apply(service);
                parse::<super::floor::Overrides>(&settings.text, &settings.origin)?.apply(floor, &settings.origin)?;
            }
        }
        let mut fragment = Fragment {
            tables: parse(&toml.text, &toml.origin)?,
            origin: toml.origin,
            allows_unknown_ids: !self.strict,
        };
        if let Some(user) = fragment.tables.user.pop() {
            let first = *self.users.entry(user.id.get_ref().clone()).or_insert(fragments.len());
            match fragments.get_mut(first).and_then(|first| first.tables.user.first_mut()) {
                Some(known) => known.merge(user),
                None => fragment.tables.user.push(user),
            }
        }
        fragments.push(fragment);
        for (name, place) in source.unused() {
            self.unused.entry(name).or_insert((place, 0)).1 += 1;
        }
        self.notes.extend(source.into_notes());
        Ok(())
    }

    pub fn into_notes(mut self) -> Vec<Diagnostic> {
        for (name, (place, count)) in self.unused {
            let more = if count > 1 { format!(", here or in {} more", count - 1) } else { String::new() };
            self.notes.push(Diagnostic { message: format!("{name} is read but not acted on{more}"), ..place });
        }
        self.notes.sort_by(|a, b| (&a.file, a.line).cmp(&(&b.file, b.line)));
        self.notes
    }
}

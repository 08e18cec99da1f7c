//! The files that a directory is spread over.

use super::entries::{AliasEntry, Entries, UserEntry};
use super::groups::GroupEntry;
use super::problem::{Flaw, Origin, Problems, Remark};
use super::profiles::ProfileEntries;
use super::slices::Sliced;
use super::{Floor, advise, documents, sections, text};
use crate::body::identity::McpttId;
use crate::directory::{Directory, Partner};
use crate::support::Set;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use std::io;
use std::path::{Path, PathBuf};
use toml::Spanned;

/// Deeper than any XCAP tree.
const MAX_FOLDER_DEPTH: usize = 16;

/// `[directory]`
#[derive(Debug, Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(super) struct Section {
    files: Vec<Spanned<PathBuf>>,
    strict: bool,
}

/// The tables of one file that make up the directory.
#[derive(Debug, Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(super) struct Tables {
    pub profile: ProfileEntries,
    pub user: Vec<UserEntry>,
    pub group: Vec<GroupEntry>,
    pub functional_alias: Vec<AliasEntry>,
}

#[derive(Debug)]
pub(super) struct Part {
    pub origin: Origin,
    pub tables: Tables,
    /// A standard document comes from a system that may know more users and groups than we do.
    pub may_dangle: bool,
}

/// Every part, the main file first, and what was found in reading them.
#[derive(Debug, Default)]
pub(super) struct Reading {
    pub parts: Vec<Part>,
    pub errors: Vec<Remark>,
    pub notes: Vec<Remark>,
}

impl Reading {
    /// Reads what `[directory]` names. A service configuration document changes `settings`.
    pub fn new(
        main: Part,
        slices: Vec<Part>,
        section: &Section,
        settings: (&mut sections::Service, &mut Floor),
        problems: &mut Problems,
    ) -> Self {
        let folder = main.origin.file.parent().unwrap_or(Path::new(""));
        let mut finder = Finder { seen: main.origin.file.canonicalize().into_iter().collect(), files: Vec::new() };
        for named in &section.files {
            let path = folder.join(named.get_ref());
            if let Err(error) = finder.add(&path, 0) {
                problems.at(named, format!("cannot read {}: {error}", path.display()));
            }
        }
        let mut reading = Self { parts: [main].into_iter().chain(slices).collect(), ..Self::default() };
        let mut documents = documents::Shelf::new(section.strict);
        for file in finder.files {
            let outcome = text::read(&file).and_then(|text| match text.trim_start().chars().next() {
                // A failed export, or an editor that is still saving, must not take everyone's service away.
                None => Err(Remark::new(&file, None, "the file is empty; delete it, or put a comment in it")),
                Some('<') => documents.add(&file, &text, (settings.0, settings.1), &mut reading.parts),
                Some(_) => Sliced::read(&file, &text).map(|Sliced { rest, origin, slices }| {
                    reading.parts.push(Part { origin, tables: rest, may_dangle: false });
                    reading.parts.extend(slices);
                }),
            });
            reading.errors.extend(outcome.err().map(|error| Remark { line: error.line.or(Some(1)), ..error }));
        }
        reading.notes = documents.into_notes();
        reading
    }

    /// Builds the directory, and places the problems. While a file is missing, references prove nothing.
    pub fn build(&mut self, partners: Vec<Partner>, mut problems: Problems) -> Directory {
        let directory = match self.errors.is_empty() {
            true => Entries::of(&self.parts).build(partners, &mut problems),
            false => Directory::default(),
        };
        for problem in problems.into_sorted() {
            let part = &self.parts[problem.part];
            let is_note = part.may_dangle && problem.flaw == Flaw::Dangling;
            let remarks = if is_note { &mut self.notes } else { &mut self.errors };
            remarks.push(part.origin.remark(problem.offset, problem.message));
        }
        directory
    }
}

impl Tables {
    /// Gives back the room that lists do not use, and makes each user's ID one allocation, however
    /// many groups name it. Entries are kept for as long as the server runs.
    pub fn compact(&mut self, known: &mut Set<McpttId>) {
        self.user.shrink_to_fit();
        self.group.shrink_to_fit();
        // A short list is copied, for the allocator would leave one that is shrunk where it is.
        for user in &mut self.user {
            user.profiles = user.profiles.clone();
        }
        for group in &mut self.group {
            group.members = group.members.clone();
        }
        let members = self.group.iter_mut().flat_map(|group| group.members.iter_mut().flatten());
        for id in self.user.iter_mut().map(|user| &mut user.id).chain(members).map(Spanned::get_mut) {
            match known.get(id) {
                Some(shared) => id.clone_from(shared),
                None => drop(known.insert(id.clone())),
            }
        }
    }
}

pub(super) fn parse<T: DeserializeOwned>(text: &str, origin: &Origin) -> Result<T, Remark> {
    toml::from_str(text).map_err(|error| origin.remark(error.span().unwrap_or_default().start, advise(error.message())))
}

/// Lists files in a fixed order, each once however many names lead to it.
struct Finder {
    seen: Set<PathBuf>,
    files: Vec<PathBuf>,
}

impl Finder {
    /// Of a folder, it takes what ends in `.toml` or `.xml` and is not hidden.
    fn add(&mut self, path: &Path, depth: usize) -> io::Result<()> {
        let is_folder = path.is_dir();
        let fits =
            path.extension().is_some_and(|end| end.eq_ignore_ascii_case("toml") || end.eq_ignore_ascii_case("xml"));
        if (depth > 0 && !is_folder && !fits) || !self.seen.insert(path.canonicalize()?) {
            return Ok(());
        }
        if path.is_file() {
            self.files.push(path.into());
            return Ok(());
        }
        if depth == MAX_FOLDER_DEPTH {
            return Err(io::Error::other(format!("folders are nested more than {MAX_FOLDER_DEPTH} deep")));
        }
        let mut names = path.read_dir()?.map(|entry| Ok(entry?.file_name())).collect::<io::Result<Vec<_>>>()?;
        names.retain(|name| !name.as_encoded_bytes().starts_with(b"."));
        names.sort();
        names.iter().try_for_each(|name| self.add(&path.join(name), depth + 1))
    }
}

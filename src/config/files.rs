//! The files that a directory is spread over.

use super::problem::{Diagnostic, ProblemKind, Problems};
use super::slices::SplitFile;
use super::tables::Fragment;
use super::{Floor, builder, documents, sections, text};
use crate::directory::Directory;
use crate::support::Set;
use serde::Deserialize;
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

/// Every fragment, the main file first, and what was found in reading them.
#[derive(Debug, Default)]
pub(super) struct LoadedFiles {
    pub fragments: Vec<Fragment>,
    pub errors: Vec<Diagnostic>,
    pub notes: Vec<Diagnostic>,
}

impl LoadedFiles {
    /// Reads what `[directory]` names. A service configuration document changes `settings`.
    pub fn new(
        main: Fragment,
        slices: Vec<Fragment>,
        section: &Section,
        settings: (&mut sections::Service, &mut Floor),
        problems: &mut Problems,
    ) -> Self {
        let folder = main.origin.file.parent().unwrap_or(Path::new(""));
        let mut finder = FileFinder { seen: main.origin.file.canonicalize().into_iter().collect(), files: Vec::new() };
        for named in &section.files {
            let path = folder.join(named.get_ref());
            if let Err(error) = finder.add(&path, 0) {
                problems.at(named, format!("cannot read {}: {error}", path.display()));
            }
        }
        let mut loaded = Self { fragments: [main].into_iter().chain(slices).collect(), ..Self::default() };
        let mut documents = documents::Documents::new(section.strict);
        for file in finder.files {
            let outcome = text::read(&file).and_then(|text| match text.trim_start().chars().next() {
                // A failed export, or an editor that is still saving, must not take everyone's service away.
                None => Err(Diagnostic::new(&file, None, "the file is empty; delete it, or put a comment in it")),
                Some('<') => documents.add(&file, &text, (settings.0, settings.1), &mut loaded.fragments),
                Some(_) => {
                    let SplitFile { rest, origin, slices } = SplitFile::read(&file, &text)?;
                    loaded.fragments.push(Fragment { origin, tables: rest, allows_unknown_ids: false });
                    loaded.fragments.extend(slices);
                    Ok(())
                }
            });
            if let Err(error) = outcome {
                loaded.errors.push(Diagnostic { line: error.line.or(Some(1)), ..error });
            }
        }
        loaded.notes = documents.into_notes();
        loaded
    }

    /// Builds the directory, and places the problems. While a file is missing, references prove nothing.
    pub fn build(&mut self, empty: &Directory, mut problems: Problems) -> Directory {
        let directory = match self.errors.is_empty() {
            true => builder::build(|| builder::entries(&self.fragments), empty, &mut problems),
            false => Directory::default(),
        };
        for problem in problems.into_sorted() {
            let fragment = &self.fragments[problem.fragment];
            let is_note = fragment.allows_unknown_ids && problem.kind == ProblemKind::UnknownId;
            let list = if is_note { &mut self.notes } else { &mut self.errors };
            list.push(fragment.origin.diagnostic(problem.offset, problem.message));
        }
        directory
    }
}

/// Lists files in a fixed order, each once however many names lead to it.
struct FileFinder {
    seen: Set<PathBuf>,
    files: Vec<PathBuf>,
}

impl FileFinder {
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
        for name in names {
            self.add(&path.join(name), depth + 1)?;
        }
        Ok(())
    }
}

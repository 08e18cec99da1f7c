//! What is wrong with a configuration, and where.

use std::fmt;
use std::ops::Range;
use std::path::{Path, PathBuf};
use toml::Spanned;

/// How many problems are listed; after a certain point, more do not help.
const MAX_LISTED: usize = 100;

/// Why a configuration cannot be used. It prints one line for each problem: file, line and the fix.
#[derive(Debug)]
pub struct ConfigError {
    problems: Vec<Diagnostic>,
    unlisted: usize,
}

impl ConfigError {
    pub(super) fn new(mut problems: Vec<Diagnostic>) -> Self {
        let unlisted = problems.len().saturating_sub(MAX_LISTED);
        problems.truncate(MAX_LISTED);
        Self { problems, unlisted }
    }

    /// Whether the file could not be read at all.
    pub(crate) fn is_unreadable(&self) -> bool {
        self.problems.iter().all(|problem| problem.line.is_none())
    }
}

impl From<Diagnostic> for ConfigError {
    fn from(problem: Diagnostic) -> Self {
        Self::new(vec![problem])
    }
}

impl fmt::Display for ConfigError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (index, problem) in self.problems.iter().enumerate() {
            write!(f, "{}{problem}", if index == 0 { "" } else { "\n" })?;
        }
        if self.unlisted > 0 {
            write!(f, "\nand {} more", self.unlisted)?;
        }
        Ok(())
    }
}

impl std::error::Error for ConfigError {}

/// Something that is said of a place in a file.
#[derive(Debug, Clone)]
pub(super) struct Diagnostic {
    pub file: PathBuf,
    pub line: Option<usize>,
    pub message: String,
}

impl Diagnostic {
    pub fn new(file: &Path, line: impl Into<Option<usize>>, message: impl Into<String>) -> Self {
        Self { file: file.into(), line: line.into(), message: message.into() }
    }
}

impl fmt::Display for Diagnostic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let line = self.line.map(|line| format!(":{line}")).unwrap_or_default();
        let text = format!("{}{line}: {}", self.file.display(), self.message);
        f.write_str(&text.replace(char::is_control, " "))
    }
}

/// Where some TOML came from. That which stands for an XML document has the lines of the document.
#[derive(Debug, Default)]
pub(super) struct Origin {
    pub file: PathBuf,
    /// In rising order: an offset, and the line that holds from there on.
    pub lines: Vec<(usize, usize)>,
}

impl Origin {
    pub fn new(file: &Path) -> Self {
        Self { file: file.into(), lines: Vec::new() }
    }

    pub fn of_text(file: &Path, text: &str) -> Self {
        let mut origin = Self::new(file);
        origin.add_lines(0, 1, text);
        origin
    }

    /// Notes that `text` lies at `offset` and begins on line `first`. Gives the line on which it ends.
    pub fn add_lines(&mut self, offset: usize, first: usize, text: &str) -> usize {
        let starts = [0].into_iter().chain(memchr::memchr_iter(b'\n', text.as_bytes()).map(|end| end + 1));
        self.lines.extend(starts.map(|start| offset + start).zip(first..));
        self.lines.last().map_or(first, |(_, line)| *line)
    }

    pub fn line(&self, offset: usize) -> Option<usize> {
        self.lines[..self.lines.partition_point(|(start, _)| *start <= offset)].last().map(|(_, line)| *line)
    }

    pub fn diagnostic(&self, offset: usize, message: impl Into<String>) -> Diagnostic {
        Diagnostic::new(&self.file, self.line(offset), message)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum ProblemKind {
    Invalid,
    /// An ID or an alias is already in use.
    Duplicate,
    /// It refers to an ID that nothing defines.
    UnknownId,
}

#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Problem {
    pub fragment: usize,
    pub offset: usize,
    pub message: String,
    pub kind: ProblemKind,
}

/// Collects problems, so that one run reports them all.
#[derive(Debug, Default)]
pub(super) struct Problems {
    /// The number of the fragment that is being read. The main file is 0.
    pub fragment: usize,
    found: Vec<Problem>,
}

impl Problems {
    pub fn add(&mut self, kind: ProblemKind, span: Range<usize>, message: impl Into<String>) {
        self.found.push(Problem { fragment: self.fragment, offset: span.start, message: message.into(), kind });
    }

    pub fn at<T>(&mut self, value: &Spanned<T>, message: impl Into<String>) {
        self.add(ProblemKind::Invalid, value.span(), message);
    }

    /// In the order of the text, each once.
    pub fn into_sorted(mut self) -> Vec<Problem> {
        self.found.sort();
        self.found.dedup();
        self.found
    }
}

pub(super) fn line_at(text: &[u8], offset: usize) -> usize {
    1 + memchr::memchr_iter(b'\n', &text[..offset.min(text.len())]).count()
}

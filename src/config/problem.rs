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
    file: PathBuf,
    problems: Vec<(Option<usize>, String)>,
    unlisted: usize,
}

impl ConfigError {
    pub(super) fn whole_file(file: &Path, message: String) -> Self {
        Self { file: file.into(), problems: vec![(None, message)], unlisted: 0 }
    }

    pub(super) fn at_line(file: &Path, line: usize, message: String) -> Self {
        Self { file: file.into(), problems: vec![(Some(line), message)], unlisted: 0 }
    }

    /// Whether the file could not be read at all.
    pub(crate) fn is_unreadable(&self) -> bool {
        self.problems.iter().all(|(line, _)| line.is_none())
    }
}

impl fmt::Display for ConfigError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (index, (line, message)) in self.problems.iter().enumerate() {
            let line = line.map(|line| format!(":{line}")).unwrap_or_default();
            let message: String = message.chars().map(|c| if c.is_control() { ' ' } else { c }).collect();
            write!(f, "{}{}{line}: {message}", if index == 0 { "" } else { "\n" }, self.file.display())?;
        }
        if self.unlisted > 0 {
            write!(f, "\nand {} more", self.unlisted)?;
        }
        Ok(())
    }
}

impl std::error::Error for ConfigError {}

/// Collects problems, so that one run reports them all.
#[derive(Debug, Default)]
pub(super) struct Problems(Vec<(usize, String)>);

impl Problems {
    pub fn add(&mut self, span: Range<usize>, message: impl Into<String>) {
        self.0.push((span.start, message.into()));
    }

    pub fn at<T>(&mut self, value: &Spanned<T>, message: impl Into<String>) {
        self.add(value.span(), message);
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn into_error(mut self, file: &Path, text: &str) -> ConfigError {
        self.0.sort();
        self.0.dedup();
        let unlisted = self.0.len().saturating_sub(MAX_LISTED);
        let listed = self.0.into_iter().take(MAX_LISTED);
        let problems = listed.map(|(offset, message)| (Some(line_at(text.as_bytes(), offset)), message)).collect();
        ConfigError { file: file.into(), problems, unlisted }
    }
}

pub(super) fn line_at(text: &[u8], offset: usize) -> usize {
    1 + memchr::memchr_iter(b'\n', &text[..offset.min(text.len())]).count()
}

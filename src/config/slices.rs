//! Reads a large TOML file a slice at a time. The parser takes many times the size of its
//! input, which for a directory of 100,000 users is more than the server needs to serve them.

use super::problem::{Diagnostic, Origin};
use super::syntax::parse;
use super::tables::{Fragment, Tables};
use crate::support::Set;
use serde::de::DeserializeOwned;
use std::ops::Range;
use std::path::Path;

const SLICE_BYTES: usize = 256 << 10;

/// A file, less the slices of `[[user]]` and `[[group]]` entries that were read on their own.
pub(super) struct SplitFile<T> {
    pub rest: T,
    pub origin: Origin,
    pub slices: Vec<Fragment>,
}

impl<T: DeserializeOwned> SplitFile<T> {
    /// Whatever cannot be read in slices is read whole, so that an error is told as in any other file.
    pub fn read(file: &Path, text: &str) -> Result<Self, Diagnostic> {
        let sliced = Some(slices(text)).filter(|slices| !slices.is_empty());
        sliced.and_then(|slices| Self::cut(file, text, &slices).ok()).map_or_else(|| Self::whole(file, text), Ok)
    }

    fn whole(file: &Path, text: &str) -> Result<Self, Diagnostic> {
        let mut origin = Origin::new(file);
        origin.add_lines(0, 1, text);
        Ok(Self { rest: parse(text, &origin)?, origin, slices: Vec::new() })
    }

    fn cut(file: &Path, text: &str, ranges: &[Range<usize>]) -> Result<Self, Diagnostic> {
        let (mut rest, mut origin, mut slices) = (String::new(), Origin::new(file), Vec::new());
        let (mut done, mut line, mut ids) = (0, 1, Set::default());
        for range in ranges {
            line = origin.add_lines(rest.len(), line, &text[done..range.start]);
            rest.push_str(&text[done..range.start]);
            let (slice, mut origin) = (&text[range.clone()], Origin::new(file));
            (done, line) = (range.end, origin.add_lines(0, line, slice));
            let mut tables: Tables = parse(slice, &origin)?;
            tables.compact(&mut ids);
            origin.lines.shrink_to_fit();
            slices.push(Fragment { origin, tables, allows_unknown_ids: false });
        }
        origin.add_lines(rest.len(), line, &text[done..]);
        rest.push_str(&text[done..]);
        Ok(Self { rest: parse(&rest, &origin)?, origin, slices })
    }
}

/// Each runs from the heading of an entry to a heading, and has nothing but entries.
fn slices(text: &str) -> Vec<Range<usize>> {
    // In a string of many lines, anything may look like a heading.
    if text.len() <= SLICE_BYTES || text.contains("\"\"\"") || text.contains("'''") {
        return Vec::new();
    }
    let (mut slices, mut start, mut at) = (Vec::new(), None, 0);
    for line in text.split_inclusive('\n') {
        let heading = line.trim_ascii_start();
        let begins_entry = heading.starts_with("[[user]]") || heading.starts_with("[[group]]");
        let is_within_entry = start.is_some() && heading.starts_with("[group.");
        let leaves_entries = heading.starts_with('[') && !begins_entry && !is_within_entry;
        // A table of a group belongs to the latest group, however far before it that is.
        if leaves_entries && heading.trim_start_matches(['[', ' ', '\t', '"', '\'']).starts_with("group") {
            return Vec::new();
        }
        if let Some(start) = start.take_if(|start| leaves_entries || (begins_entry && at - *start >= SLICE_BYTES)) {
            slices.push(start..at);
        }
        start = start.or(begins_entry.then_some(at));
        at += line.len();
    }
    if let Some(start) = start {
        slices.push(start..at);
    }
    slices
}

#[cfg(test)]
mod tests {
    use crate::config::{Config, LAB};

    fn users(numbers: std::ops::Range<usize>) -> String {
        numbers.map(|number| format!("[[user]]\nid = \"sip:{number}@h\"\nprofiles = [\"responder\"]\n")).collect()
    }

    #[test]
    fn a_large_file_means_the_same_in_slices() {
        let group =
            "[[group]]\nid = \"sip:g@h\"\nmembers = [\n\"sip:7@h\",\n]\n[group.floor_priorities]\n\"sip:7@h\" = 9\n";
        let text = format!("{LAB}{}{group}[limits]\nregroups = 3\n{}", users(0..9000), users(9000..20_000));
        let apart = text.replace("[group.floor_priorities]", "[dns]\n[ group.floor_priorities ]");
        let apart = apart.replacen("[[group]]", "[[ group ]]", 1);
        for (text, is_sliced) in [(text.clone(), true), (apart, false), (text + "alias = '''\n[[user]]'''", false)] {
            let config = Config::parse(&text, "large.toml").unwrap();
            assert_eq!(config.fragments.len() > 4, is_sliced);
            assert_eq!(config.directory.users.len(), Config::lab().directory.users.len() + 20_000);
            assert_eq!(config.directory.groups["sip:g@h"].floor_priorities.as_ref().unwrap()["sip:7@h"], 9);
            assert_eq!(config.limits.regroups.0, 3);
        }
    }

    #[test]
    fn an_error_in_a_large_file_names_its_line() {
        let before = format!("{LAB}{}", users(0..20_000));
        for fault in
            ["[[user]]\nid = \"sip:5@h\"\nprofiles = []", "[[user]]\nid = 5", "[timers]\nsession_expires = \"1s\""]
        {
            let error =
                Config::parse(&format!("{before}{fault}\n{}", users(20_000..20_001)), "large.toml").unwrap_err();
            assert!(error.to_string().starts_with(&format!("large.toml:{}: ", before.lines().count() + 2)), "{error}");
        }
    }
}

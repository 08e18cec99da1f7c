//! From a file to the configuration that would result.

use super::column::{Column, Sheet};
use super::draft::{Draft, Report, row_at};
use super::problems::{CellProblems, ImportError};
use super::scope::Scope;
use super::table::{NO_HEADER, Table};
use super::{delimited, members, users, workbook};
use crate::config::{ChangeProblem, Key, Kind, LayeredConfig, ProblemKind};
use crate::directory::Ids;
use crate::support::Set;
use std::cell::LazyCell;

const ZIP_MAGIC: &[u8] = b"PK\x03\x04";
/// That of a compound file: an xls workbook, or an xlsx one with a password.
const COMPOUND_MAGIC: &[u8] = b"\xd0\xcf\x11\xe0";

/// A sheet that has passed every check of the directory.
#[derive(Debug)]
pub(crate) struct Import {
    pub report: Report,
    /// What results.
    pub layers: LayeredConfig,
    /// The entries of the directory that differ in it.
    pub ids: Ids,
    pub origins: Origins,
}

/// Which row asks for each change.
#[derive(Debug)]
pub(crate) struct Origins {
    sheet: Sheet,
    header_row: u32,
    /// In the order of the keys.
    rows: Vec<(Key, u32)>,
}

impl Import {
    /// `organisation` is that which the administrator is limited to.
    pub fn new(file: &[u8], old: &LayeredConfig, organisation: Option<&str>) -> Result<Self, ImportError> {
        let Table { header, rows, problems, .. } = read(file)?;
        let header = header.ok_or_else(|| ImportError::file(NO_HEADER))?;
        let scope = Scope::new(old, organisation);
        let mut draft = Draft { layers: old, changes: Vec::new(), report: Report::default(), problems };
        match header.sheet {
            Sheet::Users => users::compare(&scope, &header, rows, &mut draft),
            Sheet::Members => members::compare(&scope, rows, &mut draft),
        }
        let Draft { mut changes, report, mut problems, .. } = draft;
        changes.sort_unstable_by(|(one, ..), (other, ..)| one.cmp(other));
        let rows = changes.iter().map(|(key, row, _)| (key.clone(), *row)).collect();
        let (origins, mut layers) = (Origins { sheet: header.sheet, header_row: header.row, rows }, old.clone());
        let rebuilt = layers.set_all(changes.into_iter().map(|(key, _, change)| (key, change)));

        let known = LazyCell::new(|| old.problems().into_iter().map(ToString::to_string).collect::<Set<_>>());
        // A row that was refused has changed nothing, which others may have relied on.
        let is_whole = problems.count == 0;
        for problem in &rebuilt.problems {
            if !is_whole && problem.kind == ProblemKind::Duplicate {
                continue;
            }
            origins.place(problem, || known.contains(&problem.to_string()), &mut problems);
        }
        if problems.count > 0 {
            return Err(ImportError::Cells(problems));
        }
        Ok(Self { report, layers, ids: rebuilt.ids, origins })
    }
}

impl Origins {
    /// Those of the changes.
    pub fn keys(&self) -> impl ExactSizeIterator<Item = &Key> {
        self.rows.iter().map(|(key, _)| key)
    }

    /// An error at the cell that has this ID.
    pub fn refuse(&self, id: &str, message: impl std::fmt::Display) -> ImportError {
        let row = self.rows.iter().find(|(key, _)| key.id == id).map_or(self.header_row, |(_, row)| *row);
        ImportError::at(row, self.sheet.columns()[0].name(), message)
    }

    /// A group may go on naming an ID that is gone, and so may any entry that the sheet leaves alone.
    fn place(&self, problem: &ChangeProblem, is_known: impl FnOnce() -> bool, problems: &mut CellProblems) {
        let place = problem.key.as_ref().and_then(|key| self.rows.binary_search_by(|(other, _)| other.cmp(key)).ok());
        let own = place.map(|place| (self.rows[place].0.kind, self.rows[place].1));
        match (own, row_at(problem.offset())) {
            (Some((Kind::User, row)), _) => {
                problems.add(row, users::column_at(problem.offset()).name(), &problem.message)
            }
            (Some(_), Some(row)) => problems.add(row, Column::User.name(), &problem.message),
            _ if problem.kind == ProblemKind::UnknownId || is_known() => {}
            _ => {
                let row = own.map_or(self.header_row, |(_, row)| row);
                problems.add(row, self.sheet.columns()[0].name(), format_args!("it would break {problem}"));
            }
        }
    }
}

fn read(file: &[u8]) -> Result<Table, ImportError> {
    match file {
        [] => Err(ImportError::file("the file is empty")),
        _ if file.starts_with(ZIP_MAGIC) => workbook::read(file),
        _ if file.starts_with(COMPOUND_MAGIC) => Err(ImportError::file(
            "the workbook is in the old xls format, or has a password; save it as xlsx without one",
        )),
        _ => delimited::read(file),
    }
}

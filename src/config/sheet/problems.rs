//! What is wrong with a sheet, and where.

use serde::{Deserialize, Serialize};
use std::fmt;

const MAX_LISTED: usize = 100;
/// A message may quote a cell, which may be long.
const MAX_CHARACTERS: usize = 400;

/// Why a file is not imported.
#[derive(Debug)]
pub(crate) enum ImportError {
    /// It cannot be read as a sheet.
    File(String),
    Cells(CellProblems),
}

#[derive(Debug, Serialize, Deserialize, utoipa::ToSchema)]
pub(crate) struct CellProblem {
    /// As a spreadsheet numbers it, from 1.
    pub row: u32,
    /// Its name, or its letter if it has none.
    pub column: String,
    pub message: String,
}

/// Collects problems, so that one try reports many.
#[derive(Debug, Default)]
pub(crate) struct CellProblems {
    /// The first, in the order of their rows.
    pub listed: Vec<CellProblem>,
    pub count: usize,
}

impl CellProblems {
    pub(super) fn add(&mut self, row: u32, column: &str, message: impl fmt::Display) {
        self.count += 1;
        let place = self.listed.partition_point(|problem| problem.row <= row);
        if place < MAX_LISTED {
            self.listed.insert(place, CellProblem { row, column: cut(column), message: cut(&message.to_string()) });
            self.listed.truncate(MAX_LISTED);
        }
    }
}

impl ImportError {
    pub(super) fn at(row: u32, column: &str, message: impl fmt::Display) -> Self {
        let mut problems = CellProblems::default();
        problems.add(row, column, message);
        Self::Cells(problems)
    }

    pub(super) fn file(message: impl fmt::Display) -> Self {
        Self::File(cut(&message.to_string()))
    }
}

impl fmt::Display for CellProblem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "row {}, column {}: {}", self.row, self.column, self.message)
    }
}

fn cut(text: &str) -> String {
    text.char_indices().nth(MAX_CHARACTERS).map_or_else(|| text.into(), |(end, _)| format!("{}…", &text[..end]))
}

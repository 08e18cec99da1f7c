//! Users and the members of groups as spreadsheets: CSV out, and CSV or xlsx in.
//!
//! [`delimited`] or [`workbook`] reads a file into a [`table::Table`]. [`users`] or [`members`] compares its rows with
//! the directory, and drafts changes like those of the HTTP API. [`Import`] tries them on a copy.

mod cell;
mod column;
mod delimited;
mod draft;
mod export;
mod import;
mod members;
mod problems;
mod scope;
mod table;
mod users;
mod workbook;

pub(crate) use column::Sheet;
pub(crate) use draft::{Action, EntryChange, Report};
pub(crate) use export::export;
pub(crate) use import::Import;
pub(crate) use problems::{CellProblem, ImportError};

/// Of a file to import. A hundred thousand users fit, even in UTF-16.
pub(crate) const MAX_FILE_BYTES: usize = 64 << 20;

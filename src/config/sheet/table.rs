//! The cells of a file, whatever its format, under the names of their columns.

use super::cell;
use super::column::{Column, Sheet, letters};
use super::problems::{CellProblems, ImportError};

/// How many rows with text may stand above the names of the columns.
const MAX_TITLE_ROWS: usize = 50;
const MAX_ROWS: usize = 1_000_000;
const MAX_CELL_BYTES: usize = 1 << 20;
/// A workbook may use one long text in any number of cells.
const MAX_TEXT_BYTES: usize = 128 << 20;

pub(super) const NO_HEADER: &str =
    "no row names the columns; a sheet of users needs `id`, and one of members `group` and `user`";

/// The index of its column, and its text or why it has none.
pub(super) type Cell<'a> = (usize, Result<&'a str, &'static str>);

#[derive(Debug, Default)]
pub(super) struct Table {
    pub header: Option<Header>,
    pub rows: Vec<Row>,
    pub problems: CellProblems,
    title_rows: usize,
    text_bytes: usize,
    /// Whether a program has opened the file in the wrong encoding, and saved it so.
    is_misread: bool,
}

#[derive(Debug)]
pub(super) struct Header {
    pub sheet: Sheet,
    pub row: u32,
    /// By their indexes, in rising order. A column that is not read has `None`.
    columns: Vec<(usize, Option<Column>)>,
    /// Those that are read.
    pub known: Vec<Column>,
}

#[derive(Debug)]
pub(super) struct Row {
    pub number: u32,
    cells: [Box<str>; Column::COUNT],
}

impl Table {
    /// Takes the next row. Gives whether to go on, for a table that has no header by now is not one of ours.
    pub fn add<'a>(&mut self, number: u32, cells: impl Iterator<Item = Cell<'a>>) -> Result<bool, ImportError> {
        let cells: Vec<Cell<'_>> = cells.collect();
        self.text_bytes += cells.iter().map(|(_, text)| text.map_or(0, str::len)).sum::<usize>();
        if self.rows.len() == MAX_ROWS || self.text_bytes > MAX_TEXT_BYTES {
            return Err(ImportError::file("the sheet has more than a million rows, or 128 MiB of text; split it"));
        }
        self.is_misread |=
            self.header.is_none() && cells.iter().any(|(_, text)| text.is_ok_and(cell::has_misread_mark));
        let restore = |text: &str| self.is_misread.then(|| cell::undo_misreading(text))?;
        let restored: Vec<Option<String>> = cells.iter().map(|(_, text)| restore(text.ok()?)).collect();
        let cells = cells.iter().zip(&restored).map(|((index, text), restored)| {
            (*index, text.map(|text| cell::trim(restored.as_deref().unwrap_or(text))))
        });
        let cells: Vec<Cell<'_>> = cells.filter(|(_, text)| *text != Ok("")).collect();
        let texts: Vec<&str> = cells.iter().map(|(_, text)| text.unwrap_or_default()).collect();
        match (&self.header, &texts[..]) {
            (_, []) => {}
            (_, [comment]) if comment.starts_with('#') => {}
            (None, _) => self.add_title_or_header(number, &cells, &texts),
            // Sheets that were joined, or laid out for printing, repeat it.
            (Some(header), _) if cells.len() == header.columns.len() && cells.iter().all(|it| header.names(it)) => {}
            (Some(header), _) => self.rows.extend(header.read(number, &cells, &mut self.problems)),
        }
        Ok(self.title_rows <= MAX_TITLE_ROWS)
    }

    fn add_title_or_header(&mut self, number: u32, cells: &[Cell<'_>], texts: &[&str]) {
        if let Some(sheet) = Sheet::headed_by(texts) {
            self.header = Some(Header::new(sheet, number, cells, &mut self.problems));
            return;
        }
        self.title_rows += 1;
        if let Some((index, _)) = cells.iter().find(|(_, text)| text.is_ok_and(|text| text.starts_with("sip:"))) {
            self.problems.add(number, &letters(*index), "this row stands above the names of the columns; move it down");
        }
    }
}

impl Header {
    /// A misspelt name would silently leave a key alone, so it is refused.
    fn new(sheet: Sheet, row: u32, cells: &[Cell<'_>], problems: &mut CellProblems) -> Self {
        let mut header = Self { sheet, row, columns: Vec::new(), known: Vec::new() };
        for (index, text) in cells {
            let name = text.unwrap_or_default();
            let column = sheet.columns().iter().copied().find(|column| column.is_named(name));
            match column {
                Some(column) if header.has(column) => problems.add(row, name, "two columns have this name; remove one"),
                None if !name.starts_with('#') => problems.add(row, name, unknown(sheet, name)),
                _ => {}
            }
            let column = column.filter(|column| !header.has(*column));
            header.columns.push((*index, column));
            header.known.extend(column);
        }
        header.columns.sort_unstable_by_key(|(index, _)| *index);
        header
    }

    pub fn has(&self, column: Column) -> bool {
        self.known.contains(&column)
    }

    /// `None` if the column has no name.
    pub fn at(&self, index: usize) -> Option<Option<Column>> {
        self.columns.binary_search_by_key(&index, |(index, _)| *index).ok().map(|place| self.columns[place].1)
    }

    fn names(&self, (index, text): &Cell<'_>) -> bool {
        self.at(*index).is_some_and(|column| column.is_none_or(|column| text.is_ok_and(|text| column.is_named(text))))
    }

    /// Gives `None` if the row has a problem, or only notes.
    fn read(&self, number: u32, cells: &[Cell<'_>], problems: &mut CellProblems) -> Option<Row> {
        let (mut row, known) = (Row { number, cells: Default::default() }, problems.count);
        for (index, text) in cells {
            match (self.at(*index), text) {
                (Some(None), _) => {}
                (None, _) => {
                    problems.add(number, &letters(*index), "this column has no name; name it, or empty the cell")
                }
                (Some(Some(column)), Err(reason)) => problems.add(number, column.name(), reason),
                (Some(Some(column)), Ok(text)) if text.len() > MAX_CELL_BYTES => {
                    problems.add(number, column.name(), "the cell has more than 1 MiB of text")
                }
                (Some(Some(column)), Ok(text)) => row.cells[column as usize] = (*text).into(),
            }
        }
        (problems.count == known && row.cells.iter().any(|cell| !cell.is_empty())).then_some(row)
    }
}

impl std::ops::Index<Column> for Row {
    type Output = str;

    fn index(&self, column: Column) -> &str {
        &self.cells[column as usize]
    }
}

fn unknown(sheet: Sheet, name: &str) -> String {
    let names: Vec<&str> = sheet.columns().iter().map(|column| column.name()).collect();
    let name: String = name.chars().take(32).flat_map(char::to_lowercase).collect();
    match names.iter().find(|known| strsim::damerau_levenshtein(known, &name) <= known.len().min(8) / 4) {
        Some(known) => format!("unknown column; did you mean `{known}`?"),
        None => format!("unknown column; put # before its name to keep notes in it, or use {}", names.join(", ")),
    }
}

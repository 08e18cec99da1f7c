//! Reads an xlsx workbook (ECMA-376), a cell at a time, so that the space between its cells costs nothing.

use super::problems::ImportError;
use super::table::{NO_HEADER, Table};
use calamine::{DataRef, Reader, SheetType, SheetVisible, Xlsx};
use quick_xml::events::Event;
use std::borrow::Cow;
use std::fmt::Display;
use std::io::{self, BufReader, Cursor, Read};

/// Of all its parts, and of what its styles and sheets take in memory.
const MAX_UNPACKED_BYTES: u64 = 256 << 20;
const MAX_SHEETS: usize = 32;
const MAX_COLUMNS: usize = 16_384;
/// What the reader keeps for each style, beside its texts.
const STYLE_BYTES: u64 = 512;

type Workbook<'a> = Xlsx<Cursor<&'a [u8]>>;

/// The one visible sheet that has our columns.
pub(super) fn read(file: &[u8]) -> Result<Table, ImportError> {
    let has_merged_cells = survey(file)?;
    let mut workbook = Xlsx::new(Cursor::new(file)).map_err(unreadable)?;
    let sheets = workbook.sheets_metadata().iter();
    let sheets = sheets.filter(|sheet| sheet.visible == SheetVisible::Visible && sheet.typ == SheetType::WorkSheet);
    let names: Vec<String> = sheets.map(|sheet| sheet.name.clone()).collect();
    if names.len() > MAX_SHEETS {
        return Err(ImportError::file(format!("the workbook has more than {MAX_SHEETS} sheets; save ours alone")));
    }
    let mut found = None;
    for name in &names {
        let table = read_sheet(&mut workbook, name)?;
        if table.header.is_some()
            && let Some((first, _)) = found.replace((name, table))
        {
            let message =
                format!("both the sheets {first:?} and {name:?} could be imported; hide one, or save each alone");
            return Err(ImportError::file(message));
        }
    }
    let (name, mut table) = found.ok_or_else(|| ImportError::file(NO_HEADER))?;
    if has_merged_cells {
        refuse_merged_cells(&mut workbook, name, &mut table)?;
    }
    Ok(table)
}

/// Unpacks everything once without keeping it, for the sizes that an archive states may be false. Gives whether
/// any cells are merged.
fn survey(file: &[u8]) -> Result<bool, ImportError> {
    let mut archive = zip::ZipArchive::new(Cursor::new(file)).map_err(unreadable)?;
    let (mut room, mut buffer, mut has_merged_cells) = (MAX_UNPACKED_BYTES, Vec::new(), false);
    // Each style gets a copy of its font's name and of its format, and each sheet of its path.
    let (mut copies, mut longest) = (0, 0);
    for index in 0..archive.len() {
        let mut part = archive.by_index(index).map_err(unreadable)?.take(room);
        let mut xml = quick_xml::Reader::from_reader(BufReader::new(&mut part));
        (xml.config_mut().check_end_names, xml.config_mut().allow_unmatched_ends) = (false, true);
        loop {
            buffer.clear();
            match xml.read_event_into(&mut buffer) {
                Ok(Event::Start(tag) | Event::Empty(tag)) => match tag.local_name().as_ref() {
                    "xf" | "font" | "fill" | "border" | "sheet" => copies += 1,
                    "name" | "numFmt" | "Relationship" => longest = longest.max(tag.len() as u64),
                    "mergeCell" => has_merged_cells = true,
                    _ => {}
                },
                // A picture, say.
                Ok(Event::Eof) | Err(_) => break,
                Ok(_) => {}
            }
        }
        io::copy(&mut part, &mut io::sink()).map_err(unreadable)?;
        room = part.limit();
        if room == 0 || copies * (STYLE_BYTES + longest) > MAX_UNPACKED_BYTES {
            return Err(ImportError::file("the workbook takes more than 256 MiB once unpacked; save the sheet as CSV"));
        }
    }
    Ok(has_merged_cells)
}

fn read_sheet(workbook: &mut Workbook<'_>, name: &str) -> Result<Table, ImportError> {
    let (mut table, mut reader) = (Table::default(), workbook.worksheet_cells_reader(name).map_err(unreadable)?);
    let (mut row, mut cells) = (0, Vec::<(usize, Result<Cow<'_, str>, &str>)>::new());
    loop {
        let cell = reader.next_cell_with_formula_metadata().map_err(unreadable)?;
        if cell.as_ref().is_none_or(|cell| cell.pos.0 != row) {
            let texts = cells.iter().map(|(index, text)| (*index, text.as_deref().map_err(|reason| *reason)));
            if !table.add(row + 1, texts)? {
                return Ok(table);
            }
            cells.clear();
        }
        let Some(cell) = cell else { return Ok(table) };
        if cells.len() == MAX_COLUMNS {
            return Err(unreadable(format_args!("row {} has too many cells", row + 1)));
        }
        row = cell.pos.0;
        cells.push((cell.pos.1 as usize, text(cell.value, cell.formula.is_some())));
    }
}

fn text(value: DataRef<'_>, has_formula: bool) -> Result<Cow<'_, str>, &'static str> {
    match value {
        DataRef::Empty if has_formula => Err("the formula has no result; open the workbook, and save it again"),
        DataRef::Empty => Ok("".into()),
        DataRef::SharedString(text) => Ok(text.into()),
        DataRef::String(text) => Ok(text.into()),
        DataRef::Int(number) => Ok(number.to_string().into()),
        DataRef::Float(number) => Ok(number.to_string().into()),
        DataRef::Bool(flag) => Ok(flag.to_string().into()),
        DataRef::DateTime(_) | DataRef::DateTimeIso(_) | DataRef::DurationIso(_) => {
            Err("the spreadsheet has made a date or a time of this; format the cell as text, and type it again")
        }
        DataRef::Error(_) => Err("the cell holds an error, such as #N/A; correct its formula"),
    }
}

/// All but the first of them would be read as empty, though they look filled.
fn refuse_merged_cells(workbook: &mut Workbook<'_>, name: &str, table: &mut Table) -> Result<(), ImportError> {
    let Some(header) = &table.header else { return Ok(()) };
    for area in workbook.merge_cells_by_sheet_name(name).map_err(unreadable)? {
        let (first, last) = (area.start.0 + 1, area.end.0 + 1);
        if let Some(column) = header.at(area.start.1 as usize).flatten().filter(|_| first > header.row && last > first)
        {
            table.problems.add(first, column.name(), "the cell is merged with those below; give each row its own");
        }
    }
    Ok(())
}

fn unreadable(cause: impl Display) -> ImportError {
    ImportError::file(format!("the file is not a sound xlsx workbook; save it as xlsx or CSV ({cause})"))
}

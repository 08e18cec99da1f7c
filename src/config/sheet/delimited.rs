//! Reads CSV (RFC 4180) in the encodings, and with the delimiters, that spreadsheets save it with.

use super::column::letters;
use super::problems::ImportError;
use super::table::{NO_HEADER, Table};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

const DELIMITERS: [u8; 4] = [b',', b';', b'\t', b'|'];
/// As in a spreadsheet.
const MAX_COLUMNS: usize = 16_384;
/// The header is looked for in so much of the file.
const HEAD_BYTES: usize = 64 << 10;

pub(super) fn read(file: &[u8]) -> Result<Table, ImportError> {
    let text = decode(file)?.replace("\r\n", "\n").replace('\r', "\n");
    // DOS ended a file with this character, and Excel reads this line as a setting and gives it no row.
    let text = text.trim_end_matches('\u{1a}');
    let text = text.split_once('\n').filter(|(first, _)| first.starts_with("sep=")).map_or(text, |(_, rest)| rest);

    let head = &text[..text.floor_char_boundary(HEAD_BYTES)];
    let known = |delimiter| Some((parse(&tidy(head, delimiter).0, delimiter).ok()?.header?.known.len(), delimiter));
    let best = DELIMITERS.into_iter().rev().filter_map(known).max_by_key(|(known, _)| *known);
    let (_, delimiter) = best.ok_or_else(|| ImportError::file(NO_HEADER))?;

    let (tidied, fault) = tidy(text, delimiter);
    let mut table = parse(&tidied, delimiter)?;
    if let Some(Fault { row, index, message }) = fault {
        let column = table.header.as_ref().and_then(|header| header.at(index)?);
        table.problems.add(row, &column.map_or_else(|| letters(index), |column| column.name().into()), message);
    }
    Ok(table)
}

/// What is not UTF-16 or UTF-8 is taken for Windows-1252, unless it looks like damaged UTF-8.
fn decode(file: &[u8]) -> Result<String, ImportError> {
    let (encoding, mark) = match (file, Encoding::for_bom(file)) {
        ([0xff, 0xfe, 0, 0, ..] | [0, 0, ..] | [_, 0, 0, 0, ..], _) => {
            return Err(ImportError::file(
                "the file is not text in UTF-8, UTF-16 or Windows-1252; save it as CSV UTF-8",
            ));
        }
        (_, Some(marked)) => marked,
        ([_, 0, ..], _) => (UTF_16LE, 0),
        ([0, ..], _) => (UTF_16BE, 0),
        _ => (if is_mostly_utf_8(file) { UTF_8 } else { WINDOWS_1252 }, 0),
    };
    let (text, is_damaged) = encoding.decode_without_bom_handling(&file[mark..]);
    if let Some(at) = text.find(char::REPLACEMENT_CHARACTER).filter(|_| is_damaged) {
        let (line, name) = (1 + text[..at].matches('\n').count(), encoding.name());
        return Err(ImportError::file(format!(
            "line {line} is not in {name} like the rest; save the file as CSV UTF-8"
        )));
    }
    Ok(text.into_owned())
}

fn is_mostly_utf_8(file: &[u8]) -> bool {
    let (mut sound, mut unsound) = (0, 0);
    for chunk in file.utf8_chunks() {
        sound += chunk.valid().bytes().filter(|byte| *byte >= 0xc0).count();
        unsound += usize::from(!chunk.invalid().is_empty());
    }
    sound >= unsound
}

struct Fault {
    row: u32,
    index: usize,
    message: &'static str,
}

#[derive(Clone, Copy, PartialEq)]
enum Position {
    BeforeText,
    Plain,
    Quoted,
    AfterQuote,
}

/// Makes up for what the parser lets pass. It would take a quotation mark after spaces for text, skip an empty line
/// without counting it, and let an open quotation swallow the rest of the file. At a fault, this gives the rows before.
fn tidy(text: &str, delimiter: u8) -> (Vec<u8>, Option<Fault>) {
    let (mut tidied, mut position) = (Vec::with_capacity(text.len()), Position::BeforeText);
    let (mut row, mut index, mut row_start) = (1, 0, 0);
    for byte in text.bytes() {
        position = match (position, byte) {
            (Position::Quoted, b'"') => Position::AfterQuote,
            (Position::Quoted, _) | (Position::BeforeText | Position::AfterQuote, b'"') => Position::Quoted,
            (_, b'\n') => {
                if tidied.len() == row_start {
                    tidied.push(delimiter);
                }
                (row, index, row_start) = (row + 1, 0, tidied.len() + 1);
                Position::BeforeText
            }
            _ if byte == delimiter => {
                index += 1;
                Position::BeforeText
            }
            (Position::BeforeText, b' ' | b'\t') => continue,
            _ => Position::Plain,
        };
        if index == MAX_COLUMNS {
            break;
        }
        tidied.push(byte);
    }
    let message = match position {
        _ if index == MAX_COLUMNS => "the row has more columns than a spreadsheet",
        Position::Quoted => "a quotation mark is not closed; the file may be cut off",
        _ => return (tidied, None),
    };
    tidied.truncate(row_start);
    (tidied, Some(Fault { row, index, message }))
}

fn parse(tidied: &[u8], delimiter: u8) -> Result<Table, ImportError> {
    let mut reader =
        csv::ReaderBuilder::new().delimiter(delimiter).has_headers(false).flexible(true).from_reader(tidied);
    let (mut table, mut record) = (Table::default(), csv::StringRecord::new());
    for number in 1.. {
        let has_more = reader.read_record(&mut record).map_err(ImportError::file)?;
        if !has_more || !table.add(number, record.iter().map(Ok).enumerate())? {
            break;
        }
    }
    Ok(table)
}

//! Values as the text of one cell, and back.
//!
//! A spreadsheet runs a cell that looks like a formula, and rewrites one that looks like a number or a date. So an
//! export puts an apostrophe before such text, and an import takes it off. Any other apostrophe is part of the text.

use serde_json::Value;

/// Where a spreadsheet that expects another delimiter than ours begins a new cell, whatever the quotes.
const BREAKS: [char; 4] = [';', '\t', '\n', '\r'];
const LIST_SEPARATORS: [char; 3] = [',', ';', '\n'];
/// A spreadsheet saves a truth value in its own language.
const TRUE: [&str; 12] =
    ["true", "wahr", "vrai", "verdadero", "verdadeiro", "vero", "waar", "sant", "sand", "sann", "tosi", "prawda"];
const FALSE: [&str; 11] =
    ["false", "falsch", "faux", "falso", "onwaar", "falskt", "falsk", "usann", "epätosi", "fałsz", "nepravda"];
const MONTHS: &str = "january february march april may june july august september october november december";

pub(super) fn write(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::String(text) => guard(text),
        Value::Array(items) => write_list(items.iter().filter_map(Value::as_str)),
        other => other.to_string(),
    }
}

pub(super) fn write_list<'a>(items: impl Iterator<Item = &'a str>) -> String {
    let mut list = String::new();
    for item in items {
        if !list.is_empty() {
            list += ", ";
        }
        if item.is_empty() || item != trim(item) || item.contains(LIST_SEPARATORS) || item.contains('"') {
            list += &format!("\"{}\"", item.replace('"', "\"\""));
        } else {
            list += item;
        }
    }
    guard(&list)
}

pub(super) fn guard(text: &str) -> String {
    pieces(text).flat_map(|(piece, is_guarded)| [if is_guarded { "'" } else { "" }, piece]).collect()
}

pub(super) fn read_text(cell: &str) -> String {
    if !cell.contains('\'') {
        return cell.into();
    }
    pieces(cell).map(|(piece, is_guarded)| piece.strip_prefix('\'').filter(|_| is_guarded).unwrap_or(piece)).collect()
}

pub(super) fn read_list(cell: &str) -> Result<Vec<String>, String> {
    let (text, mut items) = (read_text(cell), Vec::new());
    let mut rest = text.as_str();
    loop {
        rest = rest.trim_start_matches(|c| is_blank(c) || LIST_SEPARATORS.contains(&c));
        if rest.is_empty() {
            return Ok(items);
        }
        let mut item = String::new();
        if !rest.starts_with('"') {
            let (plain, after) = rest.split_once(LIST_SEPARATORS).unwrap_or((rest, ""));
            (item, rest) = (trim(plain).into(), after);
        } else {
            while let Some(quoted) = rest.strip_prefix('"') {
                let (inner, after) = quoted.split_once('"').ok_or("a quotation mark is not closed")?;
                item.extend([inner, if after.starts_with('"') { "\"" } else { "" }]);
                rest = after;
            }
        }
        items.push(item);
    }
}

pub(super) fn read_flag(cell: &str) -> Result<Option<bool>, String> {
    match cell.to_lowercase().as_str() {
        "" => Ok(None),
        word if ["yes", "y", "1"].contains(&word) || TRUE.contains(&word) => Ok(Some(true)),
        word if ["no", "n", "0"].contains(&word) || FALSE.contains(&word) => Ok(Some(false)),
        _ => Err(format!("{cell:?} is neither true nor false; write one of those")),
    }
}

/// A column that is formatted with decimals has `2.00` or `2,00`.
pub(super) fn read_index(cell: &str) -> Result<Option<u32>, String> {
    let whole = cell.split_once(['.', ',']).filter(|(_, decimals)| ["0", "00"].contains(decimals));
    match whole.map_or(cell, |(whole, _)| whole).parse() {
        Ok(index) => Ok(Some(index)),
        Err(_) if cell.is_empty() => Ok(None),
        Err(_) => Err(format!("{cell:?} is not the index of a profile; write a whole number, such as 1")),
    }
}

/// Whether a cell is what has become of an exported one that nobody edited. Spreadsheets drop control characters.
pub(super) fn is_unedited(cell: &str, exported: &str) -> bool {
    let kept = |text: &str| {
        let text = with_plain_spaces(text).replace("\r\n", "\n").replace('\r', "\n");
        trim(&text.replace(|c: char| c.is_control() && !matches!(c, '\n' | '\t'), "")).to_owned()
    };
    cell == exported || kept(cell) == kept(exported)
}

/// A no-break space comes with pasted text, and would make two names of what looks like one.
pub(super) fn with_plain_spaces(text: &str) -> String {
    text.replace(['\u{a0}', '\u{202f}'], " ")
}

/// Whether it begins with the byte-order mark of UTF-8, read as Windows-1252. LibreOffice 7.4 does that unless told.
pub(super) fn has_misread_mark(cell: &str) -> bool {
    cell.starts_with("ï»¿")
}

/// Gives `None` for text that cannot have been UTF-8, such as what was typed afterwards.
pub(super) fn undo_misreading(cell: &str) -> Option<String> {
    // For the five bytes that the code page leaves out, LibreOffice has private characters and others have controls.
    let control = |c: char| if matches!(c, '\u{f181}'..='\u{f19d}') { char::from(c as u8) } else { c };
    let cell: String = cell.chars().map(control).collect();
    let (bytes, _, is_lossy) = encoding_rs::WINDOWS_1252.encode(&cell);
    String::from_utf8(bytes.into_owned()).ok().filter(|_| !is_lossy)
}

pub(super) fn trim(cell: &str) -> &str {
    cell.trim_matches(is_blank)
}

/// Pasted text brings spaces that have no width.
fn is_blank(character: char) -> bool {
    character.is_whitespace() || matches!(character, '\u{200b}' | '\u{feff}')
}

/// Each with whether it needs an apostrophe. One more or fewer before a piece does not change that.
fn pieces(text: &str) -> impl Iterator<Item = (&str, bool)> {
    text.split_inclusive(BREAKS).enumerate().map(|(place, piece)| {
        let bare = piece.trim_start_matches(|c: char| is_blank(c) || c.is_control() || matches!(c, '\'' | '"'));
        (
            piece,
            bare.starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠']) || (place == 0 && looks_like_a_value(bare)),
        )
    })
}

/// Such as `007`, `1/2`, `1E5`, `5 PM`, `May 1`, `TRUE` and `#N/A`, but not `E5` or `Engine 1`.
fn looks_like_a_value(text: &str) -> bool {
    let begins_with_letter = text.starts_with(char::is_alphabetic);
    let mut words = text.split(|c: char| !c.is_alphabetic()).filter(|word| !word.is_empty());
    let is_month = |word: &str| {
        word.len() > 2
            && MONTHS.split(' ').any(|month| month.get(..word.len()).is_some_and(|it| it.eq_ignore_ascii_case(word)))
    };
    match text.contains(char::is_numeric) {
        _ if text.starts_with('#') => true,
        true if begins_with_letter => words.next().is_some_and(is_month),
        true => words.all(|word| word.len() <= 3 || is_month(word)),
        false => TRUE.iter().chain(&FALSE).any(|word| text.chars().flat_map(char::to_lowercase).eq(word.chars())),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    const AWKWARD: &str = "['\"=+@;, \t\n1aE#-]{0,10}";

    #[test]
    fn only_what_a_spreadsheet_would_run_or_rewrite_is_guarded() {
        for text in ["=1+1", "@SUM(A1)", "-1", "007", "1/2", "1E5", "5 PM", "Sept 1", "True", "#N/A", "'=x", "＝1"] {
            assert_eq!(guard(text), format!("'{text}"));
        }
        for text in ["Engine 1", "E5", "1st Battalion", "'t Hart", "May", "a=b", "sip:bob-1@example.org"] {
            assert_eq!(guard(text), text);
        }
        assert_eq!(guard("a;=1\n \"+2"), "a;'=1\n' \"+2");
    }

    proptest! {
        #[test]
        fn text_and_lists_come_back_as_they_were(text in AWKWARD, items in prop::collection::vec(AWKWARD, 0..4)) {
            prop_assert_eq!(read_text(&guard(&text)), text);
            prop_assert_eq!(read_list(&write_list(items.iter().map(String::as_str))), Ok(items));
        }
    }
}

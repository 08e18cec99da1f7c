//! Reads a text file as people save it.

use super::problem::{Diagnostic, line_at};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use std::io::Read;
use std::path::Path;

/// A million users take about a hundred megabytes.
const MAX_BYTES: u64 = 256 << 20;

/// UTF-8, UTF-16, or what an XML declaration names. Any other encoding would be a guess, and is refused.
pub(super) fn read(file: &Path) -> Result<String, Diagnostic> {
    let mut bytes = Vec::with_capacity(file.metadata().map_or(0, |found| found.len().min(MAX_BYTES)) as usize + 1);
    std::fs::File::open(file)
        .and_then(|opened| opened.take(MAX_BYTES + 1).read_to_end(&mut bytes))
        .map_err(|error| Diagnostic::new(file, None, format!("cannot read it: {error}")))?;
    if bytes.len() as u64 > MAX_BYTES {
        return Err(Diagnostic::new(file, None, "it is larger than 256 MiB; split it"));
    }
    let (encoding, mark) = match Encoding::for_bom(&bytes) {
        Some(marked) => marked,
        None => (unmarked(&bytes).map_err(|message| Diagnostic::new(file, 1, message))?, 0),
    };
    let (text, damaged) = encoding.decode_without_bom_handling(&bytes[mark..]);
    match text.find(|c| c == '\0' || (damaged && c == char::REPLACEMENT_CHARACTER)) {
        Some(at) => {
            let message = format!("this is not {} text; save the file as UTF-8", encoding.name());
            Err(Diagnostic::new(file, line_at(text.as_bytes(), at), message))
        }
        None if encoding != UTF_8 || mark > 0 => Ok(text.into_owned()),
        None => Ok(String::from_utf8(bytes).expect("it has been decoded whole")),
    }
}

/// XML 1.0 appendix F.1. TOML too begins with an ASCII character, which gives UTF-16 away.
fn unmarked(bytes: &[u8]) -> Result<&'static Encoding, String> {
    match (bytes, declared(bytes)) {
        ([1..=127, 0, ..], _) => Ok(UTF_16LE),
        ([0, 1..=127, ..], _) => Ok(UTF_16BE),
        (_, None) => Ok(UTF_8),
        // A declaration that could be read byte by byte is not in UTF-16, whatever it says.
        (_, Some(label)) => Encoding::for_label_no_replacement(label.as_bytes())
            .map(Encoding::output_encoding)
            .ok_or_else(|| format!("the encoding {label:?} is not known; save the file as UTF-8")),
    }
}

fn declared(bytes: &[u8]) -> Option<&str> {
    let rest = bytes.trim_ascii_start().strip_prefix(b"<?xml")?;
    let declaration = str::from_utf8(&rest[..memchr::memchr(b'>', rest)?]).ok()?;
    declaration.split_once("encoding")?.1.split(['"', '\'']).nth(1)
}

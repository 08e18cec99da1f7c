//! Reads a text file as people save it.

use super::problem::{ConfigError, line_at};
use encoding_rs::Encoding;
use std::path::Path;

/// UTF-8, or UTF-16 with a byte-order mark. Any other encoding would be a guess, and is refused.
pub(super) fn read(file: &Path) -> Result<String, ConfigError> {
    let bytes =
        std::fs::read(file).map_err(|error| ConfigError::whole_file(file, format!("cannot read it: {error}")))?;
    let (encoding, mark) = Encoding::for_bom(&bytes).unwrap_or((encoding_rs::UTF_8, 0));
    let (text, damaged) = encoding.decode_without_bom_handling(&bytes[mark..]);
    match text.find(|c| c == '\0' || (damaged && c == char::REPLACEMENT_CHARACTER)) {
        Some(at) => {
            let message = format!("this is not {} text; save the file as UTF-8", encoding.name());
            Err(ConfigError::at_line(file, line_at(text.as_bytes(), at), message))
        }
        None => Ok(text.into_owned()),
    }
}

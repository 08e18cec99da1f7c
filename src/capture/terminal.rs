//! Fits text to the width of the terminal.

use std::io::{self, Write};
use textwrap::core::display_width;

/// For a file or a pipe.
const DEFAULT_WIDTH: usize = 120;
const MIN_WIDTH: usize = 60;

/// The width of standard output. `COLUMNS` comes first, as POSIX has it.
pub(super) fn width() -> usize {
    let given = std::env::var("COLUMNS").ok().and_then(|columns| columns.parse().ok()).filter(|columns| *columns > 0);
    let measured = || console::Term::stdout().size_checked().map(|(_, columns)| usize::from(columns));
    given.or_else(measured).unwrap_or(DEFAULT_WIDTH).max(MIN_WIDTH)
}

/// Writes `text` after `lead`. What does not fit goes on further lines, each after `indent`.
pub(super) fn write_wrapped(
    out: &mut impl Write,
    width: usize,
    lead: &str,
    indent: &str,
    text: &str,
) -> io::Result<()> {
    if display_width(lead) + display_width(text) <= width {
        return writeln!(out, "{lead}{text}");
    }
    let options = textwrap::Options::new(width).initial_indent(lead).subsequent_indent(indent);
    for line in textwrap::wrap(text, options.word_splitter(textwrap::WordSplitter::NoHyphenation)) {
        writeln!(out, "{line}")?;
    }
    Ok(())
}

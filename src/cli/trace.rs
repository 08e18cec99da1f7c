//! `mcptt trace`

use super::Failure;
use crate::capture::{self, Filter, Outputs, Secrets, Source, Summary, count};
use std::fs::File;
use std::io::{self, BufWriter, IsTerminal, Write};
use std::path::{Path, PathBuf};
use tempfile::NamedTempFile;

const OUTPUT_BUFFER: usize = 64 << 10;

#[derive(Debug, clap::Args)]
pub(super) struct Arguments {
    /// A pcap or pcapng file, gzipped or not; - for standard input
    file: PathBuf,
    /// Print one JSON object a line for each SIP message
    #[arg(long)]
    json: bool,
    /// Write the flows as one self-contained web page
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
    /// Save the flows as a pcap file; it keeps their tokens
    #[arg(long, value_name = "FILE")]
    write: Option<PathBuf>,
    /// Do not mask tokens, credentials and keys in the page
    #[arg(long)]
    show_secrets: bool,
    /// Only flows with this user: an MCPTT ID, an IMS identity, or the user part of either
    #[arg(long, value_name = "ID", help_heading = "Filters")]
    user: Option<String>,
    /// Only flows about this group or regroup
    #[arg(long, value_name = "ID", help_heading = "Filters")]
    group: Option<String>,
    /// Only the flow that has this Call-ID
    #[arg(long, value_name = "ID", help_heading = "Filters")]
    call_id: Option<String>,
    /// Only flows with this text in a message or a label, in any case
    #[arg(long, help_heading = "Filters")]
    text: Option<String>,
    /// Only flows in which something went wrong
    #[arg(long, help_heading = "Filters")]
    failed: bool,
}

pub(super) fn run(out: &mut impl Write, arguments: &Arguments) -> Result<(), Failure> {
    let Arguments { file, json, html, write, .. } = arguments;
    let mut source = Source::new(file)?;
    if *json && io::stdout().is_terminal() {
        source.hide_progress();
    }
    let [page, smaller] =
        [html, write].map(|path| path.as_deref().map(|path| PendingFile::new(path, file)).transpose());
    let (page, smaller) = (page?, smaller?);
    let mut out = BufWriter::with_capacity(OUTPUT_BUFFER, out);
    let to_files = html.is_some() || write.is_some();
    let (json, ladders) = if *json { (Some(&mut out), None) } else { (None, Some(&mut out).filter(|_| !to_files)) };
    let outputs = Outputs {
        ladders,
        json,
        html: page.as_ref().map(|page| (page.writer(), secrets(arguments.show_secrets))),
        capture: smaller.as_ref().map(PendingFile::writer),
    };
    let (summary, chosen) = capture::trace(&mut source, &arguments.filters(), outputs)?;
    out.flush()?;
    for pending in [page, smaller].into_iter().flatten().filter(|_| chosen > 0) {
        let path = pending.keep()?;
        let _ = writeln!(io::stderr(), "Wrote {} to {}.", count(chosen, "SIP message"), path.display());
    }
    conclude(&source, &summary)?;
    if chosen == 0 {
        let _ = writeln!(io::stderr(), "mcptt: no flow matches, among {}", count(summary.messages, "SIP message"));
    }
    Ok(())
}

pub(super) fn secrets(shown: bool) -> Secrets {
    if shown { Secrets::Shown } else { Secrets::Masked }
}

/// Prints the warnings about a capture, and fails if it could not be read to its end.
pub(super) fn conclude(source: &Source, summary: &Summary) -> Result<(), Failure> {
    for warning in summary.warnings() {
        let _ = writeln!(io::stderr(), "mcptt: warning: {warning}");
    }
    summary.error.as_ref().map_or(Ok(()), |error| Err(Failure::CouldNotRun(format!("{}: {error}", source.name()))))
}

impl Arguments {
    fn filters(&self) -> Vec<Filter> {
        let filters = [
            self.user.clone().map(Filter::User),
            self.group.clone().map(Filter::Group),
            self.call_id.clone().map(Filter::CallId),
            self.text.clone().map(Filter::Text),
            self.failed.then_some(Filter::Failed),
        ];
        filters.into_iter().flatten().collect()
    }
}

/// A file that takes its name only once it is whole, so that a failed run destroys nothing.
enum PendingFile<'a> {
    Beside(NamedTempFile, &'a Path),
    /// A device or a pipe, which must not be replaced.
    Direct(File, &'a Path),
}

impl<'a> PendingFile<'a> {
    fn new(path: &'a Path, input: &Path) -> Result<Self, Failure> {
        if path.canonicalize().is_ok_and(|path| input.canonicalize().is_ok_and(|input| input == path)) {
            return Err(cannot_write(path, "it is the capture that is being read"));
        }
        let pending = if path.symlink_metadata().is_ok_and(|about| !about.is_file()) {
            File::create(path).map(|file| Self::Direct(file, path))
        } else {
            let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
            NamedTempFile::new_in(folder).map(|file| Self::Beside(file, path))
        };
        pending.map_err(|error| cannot_write(path, error.kind()))
    }

    fn writer(&self) -> BufWriter<&File> {
        BufWriter::new(match self {
            Self::Beside(file, _) => file.as_file(),
            Self::Direct(file, _) => file,
        })
    }

    fn keep(self) -> Result<&'a Path, Failure> {
        match self {
            Self::Beside(file, path) => {
                file.persist(path).map(|_| path).map_err(|error| cannot_write(path, error.error))
            }
            Self::Direct(_, path) => Ok(path),
        }
    }
}

fn cannot_write(path: &Path, why: impl std::fmt::Display) -> Failure {
    Failure::CouldNotRun(format!("cannot write {}: {why}", path.display()))
}

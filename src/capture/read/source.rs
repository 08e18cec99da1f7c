//! A capture file or standard input, gzipped or not, with progress on a terminal.

use flate2::read::MultiGzDecoder;
use indicatif::{ProgressBar, ProgressDrawTarget, ProgressFinish, ProgressStyle};
use std::fs::File;
use std::io::{self, IsTerminal, Read, Seek, Write};
use std::path::Path;
use std::time::{Duration, Instant};

const GZIP_MAGIC: [u8; 2] = [0x1f, 0x8b];
const MAX_UNPACKED_UPLOAD: u64 = 512 << 20;
/// A run that is over sooner shows no progress.
const QUIET_TIME: Duration = Duration::from_millis(300);

#[derive(Debug)]
pub(crate) struct Source {
    name: String,
    /// `None` for standard input.
    file: Option<File>,
    /// Only a regular file has one, and only that can be read twice.
    length: Option<u64>,
    shows_progress: bool,
    /// How much is unpacked, if it is gzipped.
    limit: u64,
}

impl Source {
    /// `-` is standard input.
    pub fn new(path: &Path) -> io::Result<Self> {
        let shows_progress = io::stderr().is_terminal();
        if path == Path::new("-") {
            return Ok(Self {
                name: "standard input".into(),
                file: None,
                length: None,
                shows_progress,
                limit: u64::MAX,
            });
        }
        let name = path.display().to_string();
        let file = File::open(path).map_err(|error| io::Error::other(format!("cannot read {name}: {error}")))?;
        let length = Some(file.metadata()?).filter(|about| about.is_file()).map(|about| about.len());
        Ok(Self { name, file: Some(file), length, shows_progress, limit: u64::MAX })
    }

    pub fn uploaded(bytes: &[u8]) -> io::Result<Self> {
        let (mut file, length) = (tempfile::tempfile()?, Some(bytes.len() as u64));
        file.write_all(bytes)?;
        Ok(Self { name: "capture".into(), file: Some(file), length, shows_progress: false, limit: MAX_UNPACKED_UPLOAD })
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn hide_progress(&mut self) {
        self.shows_progress = false;
    }

    /// Copies a pipe to a nameless temporary file, so that it can be read more than once.
    pub(in crate::capture) fn make_repeatable(&mut self) -> io::Result<()> {
        if self.length.is_none() {
            let failed = |error| io::Error::other(format!("cannot copy {} to a temporary file: {error}", self.name));
            let mut copy = tempfile::tempfile().map_err(failed)?;
            let length = io::copy(&mut self.raw()?, &mut copy).map_err(failed)?;
            (self.file, self.length) = (Some(copy), Some(length));
        }
        Ok(())
    }

    pub(super) fn open(&self) -> io::Result<Box<dyn Read + '_>> {
        let (mut raw, mut magic) = (self.raw()?, Vec::new());
        let peeked = raw.by_ref().take(2).read_to_end(&mut magic);
        peeked.map_err(|error| io::Error::other(format!("cannot read {}: {error}", self.name)))?;
        let gzipped = magic == GZIP_MAGIC;
        let whole = io::Cursor::new(magic).chain(raw);
        Ok(if gzipped { Box::new(MultiGzDecoder::new(whole).take(self.limit)) } else { Box::new(whole) })
    }

    fn raw(&self) -> io::Result<Box<dyn Read + '_>> {
        let inner: Box<dyn Read> = match self.file.as_ref() {
            Some(mut file) if self.length.is_some() => Box::new(file.rewind().map(|()| file)?),
            Some(pipe) => Box::new(pipe),
            None => Box::new(io::stdin()),
        };
        if !self.shows_progress {
            return Ok(inner);
        }
        let template = if self.length.is_some() { "{bar:30} {bytes} of {total_bytes}, {eta} left" } else { "{bytes}" };
        let bar = ProgressBar::with_draw_target(self.length, ProgressDrawTarget::hidden())
            .with_style(ProgressStyle::with_template(template).map_err(io::Error::other)?)
            .with_finish(ProgressFinish::AndClear);
        Ok(Box::new(Progress { inner, bar, appears: Some(Instant::now() + QUIET_TIME) }))
    }
}

struct Progress<R> {
    inner: R,
    bar: ProgressBar,
    appears: Option<Instant>,
}

impl<R: Read> Read for Progress<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.inner.read(buffer)?;
        if self.appears.take_if(|at| *at <= Instant::now()).is_some() {
            self.bar.set_draw_target(ProgressDrawTarget::stderr());
        }
        self.bar.inc(count as u64);
        Ok(count)
    }
}

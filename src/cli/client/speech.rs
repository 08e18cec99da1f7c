//! Speech: sent from a file at its own pace, and saved as it is heard.

use crate::cli::Failure;
use crate::client::{Id, SpeechFrame};
use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

/// Over an hour and a half at the highest rate.
const MAX_FILE_BYTES: u64 = 16 << 20;
/// A frame of the type NO_DATA (RFC 4867 §4.3.2).
const SILENCE: [u8; 1] = [0x7c];
/// A talk burst is over when nothing has come for so long.
const PAUSE: Duration = Duration::from_millis(500);

/// Our talk burst.
pub(super) struct Burst {
    pub call: Id,
    /// Without a file it sends silence, for the server takes the floor from one who sends nothing.
    frames: Option<std::vec::IntoIter<SpeechFrame>>,
    /// When the next frame is to go; `None` until the floor is granted.
    pub due: Option<Instant>,
}

impl Burst {
    pub fn new(call: Id, file: Option<&str>) -> Result<Self, String> {
        let read = |name| {
            let frames = SpeechFrame::from_file(&super::files::read(Path::new(name), MAX_FILE_BYTES)?);
            frames.map(Vec::into_iter).ok_or_else(|| format!("{name} is not an AMR-WB file (.awb), or is damaged"))
        };
        Ok(Self { call, frames: file.map(read).transpose()?, due: None })
    }

    /// The frame that is due, or `None` at the end of the file.
    pub fn next_frame(&mut self, now: Instant) -> Option<SpeechFrame> {
        // After a stall it goes on at the same pace, and sends no flood.
        self.due = self.due.filter(|due| now < *due + PAUSE).or(Some(now)).map(|due| due + SpeechFrame::DURATION);
        self.frames.as_mut().map_or_else(|| SpeechFrame::new(&SILENCE), Iterator::next)
    }
}

/// Takes the speech of others, and sums it up by talk burst.
#[derive(Default)]
pub(super) struct Listener {
    recording: Option<(PathBuf, File)>,
    /// For each call the frames so far, and when the burst counts as over.
    bursts: BTreeMap<Id, (usize, Instant)>,
}

impl Listener {
    pub fn new(recording: Option<&Path>) -> Result<Self, Failure> {
        let create = |path: &Path| {
            let file = File::create(path).and_then(|mut file| file.write_all(SpeechFrame::FILE_MAGIC).map(|()| file));
            file.map(|file| (path.to_owned(), file)).map_err(|error| unwritable(path, &error))
        };
        Ok(Self { recording: recording.map(create).transpose()?, bursts: BTreeMap::new() })
    }

    /// Tells whether these frames begin a burst.
    pub fn hear(&mut self, call: Id, frames: &[SpeechFrame]) -> Result<bool, Failure> {
        if let Some((path, file)) = &mut self.recording {
            for frame in frames {
                file.write_all(frame.as_bytes()).map_err(|error| unwritable(path, &error))?;
            }
        }
        let before = self.bursts.get(&call).map_or(0, |(count, _)| *count);
        Ok(self.bursts.insert(call, (before + frames.len(), Instant::now() + PAUSE)).is_none())
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.bursts.values().map(|(_, end)| *end).min()
    }

    /// The call and the number of frames of the burst that is, or will be, over first.
    pub fn take_burst(&mut self) -> Option<(Id, usize)> {
        let call = *self.bursts.iter().min_by_key(|(_, (_, end))| *end)?.0;
        self.bursts.remove(&call).map(|(frames, _)| (call, frames))
    }
}

fn unwritable(path: &Path, error: &io::Error) -> Failure {
    Failure::CouldNotRun(format!("cannot write {}: {error}", path.display()))
}

//! What there is to say about a capture once it has been read.

use super::hop::Moment;
use std::time::Duration;

const MAX_WARNINGS: usize = 20;

#[derive(Debug, Default)]
pub(crate) struct Summary {
    pub messages: u64,
    /// When the first message passed.
    pub start: Option<Duration>,
    pub last: Moment,
    pub truncated: bool,
    /// Why the capture is of no use, or of none past some point.
    pub error: Option<String>,
    warnings: Vec<String>,
    unlisted_warnings: u64,
}

impl Summary {
    pub fn warnings(&self) -> impl Iterator<Item = String> {
        let more = (self.unlisted_warnings > 0).then(|| format!("and {} more", self.unlisted_warnings));
        self.warnings.iter().cloned().chain(more)
    }

    /// For what can happen any number of times.
    pub(in crate::capture) fn warn(&mut self, warning: String) {
        if self.warnings.len() < MAX_WARNINGS {
            self.warnings.push(warning);
        } else {
            self.unlisted_warnings += 1;
        }
    }

    /// For what is said once, and must not be crowded out.
    pub(in crate::capture) fn warn_once(&mut self, warning: String) {
        self.warnings.push(warning);
    }
}

//! Keeps a flood of bad input from becoming a flood of log lines.

use std::time::{Duration, Instant};

const LINES_PER_SECOND: u32 = 50;

#[derive(Debug, Default)]
pub(crate) struct Throttle {
    second_ends: Option<Instant>,
    asked: u32,
}

impl Throttle {
    /// Whether a line may be logged now. The first line of a second says how many were held back.
    pub fn allows(&mut self, now: Instant) -> bool {
        if self.second_ends.is_none_or(|end| now >= end) {
            if self.asked > LINES_PER_SECOND {
                tracing::warn!(lines = self.asked - LINES_PER_SECOND, "left out log lines about bad input");
            }
            *self = Self { second_ends: Some(now + Duration::from_secs(1)), asked: 0 };
        }
        self.asked = self.asked.saturating_add(1);
        self.asked <= LINES_PER_SECOND
    }
}

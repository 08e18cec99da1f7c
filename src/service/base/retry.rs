//! When to ask a partner again.

use std::time::Duration;

/// Waits that double from one second to half a minute.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Retry {
    failures: u32,
}

impl Retry {
    /// Whether a status says "not now" rather than "no".
    pub fn is_called_for(code: u16) -> bool {
        matches!(code, 408 | 500 | 502..=504)
    }

    pub fn next_wait(&mut self) -> Duration {
        self.failures = self.failures.saturating_add(1);
        Duration::from_secs((1 << (self.failures - 1).min(5)).min(30))
    }

    pub fn failures(self) -> u32 {
        self.failures
    }
}

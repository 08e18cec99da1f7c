//! Measured times, and their percentiles.

use std::fmt;
use std::time::Duration;

#[derive(Debug)]
pub struct Times(Vec<Duration>);

impl FromIterator<Duration> for Times {
    fn from_iter<I: IntoIterator<Item = Duration>>(times: I) -> Self {
        let mut times = Vec::from_iter(times);
        times.sort();
        Self(times)
    }
}

impl Times {
    /// Of no times at all it is the longest there is, which meets no target.
    pub fn percentile(&self, percent: usize) -> Duration {
        self.0.get(self.0.len().saturating_sub(1) * percent / 100).copied().unwrap_or(Duration::MAX)
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }
}

impl fmt::Display for Times {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [median, p90, p99, worst] = [50, 90, 99, 100].map(|percent| self.percentile(percent));
        match self.len() {
            0 => f.write_str("none"),
            count @ ..100 => write!(f, "median {median:.2?}, worst {worst:.2?}, of {count}"),
            count => write!(f, "median {median:.2?}, 90% {p90:.2?}, 99% {p99:.2?}, worst {worst:.2?}, of {count}"),
        }
    }
}

//! Tells an overload from a burst: input that will not drain means that more comes than can be served.

use std::time::{Duration, Instant};

/// A burst that is worked off within this time, or this many inputs, is no overload.
const BURST_TIME: Duration = Duration::from_millis(100);
const BURST_INPUTS: usize = 2048;
/// While an overload is fresh, the queue may stand only this long.
const STANDING_TIME: Duration = Duration::from_millis(10);
const MEMORY: Duration = Duration::from_secs(1);

#[derive(Debug, Default)]
pub(super) struct Pace {
    /// Since when input has been waiting without a break, and the inputs since.
    backlog: Option<(Instant, usize)>,
    last_overload: Option<Instant>,
}

impl Pace {
    /// Takes note of a turn of the loop, and gives whether new requests should be shed.
    pub fn on_turn(&mut self, now: Instant, inputs: usize, drained: bool) -> bool {
        let (since, count) = self.backlog.unwrap_or((now, 0));
        self.backlog = (!drained).then_some((since, count + inputs));
        let is_overloaded = match self.last_overload {
            _ if drained => false,
            Some(last) if now - last < MEMORY => now - since >= STANDING_TIME,
            _ => now - since >= BURST_TIME && count >= BURST_INPUTS,
        };
        self.last_overload = is_overloaded.then_some(now).or(self.last_overload);
        is_overloaded
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Turns a millisecond apart. Gives the first at which requests are shed.
    fn turns(pace: &mut Pace, now: &mut Instant, count: usize, inputs: usize, drained: bool) -> Option<usize> {
        (0..count).find(|_| {
            *now += Duration::from_millis(1);
            pace.on_turn(*now, inputs, drained)
        })
    }

    #[test]
    fn a_burst_is_served_and_a_standing_queue_is_shed_until_it_has_passed() {
        let mut now = Instant::now();
        let mut pace = Pace::default();
        for (calm, first_shed) in [(1, 100), (1, 10), (1000, 100)] {
            assert_eq!(turns(&mut pace, &mut now, calm, 1, true), None);
            assert_eq!(turns(&mut pace, &mut now, 500, 256, false), Some(first_shed));
        }
    }
}

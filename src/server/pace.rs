//! Judges the load by how the input queue behaves.
//!
//! Being woken costs as much as handling a message, so a busy loop naps and then takes several at
//! once. A queue that will not drain means that more comes than can be served.

use std::time::{Duration, Instant};

/// The most that a nap delays a message, less the system's own slack.
pub(super) const NAP: Duration = Duration::from_micros(500);
/// The loop is busy while so many datagrams come within [`BUSY_TIME`], which is 8,000 a second.
const BUSY_DATAGRAMS: usize = 400;
const BUSY_TIME: Duration = Duration::from_millis(50);
/// A burst that is worked off within this time, or this many inputs, is no overload.
const BURST_TIME: Duration = Duration::from_millis(100);
const BURST_INPUTS: usize = 2048;
/// While an overload is fresh, the queue may stand only this long.
const STANDING_TIME: Duration = Duration::from_millis(10);
const MEMORY: Duration = Duration::from_secs(1);

#[derive(Debug)]
pub(super) struct Pace {
    /// When the count began, and the datagrams since.
    window: (Instant, usize),
    is_busy: bool,
    /// Since when input has been waiting without a break, and the inputs since.
    backlog: Option<(Instant, usize)>,
    last_overload: Option<Instant>,
}

impl Pace {
    pub fn new(now: Instant) -> Self {
        Self { window: (now, 0), is_busy: false, backlog: None, last_overload: None }
    }

    /// A stream needs no nap, for each read of it takes all that has gathered.
    pub fn on_datagram(&mut self) {
        self.window.1 += 1;
    }

    /// Takes note of a turn of the loop, and gives whether new requests should be shed.
    pub fn on_turn(&mut self, now: Instant, inputs: usize, drained: bool) -> bool {
        let age = now - self.window.0;
        if age >= BUSY_TIME {
            self.is_busy = self.window.1 as f64 >= BUSY_DATAGRAMS as f64 * age.div_duration_f64(BUSY_TIME);
            self.window = (now, 0);
        }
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

    pub fn is_busy(&self) -> bool {
        self.is_busy
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Turns a millisecond apart. Gives the first at which requests are shed.
    fn turns(pace: &mut Pace, now: &mut Instant, count: usize, inputs: usize, drained: bool) -> Option<usize> {
        (0..count).find(|_| {
            *now += Duration::from_millis(1);
            (0..inputs).for_each(|_| pace.on_datagram());
            pace.on_turn(*now, inputs, drained)
        })
    }

    #[test]
    fn it_naps_only_while_much_comes() {
        let mut now = Instant::now();
        let mut pace = Pace::new(now);
        for (inputs, is_busy) in [(7, false), (9, true), (1, false)] {
            assert_eq!(turns(&mut pace, &mut now, 100, inputs, true), None);
            assert_eq!(pace.is_busy(), is_busy);
        }
    }

    #[test]
    fn a_burst_is_served_and_a_standing_queue_is_shed_until_it_has_passed() {
        let mut now = Instant::now();
        let mut pace = Pace::new(now);
        for (calm, first_shed) in [(1, 100), (1, 10), (1000, 100)] {
            assert_eq!(turns(&mut pace, &mut now, calm, 1, true), None);
            assert_eq!(turns(&mut pace, &mut now, 500, 256, false), Some(first_shed));
        }
    }
}

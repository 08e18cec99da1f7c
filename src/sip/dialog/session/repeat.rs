//! A response that is repeated until it is acknowledged: a 2xx (RFC 3261 §13.3.1.4) or a reliable
//! provisional response (RFC 3262 §3).

use crate::sip::dialog::Link;
use crate::sip::flow::Transmit;
use crate::sip::transaction::Backoff;
use std::time::{Duration, Instant};

#[derive(Debug)]
pub(super) struct Repeat {
    /// The CSeq or RSeq number that the acknowledgement must name.
    pub number: u32,
    response: Transmit,
    backoff: Backoff,
    cap: Duration,
    give_up: Instant,
}

/// No acknowledgement came within 64*T1.
#[derive(Debug)]
pub(super) struct Unacknowledged;

impl Repeat {
    /// The interval starts at T1 and doubles up to `cap`.
    pub fn start(link: &Link, number: u32, response: Transmit, cap: Duration) -> Box<Self> {
        let (now, timing) = (link.now(), link.transactions.timing());
        Box::new(Self {
            number,
            response,
            backoff: Backoff::start(now, timing.t1),
            cap,
            give_up: now + timing.timeout(),
        })
    }

    pub fn on_timer(&mut self, link: &mut Link) -> Result<(), Unacknowledged> {
        let now = link.now();
        if now >= self.give_up {
            return Err(Unacknowledged);
        }
        if now >= self.backoff.due {
            self.backoff.advance(now, self.cap);
            link.transactions.resend(self.response.clone());
        }
        Ok(())
    }

    pub fn deadline(&self) -> Instant {
        self.backoff.due.min(self.give_up)
    }
}

//! The event loop: it feeds the core, and carries out what the core wants done.

use super::media::{self, MediaPorts};
use crate::engine::{Core, Output};
use crate::record::Write;
use crate::store::Writer;
use crate::support::Throttle;
use crate::transport::{Arrival, Network};
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::{Duration, Instant, SystemTime};
use tokio::time::Sleep;

/// How many inputs are handled before timers, and the tasks of connections, get a turn.
const INPUTS_PER_TURN: usize = 256;
/// The shortest sleep. Under load a timer falls due every moment, and waking for each would be dear.
const TIMER_SLACK: Duration = Duration::from_millis(10);
/// How often the core is told the date and time, which an administrator or NTP may have set.
const CLOCK_CHECK: Duration = Duration::from_secs(1);

#[derive(Debug)]
pub(super) struct Driver {
    core: Core,
    network: Network,
    media: MediaPorts,
    writer: Option<Writer>,
    sleep: Pin<Box<Sleep>>,
    next_clock_check: Instant,
    throttle: Throttle,
}

impl Driver {
    pub fn new(core: Core, network: Network, media: MediaPorts, writer: Option<Writer>) -> Self {
        let sleep = Box::pin(tokio::time::sleep(Duration::ZERO));
        Self { core, network, media, writer, sleep, next_clock_check: Instant::now(), throttle: Throttle::default() }
    }

    pub async fn run(&mut self) {
        self.carry_out();
        loop {
            std::future::poll_fn(|cx| self.turn(cx)).await;
            tokio::task::yield_now().await;
        }
    }

    pub fn into_writer(self) -> Option<Writer> {
        self.media.log_drops(self.core.floor_drops());
        self.writer
    }

    /// Does what can be done now. It is ready if there is more, and pending once all is quiet.
    fn turn(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        let now = Instant::now();
        if now >= self.next_clock_check {
            self.core.set_wall_time(now, SystemTime::now());
            self.next_clock_check = now + CLOCK_CHECK;
        }
        let drained = (0..INPUTS_PER_TURN).any(|_| self.take_media(cx).is_pending());
        let drained = (0..INPUTS_PER_TURN).any(|_| self.take_input(cx).is_pending()) && drained;
        let now = Instant::now();
        if self.core.poll_timeout().is_some_and(|deadline| deadline <= now) {
            self.core.handle_timeout(now);
            self.carry_out();
            // What that has queued on a socket is written when the network is next polled.
            if self.take_input(cx).is_ready() {
                return Poll::Ready(());
            }
        }
        match self.core.poll_timeout() {
            _ if !drained => Poll::Ready(()),
            Some(deadline) if deadline <= now => Poll::Ready(()),
            Some(deadline) => {
                // Waking early is harmless, and cheaper than moving the timer for each message.
                let wake = deadline.max(now + TIMER_SLACK);
                if self.sleep.is_elapsed() || wake < self.sleep.deadline().into_std() {
                    self.sleep.as_mut().reset(wake.into());
                }
                self.sleep.as_mut().poll(cx)
            }
            None => Poll::Pending,
        }
    }

    fn take_input(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        match self.writer.as_mut().map(|writer| writer.poll(cx)) {
            Some(Poll::Ready((receipt, stored))) => self.core.handle_written(Instant::now(), receipt, stored),
            _ => match std::task::ready!(self.network.poll(cx)) {
                Arrival::Message(flow, bytes) => self.core.handle_input(Instant::now(), flow, bytes),
                Arrival::Undeliverable(transmit) => self.core.handle_send_failure(Instant::now(), &transmit),
                Arrival::Resolved(lookup, endpoints, ttl) => {
                    self.core.handle_resolved(Instant::now(), lookup, endpoints, ttl)
                }
            },
        }
        self.carry_out();
        Poll::Ready(())
    }

    fn take_media(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        match std::task::ready!(self.media.poll(cx)) {
            media::Arrival::Floor(port, from, bytes) => self.core.handle_floor(Instant::now(), port, from, &bytes),
            media::Arrival::Speech(port, from) => self.core.handle_speech(Instant::now(), port, from),
        }
        self.carry_out();
        Poll::Ready(())
    }

    fn carry_out(&mut self) {
        while let Some(output) = self.core.poll_output() {
            match output {
                Output::Transmit(transmit) => {
                    if let Err(transmit) = self.network.send(transmit) {
                        self.core.handle_send_failure(Instant::now(), &transmit);
                    }
                }
                Output::Media(order) => {
                    if let Err(port) = self.media.carry_out(order) {
                        self.core.handle_open_failure(Instant::now(), port);
                    }
                }
                Output::Lookup(lookup) => self.network.look_up(lookup),
                Output::Write(write) => self.store(write),
                Output::Audit(_) => {}
            }
        }
    }

    fn store(&mut self, write: Write) {
        let (receipt, now) = (write.receipt, Instant::now());
        let stored = match self.writer.as_ref().map(|writer| writer.submit(write)) {
            Some(Ok(())) => return,
            Some(Err(_)) => false,
            None => true,
        };
        if !stored && self.throttle.allows(now) {
            tracing::error!("the store has hung, and a change could not be queued for it");
        }
        if let Some(receipt) = receipt {
            self.core.handle_written(now, receipt, stored);
        }
    }
}

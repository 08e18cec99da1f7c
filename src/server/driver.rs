//! The event loop: it feeds the core, and carries out what the core wants done.

use super::link::Job;
use super::media::{self, MediaPorts};
use super::pace::Pace;
use super::tap::Tap;
use crate::audit::Trail;
use crate::engine::{Core, Output};
use crate::record::{Receipt, Write};
use crate::store::Writer;
use crate::support::Throttle;
use crate::transport::{Arrival, Network};
use std::pin::Pin;
use std::sync::mpsc::SyncSender;
use std::task::{Context, Poll};
use std::time::{Duration, Instant, SystemTime};
use tokio::sync::mpsc::UnboundedReceiver;
use tokio::task::coop;
use tokio::time::Sleep;

/// How many inputs are handled before timers, and the tasks of connections, get a turn.
const INPUTS_PER_TURN: usize = 256;
/// The shortest sleep. Under load a timer falls due every moment, and waking for each would be dear.
const TIMER_SLACK: Duration = Duration::from_millis(10);
/// How often the core is told the date and time, which an administrator or NTP may have set.
const CLOCK_CHECK: Duration = Duration::from_secs(1);

#[derive(Debug)]
pub(super) struct Driver {
    pub core: Core,
    pub network: Network,
    pub media: MediaPorts,
    pub writer: Option<Writer>,
    pub trail: Trail,
    pub tap: Tap,
    pub is_draining: bool,
    pub is_standby: bool,
    /// The writes that other threads wait for.
    pub watched: Vec<(Receipt, SyncSender<bool>)>,
    jobs: UnboundedReceiver<Job>,
    sleep: Pin<Box<Sleep>>,
    next_clock_check: Instant,
    pace: Pace,
    throttle: Throttle,
}

impl Driver {
    pub fn new(
        core: Core,
        network: Network,
        media: MediaPorts,
        writer: Option<Writer>,
        jobs: UnboundedReceiver<Job>,
    ) -> Self {
        let sleep = Box::pin(tokio::time::sleep(Duration::ZERO));
        Self {
            core,
            network,
            media,
            writer,
            trail: Trail::default(),
            tap: Tap::default(),
            is_draining: false,
            is_standby: false,
            watched: Vec::new(),
            jobs,
            sleep,
            next_clock_check: Instant::now(),
            pace: Pace::default(),
            throttle: Throttle::default(),
        }
    }

    /// Serves until the core is `done`.
    pub async fn run(&mut self, done: impl Fn(&Core) -> bool) {
        self.carry_out();
        loop {
            std::future::poll_fn(|cx| {
                if self.turn(cx).is_ready() || done(&self.core) { Poll::Ready(()) } else { Poll::Pending }
            })
            .await;
            tokio::task::yield_now().await;
            if done(&self.core) {
                return;
            }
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
        let idle = self.take_job(cx).is_pending();
        let drained = (0..INPUTS_PER_TURN).any(|_| self.take_media(cx).is_pending()) && idle;
        let inputs = (0..INPUTS_PER_TURN).take_while(|_| self.take_input(cx).is_ready()).count();
        // A task that has used up its budget is told "pending", whatever waits.
        let (is_empty, now) = (inputs < INPUTS_PER_TURN && coop::has_budget_remaining(), Instant::now());
        let drained = drained && is_empty;
        self.core.set_behind(self.pace.on_turn(now, inputs, is_empty));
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

    fn take_job(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        let Poll::Ready(Some(job)) = self.jobs.poll_recv(cx) else { return Poll::Pending };
        job(self);
        self.carry_out();
        Poll::Ready(())
    }

    fn on_written(&mut self, receipt: Receipt, stored: bool) {
        self.core.handle_written(Instant::now(), receipt, stored);
        self.watched.extract_if(.., |(watched, _)| *watched == receipt).for_each(|(_, report)| _ = report.send(stored));
    }

    fn take_input(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        match self.writer.as_mut().map(|writer| writer.poll(cx)) {
            Some(Poll::Ready((receipt, stored))) => self.on_written(receipt, stored),
            _ => match std::task::ready!(self.network.poll(cx)) {
                Arrival::Message(flow, bytes) => {
                    self.tap.received(flow, &bytes);
                    self.core.handle_input(Instant::now(), flow, bytes)
                }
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
                    self.tap.sent(transmit.flow(), transmit.bytes());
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
                Output::Audit(record) => self.trail.add(record),
            }
        }
    }

    fn store(&mut self, write: Write) {
        let (receipt, now) = (write.receipt, Instant::now());
        let stored = match self.writer.as_ref().map(|writer| writer.submit(write)) {
            Some(Ok(())) => return,
            Some(Err(_)) => false,
            None => !self.is_standby,
        };
        if !stored && !self.is_standby && self.throttle.allows(now) {
            tracing::error!("the store has hung, and a change could not be queued for it");
        }
        if let Some(receipt) = receipt {
            self.on_written(receipt, stored);
        }
    }
}

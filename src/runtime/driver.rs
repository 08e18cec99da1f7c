//! The event loop: it feeds the core, and carries out what the core wants done.

use super::held::{Held, Holding};
use super::intake::{Exclusion, Intake, Waiting};
use super::pulse::Pulse;
use super::relay::{self, MediaPorts};
use super::tap::Tap;
use crate::runtime::audit::Trail;
use crate::runtime::store::{Submission, Writer};
use crate::runtime::transport::{Network, Received};
use crate::service::Fetch;
use crate::service::core::{Core, Output};
use crate::service::record::Receipt;
use crate::sip::flow::Flow;
use crate::support::Throttle;
use bytes::Bytes;
use std::pin::Pin;
use std::sync::mpsc::SyncSender;
use std::task::{Context, Poll};
use std::time::{Duration, Instant, SystemTime};
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender};
use tokio::time::Sleep;

/// How many inputs of one kind are taken in a turn.
const INPUTS_PER_TURN: usize = 1024;
/// How long messages are served before the sockets, the timers and the other tasks get a turn.
const SERVING_TIME: Duration = Duration::from_micros(500);
/// The least time between two rounds of timers. Under load one falls due every moment, and a round for each would be dear.
const TIMER_SLACK: Duration = Duration::from_millis(10);
/// How often the core is told the date and time, which an administrator or NTP may have set.
const CLOCK_CHECK: Duration = Duration::from_secs(1);
/// How often the connections are looked through for those of clients that are registered no more.
const CONNECTION_REVIEW: Duration = Duration::from_secs(10);

/// What another thread wants done on the core's.
pub(super) type Job = Box<dyn FnOnce(&mut Driver) + Send>;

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
    /// While this server has the lease of a database.
    pub pulse: Option<Pulse>,
    /// The writes that other threads wait for.
    pub watched: Vec<(Receipt, SyncSender<bool>)>,
    /// Where the core's orders to fetch documents go.
    pub fetches: Option<UnboundedSender<Fetch>>,
    /// Dropped once every client has been held to the latest configuration.
    pub awaiting_review: Vec<SyncSender<()>>,
    /// How many messages were dropped unanswered, for lack of time or room.
    pub flooded: u64,
    held: Held,
    intake: Intake,
    jobs: UnboundedReceiver<Job>,
    sleep: Pin<Box<Sleep>>,
    next_clock_check: Instant,
    next_review: Instant,
    next_timers: Instant,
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
            pulse: None,
            watched: Vec::new(),
            fetches: None,
            awaiting_review: Vec::new(),
            flooded: 0,
            held: Held::default(),
            intake: Intake::default(),
            jobs,
            sleep,
            next_clock_check: Instant::now(),
            next_review: Instant::now(),
            next_timers: Instant::now(),
            throttle: Throttle::default(),
        }
    }

    /// Serves until the core is `done`.
    pub async fn run(&mut self, done: impl Fn(&Core) -> bool) {
        self.carry_out();
        loop {
            let turn = std::future::poll_fn(|cx| {
                if self.turn(cx).is_ready() || done(&self.core) { Poll::Ready(()) } else { Poll::Pending }
            });
            // A turn has bounds of its own. With the runtime's, one kind of input could use up another's share.
            tokio::task::unconstrained(turn).await;
            tokio::task::yield_now().await;
            if done(&self.core) {
                return;
            }
        }
    }

    /// What was held until now is taken in.
    pub fn hold(&mut self, holding: Holding) {
        for (flow, message) in self.held.set(holding) {
            self.admit((flow, Received::Message(message)));
        }
    }

    pub fn into_writer(self) -> Option<Writer> {
        self.media.log_drops(self.core.floor_drops());
        self.writer
    }

    /// Does what can be done now. It is ready if there is more, and pending once all is quiet.
    fn turn(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        let now = Instant::now();
        if let Some(pulse) = &mut self.pulse {
            pulse.poll(cx);
        }
        if now >= self.next_clock_check {
            self.core.set_wall_time(now, SystemTime::now());
            self.next_clock_check = now + CLOCK_CHECK;
        }
        if now >= self.next_review {
            self.network.connections().review(|flow| self.core.knows(flow));
            self.next_review = now + CONNECTION_REVIEW;
        }
        let mut has_more = self.take_job(cx).is_ready();
        has_more |= self.take_many(|driver| driver.take_media(cx));
        has_more |= self.take_many(|driver| driver.take_receipt(cx));
        has_more |= self.take_many(|driver| driver.take_lookup(now, cx));
        has_more |= self.take_many(|driver| driver.take_bounce(now, cx));
        has_more |= self.take_many(|driver| driver.take_stream(cx));
        let is_swamped = self.take_many(|driver| driver.network.poll_datagram(cx).map(|arrival| driver.admit(arrival)));
        self.intake.set_swamped(now, is_swamped);
        has_more |= is_swamped || !self.intake.has_room_for_streams();

        let now = self.serve(now);
        if self.core.is_fanning_out()
            || (now >= self.next_timers && self.core.poll_timeout().is_some_and(|due| due <= now))
        {
            self.next_timers = now + TIMER_SLACK;
            self.core.handle_timeout(now);
            self.carry_out();
        }
        while let Err(transmit) = self.network.flush(cx) {
            self.core.handle_send_failure(now, &transmit);
            self.carry_out();
        }
        self.media.flush();
        if !self.core.is_reviewing() {
            self.awaiting_review.clear();
        }
        if has_more || !self.intake.is_empty() || self.core.is_fanning_out() {
            return Poll::Ready(());
        }
        let Some(deadline) = self.core.poll_timeout() else { return Poll::Pending };
        // Waking early is harmless, and cheaper than moving the timer for each message.
        let wake = deadline.max(now + TIMER_SLACK);
        if self.sleep.is_elapsed() || wake < self.sleep.deadline().into_std() {
            self.sleep.as_mut().reset(wake.into());
        }
        self.sleep.as_mut().poll(cx)
    }

    /// Gives whether there may be more than one turn takes.
    fn take_many(&mut self, mut take: impl FnMut(&mut Self) -> Poll<()>) -> bool {
        (0..INPUTS_PER_TURN).all(|_| take(self).is_ready())
    }

    /// Hands the core what waits, for a while, and gives the time then. However much there was to
    /// read, this gets a third of the turn.
    fn serve(&mut self, turn_began: Instant) -> Instant {
        let mut now = Instant::now();
        let end = now + SERVING_TIME.max((now - turn_began) / 2);
        while now < end
            && let Some(Waiting { flow, received, admission }) = self.intake.pop(now)
        {
            match received {
                Received::Message(bytes) => self.hand_over(now, flow, bytes, admission.is_behind),
                Received::Undeliverable(transmit) => self.core.handle_send_failure(now, &transmit),
                Received::Certificate(names) => {
                    self.core.handle_certificate(now, flow, names);
                    self.review_connection(now, flow);
                }
                Received::End(serial) => {
                    self.network.connections().close(flow, serial);
                    if self.network.connections().settings.is_client_flow(flow) {
                        self.tap.closed(flow);
                    }
                    self.core.handle_closed(now, flow);
                }
            }
            self.carry_out();
            now = Instant::now();
        }
        now
    }

    fn take_job(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        let Poll::Ready(Some(job)) = self.jobs.poll_recv(cx) else { return Poll::Pending };
        job(self);
        self.carry_out();
        Poll::Ready(())
    }

    fn on_written(&mut self, receipt: Receipt, stored: bool) {
        self.core.handle_written(Instant::now(), receipt, stored);
        for (_, report) in self.watched.extract_if(.., |(watched, _)| *watched == receipt) {
            let _ = report.send(stored);
        }
    }

    fn take_receipt(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        let (receipt, stored) = std::task::ready!(self.writer.as_mut().map_or(Poll::Pending, |writer| writer.poll(cx)));
        self.on_written(receipt, stored);
        self.carry_out();
        Poll::Ready(())
    }

    fn take_stream(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        let arrival = if self.intake.has_room_for_streams() { self.network.poll_stream(cx) } else { Poll::Pending };
        arrival.map(|arrival| self.admit(arrival))
    }

    fn take_lookup(&mut self, now: Instant, cx: &mut Context<'_>) -> Poll<()> {
        let (lookup, endpoints, ttl) = std::task::ready!(self.network.poll_lookup(cx));
        self.core.handle_resolved(now, lookup, endpoints, ttl);
        self.carry_out();
        Poll::Ready(())
    }

    fn take_bounce(&mut self, now: Instant, cx: &mut Context<'_>) -> Poll<()> {
        let request = std::task::ready!(self.network.poll_bounce(cx));
        self.core.handle_send_failure(now, &request);
        self.carry_out();
        Poll::Ready(())
    }

    fn admit(&mut self, (flow, received): (Flow, Received)) {
        let Some(received) = self.held.offer(flow, received) else { return };
        let now = Instant::now();
        let is_partner = |sender: &[u8]| self.core.is_partner(sender);
        let Err((exclusion, bytes)) = self.intake.push(now, flow, self.core.knows(flow), is_partner, received) else {
            return;
        };
        match exclusion {
            Exclusion::Surplus => {
                self.tap.received(flow, &bytes);
                if let Some(refusal) = self.core.shed(now, flow, bytes) {
                    self.tap.sent(flow, refusal.bytes());
                    if let Err(refusal) = self.network.send_in_bulk(refusal) {
                        self.core.handle_send_failure(now, &refusal);
                    }
                }
            }
            Exclusion::Doubtful => self.hand_over(now, flow, bytes, true),
            Exclusion::Spent => self.tap.received(flow, &bytes),
            Exclusion::Flood => {
                self.flooded += 1;
                if self.throttle.allows(now) {
                    tracing::warn!(from = %flow.remote, "dropped a message: more come than can be answered");
                }
            }
        }
        self.carry_out();
    }

    fn hand_over(&mut self, now: Instant, flow: Flow, bytes: Bytes, is_behind: bool) {
        self.tap.received(flow, &bytes);
        self.core.set_behind(is_behind);
        self.core.handle_input(now, flow, bytes);
        self.core.set_behind(false);
        if flow.transport.is_reliable() {
            self.review_connection(now, flow);
        }
    }

    /// What a peer has sent may have shown who it is. That may have waited in another lane than its connection's end.
    fn review_connection(&mut self, now: Instant, flow: Flow) {
        if !self.network.connections().set_known(flow, self.core.knows(flow)) {
            self.core.handle_closed(now, flow);
        }
    }

    fn take_media(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        match std::task::ready!(self.media.poll(cx)) {
            relay::Arrival::Floor(port, from, bytes) => self.core.handle_floor(Instant::now(), port, from, &bytes),
            relay::Arrival::Rtcp(port, from, bytes) => self.core.handle_rtcp(Instant::now(), port, from, &bytes),
            relay::Arrival::Stray(port, from, bytes) => self.core.handle_stray(Instant::now(), port, from, &bytes),
            relay::Arrival::Speech(port, from) => self.core.handle_speech(Instant::now(), port, from),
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
                Output::Write(write) => self.store(write.receipt, Submission::One(write)),
                Output::Audit(record) => {
                    if let Some(record) = self.media.recordings.intercept(record) {
                        self.trail.add(record);
                    }
                }
                Output::Close(flow) => {
                    self.network.connections().abort(flow);
                    self.tap.closed(flow);
                }
            }
        }
        while let Some((fetch, fetches)) = self.core.poll_fetch().zip(self.fetches.as_ref()) {
            let _ = fetches.send(fetch);
        }
    }

    pub fn store(&mut self, receipt: Option<Receipt>, write: Submission) {
        let now = Instant::now();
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

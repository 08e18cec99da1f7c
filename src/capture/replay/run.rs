//! The pass over a capture that feeds the core and pairs its messages with the recorded ones.

use super::call_control::take_identity;
use super::compare::differing_lines;
use super::driver::Driver;
use super::floor::{Address, Recipient};
use super::mapping::Mapping;
use super::media::Calls;
use super::outbox::{Match, Sent};
use super::report::{Difference, Report};
use super::server::{Direction, Server};
use crate::capture::call_control::call_control_label;
use crate::capture::content::Content;
use crate::capture::read::{Captured, CapturedFloor, Event, Hop, Keys, Moment, Summary};
use crate::capture::trace::{Row, Tracker};
use crate::media::call_control::CallControl;
use crate::media::floor::Packet;
use crate::media::multicast::Control;
use crate::sip::flow::Endpoint;
use crate::sip::{Message, Method, Name};
use crate::support::recent::{Digest, Recent, digest};
use std::collections::VecDeque;
use std::io::{self, Write};
use std::time::Duration;

const MAX_REMEMBERED: usize = 500_000;
/// How much later than the recorded server's the core's timers may be, as when the capture was
/// taken at a client.
const JITTER: Duration = Duration::from_millis(250);
/// How long a message of the core waits for its counterpart, and how much of them may wait.
const GAP_TIMEOUT: Duration = Duration::from_secs(32);
const MAX_WAITING_BYTES: usize = 64 << 20;
/// What the core sends this close to the end may have missed the capture.
const LAST_MOMENT: Duration = Duration::from_secs(1);

pub(super) struct Run<'a, W> {
    driver: Driver,
    server: Server,
    report: &'a mut Report<W>,
    tracker: Tracker,
    mapping: Mapping,
    calls: Calls,
    /// The Call-IDs whose first request is in the capture.
    begun: Recent<()>,
    repeats: Recent<()>,
    /// Subscriptions come back from a state file; calls never do.
    has_subscriptions: bool,
    last_sent_frame: u64,
    awaited_maps: VecDeque<(Digest, Row)>,
}

impl<'a, W: Write> Run<'a, W> {
    pub fn new(driver: Driver, server: Server, report: &'a mut Report<W>, has_subscriptions: bool) -> Self {
        let (begun, repeats) = (Recent::new(MAX_REMEMBERED), Recent::new(MAX_REMEMBERED));
        let (tracker, mapping, calls) = (Tracker::new(), Mapping::new(), Calls::new());
        Self {
            driver,
            server,
            report,
            tracker,
            mapping,
            calls,
            begun,
            repeats,
            has_subscriptions,
            last_sent_frame: 0,
            awaited_maps: VecDeque::new(),
        }
    }

    pub fn take(&mut self, event: &Event) -> io::Result<()> {
        match event {
            Event::Message(captured) => self.message(captured)?,
            Event::Floor(captured) => self.floor(captured)?,
            Event::Bearer(at, hop, control) => self.bearer(*at, *hop, control),
            Event::CallControl(captured) => self.call_control(captured)?,
            Event::Speech(at, hop, header) => {
                if let Some(port) = self.calls.with_speech_at(hop.destination) {
                    self.advance(at.time.saturating_sub(JITTER))?;
                    let call = self.driver.call_control.call_behind(port);
                    self.driver.media(*at, |core, now| {
                        core.handle_stray(now, port, hop.source, header);
                        core.handle_speech(now, call, hop.source);
                    });
                }
            }
            // It may be what shows the server where a client behind a NAT is.
            Event::Rtcp(at, hop, header) => {
                if let Some(port) = self.calls.with_floor_at(hop.destination) {
                    self.advance(at.time.saturating_sub(JITTER))?;
                    self.driver.media(*at, |core, now| core.handle_floor(now, port, hop.source, header));
                } else if let Some(port) = self.calls.with_speech_at(hop.destination) {
                    self.advance(at.time.saturating_sub(JITTER))?;
                    self.driver.media(*at, |core, now| core.handle_stray(now, port, hop.source, header));
                }
            }
            Event::Closed(at, hop) => {
                if let Some(flow) = self.server.client_flow(*hop) {
                    self.advance(at.time)?;
                    self.driver.media(*at, |core, now| core.handle_closed(now, flow));
                }
            }
            Event::Refused(address) => {
                for sent in self.driver.outbox.take_connecting(*address) {
                    self.driver.fail(&sent.transmit);
                }
            }
        }
        self.report_decisions()
    }

    pub fn finish(mut self, summary: &Summary) -> io::Result<()> {
        self.advance(summary.last.time)?;
        while let Some(sent) = self.driver.outbox.take_oldest(|_, _| true) {
            let at = sent.cause.at;
            if summary.last.time < at.time + LAST_MOMENT && (summary.truncated || self.last_sent_frame <= at.frame) {
                self.report.after_the_end += 1;
            } else {
                self.report.differ(Difference::Extra(&sent));
            }
        }
        self.check_maps(|_| true);
        let is_due = |at: Moment| at.time + LAST_MOMENT <= summary.last.time;
        self.give_up_on_floor(is_due);
        for (recipient, frame, label) in self.driver.call_control.take_rest(is_due) {
            self.report.differ_on_packet(&recipient, frame, [None, Some((label, String::new()))]);
        }
        Ok(())
    }

    fn message(&mut self, captured: &Captured) -> io::Result<()> {
        let (content, keys) = (captured.message().map(Content::of), captured.keys());
        // Every message is tracked, so that flows have the numbers that `trace` gives them.
        let row = self.tracker.observe(captured, content.as_ref());
        while self.tracker.next_late().is_some() {}
        self.report.name_flow(&row, content.as_ref());
        let Some(direction) = self.server.direction(captured) else { return Ok(()) };
        self.advance(captured.at.time)?;
        self.driver.last_seen = self.driver.last_seen.max(captured.at.time);
        // The server probes its partners only for an administrator, of whom the capture has nothing.
        if keys.method == "OPTIONS" && matches!(direction, Direction::Sent) == keys.status.is_none() {
            return Ok(());
        }
        if self.began_earlier(captured, &keys) {
            self.report.before_the_start += 1;
            return Ok(());
        }
        match (direction, captured.message()) {
            (Direction::Received(flow), message) => {
                let bytes =
                    message.map_or(captured.bytes.clone(), |message| self.mapping.translate(message, &captured.bytes));
                self.report.input(&row, &keys);
                self.driver.input(captured.at, row.flow, flow, bytes);
            }
            (Direction::Sent, Some(message)) => {
                self.last_sent_frame = captured.at.frame;
                if keys.status != Some(100) && self.repeats.insert(digest(&captured.bytes), ()) {
                    self.compare(&row, captured, message);
                }
            }
            (Direction::Sent, None) => {}
        }
        Ok(())
    }

    fn floor(&mut self, captured: &CapturedFloor) -> io::Result<()> {
        let CapturedFloor { at, hop, packet, bytes } = captured;
        let received = self.calls.with_floor_at(hop.destination);
        let Some(port) = received.or_else(|| self.calls.with_floor_at(hop.source)) else { return Ok(()) };
        self.advance(at.time.saturating_sub(JITTER))?;
        let call = self.driver.call_control.call_behind(port);
        self.driver.media(*at, |core, now| core.start_floor_timers(now, call));
        if received.is_some() {
            let bytes = self.driver.floor.translate((port, hop.source), packet).unwrap_or(bytes.clone());
            self.driver.media(*at, |core, now| core.handle_floor(now, port, hop.source, &bytes));
        } else if let Some(Row { flow, parties: Some((_, name)), .. }) = self.tracker.observe_floor(captured) {
            self.compare_floor(*at, (port, hop.destination), &Recipient { flow, name }, packet);
        }
        Ok(())
    }

    /// The core must have put the call on the same subchannel. When a call leaves one depends on timing, and is not compared.
    fn bearer(&mut self, at: Moment, hop: Hop, control: &Control) {
        if let (Control::Map(_, on), Some(port)) = (control, self.calls.with_floor_at(hop.source))
            && let Some(row) = self.tracker.observe_bearer(at, hop, control)
        {
            self.report.floor_compared += 1;
            self.awaited_maps.push_back((digest((port, hop.destination, on)), row));
        }
        self.check_maps(|first| first.time + GAP_TIMEOUT < at.time);
    }

    /// The core may take a subchannel at a later packet of speech than the recorded server did.
    fn check_maps(&mut self, is_due: impl Fn(Moment) -> bool) {
        while let Some((key, row)) = self.awaited_maps.pop_front_if(|(_, row)| is_due(row.at)) {
            if self.driver.mapped.get(key).is_none() {
                self.report.lacks_packet(&row);
            }
        }
    }

    fn call_control(&mut self, captured: &CapturedFloor<CallControl>) -> io::Result<()> {
        let (CapturedFloor { at, hop, packet, bytes }, row) = (captured, self.tracker.observe_call_control(captured));
        self.advance(at.time.saturating_sub(JITTER))?;
        if let Some(port) = self.calls.with_floor_at(hop.destination) {
            self.driver.media(*at, |core, now| core.handle_floor(now, port, hop.source, bytes));
        } else if let Some((port, row)) = self.calls.with_floor_at(hop.source).zip(row)
            && let Some((_, name)) = row.parties
        {
            self.compare_call_control(
                *at,
                (port, hop.destination),
                &Recipient { flow: row.flow, name },
                packet.clone(),
            );
        }
        Ok(())
    }

    fn compare_call_control(&mut self, at: Moment, to: Address, recipient: &Recipient, mut recorded: CallControl) {
        if !self.driver.call_control.observe(to, recipient, &recorded) {
            return;
        }
        self.report.floor_compared += 1;
        // The capture may lack the rest of a call's media. A Disconnect is then the first sign of silence.
        let is_disconnect = matches!(recorded, CallControl::Disconnect(..));
        let mut silent = is_disconnect.then(|| self.driver.call_control.call_behind(to.0));
        let mut ours = loop {
            if let Some(ours) = self.driver.call_control.take(to) {
                break Some(ours);
            }
            if !self.driver.fire(at.time + JITTER) {
                let Some(port) = silent.take() else { break None };
                self.driver.media(at, |core, now| core.start_floor_timers(now, port));
            }
        };
        let then = take_identity(&mut recorded);
        if let Some(now) = ours.as_mut().map(take_identity) {
            self.mapping.learn_session(&then, &now);
        }
        if ours.as_ref() != Some(&recorded) {
            let sides = [Some(recorded), ours].map(|it| Some((call_control_label(it.as_ref()?), String::new())));
            self.report.differ_on_packet(recipient, at.frame, sides);
        }
    }

    fn compare_floor(&mut self, at: Moment, to: Address, recipient: &Recipient, recorded: &Packet) {
        if !self.driver.floor.observe(to, recipient, recorded) {
            return;
        }
        self.report.floor_compared += 1;
        while self.driver.floor.take_same(to, recorded).is_none() {
            if !self.driver.fire(at.time + JITTER) {
                let ours = self.driver.floor.take_any(to).map(|ours| ours.packet);
                return self.report.differ_on_floor(recipient, at.frame, [Some(recorded), ours.as_ref()]);
            }
        }
    }

    /// Where the capture has none of a participant's floor messages, it says nothing of the core's.
    fn give_up_on_floor(&mut self, is_due: impl Fn(Moment) -> bool) {
        while let Some((ours, recipient)) = self.driver.floor.take_oldest(&is_due) {
            if let Some(recipient) = recipient {
                self.report.differ_on_floor(&recipient, ours.at.frame, [None, Some(&ours.packet)]);
            }
        }
    }

    /// Whether it is part of a transaction or dialog that the core cannot know of.
    fn began_earlier(&mut self, captured: &Captured, keys: &Keys<'_>) -> bool {
        let is_subscription =
            self.has_subscriptions && keys.status.is_none() && matches!(keys.method, "SUBSCRIBE" | "NOTIFY");
        if keys.is_initial() || is_subscription || captured.fault().is_some() {
            self.begun.insert(digest(keys.call_id), ());
        }
        self.begun.get(digest(keys.call_id)).is_none()
    }

    fn compare(&mut self, row: &Row, captured: &Captured, recorded: &Message) {
        self.report.compared += 1;
        let Some(ours) = self.counterpart(captured, recorded) else {
            return self.report.differ(Difference::Missing(row, captured));
        };
        self.calls.learn(recorded, &ours.message);
        let same_session = self.mapping.learn(recorded, &ours.message);
        let [then, now] = [recorded, &ours.message].map(|message| self.driver.outbox.normalised(message));
        let lines = if then != now {
            differing_lines(&then, &now)
        } else if !ours.goes_to(captured.hop.destination) {
            [captured.hop.destination, ours.transmit.flow().remote].map(|address| Some(format!("sent to {address}")))
        } else if !same_session {
            ["the session identity of an earlier message", "another session identity"].map(|line| Some(line.into()))
        } else {
            return;
        };
        self.report.differ(Difference::Changed(row, captured, &ours, lines));
    }

    fn counterpart(&mut self, captured: &Captured, recorded: &Message) -> Option<Sent> {
        let keys = self.driver.outbox.keys(recorded, &self.mapping.call_id(captured.keys().call_id));
        if let Some(target) = recorded.request_uri() {
            let next_hop = recorded.address(Name::Route).map_or(target, |route| route.uri());
            let answer = Endpoint::new(self.server.transport(captured.hop), captured.hop.destination);
            self.driver.resolve(Some(next_hop.host().unwrap_or_default()), Some(answer));
        }
        // The capture may lack a call's media. A BYE with no other cause is then the first sign of silence.
        let mut silent = self.calls.of(recorded).filter(|_| recorded.method() == Some(Method::Bye));
        loop {
            if let Some(same) = self.driver.outbox.take(keys, Match::Same, captured) {
                return Some(same);
            }
            if !self.driver.fire(captured.at.time + JITTER) {
                let Some(port) = silent.take() else { break };
                self.driver.media(captured.at, |core, now| core.start_floor_timers(now, port));
            }
        }
        // What the core still waits for, the recorded server has given up on.
        self.driver.resolve(None, None);
        [Match::Same, Match::Corresponding].into_iter().find_map(|how| self.driver.outbox.take(keys, how, captured))
    }

    /// Fires the timers up to `time`, and gives up on messages that have waited too long by then.
    fn advance(&mut self, time: Duration) -> io::Result<()> {
        loop {
            let is_due =
                |sent: &Sent, bytes: usize| sent.cause.at.time + GAP_TIMEOUT < time || bytes > MAX_WAITING_BYTES;
            while let Some(sent) = self.driver.outbox.take_oldest(is_due) {
                self.report.differ(Difference::Extra(&sent));
            }
            self.give_up_on_floor(|at| at.time + GAP_TIMEOUT < time);
            if !self.driver.fire(time) {
                return Ok(());
            }
            self.report_decisions()?;
        }
    }

    fn report_decisions(&mut self) -> io::Result<()> {
        for decision in self.driver.decisions.drain(..) {
            self.report.decision(&decision)?;
        }
        Ok(())
    }
}

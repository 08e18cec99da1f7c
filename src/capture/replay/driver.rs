//! Drives the core on a capture's clock. The network, DNS and the store are all make-believe.

use super::call_control::CallControlOutbox;
use super::floor::FloorOutbox;
use super::outbox::{Cause, Outbox};
use super::reasons::Reasons;
use crate::capture::read::Moment;
use crate::capture::trace::FlowId;
use crate::config::Config;
use crate::media::Media;
use crate::media::multicast::Control;
use crate::service::core::{Core, Output};
use crate::service::record::{Record, RestoreError};
use crate::sip::flow::{Endpoint, Flow, Lookup, Transmit, Transport};
use crate::sip::{Message, Name};
use crate::support::Set;
use crate::support::recent::{Recent, digest};
use bytes::Bytes;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

const MAX_REMEMBERED: usize = 500_000;
/// How many reasons are shown with a difference.
const MAX_KEPT_REASONS: usize = 8;
/// Any seed will do. A fixed one makes each replay of a capture print the same.
const SEED: [u8; 32] = [0xa5; 32];
const MAX_SILENCE: Duration = Duration::from_secs(3600);
const DNS_LIFETIME: Duration = Duration::from_secs(3600);

/// One input or timer, and what the core made of it.
#[derive(Debug)]
pub(super) struct Decision {
    pub cause: Cause,
    pub by_timer: bool,
    pub reasons: Vec<String>,
    /// Without retransmissions and 100 Trying, which depend on timing alone.
    pub sent: Vec<Message>,
}

#[derive(Debug)]
pub(super) struct Driver {
    core: Core,
    /// The start by the core's clock and by the capture's.
    start: (Instant, Duration),
    /// Never goes back, though a capture's time may.
    now: Duration,
    /// The time of the last message in either direction.
    pub last_seen: Duration,
    /// The last input.
    last: Cause,
    reasons: Reasons,
    lookups: Vec<Lookup>,
    /// A capture shows no certificates, so a server on TLS is taken to have every name that is trusted.
    trusted_names: Vec<String>,
    repeats: Recent<()>,
    /// The flow of each of the core's Call-IDs, for what its timers send.
    flows: Recent<FlowId>,
    pub outbox: Outbox,
    pub floor: FloorOutbox,
    /// Each call's speech port with each subchannel that the core has put it on.
    pub mapped: Recent<()>,
    pub call_control: CallControlOutbox,
    pub decisions: Vec<Decision>,
}

impl Driver {
    pub fn new(config: Config, records: Vec<Record>, start: Duration) -> Result<Self, RestoreError> {
        let (reasons, instant, outbox) = (Reasons::listen(), Instant::now(), Outbox::new(config.media.ports.0.clone()));
        let of_partners = config.directory.partners.iter().map(|partner| partner.domain.to_string());
        let trusted_names = config.settings().core.certificate_names.into_iter().chain(of_partners).collect();
        let mut core = Core::new(config, SEED, instant, SystemTime::UNIX_EPOCH + start).restore(records)?;
        core.hold_floor_timers();
        // The recorded server had not just restarted, so it sent none of what a restart causes.
        let lookups = std::iter::from_fn(|| core.poll_output()).filter_map(|output| match output {
            Output::Lookup(lookup) => Some(lookup),
            Output::Transmit(_) | Output::Media(_) | Output::Write(_) | Output::Audit(_) | Output::Close(_) => None,
        });
        let lookups = lookups.collect();
        reasons.clear();
        Ok(Self {
            core,
            start: (instant, start),
            now: start,
            last_seen: start,
            last: Cause::default(),
            reasons,
            lookups,
            trusted_names,
            repeats: Recent::new(MAX_REMEMBERED),
            flows: Recent::new(MAX_REMEMBERED),
            outbox,
            floor: FloorOutbox::new(),
            mapped: Recent::new(MAX_REMEMBERED),
            call_control: CallControlOutbox::new(),
            decisions: Vec::new(),
        })
    }

    pub fn input(&mut self, at: Moment, flow_id: FlowId, flow: Flow, bytes: Bytes) {
        self.now = self.now.max(at.time);
        self.last = Cause { at, flow: flow_id, ..Cause::default() };
        if flow.transport == Transport::Tls && !self.core.knows(flow) {
            self.core.handle_certificate(self.instant(), flow, self.trusted_names.clone());
        }
        self.core.handle_input(self.instant(), flow, bytes);
        self.drain_outputs(false);
    }

    /// Gives the core something that has happened to the media of a call, or to a connection.
    pub fn media(&mut self, at: Moment, input: impl FnOnce(&mut Core, Instant)) {
        self.now = self.now.max(at.time);
        self.last.at = at;
        let now = self.instant();
        input(&mut self.core, now);
        self.drain_outputs(true);
    }

    /// Fires the next timer, if it is due by `time`.
    pub fn fire(&mut self, time: Duration) -> bool {
        let due = self.core.poll_timeout().map(|due| self.start.1 + due.saturating_duration_since(self.start.0));
        let Some(due) = due.filter(|due| *due <= time) else { return false };
        // What is due at once is the next slice of a fan-out, and belongs to the last input.
        let by_timer = due > self.now;
        // A retry that never ends must not be played out over a gap of years in a damaged clock.
        self.now = if due > self.last_seen + MAX_SILENCE { self.now.max(time) } else { self.now.max(due) };
        self.core.handle_timeout(self.instant());
        self.drain_outputs(by_timer);
        true
    }

    pub fn fail(&mut self, transmit: &Transmit) {
        self.core.handle_send_failure(self.instant(), transmit);
        self.drain_outputs(false);
    }

    /// Answers the look-ups of `host`, or all. DNS gave whatever address the server then sent to.
    pub fn resolve(&mut self, host: Option<&str>, answer: Option<Endpoint>) {
        let asked = |lookup: &mut Lookup| host.is_none_or(|host| host.eq_ignore_ascii_case(lookup.host()));
        for lookup in self.lookups.extract_if(.., asked).collect::<Vec<_>>() {
            let lifetime = answer.map_or(Duration::ZERO, |_| DNS_LIFETIME);
            self.core.handle_resolved(self.instant(), lookup, answer.into_iter().collect(), lifetime);
            self.drain_outputs(false);
        }
    }

    fn instant(&self) -> Instant {
        self.start.0 + (self.now - self.start.1)
    }

    fn drain_outputs(&mut self, by_timer: bool) {
        let mut transmits = Vec::new();
        while let Some(output) = self.core.poll_output() {
            match output {
                Output::Transmit(transmit) => transmits.push(transmit),
                Output::Lookup(lookup) => self.lookups.push(lookup),
                Output::Media(Media::Floor { port, to, bytes }) => {
                    self.floor.add(Moment { time: self.now, ..self.last.at }, (port, to), &bytes);
                    if let Some(Control::Map(_, on)) = Control::decode(&bytes) {
                        self.mapped.insert(digest((port, to, on)), ());
                    }
                    self.call_control.add(Moment { time: self.now, ..self.last.at }, (port, to), &bytes);
                }
                Output::Media(Media::Attach { port, session, .. }) => self.call_control.attach(session, port),
                Output::Media(Media::Open { port }) => self.call_control.detach(port),
                Output::Media(_) | Output::Audit(_) | Output::Close(_) => {}
                Output::Write(write) => {
                    if let Some(receipt) = write.receipt {
                        self.core.handle_written(self.instant(), receipt, true);
                    }
                }
            }
        }
        let mut said = Set::default();
        let reasons: Vec<String> = self.reasons.take().filter(|reason| said.insert(digest(reason))).collect();
        let kept: Arc<[String]> = reasons[..reasons.len().min(MAX_KEPT_REASONS)].into();
        if !by_timer && !kept.is_empty() {
            self.last.reasons = kept.clone();
        }
        let at = Moment { time: self.now, ..self.last.at };
        let mut decision =
            Decision { cause: Cause { at, flow: self.last.flow, reasons: kept }, by_timer, reasons, sent: Vec::new() };
        for transmit in transmits {
            let is_new = self.repeats.insert(digest(transmit.bytes()), ());
            let message =
                Message::parse(transmit.bytes().clone()).ok().filter(|message| is_new && message.code() != Some(100));
            let Some(message) = message else { continue };
            let flow = *self.flows.get_or(digest(message.header(Name::CallId)), || decision.cause.flow);
            if by_timer {
                decision.cause.flow = flow;
            }
            let reasons = if by_timer { &decision.cause.reasons } else { &self.last.reasons };
            self.outbox.add(Cause { at, flow, reasons: reasons.clone() }, transmit, message.clone());
            decision.sent.push(message);
        }
        if !decision.sent.is_empty() || !decision.cause.reasons.is_empty() {
            self.decisions.push(decision);
        }
    }
}

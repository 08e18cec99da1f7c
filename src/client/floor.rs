//! The floor participant (TS 24.380 §6.2.4).

use super::event::FloorEvent;
use crate::body::identity::{AliasId, McpttId};
use crate::media::floor::{Field, Kind, NOT_QUEUED, Packet, Source, indicator};
use std::time::{Duration, Instant};

/// T100, T101 and T104.
const REPEAT_AFTER: Duration = Duration::from_millis(500);
/// C100, C101 and C104.
const MAX_SENT: u8 = 3;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
enum State {
    #[default]
    HasNoPermission,
    PendingRequest,
    Queued,
    HasPermission,
    PendingRelease,
}

/// A message that the server has yet to answer.
#[derive(Debug)]
struct Unanswered {
    packet: Packet,
    due: Instant,
    sent: u8,
}

#[derive(Debug, Default)]
pub(super) struct FloorParticipant {
    state: State,
    /// Whether our last grant was to override another talker.
    overrides: bool,
    unanswered: Option<Unanswered>,
    last_reported: Option<FloorEvent>,
    /// What is to be sent, and to be reported.
    pub packets: Vec<Packet>,
    pub events: Vec<FloorEvent>,
}

impl FloorParticipant {
    pub fn has_permission(&self) -> bool {
        self.state == State::HasPermission
    }

    pub fn request(&mut self, now: Instant, priority: u8) {
        if matches!(self.state, State::HasNoPermission | State::PendingRelease) {
            (self.state, self.last_reported) = (State::PendingRequest, None);
            self.send(now, Packet::new(Kind::Request).with(Field::Priority(priority)));
        }
    }

    /// Also withdraws a request.
    pub fn release(&mut self, now: Instant) {
        if !matches!(self.state, State::HasNoPermission | State::PendingRelease) {
            self.state = State::PendingRelease;
            self.send(now, Packet::new(Kind::Release));
        }
    }

    pub fn ask_position(&mut self, now: Instant) {
        if self.state == State::Queued {
            self.last_reported = None;
            self.send(now, Packet::new(Kind::QueuePositionRequest));
        }
    }

    /// `ssrc` is that of our speech.
    pub fn receive(&mut self, now: Instant, packet: &Packet, ssrc: u32) {
        if packet.wants_ack {
            let ack = Packet::new(Kind::Ack).with(Field::Source(Source::Participant));
            self.packets.push(ack.with(Field::MessageType(packet.kind as u8)));
        }
        let cause = packet.cause().map_or(0, |(cause, _)| *cause);
        let user = |id: Option<&String>| McpttId::parse(id?);
        let is_dual = packet.indicates(indicator::DUAL_FLOOR);
        let talkers = packet.granted_users().map_or(&[][..], Vec::as_slice);
        match (packet.kind, self.state) {
            (Kind::Granted, State::PendingRelease) => {}
            // One that we did not ask for answers an implicit request.
            (Kind::Granted, _) => {
                self.enter(State::HasPermission);
                self.overrides = is_dual;
                self.report(FloorEvent::Granted { seconds: packet.duration().copied() });
            }
            (Kind::ReleaseMultiTalker, _) => {
                self.finish(packet.speech_ssrc() == Some(&ssrc), user(packet.user_id()));
            }
            (Kind::Idle, _) if is_dual => self.finish(self.overrides, None),
            // The talker whom we override has finished.
            (Kind::Idle, State::HasPermission) if self.overrides => self.overrides = false,
            (Kind::Taken, state) if is_dual || talkers.len() > 1 => {
                if state == State::PendingRelease {
                    self.enter(State::HasNoPermission);
                }
                self.report(if is_dual {
                    FloorEvent::Overridden { by: user(packet.granted_party()) }
                } else {
                    FloorEvent::Shared { talkers: talkers.iter().filter_map(|id| McpttId::parse(id)).collect() }
                });
            }
            (Kind::Taken, State::HasPermission) if packet.ssrcs().is_some_and(|all| all.contains(&ssrc)) => {}
            (Kind::Taken | Kind::Idle, state) => {
                // It may have crossed our request, which then still awaits its own answer.
                if state != State::PendingRequest && (state, packet.kind) != (State::Queued, Kind::Taken) {
                    self.enter(State::HasNoPermission);
                }
                let by = user(packet.granted_party());
                let alias = packet.alias().and_then(|id| AliasId::parse(id));
                self.report(if packet.kind == Kind::Idle { FloorEvent::Idle } else { FloorEvent::Taken { by, alias } });
            }
            (Kind::Deny, State::HasNoPermission | State::PendingRequest | State::Queued) => {
                self.enter(State::HasNoPermission);
                self.report(FloorEvent::Denied { cause });
            }
            (Kind::Revoke, State::HasPermission) => {
                self.report(FloorEvent::Revoked { cause });
                self.release(now);
            }
            (Kind::QueuePositionInfo, State::HasNoPermission | State::PendingRequest | State::Queued) => {
                match packet.queue_info().map(|(position, _)| *position) {
                    Some(NOT_QUEUED) => self.enter(State::HasNoPermission),
                    position => {
                        self.enter(State::Queued);
                        self.report(FloorEvent::Queued {
                            position: position.filter(|position| *position < NOT_QUEUED),
                        });
                    }
                }
            }
            _ => {}
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.unanswered.as_ref().map(|unanswered| unanswered.due)
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        let Some(unanswered) = self.unanswered.as_mut().filter(|unanswered| unanswered.due <= now) else { return };
        if unanswered.sent < MAX_SENT {
            (unanswered.sent, unanswered.due) = (unanswered.sent + 1, now + REPEAT_AFTER);
            return self.packets.push(unanswered.packet.clone());
        }
        match self.state {
            State::PendingRequest => self.report(FloorEvent::Unanswered),
            State::Queued => {
                self.report(FloorEvent::Unanswered);
                return self.release(now);
            }
            _ => {}
        }
        self.enter(State::HasNoPermission);
    }

    /// One of several turns has ended.
    fn finish(&mut self, is_ours: bool, by: Option<McpttId>) {
        if is_ours && matches!(self.state, State::HasPermission | State::PendingRelease) {
            self.enter(State::HasNoPermission);
        }
        self.report(FloorEvent::Finished { by });
    }

    fn enter(&mut self, state: State) {
        (self.state, self.unanswered) = (state, None);
    }

    fn send(&mut self, now: Instant, packet: Packet) {
        self.packets.push(packet.clone());
        self.unanswered = Some(Unanswered { packet, due: now + REPEAT_AFTER, sent: 1 });
    }

    fn report(&mut self, event: FloorEvent) {
        if self.last_reported.replace(event.clone()).as_ref() != Some(&event) {
            self.events.push(event);
        }
    }
}

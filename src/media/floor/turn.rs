//! One talker's turn: "G: Floor Taken" and "G: pending Floor Revoke" (TS 24.380 §6.3.4.4, §6.3.4.5).

use super::field::{Field, RevokeCause, indicator};
use super::participants::Participants;
use super::queue::Bid;
use super::{Burst, Kind, Leg, Packet, Policy, Rank, Requester};
use crate::support::earliest;
use std::time::{Duration, Instant};

/// A message that is still to be sent again.
#[derive(Debug, Clone, Copy)]
pub(super) struct Repeat {
    pub due: Instant,
    left: usize,
}

impl Repeat {
    /// After the first of `sends` sends.
    pub fn after(now: Instant, interval: Duration, sends: usize) -> Option<Self> {
        (sends > 1).then(|| Self { due: now + interval, left: sends - 1 })
    }

    pub fn next(self, now: Instant, interval: Duration) -> Option<Self> {
        Self::after(now, interval, self.left)
    }
}

/// How the talker learns of the grant.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Grant {
    /// By the reply to a Floor Request, which the client repeats until it has one.
    Asked,
    /// By a Floor Granted that it cannot know to be missing, and which we therefore repeat.
    Unasked,
    /// By `mc_granted` in the answer.
    InAnswer,
}

#[derive(Debug)]
pub(super) struct Turn<L> {
    pub bid: Bid<L>,
    pub grant: Grant,
    /// Whether it is the second turn of a dual floor, whose T1 and T2 are T11 and T12 (§6.3.6).
    pub is_override: bool,
    pub began: Instant,
    t1: Instant,
    phase: Phase,
}

#[derive(Debug)]
enum Phase {
    /// No speech has come yet.
    Granted {
        t20: Option<Repeat>,
    },
    Talking {
        t2: Instant,
    },
    PendingRevoke {
        cause: RevokeCause,
        t3: Instant,
        t8: Instant,
    },
}

impl<L: Leg> Turn<L> {
    pub fn new(participants: &Participants<L>, now: Instant, bid: Bid<L>, grant: Grant, is_override: bool) -> Self {
        let settings = &participants.settings;
        let t20 = Repeat::after(now, settings.t20, settings.c20).filter(|_| grant == Grant::Unasked);
        let mut turn = Self { bid, grant, is_override, began: now, t1: now, phase: Phase::Granted { t20 } };
        turn.t1 += turn.limits(participants).0;
        turn
    }

    /// Tells the talker where it stands.
    pub fn remind(&self, participants: &mut Participants<L>, now: Instant) {
        let left = match self.phase {
            Phase::Granted { .. } => self.limits(participants).1,
            Phase::Talking { t2 } => t2.saturating_duration_since(now),
            Phase::PendingRevoke { cause, .. } => {
                let revoke = Packet::new(Kind::Revoke).with(Field::Cause((cause as u16, String::new())));
                return self.bid.from.reply(participants, revoke.with(self.indicator(participants)));
            }
        };
        let granted = Packet::new(Kind::Granted)
            .with(Field::Duration(left.as_millis().div_ceil(1000).try_into().unwrap_or(u16::MAX)))
            .with(Field::Ssrc(self.bid.ssrc))
            .with(Field::Priority(self.bid.priority))
            .with(self.indicator(participants));
        self.bid.from.reply(participants, Packet { wants_ack: participants.mode.grant_wants_ack, ..granted });
    }

    /// TS 22.179 §6.4.3: a restricted user is named only as the initiator of an emergency.
    pub fn shown(&self) -> Option<&Requester> {
        Some(&self.bid.requester).filter(|talker| !talker.restricted || talker.rank == Rank::Emergency)
    }

    pub fn is_revoked(&self) -> bool {
        matches!(self.phase, Phase::PendingRevoke { .. })
    }

    pub fn indicator(&self, participants: &Participants<L>) -> Field {
        let bits = participants.mode.indicator(&participants.settings);
        Field::Indicator(if self.is_override { bits | indicator::DUAL_FLOOR } else { bits })
    }

    pub fn taken(&self, participants: &mut Participants<L>) -> Packet {
        let shown = self.shown();
        Packet::new(Kind::Taken)
            .with(shown.and_then(|talker| Some(Field::GrantedParty(talker.user.as_ref()?.to_string()))))
            .with(Field::MayRequest(!participants.mode.broadcast && !participants.mode.one_way))
            .with(participants.sequence())
            .with(self.indicator(participants))
            .with(Field::Ssrc(self.bid.ssrc))
            .with(shown.and_then(|talker| Some(Field::Alias(talker.alias.as_ref()?.to_string()))))
            .with(self.bid.location.clone().map(Field::Location))
    }

    pub fn on_ack(&mut self) {
        if let Phase::Granted { t20 } = &mut self.phase {
            *t20 = None;
        }
    }

    pub fn on_speech(&mut self, participants: &Participants<L>, now: Instant) {
        let (t1, t2) = self.limits(participants);
        self.t1 = now + t1;
        if let Phase::Granted { .. } = self.phase {
            self.phase = Phase::Talking { t2: now + t2 };
        }
    }

    /// Tells the talker to stop, unless that has been done. The speech goes on for the grace.
    pub fn revoke(&mut self, participants: &mut Participants<L>, now: Instant, cause: RevokeCause) {
        if !self.is_revoked() {
            let is_at_once = self.is_override || participants.settings.policy == Policy::CutIn;
            let grace = if is_at_once { Duration::ZERO } else { participants.settings.t3 };
            self.phase = Phase::PendingRevoke { cause, t3: now + grace, t8: now + participants.settings.t8 };
            // T1 is stopped, until more speech starts it again.
            self.t1 = now + grace;
            self.remind(participants, now);
        }
    }

    /// Gives whether the turn is over.
    pub fn handle_timeout(&mut self, participants: &mut Participants<L>, now: Instant) -> bool {
        match &mut self.phase {
            _ if self.t1 <= now => return true,
            Phase::PendingRevoke { t3, .. } if *t3 <= now => return true,
            Phase::PendingRevoke { t8, .. } if *t8 <= now => {
                *t8 = now + participants.settings.t8;
                self.remind(participants, now);
            }
            Phase::Granted { t20 } if t20.is_some_and(|t20| t20.due <= now) => {
                *t20 = t20.and_then(|t20| t20.next(now, participants.settings.t20));
                self.remind(participants, now);
            }
            Phase::Talking { t2 } if *t2 <= now => {
                self.revoke(participants, now, RevokeCause::TooLong);
                return self.t1 <= now;
            }
            Phase::Granted { .. } | Phase::Talking { .. } | Phase::PendingRevoke { .. } => {}
        }
        false
    }

    pub fn deadline(&self) -> Option<Instant> {
        let own = match self.phase {
            Phase::Granted { t20 } => t20.map(|t20| t20.due),
            Phase::Talking { t2 } => Some(t2),
            Phase::PendingRevoke { t3, t8, .. } => Some(t3.min(t8)),
        };
        earliest([own, Some(self.t1)])
    }

    pub fn into_burst(self, now: Instant) -> Burst {
        Burst { user: self.bid.requester.user, began: self.began, ended: now }
    }

    /// How long it may be silent, and how long it may last.
    fn limits(&self, participants: &Participants<L>) -> (Duration, Duration) {
        let settings = &participants.settings;
        if self.is_override { (settings.t11, settings.t12) } else { (settings.t1, settings.t2) }
    }
}

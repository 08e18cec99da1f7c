//! Requests for the floor, and those that wait for it (TS 24.380 §6.3.5.4.4).

use super::field::{Field, Track};
use super::participants::Participants;
use super::{Leg, Location, Packet, Rank, Requester, Role, Settings};
use crate::body::identity::McpttId;

/// One participant. Behind a partner's leg there may be many, told apart by their Track Info, and radios by
/// their User ID.
#[derive(Debug, Clone)]
pub(super) struct Origin<L> {
    pub leg: L,
    track: Option<Track>,
    /// Whether the leg is a partner's. A client's Track Info is echoed, but makes it nobody else.
    is_relayed: bool,
    /// On the leg of an interworking function. A message that names none is about any.
    radio: Option<McpttId>,
}

impl<L: Leg> Origin<L> {
    pub fn of(participants: &Participants<L>, leg: L, packet: Option<&Packet>) -> Self {
        let role = participants.get(leg).map_or(Role::Client, |participant| participant.role);
        let named = packet.filter(|_| role == Role::Interworking).and_then(Packet::user_id);
        let radio = named.and_then(|id| McpttId::parse(id));
        Self { leg, track: packet.and_then(Packet::track).cloned(), is_relayed: role != Role::Client, radio }
    }

    pub fn is(&self, other: &Self) -> bool {
        let radios = self.radio.as_ref().zip(other.radio.as_ref());
        self.leg == other.leg && self.references() == other.references() && radios.is_none_or(|(a, b)| a == b)
    }

    /// Whether its leg may serve others too.
    pub fn shares_leg(&self) -> bool {
        self.references().is_some() || self.radio.is_some()
    }

    pub fn reply(&self, participants: &mut Participants<L>, packet: Packet) {
        let packet = packet.with(self.radio.as_ref().map(|radio| Field::UserId(radio.to_string())));
        participants.send(self.leg, &packet.with(self.track.clone().map(Field::Track)));
    }

    fn references(&self) -> Option<&[u32]> {
        self.track.as_ref().filter(|_| self.is_relayed).map(|track| &track.references[..])
    }
}

#[derive(Debug)]
pub(super) struct Bid<L> {
    pub from: Origin<L>,
    pub requester: Requester,
    pub priority: u8,
    pub queueing: bool,
    pub ssrc: u32,
    pub location: Option<Location>,
}

impl<L: Leg> Bid<L> {
    /// Without a `request` it is an implicit one, which has the highest priority that was agreed.
    pub fn new(
        participants: &mut Participants<L>,
        leg: L,
        requester: Requester,
        request: Option<&Packet>,
    ) -> Option<Self> {
        let (participant, mut from) = (*participants.get(leg)?, Origin::of(participants, leg, request));
        if participant.role == Role::Interworking && from.radio.is_none() {
            from.radio.clone_from(&requester.user);
        }
        let asked = request.map_or(u8::MAX, |request| request.priority().copied().unwrap_or(0));
        let client_queues = from.track.as_ref().is_none_or(|track| track.queueing || !from.is_relayed);
        Some(Self {
            from,
            priority: asked.min(participant.max_priority).min(requester.max_priority),
            queueing: participant.queueing && client_queues,
            ssrc: participants.speech_ssrc(leg, request),
            location: participants.location(leg, &requester, request),
            requester,
        })
    }

    /// A bid pre-empts a talker whose precedence is lower.
    pub fn precedence(&self, settings: &Settings) -> (Rank, bool) {
        let by_priority = settings.preemptive_priority.is_some_and(|least| self.priority >= least);
        (self.requester.rank, self.requester.overrides || by_priority)
    }

    fn order(&self, settings: &Settings) -> impl Ord + use<L> {
        std::cmp::Reverse((self.precedence(settings), self.priority))
    }
}

/// The head is first. It is never longer than `queue_depth`, or than one if that is nought.
#[derive(Debug)]
pub(super) struct Queue<L>(Vec<Bid<L>>);

impl<L: Leg> Queue<L> {
    pub fn new() -> Self {
        Self(Vec::new())
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn iter(&self) -> impl Iterator<Item = &Bid<L>> {
        self.0.iter()
    }

    /// Takes out the first that fits.
    pub fn take(&mut self, fits: impl Fn(&Bid<L>) -> bool) -> Option<Bid<L>> {
        self.0.iter().position(fits).map(|index| self.0.remove(index))
    }

    /// Its position, counted from 1, and its bid.
    pub fn find(&self, origin: &Origin<L>) -> Option<(u8, &Bid<L>)> {
        (1..=u8::MAX).zip(&self.0).find(|(_, bid)| bid.from.is(origin))
    }

    /// Puts a bid behind all that are not lower; a repeated one keeps its place. Gives the last
    /// bid, which may be this one, if there is no room for it.
    pub fn insert(&mut self, settings: &Settings, bid: Bid<L>) -> Option<Bid<L>> {
        let order = bid.order(settings);
        if let Some(same) = self.0.iter_mut().find(|old| old.from.is(&bid.from) && old.order(settings) == order) {
            *same = bid;
            return None;
        }
        self.remove(|from| from.is(&bid.from));
        self.0.insert(self.0.partition_point(|other| other.order(settings) <= order), bid);
        if self.0.len() > settings.queue_depth.max(1) { self.0.pop() } else { None }
    }

    pub fn remove(&mut self, leaves: impl Fn(&Origin<L>) -> bool) {
        self.0.retain(|bid| !leaves(&bid.from));
    }

    pub fn review(&mut self, settings: &Settings, revise: impl Fn(&mut Requester)) {
        for bid in &mut self.0 {
            revise(&mut bid.requester);
        }
        self.0.sort_by_key(|bid| bid.order(settings));
    }
}

//! The floor of a call that a partner controls (TS 24.380 §6.4, §6.5).
//!
//! Our clients' requests go to the owner with Track Info, by which its replies find their way back.
//! What it tells everyone, we tell each of ours, and keep for those who come later.

use super::field::{Field, Track};
use super::participants::{Participants, TAIL};
use super::{Burst, Event, Kind, Leg, Packet, RESTRICTED, Requester};
use crate::body::identity::McpttId;
use std::collections::BTreeMap;
use std::time::Instant;

#[derive(Debug)]
pub(super) struct Delegate<L> {
    owner: Option<L>,
    /// The clients that have sent the owner something.
    senders: BTreeMap<L, Sender>,
    by_reference: BTreeMap<u32, L>,
    /// Whom a reply is for if the owner does not echo Track Info.
    last_sender: Option<L>,
    /// The owner's last Floor Idle or Floor Taken.
    news: Option<Packet>,
    turn: Option<Turn<L>>,
}

#[derive(Debug)]
struct Sender {
    reference: u32,
    user: Option<McpttId>,
    /// Its own, to be echoed.
    track: Option<Track>,
}

#[derive(Debug)]
struct Turn<L> {
    /// Absent if the talker is not one of ours.
    leg: Option<L>,
    user: Option<McpttId>,
    ssrc: Option<u32>,
    began: Instant,
}

impl<L: Leg> Delegate<L> {
    pub fn new() -> Self {
        let (senders, by_reference) = Default::default();
        Self { owner: None, senders, by_reference, last_sender: None, news: None, turn: None }
    }

    pub fn owner(&self) -> Option<L> {
        self.owner
    }

    pub fn speakers(&self, on_leg: impl Fn(L) -> Option<super::Speaker<L>>) -> impl Iterator<Item = super::Speaker<L>> {
        self.turn.iter().filter_map(move |Turn { leg, user, ssrc, began, .. }| {
            Some(on_leg(leg.or(self.owner)?)?.in_turn(user.clone(), *began, *ssrc))
        })
    }

    /// The owner sends no speech but the talker's, so its own passes whenever none of ours talks.
    /// That way none is lost for having overtaken the Floor Taken.
    pub fn on_owner_joined(&mut self, participants: &mut Participants<L>, now: Instant, leg: L) {
        self.owner = Some(leg);
        participants.make_ready(leg);
        participants.route(now, self.talker().or(self.owner));
    }

    pub fn greet(&self, participants: &mut Participants<L>, leg: L) {
        if let Some(news) = self.news.as_ref().filter(|_| self.talker() != Some(leg)) {
            let news = renumbered(participants, news);
            participants.send(leg, &news);
        }
    }

    /// Passes a request up, with what the owner cannot know of the user. Gives the SSRC for the speech.
    pub fn on_request(
        &mut self,
        participants: &mut Participants<L>,
        leg: L,
        requester: Requester,
        request: Option<&Packet>,
    ) -> u32 {
        let asked = request.map_or(u8::MAX, |request| request.priority().copied().unwrap_or(0));
        let priority = asked
            .min(participants.get(leg).map_or(0, |participant| participant.max_priority))
            .min(requester.max_priority);
        let packet = Packet::new(Kind::Request)
            .with(Field::Priority(priority))
            .with(requester.user.as_ref().map(|user| Field::UserId(user.to_string())))
            .with(requester.alias.as_ref().map(|alias| Field::Alias(alias.to_string())))
            .with(participants.location(leg, &requester, request).map(Field::Location));
        let track = self.track(participants, leg, request, requester.restricted);
        if let Some(sender) = self.senders.get_mut(&leg) {
            sender.user.clone_from(&requester.user);
        }
        let ssrc = participants.speech_ssrc(leg, request);
        if let Some(owner) = &self.owner {
            participants.send_as(*owner, &packet.with(track), ssrc);
        }
        ssrc
    }

    /// Passes up a Floor Release or a Floor Queue Position Request.
    pub fn pass_up(&mut self, participants: &mut Participants<L>, leg: L, packet: &Packet) {
        let packet = Packet::new(packet.kind).with(self.track(participants, leg, Some(packet), false));
        if let Some(owner) = &self.owner {
            participants.send(*owner, &packet);
        }
    }

    /// The owner does not see a client go, so it is told that the client wants the floor no more.
    pub fn withdraw(&mut self, participants: &mut Participants<L>, now: Instant, leg: L) {
        if self.senders.contains_key(&leg) {
            self.pass_up(participants, leg, &Packet::new(Kind::Release));
        }
        if let Some(sender) = &self.senders.remove(&leg) {
            self.by_reference.remove(&sender.reference);
        }
        self.last_sender.take_if(|last| *last == leg);
        if self.talker() == Some(leg) {
            self.change_turn(participants, now, None);
        }
    }

    pub fn on_owner_message(&mut self, participants: &mut Participants<L>, now: Instant, mut packet: Packet) {
        let addressee = packet.track().map(|track| self.by_reference.get(track.references.last()?).copied());
        packet.fields.retain(|field| !matches!(field, Field::Track(_) | Field::Sequence(_)));
        packet.wants_ack = false;
        match (packet.kind, addressee.unwrap_or(self.last_sender)) {
            (Kind::Idle | Kind::Taken, _) => self.on_news(participants, now, packet, addressee),
            (Kind::Granted | Kind::Deny | Kind::Revoke | Kind::QueuePositionInfo, Some(leg)) => {
                if packet.kind == Kind::Granted && self.talker() != Some(leg) {
                    let user = self.senders.get(&leg).and_then(|sender| sender.user.clone());
                    let turn = Turn { leg: Some(leg), user, ssrc: packet.speech_ssrc().copied(), began: now };
                    self.change_turn(participants, now, Some(turn));
                }
                if participants.make_ready(leg) {
                    self.greet(participants, leg);
                }
                self.reply(participants, leg, packet);
            }
            _ => {}
        }
    }

    pub fn on_speech(&mut self, participants: &mut Participants<L>, now: Instant, leg: L) {
        match &self.turn {
            Some(turn) if turn.leg == Some(leg) => {}
            // The floor has passed from our talker to another, and the message that said so was lost.
            Some(turn) if self.owner == Some(leg) && turn.leg.is_some() && now >= turn.began + TAIL => {
                self.change_turn(participants, now, None)
            }
            turn => participants.on_stray_speech(now, leg, turn.is_some()),
        }
    }

    pub fn stop(&mut self, participants: &mut Participants<L>, now: Instant) {
        if let Some(Turn { user, began, .. }) = self.turn.take() {
            participants.report(Event::Burst(Burst { user, began, ended: now }));
        }
    }

    fn talker(&self) -> Option<L> {
        self.turn.as_ref()?.leg
    }

    /// `addressee` is present if the news answers one client, who may have left since.
    fn on_news(
        &mut self,
        participants: &mut Participants<L>,
        now: Instant,
        packet: Packet,
        addressee: Option<Option<L>>,
    ) {
        let (user, ssrc) = (packet.granted_party().and_then(|id| McpttId::parse(id)), packet.speech_ssrc().copied());
        let goes_on = |turn: &Turn<L>| turn.ssrc == ssrc && (user.is_none() || turn.user == user);
        let is_taken = packet.kind == Kind::Taken;
        if !is_taken || !self.turn.as_ref().is_some_and(goes_on) {
            self.change_turn(participants, now, is_taken.then_some(Turn { leg: None, user, ssrc, began: now }));
        }
        let numbered = renumbered(participants, &packet);
        match addressee {
            None => participants.announce(&numbered, self.talker()),
            Some(Some(leg)) => self.reply(participants, leg, numbered),
            Some(None) => {}
        }
        self.news = Some(packet);
    }

    fn change_turn(&mut self, participants: &mut Participants<L>, now: Instant, turn: Option<Turn<L>>) {
        self.stop(participants, now);
        self.turn = turn;
        participants.route(now, self.talker().or(self.owner));
    }

    fn reply(&self, participants: &mut Participants<L>, leg: L, packet: Packet) {
        let track = self.senders.get(&leg).and_then(|sender| sender.track.clone());
        participants.send(leg, &packet.with(track.map(Field::Track)));
    }

    fn track(&mut self, participants: &mut Participants<L>, leg: L, cause: Option<&Packet>, restricted: bool) -> Field {
        let sender = self.senders.entry(leg).or_insert_with(|| Sender {
            reference: participants.fresh_number(),
            user: None,
            track: None,
        });
        sender.track = cause.and_then(Packet::track).cloned();
        self.by_reference.insert(sender.reference, leg);
        self.last_sender = Some(leg);
        Field::Track(Track {
            queueing: participants.get(leg).is_some_and(|participant| participant.queueing),
            role: if restricted { RESTRICTED } else { "unknown" }.into(),
            references: vec![sender.reference],
        })
    }
}

/// Our clients may be told one piece of news at different times, so the count is ours.
fn renumbered<L: Leg>(participants: &mut Participants<L>, news: &Packet) -> Packet {
    news.clone().with(participants.sequence())
}

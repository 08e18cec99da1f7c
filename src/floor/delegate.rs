//! The floor of a call that a partner controls (TS 24.380 §6.4, §6.5).
//!
//! Our clients' requests go to the owner with Track Info, by which its replies find their way back.
//! What it tells everyone, we tell each of ours, and keep for those who come later.

use super::field::{Field, Track};
use super::seats::{Seats, TAIL};
use super::{Burst, Claimant, Event, Kind, Leg, Packet, RESTRICTED};
use crate::identity::McpttId;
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

    /// The owner sends no speech but the talker's, so its own passes whenever none of ours talks.
    /// That way none is lost for having overtaken the Floor Taken.
    pub fn on_owner_seated(&mut self, seats: &mut Seats<L>, now: Instant, leg: L) {
        self.owner = Some(leg);
        seats.make_ready(leg);
        seats.route(now, self.talker().or(self.owner));
    }

    pub fn greet(&self, seats: &mut Seats<L>, leg: L) {
        if let Some(news) = self.news.as_ref().filter(|_| self.talker() != Some(leg)) {
            let news = renumbered(seats, news);
            seats.send(leg, &news);
        }
    }

    /// Passes a request up, with what the owner cannot know of the user. Gives the SSRC for the speech.
    pub fn on_request(&mut self, seats: &mut Seats<L>, leg: L, claimant: Claimant, request: Option<&Packet>) -> u32 {
        let asked = request.map_or(u8::MAX, |request| request.priority().copied().unwrap_or(0));
        let priority = asked.min(seats.get(leg).map_or(0, |seat| seat.max_priority)).min(claimant.max_priority);
        let packet = Packet::new(Kind::Request)
            .with(Field::Priority(priority))
            .with(claimant.user.as_ref().map(|user| Field::UserId(user.to_string())))
            .with(claimant.alias.as_ref().map(|alias| Field::Alias(alias.to_string())))
            .with(seats.location(leg, &claimant, request).map(Field::Location));
        let track = self.track(seats, leg, request, claimant.restricted);
        self.senders.get_mut(&leg).into_iter().for_each(|sender| sender.user.clone_from(&claimant.user));
        let ssrc = seats.speech_ssrc(leg, request);
        self.owner.inspect(|owner| seats.send_as(*owner, &packet.with(track), ssrc));
        ssrc
    }

    /// Passes up a Floor Release or a Floor Queue Position Request.
    pub fn pass_up(&mut self, seats: &mut Seats<L>, leg: L, packet: &Packet) {
        let packet = Packet::new(packet.kind).with(self.track(seats, leg, Some(packet), false));
        self.owner.inspect(|owner| seats.send(*owner, &packet));
    }

    /// The owner does not see a client go, so it is told that the client wants the floor no more.
    pub fn withdraw(&mut self, seats: &mut Seats<L>, now: Instant, leg: L) {
        if self.senders.contains_key(&leg) {
            self.pass_up(seats, leg, &Packet::new(Kind::Release));
        }
        self.senders.remove(&leg).inspect(|sender| _ = self.by_reference.remove(&sender.reference));
        self.last_sender.take_if(|last| *last == leg);
        if self.talker() == Some(leg) {
            self.change_turn(seats, now, None);
        }
    }

    pub fn on_owner_message(&mut self, seats: &mut Seats<L>, now: Instant, mut packet: Packet) {
        let addressee = packet.track().map(|track| self.by_reference.get(track.references.last()?).copied());
        packet.fields.retain(|field| !matches!(field, Field::Track(_) | Field::Sequence(_)));
        packet.wants_ack = false;
        match (packet.kind, addressee.unwrap_or(self.last_sender)) {
            (Kind::Idle | Kind::Taken, _) => self.on_news(seats, now, packet, addressee),
            (Kind::Granted | Kind::Deny | Kind::Revoke | Kind::QueuePositionInfo, Some(leg)) => {
                if packet.kind == Kind::Granted && self.talker() != Some(leg) {
                    let user = self.senders.get(&leg).and_then(|sender| sender.user.clone());
                    let turn = Turn { leg: Some(leg), user, ssrc: packet.speech_ssrc().copied(), began: now };
                    self.change_turn(seats, now, Some(turn));
                }
                if seats.make_ready(leg) {
                    self.greet(seats, leg);
                }
                self.reply(seats, leg, packet);
            }
            _ => {}
        }
    }

    pub fn on_speech(&mut self, seats: &mut Seats<L>, now: Instant, leg: L) {
        match &self.turn {
            Some(turn) if turn.leg == Some(leg) => {}
            // The floor has passed from our talker to another, and the message that said so was lost.
            Some(turn) if self.owner == Some(leg) && turn.leg.is_some() && now >= turn.began + TAIL => {
                self.change_turn(seats, now, None)
            }
            turn => seats.on_stray_speech(now, leg, turn.is_some()),
        }
    }

    pub fn stop(&mut self, seats: &mut Seats<L>, now: Instant) {
        if let Some(Turn { user, began, .. }) = self.turn.take() {
            seats.report(Event::Burst(Burst { user, began, ended: now }));
        }
    }

    fn talker(&self) -> Option<L> {
        self.turn.as_ref()?.leg
    }

    /// `addressee` is present if the news answers one client, who may have left since.
    fn on_news(&mut self, seats: &mut Seats<L>, now: Instant, packet: Packet, addressee: Option<Option<L>>) {
        let (user, ssrc) = (packet.granted_party().and_then(|id| McpttId::parse(id)), packet.speech_ssrc().copied());
        let goes_on = |turn: &Turn<L>| turn.ssrc == ssrc && (user.is_none() || turn.user == user);
        let is_taken = packet.kind == Kind::Taken;
        if !is_taken || !self.turn.as_ref().is_some_and(goes_on) {
            self.change_turn(seats, now, is_taken.then_some(Turn { leg: None, user, ssrc, began: now }));
        }
        let numbered = renumbered(seats, &packet);
        match addressee {
            None => seats.announce(&numbered, self.talker()),
            Some(Some(leg)) => self.reply(seats, leg, numbered),
            Some(None) => {}
        }
        self.news = Some(packet);
    }

    fn change_turn(&mut self, seats: &mut Seats<L>, now: Instant, turn: Option<Turn<L>>) {
        self.stop(seats, now);
        self.turn = turn;
        seats.route(now, self.talker().or(self.owner));
    }

    fn reply(&self, seats: &mut Seats<L>, leg: L, packet: Packet) {
        let track = self.senders.get(&leg).and_then(|sender| sender.track.clone());
        seats.send(leg, &packet.with(track.map(Field::Track)));
    }

    fn track(&mut self, seats: &mut Seats<L>, leg: L, cause: Option<&Packet>, restricted: bool) -> Field {
        let sender = self.senders.entry(leg).or_insert_with(|| Sender {
            reference: seats.fresh_number(),
            user: None,
            track: None,
        });
        sender.track = cause.and_then(Packet::track).cloned();
        self.by_reference.insert(sender.reference, leg);
        self.last_sender = Some(leg);
        Field::Track(Track {
            queueing: seats.get(leg).is_some_and(|seat| seat.queueing),
            role: if restricted { RESTRICTED } else { "unknown" }.into(),
            references: vec![sender.reference],
        })
    }
}

/// Our clients may be told one piece of news at different times, so the count is ours.
fn renumbered<L: Leg>(seats: &mut Seats<L>, news: &Packet) -> Packet {
    news.clone().with(seats.sequence())
}

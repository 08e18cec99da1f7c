//! The floor of a call that a partner controls (TS 24.380 §6.4, §6.5).
//!
//! Our clients' requests go to the owner with Track Info, by which its replies find their way back.
//! What it tells everyone, we tell each of ours, and keep for those who come later.

use super::field::{Field, Track, indicator};
use super::participants::{Participants, TAIL};
use super::{Burst, Event, Kind, Leg, Packet, RESTRICTED, Requester};
use crate::body::identity::{ANONYMOUS, McpttId};
use std::collections::BTreeMap;
use std::time::Instant;

/// More than any owner grants. Beyond it all are taken to have ended.
const MAX_TURNS: usize = 64;

#[derive(Debug)]
pub(super) struct Delegate<L> {
    owner: Option<L>,
    /// The clients that have sent the owner something.
    senders: BTreeMap<L, Sender>,
    by_reference: BTreeMap<u32, L>,
    /// Whom a reply is for if the owner does not echo Track Info.
    last_sender: Option<L>,
    /// The owner's last Floor Idle or Floor Taken, and the Floor Taken of an override since.
    news: [Option<Packet>; 2],
    turns: Vec<Turn<L>>,
    /// When a turn last began or ended.
    changed: Option<Instant>,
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
    /// When the talker was last heard, if it is one of ours.
    heard: Instant,
    /// The bit of the Floor Indicator by which it goes on beside others, if any.
    mark: u16,
}

impl<L> Turn<L> {
    fn is_override(&self) -> bool {
        self.mark & indicator::DUAL_FLOOR != 0
    }
}

impl<L: Leg> Delegate<L> {
    pub fn new() -> Self {
        let (senders, by_reference) = Default::default();
        Self {
            owner: None,
            senders,
            by_reference,
            last_sender: None,
            news: [None, None],
            turns: Vec::new(),
            changed: None,
        }
    }

    pub fn owner(&self) -> Option<L> {
        self.owner
    }

    pub fn speakers(&self, on_leg: impl Fn(L) -> Option<super::Speaker<L>>) -> impl Iterator<Item = super::Speaker<L>> {
        self.turns.iter().filter_map(move |Turn { leg, user, ssrc, began, .. }| {
            Some(on_leg(leg.or(self.owner)?)?.in_turn(user.clone(), *began, *ssrc))
        })
    }

    /// The owner sends no speech but the talker's, so its own passes whenever none of ours talks.
    /// That way none is lost for having overtaken the Floor Taken.
    pub fn on_owner_joined(&mut self, participants: &mut Participants<L>, now: Instant, leg: L) {
        self.owner = Some(leg);
        participants.make_ready(leg);
        self.route(participants, now);
    }

    pub fn greet(&self, participants: &mut Participants<L>, leg: L) {
        for news in self.news.iter().flatten().filter(|_| self.turn_of(leg).is_none()) {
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

    /// The turn ends here and now, for the owner's Floor Idle may be lost.
    pub fn on_release(&mut self, participants: &mut Participants<L>, now: Instant, leg: L, packet: &Packet) {
        self.pass_up(participants, leg, packet);
        self.end_turns(participants, now, |turn| turn.leg == Some(leg));
        self.route(participants, now);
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
        self.end_turns(participants, now, |turn| turn.leg == Some(leg));
        self.route(participants, now);
    }

    pub fn on_owner_message(&mut self, participants: &mut Participants<L>, now: Instant, mut packet: Packet) {
        let addressee = packet.track().map(|track| self.by_reference.get(track.references.last()?).copied());
        packet.fields.retain(|field| !matches!(field, Field::Track(_) | Field::Sequence(_)));
        packet.wants_ack = false;
        match (packet.kind, addressee.unwrap_or_else(|| self.last_sender.or_else(|| self.only_client(participants)))) {
            (Kind::Idle | Kind::Taken, _) => self.on_news(participants, now, packet, addressee),
            (Kind::ReleaseMultiTalker, _) => {
                let (user, ssrc) = (packet.user_id().and_then(|id| McpttId::parse(id)), packet.speech_ssrc().copied());
                self.end_turns(
                    participants,
                    now,
                    |turn| if ssrc.is_some() { turn.ssrc == ssrc } else { turn.user == user },
                );
                self.route(participants, now);
                participants.announce(&packet, |_, to| to.dialect.shares_floor);
            }
            (Kind::Granted | Kind::Deny | Kind::Revoke | Kind::QueuePositionInfo, Some(leg)) => {
                if packet.kind == Kind::Granted && self.turn_of(leg).is_none() {
                    let user = self.senders.get(&leg).and_then(|sender| sender.user.clone());
                    let turn = Turn {
                        leg: Some(leg),
                        user,
                        ssrc: packet.speech_ssrc().copied(),
                        began: now,
                        heard: now,
                        mark: mark(&packet),
                    };
                    self.begin_turn(participants, now, turn);
                    self.route(participants, now);
                }
                if packet.kind == Kind::Granted {
                    self.note_heard(now, leg);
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
        self.note_heard(now, leg);
        let is_settled = self.changed.is_some_and(|changed| now >= changed + TAIL);
        match &self.turns[..] {
            _ if self.turn_of(leg).is_some() => {}
            // The floor has passed from our talker to another, and the message that said so was lost.
            [Turn { leg: Some(_), mark: 0, .. }] if self.owner == Some(leg) && is_settled => {
                self.stop(participants, now);
                self.route(participants, now);
            }
            turns => participants.on_stray_speech(now, leg, !turns.is_empty()),
        }
    }

    /// The owner has ended the turn of a talker who has long been silent, and the message that said so was lost.
    pub fn handle_timeout(&mut self, participants: &mut Participants<L>, now: Instant) {
        while let Some((_, leg)) = self.first_to_lapse(participants).filter(|(due, _)| *due <= now) {
            self.on_release(participants, now, leg, &Packet::new(Kind::Release));
        }
    }

    pub fn deadline(&self, participants: &Participants<L>) -> Option<Instant> {
        self.first_to_lapse(participants).map(|(due, _)| due)
    }

    /// A talker who speaks, asks again or is granted the floor again is not silent.
    pub fn note_heard(&mut self, now: Instant, leg: L) {
        if let Some(turn) = self.turns.iter_mut().find(|turn| turn.leg == Some(leg)) {
            turn.heard = now;
        }
    }

    /// It waits twice as long as an arbiter would, so that the owner's timer runs out first.
    fn first_to_lapse(&self, participants: &Participants<L>) -> Option<(Instant, L)> {
        let silence = 2 * participants.settings.t1.max(participants.settings.t11);
        self.turns.iter().filter_map(|turn| Some((turn.heard + silence, turn.leg?))).min()
    }

    pub fn stop(&mut self, participants: &mut Participants<L>, now: Instant) {
        self.end_turns(participants, now, |_| true);
    }

    /// In ambient listening, the floor is granted to one who has not asked for it.
    fn only_client(&self, participants: &Participants<L>) -> Option<L> {
        let mut clients = participants.legs().filter(|leg| Some(*leg) != self.owner);
        clients.next().filter(|_| clients.next().is_none())
    }

    fn turn_of(&self, leg: L) -> Option<&Turn<L>> {
        self.turns.iter().find(|turn| turn.leg == Some(leg))
    }

    /// `addressee` is present if the news answers one client, who may have left since.
    fn on_news(
        &mut self,
        participants: &mut Participants<L>,
        now: Instant,
        packet: Packet,
        addressee: Option<Option<L>>,
    ) {
        let (is_taken, is_of_override) = (packet.kind == Kind::Taken, packet.indicates(indicator::DUAL_FLOOR));
        if is_taken {
            self.on_taken(participants, now, &packet);
        } else {
            self.end_turns(participants, now, |turn| turn.is_override() == is_of_override);
            // An overriding talker who is left becomes the ordinary one.
            for turn in &mut self.turns {
                turn.mark = 0;
            }
        }
        self.route(participants, now);
        let (numbered, named) = (renumbered(participants, &packet), packet.granted_party().map(String::as_str));
        // A talker is told only of others who talk beside it, and only if it can make sense of that.
        let is_news_to = |turn: &Turn<L>| {
            packet.indicates(indicator::SHARED)
                && !turn.is_override()
                && turn.user.as_ref().map(McpttId::as_str) != named
        };
        match addressee {
            None => participants.announce(&numbered, |leg, to| {
                self.turn_of(leg).is_none_or(|turn| to.dialect.shares_floor && is_news_to(turn))
            }),
            Some(Some(leg)) => self.reply(participants, leg, numbered),
            Some(None) => {}
        }
        if !is_of_override {
            self.news = [Some(packet), None];
            return;
        }
        self.news[1] = is_taken.then_some(packet);
        if let [Some(first), None] = &self.news {
            let first = renumbered(participants, first);
            participants.announce(&first, |leg, to| !to.dialect.shares_floor && self.turn_of(leg).is_none());
        }
    }

    fn on_taken(&mut self, participants: &mut Participants<L>, now: Instant, packet: &Packet) {
        let talkers: Vec<_> = match packet.granted_users().zip(packet.ssrcs()) {
            Some((users, ssrcs)) => users.iter().map(Some).zip(ssrcs.iter().map(Some)).collect(),
            None => vec![(packet.granted_party(), packet.speech_ssrc())],
        };
        // The last talker's turn passes to the next with no Floor Release Multi Talker.
        if let Some(&[only]) = packet.ssrcs().map(Vec::as_slice) {
            self.end_turns(participants, now, |turn| turn.ssrc != Some(only));
        }
        for (user, ssrc) in talkers {
            let (user, ssrc) = (user.filter(|id| *id != ANONYMOUS).and_then(|id| McpttId::parse(id)), ssrc.copied());
            match self.turns.iter().find(|turn| turn.ssrc == ssrc && (user.is_none() || turn.user == user)) {
                None => {
                    let turn = Turn { leg: None, user, ssrc, began: now, heard: now, mark: mark(packet) };
                    self.begin_turn(participants, now, turn)
                }
                // The Floor Idle that ended the overridden turn was lost.
                Some(turn) if turn.is_override() && mark(packet) == 0 => {
                    self.end_turns(participants, now, |turn| !turn.is_override());
                    for turn in &mut self.turns {
                        turn.mark = 0;
                    }
                }
                Some(_) => {}
            }
        }
    }

    fn begin_turn(&mut self, participants: &mut Participants<L>, now: Instant, new: Turn<L>) {
        let is_full = self.turns.len() >= MAX_TURNS;
        self.end_turns(participants, now, |turn| new.mark == 0 || is_full || (new.is_override() && turn.is_override()));
        self.changed = Some(now);
        self.turns.push(new);
    }

    fn end_turns(&mut self, participants: &mut Participants<L>, now: Instant, ends: impl Fn(&Turn<L>) -> bool) {
        for Turn { user, began, .. } in self.turns.extract_if(.., |turn| ends(turn)) {
            participants.report(Event::Burst(Burst { user, began, ended: now }));
            self.changed = Some(now);
        }
    }

    fn route(&self, participants: &mut Participants<L>, now: Instant) {
        let ours = || self.turns.iter().filter_map(|turn| Some((turn.leg?, turn.ssrc)));
        let owner = self.owner.filter(|_| ours().next().is_none() || self.turns.iter().any(|turn| turn.mark != 0));
        participants.route_all(now, ours().chain(owner.map(|owner| (owner, None))));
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

fn mark(packet: &Packet) -> u16 {
    packet.indicator().map_or(0, |bits| bits & indicator::SHARED)
}

/// Our clients may be told one piece of news at different times, so the count is ours.
fn renumbered<L: Leg>(participants: &mut Participants<L>, news: &Packet) -> Packet {
    news.clone().with(participants.sequence())
}

//! A private call with floor control, whose media pass through the server (TS 24.380 §6.3).
//!
//! The parties still agree on codecs and keys with each other. Only the addresses and the terms of
//! floor control are ours.

use super::ambient::Ambient;
use super::{CALLEE, CALLER, CallKey, PrivateCalls, Related};
use crate::body::identity::{AliasId, McpttId};
use crate::directory::Right;
use crate::media::floor::{self, Event, Floor, Mode, Packet, Peer, RESTRICTED, Rank, Requester, Role};
use crate::media::recording::Encoding;
use crate::media::{Offer, Proposal, Redirection, Speech, SpeechChange, Terms};
use crate::service::actor::Actor;
use crate::service::aliases::Aliases;
use crate::service::base::{Context, FloorEvent, FloorKey, Holder, Rejection};
use crate::service::call::{CallLog, Legs, Priority, RestoredLeg, requester};
use crate::sip::Body;
use crate::sip::dialog::SessionKey;
use serde::{Deserialize, Serialize};
use slotmap::{Key, KeyData};

#[derive(Debug)]
pub(super) struct Anchored {
    pub floor: FloorKey,
    seed: u64,
    /// What each party has been given.
    descriptions: [Redirection; 2],
    /// Present if we have offered a form of our own, and so may have to repack.
    speech: Option<Speech>,
    /// The alias that the caller calls as.
    alias: Option<AliasId>,
    /// Who has made the call an emergency.
    initiator: Option<McpttId>,
    pub ambient: Option<Ambient>,
    /// The party that is to have the floor unasked, once both have a description.
    first_talker: Option<usize>,
    /// What a partner is to the floor: its owner if the caller is theirs.
    partner_role: Role,
}

/// What it takes to tell who is on a leg.
#[derive(Debug, Clone, Copy)]
pub(super) struct Parties<'a> {
    pub legs: &'a Legs<CallKey>,
    pub aliases: &'a Aliases,
}

/// Of a call whose media pass through the server.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct SavedMedia {
    /// The floor's SSRC and the ID of our descriptions follow from it.
    pub seed: u64,
    pub alias: Option<AliasId>,
    pub initiator: Option<McpttId>,
    pub listened_to: Option<McpttId>,
    pub is_recorded: bool,
}

impl PrivateCalls {
    pub fn on_floor(&mut self, cx: &mut Context<'_>, related: &mut Related<'_>, key: KeyData, news: FloorEvent) {
        let key = CallKey::from(key);
        let Some(call) = self.calls.get_mut(key) else { return };
        let caller = call.parties[CALLER].as_str();
        match news {
            FloorEvent::Floor(Event::Request(leg, request)) => {
                let parties = Parties { legs: &self.legs, aliases: related.aliases };
                if let Some(anchored) = &call.anchored {
                    anchored.on_request(cx, parties, leg, &request);
                }
            }
            FloorEvent::Floor(Event::Burst(burst)) => call.log.talk(cx, burst),
            FloorEvent::Floor(Event::Reception(leg, report)) => call.log.note_reception(leg, report),
            FloorEvent::Floor(Event::Talking) => {}
            FloorEvent::Recording(event) => call.log.on_recording(cx, event),
            FloorEvent::Floor(Event::Inactive | Event::BroadcastOver) => {
                tracing::info!(caller, "ended a private call in which nobody talked for its hang time");
                self.end(cx, key, None);
            }
            FloorEvent::Floor(Event::IgnoresRevoke(_)) => {
                tracing::warn!(caller, "ended a private call in which a party kept sending speech without the floor");
                self.end(cx, key, None);
            }
            FloorEvent::Displaced => {
                tracing::warn!(caller, "ended a private call to give its media ports to one of higher priority");
                self.fail(cx, key, Rejection::no_media_ports("a call of higher priority took its media ports"));
            }
        }
    }
}

impl Anchored {
    pub fn new(
        cx: &mut Context<'_>,
        call: CallKey,
        port: u16,
        caller: &Actor,
        priority: Priority,
        ambient: Option<Ambient>,
    ) -> Self {
        let (alias, initiator) =
            (caller.speaker.alias.clone(), (priority == Priority::Emergency).then(|| caller.id().clone()));
        let media = SavedMedia { seed: cx.token().0, alias, initiator, listened_to: None, is_recorded: false };
        Self::restore(cx, call, port, caller.is_remote(), media, ambient)
    }

    pub fn restore(
        cx: &mut Context<'_>,
        call: CallKey,
        port: u16,
        is_from_partner: bool,
        media: SavedMedia,
        ambient: Option<Ambient>,
    ) -> Self {
        let SavedMedia { seed, alias, initiator, is_recorded, .. } = media;
        let settings = floor::Settings { t4: cx.settings().service.private_hang_time, ..cx.settings().floor };
        let (settings, mode) = ambient.as_ref().map_or((settings, mode(initiator.as_ref())), |it| it.floor(settings));
        let (floor, partner_role) = match is_from_partner {
            true => (Floor::delegated(settings, mode, port, seed as u32), Role::Owner),
            false => (Floor::arbitrated(settings, mode, port, seed as u32), Role::RemoteUser),
        };
        let floor = cx.floors_mut().add(Holder::Private(call.data()), port, floor);
        let descriptions = [CALLER, CALLEE].map(|place| {
            let direction = ambient.as_ref().map(|ambient| ambient.direction(place).opposite());
            Redirection::new(port, (seed >> 32) as u32, direction)
        });
        let first_talker = ambient.as_ref().map(|ambient| ambient.place).filter(|_| !is_from_partner);
        let mut anchored =
            Self { floor, seed, descriptions, speech: None, alias, initiator, ambient, first_talker, partner_role };
        anchored.set_recorded(is_recorded);
        anchored
    }

    pub fn save(&self) -> SavedMedia {
        let (listened_to, is_recorded) =
            (self.ambient.as_ref().map(|it| it.listened_to.clone()), self.descriptions[CALLER].is_recorded);
        SavedMedia {
            seed: self.seed,
            alias: self.alias.clone(),
            initiator: self.initiator.clone(),
            listened_to,
            is_recorded,
        }
    }

    /// Joins the legs of a restored call, on the terms that their descriptions show.
    pub fn resume(&mut self, cx: &mut Context<'_>, parties: Parties<'_>, legs: &[RestoredLeg<usize>; 2]) {
        let proposals = legs.each_ref().map(|it| Proposal::read(cx.media(), cx.remote_sdp(it.leg)));
        for (description, restored) in self.descriptions.iter_mut().zip(legs) {
            description.resume(&restored.local_sdp);
        }
        let speech = |place: usize| self.descriptions[1 - place].speech(cx.media(), &proposals[place].formats, false);
        let suits_both = |speech: &Speech| proposals.iter().all(|it| !it.formats_of(speech).is_empty());
        self.speech = speech(CALLER).or_else(|| speech(CALLEE)).filter(suits_both);
        for (proposal, RestoredLeg { leg, .. }) in proposals.iter().zip(legs) {
            let peer = self.peer(cx, parties.legs, *leg);
            cx.floor(self.floor, |floor, now| proposal.join(floor, now, *leg, peer, self.speech.as_ref()));
        }
        let is_waived = self.ambient.is_none() && !proposals.iter().all(Proposal::has_floor_control);
        cx.floor(self.floor, |floor, now| floor.waive(now, is_waived));
        if let Some(talker) = self.first_talker.take().map(|place| legs[place].leg) {
            let requester = self.requester(cx, parties, talker, None).unwrap_or_default();
            cx.floor(self.floor, |floor, now| floor.request_implicitly(now, talker, requester, false));
        }
    }

    /// Says so in the descriptions from now on, or no longer.
    pub fn set_recorded(&mut self, is_recorded: bool) {
        // The device of one who is listened to must show nothing.
        let is_hidden = self.ambient.as_ref().is_some_and(Ambient::is_remote);
        self.descriptions[CALLER].is_recorded = is_recorded;
        self.descriptions[CALLEE].is_recorded = is_recorded && !is_hidden;
    }

    /// If the call is recorded, has that done in the form that its `legs` have last agreed on.
    pub fn record(&self, cx: &mut Context<'_>, log: &mut CallLog, legs: [SessionKey; 2]) {
        if self.descriptions[CALLER].is_recorded
            && let Some(encoding) =
                Encoding::of_pair(cx.media(), cx.remote_sdp(legs[CALLER]), cx.remote_sdp(legs[CALLEE]))
        {
            log.record(cx, self.floor, encoding);
        }
    }

    /// One party's `offer`, which is `passed_on` to the other.
    pub fn offer(&mut self, cx: &Context<'_>, to: usize, offer: &Offer<'_>, passed_on: &Body) -> Body {
        self.descriptions[to].apply(
            cx.media(),
            passed_on,
            Terms::offer(cx.media(), offer.floor_priority(), None),
            SpeechChange::Offer,
        )
    }

    /// Completes an exchange in which the party `offerer` made the `proposal`, and the other has
    /// answered. Gives the `answer` as the offerer is to have it.
    pub fn agree(
        &mut self,
        cx: &mut Context<'_>,
        parties: Parties<'_>,
        (legs, offerer): ([SessionKey; 2], usize),
        proposal: &Proposal,
        answer: &Body,
    ) -> Body {
        let (leg, requester) = (legs[offerer], self.requester(cx, parties, legs[offerer], None).unwrap_or_default());
        let (answered, peer) = (Proposal::read(cx.media(), &answer.bytes), self.peer(cx, parties.legs, leg));
        let is_fixed = cx.sip().carrier_of(legs[1 - offerer]).is_some();
        self.speech = self.descriptions[1 - offerer].speech(cx.media(), &proposal.formats, is_fixed);
        let [own, theirs] = [proposal, &answered]
            .map(|it| self.speech.as_ref().map(|speech| it.formats_of(speech)).unwrap_or_default());
        let recast = theirs.first().zip(own.first()).map(|(theirs, own)| theirs.recast_as(own));
        self.speech.take_if(|_| recast.is_none());
        cx.floor(self.floor, |floor, now| {
            proposal.join(floor, now, leg, peer, self.speech.as_ref());
            floor.waive(now, !answered.has_floor_control() && self.ambient.is_none());
        });
        // Before anyone is greeted, so that the floor is never said to be idle.
        if let Some(talker) = self.first_talker.take().map(|place| legs[place]) {
            let (answerer, requester) = (legs[1 - offerer], self.requester(cx, parties, talker, None));
            let peer = self.peer(cx, parties.legs, answerer);
            cx.floor(self.floor, |floor, now| {
                answered.join(floor, now, answerer, peer, self.speech.as_ref());
                floor.request_implicitly(now, talker, requester.unwrap_or_default(), false);
            });
        }
        let terms = cx.floor(self.floor, |floor, now| proposal.answer(floor, now, leg, requester));
        self.join_answerer(cx, parties.legs, legs[1 - offerer]);
        let change = SpeechChange::Answer {
            recast: recast.as_ref().map(|format| (&theirs[..], format)),
            rtcp_mux: proposal.rtcp_mux,
        };
        self.descriptions[offerer].apply(cx.media(), answer, terms.unwrap_or_default(), change)
    }

    pub fn join_answerer(&self, cx: &mut Context<'_>, legs: &Legs<CallKey>, leg: SessionKey) {
        let proposal = Proposal::read(cx.media(), cx.remote_sdp(leg));
        let peer = self.peer(cx, legs, leg);
        cx.floor(self.floor, |floor, now| {
            proposal.join(floor, now, leg, peer, self.speech.as_ref());
            floor.greet(now, leg);
        });
    }

    /// The call has become an emergency, or with no `initiator` is one no more.
    pub fn escalate(&mut self, cx: &mut Context<'_>, initiator: Option<McpttId>) {
        self.initiator = initiator;
        cx.floor(self.floor, |floor, now| floor.review(now, mode(self.initiator.as_ref()), |user| self.rank(user)));
    }

    fn on_request(&self, cx: &mut Context<'_>, parties: Parties<'_>, leg: SessionKey, request: &Packet) {
        if let Some(requester) = self.requester(cx, parties, leg, Some(request)) {
            cx.floor(self.floor, |floor, now| floor.request(now, leg, requester, request));
        }
    }

    fn requester(
        &self,
        cx: &Context<'_>,
        parties: Parties<'_>,
        leg: SessionKey,
        request: Option<&Packet>,
    ) -> Option<Requester> {
        let party = &parties.legs.get(leg)?.party;
        let user = party.user_id()?;
        let requester = match party.is_remote() {
            true => Requester {
                user: Some(user.clone()),
                alias: request.and_then(Packet::alias).and_then(|alias| AliasId::parse(alias)),
                restricted: request.and_then(Packet::track).is_some_and(|track| track.role == RESTRICTED),
                shares_location: true,
                max_priority: u8::MAX,
                ..Requester::default()
            },
            false => {
                let sender = parties.legs.sender(cx, leg)?;
                let overrides = sender.profile.allows(Right::OverrideTransmission);
                Requester { overrides, ..requester(parties.aliases, &sender, self.alias.as_ref(), request) }
            }
        };
        let receive_only = self.ambient.as_ref().is_some_and(|ambient| ambient.listened_to != *user);
        Some(Requester { rank: self.rank(user), receive_only, ..requester })
    }

    fn peer(&self, cx: &Context<'_>, legs: &Legs<CallKey>, leg: SessionKey) -> Peer {
        let is_remote = legs.get(leg).is_some_and(|leg| leg.party.is_remote());
        legs.peer(cx, leg, if is_remote { self.partner_role } else { Role::Client })
    }

    fn rank(&self, user: &McpttId) -> Rank {
        if self.initiator.as_ref() == Some(user) { Rank::Emergency } else { Rank::Normal }
    }
}

fn mode(initiator: Option<&McpttId>) -> Mode {
    Mode { rank: initiator.map_or(Rank::Normal, |_| Rank::Emergency), ..Mode::default() }
}

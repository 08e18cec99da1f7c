//! The legs of a call as the floor sees them: where each is, what it is sent, and what becomes of
//! one that speaks out of turn (TS 24.380 §6.3.5).

use super::field::{Field, RevokeCause};
use super::subchannels::Subchannels;
use super::{
    Dialect, Event, Kind, Leg, Location, Mode, Output, Packet, Participant, Policy, Requester, Role, Settings,
};
use crate::body::identity::GroupId;
use crate::body::mbms::Tmgi;
use crate::media::multicast::Subchannel;
use crate::media::{Media, Talker};
use crate::support::Index;
use bytes::Bytes;
use std::collections::{BTreeMap, VecDeque};
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

/// For this long after a turn, its speech may still be on the way.
pub(super) const TAIL: Duration = Duration::from_millis(500);
/// How often a client is told to stop before it loses its leg.
const MAX_REVOKES: u8 = 5;

#[derive(Debug)]
pub(super) struct Participants<L> {
    pub settings: Settings,
    pub mode: Mode,
    port: u16,
    /// Ours, in the header.
    pub ssrc: u32,
    /// Counts what we have given out: references, and SSRCs for speech.
    serial: u32,
    sequence: u16,
    entries: BTreeMap<L, Entry>,
    /// Several legs may name one address, and one of them is its [holder](Self::holder).
    by_speech: Index<SocketAddr, L>,
    by_control: Index<SocketAddr, L>,
    by_rtcp: Index<SocketAddr, L>,
    /// Whose speech is passed on, as in [`Media::RouteSeveral`].
    talkers: Vec<(L, Option<u32>)>,
    /// What the relay was last told, unless that was of several.
    routed: Option<Talker>,
    /// "U: not permitted but sends media"
    unpermitted: BTreeMap<L, Unpermitted>,
    pub subchannels: Subchannels<L>,
    /// When [`Event::Talking`] was last reported.
    talk_reported: Option<Instant>,
    outputs: VecDeque<Output<L>>,
}

#[derive(Debug)]
struct Entry {
    participant: Participant,
    /// Until its session is up it would drop what we sent, so it is sent nothing.
    ready: bool,
    location: Option<Location>,
    /// When its last turn ended.
    talked: Option<Instant>,
}

#[derive(Debug)]
struct Unpermitted {
    t8: Instant,
    revokes: u8,
    /// Whether it has gone on since the last Floor Revoke.
    persists: bool,
}

impl<L: Leg> Participants<L> {
    pub fn new(settings: Settings, mode: Mode, port: u16, ssrc: u32) -> Self {
        Self {
            settings,
            mode,
            port,
            ssrc,
            serial: 0,
            sequence: 0,
            entries: BTreeMap::new(),
            by_speech: Index::default(),
            by_control: Index::default(),
            by_rtcp: Index::default(),
            talkers: Vec::new(),
            routed: Some(Talker::Nobody),
            unpermitted: BTreeMap::new(),
            subchannels: Subchannels::new(port, ssrc),
            talk_reported: None,
            outputs: VecDeque::new(),
        }
    }

    /// A broadcast has one talker, whatever its group allows.
    pub fn set_mode(&mut self, mode: Mode) {
        self.mode = mode;
        if mode.broadcast && self.settings.policy != Policy::CutIn {
            self.settings.policy = Policy::OneTalker;
        }
    }

    pub fn get(&self, leg: L) -> Option<&Participant> {
        self.entries.get(&leg).map(|entry| &entry.participant)
    }

    pub fn legs(&self) -> impl Iterator<Item = L> {
        self.entries.keys().copied()
    }

    pub fn speaking_from(&self, address: SocketAddr) -> Option<L> {
        self.holder(self.by_speech.get(&address))
    }

    pub fn controlling_from(&self, address: SocketAddr) -> Option<L> {
        self.holder(self.by_control.get(&address))
    }

    pub fn reporting_from(&self, address: SocketAddr) -> Option<L> {
        self.holder(self.by_rtcp.get(&address)).or_else(|| self.speaking_from(address))
    }

    /// Whether a talker would have anyone to talk to.
    pub fn has_company(&self) -> bool {
        self.entries.len() > 1
            || self
                .entries
                .values()
                .any(|entry| matches!(entry.participant.role, Role::Constituent | Role::Interworking))
    }

    /// When T4 runs out if it starts now. Where no leg has floor control, silence says nothing.
    pub fn t4_from(&self, now: Instant) -> Option<Instant> {
        self.settings.t4.filter(|_| !self.by_control.is_empty()).map(|t4| now + t4)
    }

    /// Adds a leg, or moves it. Gives whether it was ready and must be greeted again, at a new address.
    pub fn set(&mut self, leg: L, participant: Participant) -> bool {
        let entry = Entry { participant: Participant::default(), ready: false, location: None, talked: None };
        let entry = self.entries.entry(leg).or_insert(entry);
        let old = std::mem::replace(&mut entry.participant, participant);
        let has_moved = old.control != participant.control && std::mem::take(&mut entry.ready);
        self.reindex(leg, old, participant);
        has_moved
    }

    pub fn remove(&mut self, leg: L) {
        self.subchannels.remove(leg);
        self.unpermitted.remove(&leg);
        if let Some(entry) = self.entries.remove(&leg) {
            self.reindex(leg, entry.participant, Participant::default());
        }
    }

    /// Gives whether that is news.
    pub fn make_ready(&mut self, leg: L) -> bool {
        self.entries.get_mut(&leg).is_some_and(|entry| !std::mem::replace(&mut entry.ready, true))
    }

    /// The SSRC of the speech that a request is for. A client that knows nothing of `mc_floor_ssrc`
    /// has its own in the header, and will keep to that whatever we say.
    pub fn speech_ssrc(&mut self, leg: L, request: Option<&Packet>) -> u32 {
        match request.filter(|_| self.get(leg).is_some_and(|participant| participant.header_ssrc.is_none())) {
            Some(request) => request.ssrc,
            None => self.fresh_number(),
        }
    }

    pub fn number_from(&mut self, serial: u32) {
        self.serial = serial;
    }

    pub fn fresh_number(&mut self) -> u32 {
        self.serial = self.serial.wrapping_add(1);
        self.ssrc.wrapping_add(self.serial)
    }

    /// What others may learn of where a requester is. A client's last report stands until its next.
    pub fn location(&mut self, leg: L, requester: &Requester, request: Option<&Packet>) -> Option<Location> {
        let reported = request.and_then(Packet::location).filter(|location| location.is_provided()).cloned();
        let entry = self.entries.get_mut(&leg).filter(|_| requester.shares_location)?;
        if entry.participant.role != Role::Client {
            return reported;
        }
        entry.location = reported.or(entry.location.take());
        entry.location.clone()
    }

    pub fn locate(&mut self, leg: L, location: Location) {
        self.entries.entry(leg).and_modify(|entry| entry.location = Some(location));
    }

    /// Lets the speech of one leg through, or of none.
    pub fn route(&mut self, now: Instant, leg: Option<L>) {
        self.route_all(now, leg.map(|leg| (leg, None)));
    }

    /// The same for any number, each with the SSRC that it was granted. The foremost is last.
    pub fn route_all(&mut self, now: Instant, talkers: impl IntoIterator<Item = (L, Option<u32>)>) {
        for (old, _) in self.talkers.drain(..) {
            self.entries.entry(old).and_modify(|entry| entry.talked = Some(now));
        }
        for (leg, ssrc) in talkers {
            self.stop_revoking(leg);
            self.talkers.push((leg, ssrc));
        }
        self.reroute();
        self.talk_reported = None;
        if let Some(&(leg, _)) = self.talkers.first() {
            self.on_speech(now, leg);
        }
    }

    pub fn route_anybody(&mut self) {
        self.unpermitted.clear();
        self.talkers.clear();
        self.routed = Some(Talker::Anybody);
        self.order(Media::Route { port: self.port, talker: Talker::Anybody });
    }

    pub fn indicator(&self) -> Field {
        Field::Indicator(self.mode.indicator(&self.settings))
    }

    pub fn idle(&mut self) -> Packet {
        Packet::new(Kind::Idle).with(self.sequence()).with(self.indicator())
    }

    /// The number of the next Floor Taken or Floor Idle.
    pub fn sequence(&mut self) -> Field {
        self.sequence = self.sequence.wrapping_add(1);
        Field::Sequence(self.sequence)
    }

    pub fn send(&mut self, leg: L, packet: &Packet) {
        self.send_as(leg, packet, self.ssrc);
    }

    pub fn send_as(&mut self, leg: L, packet: &Packet, ssrc: u32) {
        if let Some(Entry {
            participant: Participant { control: Some(to), header_ssrc, dialect, session_port, .. },
            ready: true,
            ..
        }) = self.entries.get(&leg)
            && to.port() != 0
        {
            let bytes = dialect.fit(packet).encode_as(header_ssrc.unwrap_or(ssrc));
            self.order(Media::Floor { port: session_port.unwrap_or(self.port), to: *to, bytes });
        }
    }

    /// Sends to all who fit, but never to the owner. On a subchannel it goes to the talker too.
    pub fn announce(&mut self, packet: &Packet, fits: impl Fn(L, &Participant) -> bool) {
        for (subchannel, listeners) in self.subchannels.mapped() {
            // All must be able to read the one copy.
            let mut dialects = listeners.iter().filter_map(|leg| Some(self.entries.get(leg)?.participant.dialect));
            let dialect = dialects.find(|dialect| !dialect.known_fields.is_empty()).unwrap_or_default();
            let bytes = Packet { wants_ack: false, ..dialect.fit(packet) }.encode_as(self.ssrc);
            self.outputs.push_back(Output::Media(Media::Floor { port: self.port, to: subchannel.floor, bytes }));
        }
        self.subchannels.note_use();
        // Most legs are sent the same bytes as the one before.
        let mut last: Option<((&Dialect, u32), Bytes)> = None;
        for (leg, Entry { participant, ready, .. }) in &self.entries {
            if let Some(to) = participant
                .control
                .filter(|to| to.port() != 0 && *ready && participant.role != Role::Owner && fits(*leg, participant))
                && !self.subchannels.has_listener(*leg)
            {
                let form = (participant.dialect, participant.header_ssrc.unwrap_or(self.ssrc));
                last.take_if(|(known, _)| *known != form);
                let bytes = last.get_or_insert_with(|| (form, form.0.fit(packet).encode_as(form.1))).1.clone();
                let port = participant.session_port.unwrap_or(self.port);
                self.outputs.push_back(Output::Media(Media::Floor { port, to, bytes }));
            }
        }
    }

    pub fn on_speech(&mut self, now: Instant, leg: L) {
        if self.settings.multicast && self.talkers.iter().any(|(talker, _)| *talker == leg) {
            self.subchannels.note_use();
            if self.talk_reported.is_none_or(|last| now >= last + self.settings.t16) {
                self.talk_reported = Some(now);
                self.report(Event::Talking);
            }
        }
    }

    pub fn map(&mut self, now: Instant, group: GroupId, on: Subchannel, general_purpose: SocketAddr) {
        self.subchannels.map(now, &self.settings, group, on, general_purpose);
        self.take_orders();
    }

    /// Each listener's own copies begin before the common one ends, so no speech falls between.
    pub fn unmap(&mut self, now: Instant, tmgi: Tmgi, pages: bool) {
        let Some((on, _)) = self.subchannels.mapped().find(|(on, _)| on.tmgi == tmgi) else { return };
        for leg in self.subchannels.unmap(now, &self.settings, tmgi, pages) {
            self.readmit(leg);
        }
        self.order(Media::Dismiss { port: self.port, peer: on.speech });
        self.take_orders();
    }

    pub fn leave_subchannels(&mut self) {
        self.subchannels.stop();
        self.take_orders();
    }

    /// Gives whether that is news.
    pub fn set_listening(&mut self, leg: L, tmgi: Tmgi, is_on: bool) -> bool {
        let is_news = self.entries.contains_key(&leg) && self.subchannels.set_listening(leg, tmgi, is_on);
        if is_news {
            self.readmit(leg);
        }
        is_news
    }

    fn take_orders(&mut self) {
        self.outputs.extend(self.subchannels.orders.drain(..).map(Output::Media));
    }

    fn readmit(&mut self, leg: L) {
        if let Some(peer) = self.get(leg).and_then(|it| it.speech).filter(|peer| peer.port() != 0) {
            self.admit(peer);
        }
    }

    fn revocation(&self, cause: RevokeCause) -> Packet {
        Packet::new(Kind::Revoke).with(Field::Cause((cause as u16, String::new()))).with(self.indicator())
    }

    /// Speech from a leg that does not have the floor. A partner sees to its own clients.
    pub fn on_stray_speech(&mut self, now: Instant, leg: L, floor_is_taken: bool) {
        let Some(Entry { participant: Participant { role: Role::Client, control: Some(_), .. }, talked, .. }) =
            self.entries.get(&leg)
        else {
            return;
        };
        let is_unpermitted = talked.map_or(floor_is_taken, |ended| now >= ended + TAIL);
        if let Some(sender) = self.unpermitted.get_mut(&leg) {
            sender.persists = true;
        } else if is_unpermitted {
            self.unpermitted.insert(leg, Unpermitted { t8: now + self.settings.t8, revokes: 1, persists: false });
            self.send(leg, &self.revocation(RevokeCause::NoPermission));
        }
    }

    pub fn stop_revoking(&mut self, leg: L) {
        self.unpermitted.remove(&leg);
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        for silent in self.subchannels.handle_timeout(now, &self.settings) {
            self.unmap(now, silent, false);
        }
        self.take_orders();
        for (leg, Unpermitted { revokes, persists, .. }) in
            self.unpermitted.extract_if(.., |_, sender| sender.t8 <= now).collect::<Vec<_>>()
        {
            if revokes < MAX_REVOKES {
                let again = Unpermitted { t8: now + self.settings.t8, revokes: revokes + 1, persists: false };
                self.unpermitted.insert(leg, again);
                self.send(leg, &self.revocation(RevokeCause::NoPermission));
            } else if persists {
                self.report(Event::IgnoresRevoke(leg));
            }
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.unpermitted.values().map(|sender| sender.t8).chain(self.subchannels.deadline()).min()
    }

    pub fn report(&mut self, event: Event<L>) {
        self.outputs.push_back(Output::Event(event));
    }

    pub fn poll_output(&mut self) -> Option<Output<L>> {
        self.outputs.pop_front()
    }

    /// The first, so that no client takes another's address. But a partner that names one again has
    /// lost its earlier leg in a crash, and what comes from there is for the later one.
    fn holder(&self, legs: &[L]) -> Option<L> {
        let is_partner = |leg: &L| self.get(*leg).is_some_and(|participant| participant.role != Role::Client);
        let first = *legs.first()?;
        if legs.len() > 1 && is_partner(&first) { legs.iter().copied().rfind(is_partner) } else { Some(first) }
    }

    pub fn expect(&mut self, ip: IpAddr) {
        self.order(Media::Expect { port: self.port, ip });
    }

    fn order(&mut self, media: Media) {
        self.outputs.push_back(Output::Media(media));
    }

    fn reindex(&mut self, leg: L, old: Participant, new: Participant) {
        if old == new {
            return;
        }
        let indices = [
            (&mut self.by_speech, old.speech, new.speech),
            (&mut self.by_control, old.control, new.control),
            (&mut self.by_rtcp, old.rtcp, new.rtcp),
        ];
        for (index, old, new) in indices.into_iter().filter(|(_, old, new)| old != new) {
            if let Some(address) = &old {
                index.remove(address, &leg);
            }
            if let Some(address) = &new {
                index.insert(*address, leg);
            }
        }
        for peer in old
            .speech
            .filter(|_| old.speech != new.speech)
            .into_iter()
            .chain(new.speech)
            .filter(|peer| peer.port() != 0)
        {
            self.admit(peer);
        }
        if self.talkers.iter().any(|(talker, _)| *talker == leg) {
            self.reroute();
        }
    }

    /// Tells the relay who is at an address now.
    fn admit(&mut self, peer: SocketAddr) {
        let port = self.port;
        let Some((leg, participant)) = self.speaking_from(peer).and_then(|leg| Some((leg, *self.get(leg)?))) else {
            return self.order(Media::Dismiss { port, peer });
        };
        let listens = participant.listens && !self.subchannels.has_listener(leg);
        self.order(Media::Admit { port, peer, listens, payload_type: participant.payload_type });
        if let Some(session) = participant.session_port {
            self.order(Media::Attach { port, peer, session });
        }
        if let Some(packing) = participant.packing {
            self.order(Media::Repack { port, peer, packing });
        }
        if !participant.hears_all(self.settings.policy) {
            self.order(Media::OneStream { port, peer });
        }
    }

    fn reroute(&mut self) {
        let (port, address) = (self.port, |leg: L| self.get(leg)?.speech);
        if self.talkers.len() > 1 {
            let talkers = self.talkers.iter().filter_map(|(leg, ssrc)| Some((address(*leg)?, *ssrc))).collect();
            self.routed = None;
            return self.order(Media::RouteSeveral { port, talkers });
        }
        let talker = self.talkers.first().and_then(|(leg, _)| address(*leg)).map_or(Talker::Nobody, Talker::Peer);
        if self.routed.replace(talker) != Some(talker) {
            self.order(Media::Route { port, talker });
        }
    }
}

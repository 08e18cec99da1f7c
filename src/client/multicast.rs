//! Listening to multicast bearers (TS 24.379 §14.3, TS 24.380 §10.3).
//!
//! The server is asked to stop a call's unicast only once its subchannel has been heard, and the subchannel is left
//! only some time after unicast has been asked for again. What comes both ways meanwhile counts once.

use super::event::{EventKind, Id, document, part};
use super::{Client, Output};
use crate::body::Field;
use crate::body::mbms::{self, MAX_BEARERS, Report, Tmgi};
use crate::media::floor::{Kind, Packet};
use crate::media::multicast::{Control, Subchannel};
use crate::media::rtp;
use crate::sip::dialog::Outcome;
use crate::sip::sdp::{self, Sdp};
use crate::sip::{Content, Message, Method};
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::SocketAddr;
use std::time::{Duration, Instant};

/// A bearer that carries a call and is silent for this long is lost, for Map Group To Bearer comes twice a second.
/// It is also how long a subchannel is kept after it is left, and the wait before a failed report is sent again.
const PATIENCE: Duration = Duration::from_secs(2);
/// How many packets of speech are remembered, to know their second copies by.
const REMEMBERED: usize = 64;

#[derive(Debug, Default)]
pub(super) struct Reception {
    /// The general purpose subchannel of each bearer that has been announced.
    bearers: BTreeMap<Tmgi, SocketAddr>,
    mappings: BTreeMap<(Id, Tmgi), Mapping>,
    joined: BTreeSet<SocketAddr>,
    /// They go one at a time, so that none overtakes another.
    reports: VecDeque<Report>,
    unanswered: Option<(Id, Report)>,
    retry: Option<Instant>,
    heard: VecDeque<(u32, u16, u32)>,
}

#[derive(Debug)]
struct Mapping {
    on: Subchannel,
    stage: Stage,
    until: Instant,
    /// Whether the subchannel has come as far as our own turn.
    has_echoed: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Stage {
    Joined,
    Reported,
    Confirmed,
    Leaving,
}

impl Reception {
    pub fn deadline(&self) -> Option<Instant> {
        self.mappings.values().map(|mapping| mapping.until).chain(self.retry).min()
    }

    /// Whether a packet of speech, by its SSRC, sequence number and timestamp, has not come the other way already.
    pub fn is_first_copy(&mut self, packet: (u32, u16, u32)) -> bool {
        if self.joined.is_empty() {
            return true;
        }
        let is_first = !self.heard.contains(&packet);
        self.heard.push_back(packet);
        self.heard.drain(..self.heard.len().saturating_sub(REMEMBERED));
        is_first
    }
}

impl Client {
    /// Starts or stops listening to the bearers, as when the radio finds or loses them. Calls go on either way.
    pub fn set_multicast(&mut self, is_on: bool) {
        if std::mem::replace(&mut self.settings.multicast, is_on) != is_on {
            self.report_bearers(is_on, self.reception.bearers.keys().copied().collect());
            self.leave_subchannels(|_| true);
            self.update_memberships();
        }
    }

    /// Tells the server that the radio network is about to suspend a bearer, or will not after all.
    pub fn report_suspension(&mut self, bearer: Tmgi, is_suspending: bool) -> Id {
        self.request(Method::Message, &self.usage(&Report::Suspension { is_on: is_suspending, bearers: vec![bearer] }))
    }

    /// Takes a datagram that came to an address that the client has [joined](Output::Join).
    pub fn handle_multicast(&mut self, now: Instant, to: SocketAddr, from: SocketAddr, bytes: &[u8]) {
        self.sip.advance(now);
        // Anyone can send to a bearer, so what is about a call counts only from that call's ports.
        let is_source = |media: super::description::Agreement| media.speech == from || media.floor == Some(from);
        let call = self.calls.iter().find(|(_, call)| call.is_up() && call.media.is_some_and(is_source));
        match (Control::decode(bytes), call.map(|(id, _)| *id)) {
            (Some(Control::Regrouped { group, regroup }), _) if self.affiliations.contains(&group) => {
                self.emit(EventKind::RegroupNotice { group, regroup }, None);
            }
            (Some(Control::Map(_, on)), Some(call)) if self.reception.bearers.get(&on.tmgi) == Some(&to) => {
                self.on_map(call, on);
            }
            (Some(Control::Unmap(_) | Control::Paging(_)), Some(call)) => {
                self.leave_subchannels(|(id, on)| id == call && on.floor == to);
            }
            (None, Some(call)) => self.on_subchannel(call, to, from, bytes),
            _ => {}
        }
    }

    pub(super) fn on_announcement(&mut self, message: &Message) -> Option<EventKind> {
        let announced = mbms::announced(&document(message, mbms::MEDIA_TYPE)?).ok()?;
        let description = part(message, sdp::MEDIA_TYPE).and_then(|bytes| Sdp::parse(bytes).ok());
        let mut offered = Vec::new();
        for (tmgi, line) in announced {
            let address = description.as_ref().zip(line).and_then(|(sdp, line)| general_purpose(sdp, line));
            if self.reception.bearers.remove(&tmgi) != address {
                self.leave_subchannels(|(_, on)| on.tmgi == tmgi);
            }
            if let Some(address) = address.filter(|_| self.reception.bearers.len() < MAX_BEARERS) {
                self.reception.bearers.insert(tmgi, address);
                offered.push(tmgi);
            }
        }
        // The server may have restarted, so it is told again what it has been told before.
        if self.settings.multicast {
            self.report_bearers(true, offered);
        }
        self.update_memberships();
        Some(EventKind::Bearers { bearers: self.reception.bearers.keys().copied().collect() })
    }

    /// Gives whether the request was one of the reports that the client sends by itself.
    pub(super) fn on_report_outcome(&mut self, id: Id, outcome: &Outcome) -> bool {
        let Some((_, report)) = self.reception.unanswered.take_if(|(asked, _)| *asked == id) else { return false };
        match (&report, outcome.code()) {
            (Report::Listening { is_on: true, session: Some(session), bearers }, ..300) => {
                let call = self.calls().into_iter().find(|call| self.session_of(*call).as_ref() == Some(session));
                if let Some(key) = call.zip(bearers.first().copied())
                    && let Some(mapping) =
                        self.reception.mappings.get_mut(&key).filter(|it| it.stage == Stage::Reported)
                {
                    mapping.stage = Stage::Confirmed;
                    self.emit(EventKind::Multicast { call: key.0, bearer: key.1, listening: true }, None);
                }
            }
            // Until the server has this one, a call is not heard.
            (Report::Listening { is_on: false, .. }, 408 | 500..) if !self.calls.is_empty() => {
                self.reception.reports.push_front(report);
                self.reception.retry = Some(self.sip.now() + PATIENCE);
            }
            _ => {}
        }
        self.send_next_report();
        true
    }

    pub(super) fn keep_listening(&mut self) {
        let now = self.sip.now();
        self.reception.retry.take_if(|retry| *retry <= now);
        for ((call, tmgi), mapping) in
            self.reception.mappings.extract_if(.., |_, it| it.until <= now).collect::<Vec<_>>()
        {
            if matches!(mapping.stage, Stage::Reported | Stage::Confirmed) {
                self.report_call(false, call, tmgi);
            }
            if mapping.stage == Stage::Confirmed {
                self.emit(EventKind::Multicast { call, bearer: tmgi, listening: false }, None);
            }
        }
        self.send_next_report();
        self.update_memberships();
    }

    pub(super) fn forget_bearers(&mut self) {
        self.reception = Reception {
            joined: std::mem::take(&mut self.reception.joined),
            unanswered: self.reception.unanswered.take(),
            ..Reception::default()
        };
        self.update_memberships();
    }

    /// Has the driver join what is wanted now, and leave the rest.
    pub(super) fn update_memberships(&mut self) {
        let Reception { bearers, mappings, joined, .. } = &mut self.reception;
        mappings.retain(|(call, _), _| self.calls.contains_key(call));
        let of_calls = mappings.values().flat_map(|mapping| [mapping.on.speech, mapping.on.floor]);
        let wanted: BTreeSet<_> =
            bearers.values().copied().filter(|_| self.settings.multicast).chain(of_calls).collect();
        self.outbox.extend(joined.difference(&wanted).copied().map(Output::Leave));
        self.outbox.extend(wanted.difference(joined).copied().map(Output::Join));
        *joined = wanted;
    }

    fn on_map(&mut self, call: Id, on: Subchannel) {
        if !self.settings.multicast || !on.speech.ip().is_multicast() {
            return;
        }
        let (key, until) = ((call, on.tmgi), self.sip.now() + PATIENCE);
        match self.reception.mappings.get_mut(&key).filter(|it| it.on == on && it.stage != Stage::Leaving) {
            Some(mapping) => mapping.until = until,
            None => {
                self.leave_subchannels(|(id, old)| (id, old.tmgi) == key);
                self.reception.mappings.insert(key, Mapping { on, stage: Stage::Joined, until, has_echoed: false });
                self.update_memberships();
            }
        }
    }

    fn on_subchannel(&mut self, id: Id, to: SocketAddr, from: SocketAddr, bytes: &[u8]) {
        let is_meant =
            |((call, _), it): &(&(Id, Tmgi), &mut Mapping)| *call == id && [it.on.speech, it.on.floor].contains(&to);
        let (Some((_, mapping)), Some(call)) = (self.reception.mappings.iter_mut().find(is_meant), self.calls.get(&id))
        else {
            return;
        };
        let (floor, speech) = (Packet::decode(bytes).ok(), rtp::read(bytes).map(|((ssrc, _), _)| ssrc));
        let is_own = speech.or_else(|| floor.as_ref()?.speech_ssrc().copied()) == Some(call.sender.ssrc);
        // A Floor Idle from before our turn may come after the grant, which takes another way.
        let is_stale = call.floor.has_permission() && !mapping.has_echoed;
        mapping.has_echoed = is_own;
        if mapping.stage != Stage::Leaving {
            mapping.until = self.sip.now() + PATIENCE;
        }
        if mapping.stage == Stage::Joined {
            mapping.stage = Stage::Reported;
            let tmgi = mapping.on.tmgi;
            self.report_call(true, id, tmgi);
        }
        match floor.map(|packet| packet.kind) {
            _ if is_own => {}
            None => self.on_speech(from, bytes, true),
            Some(Kind::Idle) if is_stale => {}
            Some(Kind::Idle | Kind::Taken) => self.on_floor(from, bytes),
            Some(_) => {}
        }
    }

    /// For those that the server has taken a call off, or is told of as a whole.
    fn leave_subchannels(&mut self, fits: impl Fn((Id, Subchannel)) -> bool) {
        let (until, mut events) = (self.sip.now() + PATIENCE, Vec::new());
        for (&(call, bearer), mapping) in &mut self.reception.mappings {
            if mapping.stage != Stage::Leaving && fits((call, mapping.on)) {
                if mapping.stage == Stage::Confirmed {
                    events.push(EventKind::Multicast { call, bearer, listening: false });
                }
                (mapping.stage, mapping.until) = (Stage::Leaving, until);
            }
        }
        for event in events {
            self.emit(event, None);
        }
    }

    fn report_bearers(&mut self, is_on: bool, bearers: Vec<Tmgi>) {
        if !bearers.is_empty() {
            self.queue_report(Report::Listening { is_on, session: None, bearers });
        }
    }

    fn report_call(&mut self, is_on: bool, call: Id, tmgi: Tmgi) {
        if let session @ Some(_) = self.session_of(call) {
            self.queue_report(Report::Listening { is_on, session, bearers: vec![tmgi] });
        }
    }

    fn session_of(&self, call: Id) -> Option<String> {
        Some(self.calls.get(&call)?.identity.as_ref()?.as_str().into())
    }

    /// Of equal reports that wait, only the last matters.
    fn queue_report(&mut self, report: Report) {
        self.reception.reports.retain(|waiting| *waiting != report);
        self.reception.reports.push_back(report);
        self.send_next_report();
    }

    fn send_next_report(&mut self) {
        if self.reception.unanswered.is_none()
            && self.reception.retry.is_none()
            && let Some(report) = self.reception.reports.pop_front()
        {
            self.reception.unanswered = Some((self.request(Method::Message, &self.usage(&report)), report));
        }
    }

    fn usage(&self, report: &Report) -> Content {
        self.tagged().body(self.info().with(Field::RequestUri, &self.settings.user).to_body()).body(report.to_body())
    }
}

/// The multicast address of the `m=` line with this number. A time to live may follow it (RFC 8866 §5.7).
fn general_purpose(sdp: &Sdp<'_>, line: usize) -> Option<SocketAddr> {
    let media = sdp.media.get(line.checked_sub(1)?).filter(|media| media.port != 0)?;
    let connection = media.lines.iter().chain(&sdp.session).find_map(|line| line.strip_prefix("c="))?;
    let address = SocketAddr::new(connection.split([' ', '/']).nth(2)?.parse().ok()?, media.port);
    address.ip().is_multicast().then_some(address)
}

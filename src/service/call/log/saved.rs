//! A call in the store, so that it goes on after a restart or a take-over.
//!
//! The call, each of its legs and each entry of its log have a record of their own, so a change costs what it
//! touches. Their keys begin with the call's ID. What only the call's procedure understands is in `details`.

use super::CallLog;
use crate::body::identity::{GroupId, McpttId};
use crate::media::relocated;
use crate::service::audit::{Attendance, CallEvent, Moment, RecordedSpeech, Timed};
use crate::service::base::{Context, FloorKey, Kind, Party, Refresh, Saved};
use crate::service::call::{Legs, Priority};
use crate::service::record::RestoreError;
use crate::sip::Content;
use crate::sip::dialog::{SavedSession, SessionKey};
use crate::support::Token;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

/// An ordinary call that is shorter is never written.
pub(crate) const SAVE_AFTER: Duration = Duration::from_secs(2);
/// After a longer gap, or from an old backup, nobody is still waiting in a call.
const MAX_GAP: Duration = Duration::from_secs(300);
const SESSION_TYPES: [&str; 5] = ["private", "first-to-answer", "ambient-listening", "prearranged", "chat"];

/// What a call has in the store.
#[derive(Debug, Default)]
pub(super) struct Kept {
    /// When it was first written, unless that was by an earlier server.
    since: Option<Instant>,
    entries: u64,
    /// Each one's tag, and the same time.
    legs: BTreeMap<SessionKey, (Token, Option<Instant>)>,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Record<E = Entry> {
    Call(Box<Header>),
    Leg(Box<Leg>),
    Entry(E),
}

#[derive(Debug, Serialize, Deserialize)]
struct Header {
    #[serde(rename = "type")]
    session_type: String,
    broadcast: bool,
    group: Option<GroupId>,
    caller: Option<McpttId>,
    callee: Option<McpttId>,
    start: Moment,
    organisations: BTreeSet<String>,
    priority: Priority,
    /// That of its speech, if that passes the server.
    port: Option<u16>,
    details: Value,
}

#[derive(Debug, Serialize, Deserialize)]
struct Leg {
    party: String,
    is_group: bool,
    /// The keys of their records. A partner has none.
    clients: Vec<String>,
    joined: Moment,
    session: SavedSession,
    /// If so, `session` is the pre-established one that carries the leg. That is kept only to be ended.
    #[serde(default)]
    is_carried: bool,
    details: Value,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Entry {
    Attendance(Attendance),
    Event(Timed),
    Speech(RecordedSpeech),
}

/// A call from the store. Its procedure takes it back, or else [abandons](Self::abandon) it.
#[derive(Debug)]
pub(crate) struct SavedCall {
    pub identity: Token,
    pub group: Option<GroupId>,
    pub priority: Priority,
    pub port: Option<u16>,
    pub log: CallLog,
    details: Value,
    legs: Vec<Leg>,
    last_alive: Moment,
}

/// A leg that is up again.
#[derive(Debug)]
pub(crate) struct RestoredLeg<D> {
    pub leg: SessionKey,
    /// The description of ours that it has, or is about to be offered.
    pub local_sdp: String,
    pub details: D,
}

impl CallLog {
    pub fn is_saved(&self) -> bool {
        self.kept.is_some()
    }

    pub fn was_saved_by(&self, time: Instant) -> bool {
        self.kept.as_ref().is_some_and(|kept| kept.since.is_none_or(|since| since <= time))
    }

    pub fn was_leg_saved_by(&self, leg: SessionKey, time: Instant) -> bool {
        let saved = self.kept.as_ref().and_then(|kept| kept.legs.get(&leg));
        saved.is_some_and(|(_, since)| since.is_none_or(|since| since <= time))
    }

    /// Writes the call's own record. From the first time on, its entries are written as they come.
    pub fn save(&mut self, cx: &mut Context<'_>, floor: Option<FloorKey>, details: &impl Serialize) {
        let record = &self.record;
        let header = Header {
            session_type: record.session_type.into(),
            broadcast: record.broadcast,
            group: record.group.clone(),
            caller: record.caller.clone(),
            callee: record.callee.clone(),
            start: record.start,
            organisations: self.organisations.clone(),
            priority: self.priority,
            port: floor.and_then(|floor| cx.floors().port(floor)),
            details: serde_json::to_value(details).expect("details have only string keys"),
        };
        cx.journal().put(Kind::Call, &record.call, &<Record>::Call(Box::new(header)));
        if self.kept.is_none() {
            self.kept = Some(Box::new(Kept { since: Some(cx.now()), ..Kept::default() }));
            cx.on_call_saved();
            let (attendances, events) = (self.record.participants.clone(), self.record.events.clone());
            let entries = attendances.into_iter().map(Entry::Attendance).chain(events.into_iter().map(Entry::Event));
            for entry in entries.chain(self.record.recordings.clone().into_iter().map(Entry::Speech)) {
                self.save_entry(cx, &entry);
            }
        }
    }

    /// Does nothing unless the call is saved, and the leg is up.
    pub fn save_leg<C: Copy>(
        &mut self,
        cx: &mut Context<'_>,
        legs: &Legs<C>,
        key: SessionKey,
        details: &impl Serialize,
    ) {
        let (Some(kept), Some(leg), Some(present)) = (&mut self.kept, legs.get(key), self.present.get(&key)) else {
            return;
        };
        let carrier = cx.sip().carrier_of(key);
        let Some(session) = cx.sessions().save(carrier.unwrap_or(key)) else { return };
        let record_key = leg_key(&self.record.call, kept.legs.entry(key).or_insert((session.tag(), Some(cx.now()))).0);
        let leg = Leg {
            party: leg.party.id().into(),
            is_group: leg.party.user_id().is_none(),
            clients: leg.clients.iter().filter_map(|key| Some(cx.clients().get(*key)?.record_key())).collect(),
            joined: present.joined,
            session,
            is_carried: carrier.is_some(),
            details: serde_json::to_value(details).expect("details have only string keys"),
        };
        cx.journal().put(Kind::Call, record_key, &<Record>::Leg(Box::new(leg)));
    }

    /// Those who have been in the call, and have left since its last audit record.
    pub fn departed(&self) -> impl Iterator<Item = &str> {
        self.record.participants.iter().map(|attendance| attendance.id.as_str())
    }

    pub(super) fn save_entry(&mut self, cx: &mut Context<'_>, entry: &Entry) {
        if let Some(kept) = &mut self.kept {
            cx.journal().put(Kind::Call, entry_key(&self.record.call, kept.entries), &Record::Entry(entry));
            kept.entries += 1;
        }
    }

    /// They have gone to the audit trail.
    pub(super) fn forget_entries(&mut self, cx: &mut Context<'_>) {
        for number in 0..self.kept.as_mut().map_or(0, |kept| std::mem::take(&mut kept.entries)) {
            cx.journal().delete(Kind::Call, entry_key(&self.record.call, number));
        }
    }

    pub(super) fn forget_leg(&mut self, cx: &mut Context<'_>, leg: SessionKey) {
        if let Some((tag, _)) = self.kept.as_mut().and_then(|kept| kept.legs.remove(&leg)) {
            cx.journal().delete(Kind::Call, leg_key(&self.record.call, tag));
        }
    }

    /// The call's own record goes first, for what is left without that is dropped.
    pub(super) fn forget(&mut self, cx: &mut Context<'_>) {
        let Some(legs) = self.kept.as_ref().map(|kept| Vec::from_iter(kept.legs.keys().copied())) else { return };
        cx.journal().delete(Kind::Call, &self.record.call);
        for leg in legs {
            self.forget_leg(cx, leg);
        }
        self.forget_entries(cx);
        cx.on_saved_call_ended();
    }
}

/// The calls that the last server had, those with priority first.
pub(crate) fn restore_calls(cx: &mut Context<'_>, saved: &mut Saved) -> Result<Vec<SavedCall>, RestoreError> {
    let (alive, now) = (saved.take::<Moment>(Kind::Alive)?.pop().map(|(_, time)| time), cx.moment());
    let mut calls: Vec<SavedCall> = Vec::new();
    for (key, record) in saved.take::<Record>(Kind::Call)? {
        let id = key.split(' ').next().unwrap_or_default();
        match (record, calls.last_mut().filter(|call| call.log.id() == id)) {
            (Record::Call(header), None) if let Some(call) = SavedCall::new(cx, &key, &header, alive) => {
                calls.push(call)
            }
            (Record::Leg(leg), Some(call)) if key == leg_key(id, leg.session.tag()) => call.legs.push(*leg),
            (Record::Entry(entry), Some(call)) => {
                // It is numbered anew, and never higher than it was.
                cx.journal().delete(Kind::Call, key);
                call.log.add(cx, entry);
                call.log.entries += 1;
            }
            _ => cx.journal().delete(Kind::Call, key),
        }
    }
    if calls.is_empty() && alive.is_some() {
        cx.note_alive();
    }
    calls.sort_by_key(|call| std::cmp::Reverse(call.priority));
    let is_over = |call: &mut SavedCall| now.0.duration_since(call.last_alive.0).is_ok_and(|gap| gap > MAX_GAP);
    for call in calls.extract_if(.., is_over) {
        call.close(cx);
    }
    Ok(calls)
}

impl SavedCall {
    fn new(cx: &mut Context<'_>, key: &str, header: &Header, alive: Option<Moment>) -> Option<Self> {
        let identity = Token::parse(key).filter(|identity| identity.to_string() == key)?;
        let session_type = SESSION_TYPES.into_iter().find(|known| *known == header.session_type)?;
        let mut log = CallLog::new(cx, identity, session_type, header.group.clone());
        (log.record.broadcast, log.record.start) = (header.broadcast, header.start);
        (log.record.caller, log.record.callee) = (header.caller.clone(), header.callee.clone());
        (log.organisations, log.priority, log.kept) =
            (header.organisations.clone(), header.priority, Some(Box::default()));
        cx.on_call_saved();
        Some(Self {
            identity,
            group: header.group.clone(),
            priority: header.priority,
            port: header.port,
            log,
            details: header.details.clone(),
            legs: Vec::new(),
            last_alive: alive.unwrap_or(header.start).max(header.start).min(cx.moment()),
        })
    }

    pub fn details<D: DeserializeOwned>(&self) -> Option<D> {
        D::deserialize(&self.details).ok()
    }

    /// Those who were in the call on a pre-established session, and so lose their legs.
    pub fn carried(&self) -> BTreeSet<String> {
        self.legs.iter().filter(|leg| leg.is_carried).map(|leg| leg.party.clone()).collect()
    }

    /// Takes back the legs of the call, whose media are now at the port of its `floor`, and marks the gap in its log.
    /// One whose client is no longer logged on is ended.
    pub fn restore_legs<C: Copy, D: DeserializeOwned>(
        &mut self,
        cx: &mut Context<'_>,
        (legs, call): (&mut Legs<C>, C),
        contact: &str,
        floor: Option<FloorKey>,
    ) -> Vec<RestoredLeg<D>> {
        let (ports, mut restored) = (self.port.zip(floor.and_then(|floor| cx.floors().port(floor))), Vec::new());
        self.log.add(cx, Entry::Event(Timed { time: self.last_alive, event: CallEvent::Gap { end: cx.moment() } }));
        for mut saved in std::mem::take(&mut self.legs) {
            let clients = Vec::from_iter(saved.clients.iter().filter_map(|key| cx.clients().find_by_record_key(key)));
            let party = match clients.first() {
                Some(client) => Some(Party::User(cx.clients()[*client].user.clone())),
                None if !saved.clients.is_empty() => None,
                None if saved.is_group => GroupId::parse(&saved.party).map(Party::Group),
                None => McpttId::parse(&saved.party).map(Party::RemoteUser),
            };
            let Some((party, details)) = party.filter(|_| !saved.is_carried).zip(D::deserialize(&saved.details).ok())
            else {
                self.drop_leg(cx, saved, contact);
                continue;
            };
            let moved = ports.and_then(|(from, to)| relocated(cx.media(), &saved.session.local_sdp, from, to));
            let has_moved = moved.is_some();
            saved.session.local_sdp = moved.unwrap_or(saved.session.local_sdp);
            let (tag, local_sdp) = (saved.session.tag(), saved.session.local_sdp.clone());
            let Some(leg) = cx.sessions().restore(saved.session, contact) else { continue };
            let flow = clients.iter().find_map(|key| cx.clients()[*key].binding.own_flow());
            if let Some(flow) = flow {
                cx.sessions().move_to(leg, flow);
            }
            cx.queue_refresh(Refresh { leg, floor, has_moved }, flow.is_some_and(|flow| flow.transport.is_reliable()));
            legs.insert(leg, call, party, clients);
            self.log.kept.get_or_insert_default().legs.insert(leg, (tag, None));
            self.log
                .present
                .insert(leg, Attendance { id: saved.party, joined: saved.joined, left: None, reception: None });
            restored.push(RestoredLeg { leg, local_sdp, details });
        }
        restored
    }

    /// It cannot go on, so its parties are told.
    pub fn abandon(mut self, cx: &mut Context<'_>, why: &str) {
        tracing::warn!(call = self.log.id(), "could not take a call back: {why}");
        for leg in std::mem::take(&mut self.legs) {
            self.drop_leg(cx, leg, "");
        }
        self.close(cx);
    }

    /// Its record ends where the gap begins.
    fn close(mut self, cx: &mut Context<'_>) {
        for leg in std::mem::take(&mut self.legs) {
            self.note_lost(cx, &leg);
        }
        self.log.add(cx, Entry::Event(Timed { time: self.last_alive, event: CallEvent::Gap { end: cx.moment() } }));
        self.log.close_at(cx, self.last_alive);
    }

    fn drop_leg(&mut self, cx: &mut Context<'_>, leg: Leg, contact: &str) {
        self.note_lost(cx, &leg);
        if let Some(session) = cx.sessions().restore(leg.session, contact) {
            cx.sessions().end(session, Content::default());
        }
    }

    fn note_lost(&mut self, cx: &mut Context<'_>, leg: &Leg) {
        cx.journal().delete(Kind::Call, leg_key(self.log.id(), leg.session.tag()));
        let left = Some(self.last_alive.max(leg.joined));
        self.log.add(
            cx,
            Entry::Attendance(Attendance { id: leg.party.clone(), joined: leg.joined, left, reception: None }),
        );
    }
}

fn leg_key(call: &str, tag: Token) -> String {
    format!("{call} leg {tag}")
}

/// They sort as their numbers do.
fn entry_key(call: &str, number: u64) -> String {
    format!("{call} entry {number:06}")
}

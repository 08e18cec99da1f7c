//! What one call has to tell the audit trail, gathered while it lasts.

mod saved;

pub(crate) use saved::{RestoredLeg, SAVE_AFTER, SavedCall, restore_calls};

use super::recorder::Recorder;
use super::recording::Recording;
use super::{Priority, location};
use crate::body::identity::{GroupId, McpttId};
use crate::body::location::Position;
use crate::media::floor::Burst;
use crate::media::recording::Encoding;
use crate::media::rtcp::Report;
use crate::service::audit::{Attendance, CallEvent, CallRecord, Moment, Subject, Timed};
use crate::service::base::{Bodies, Context, FloorKey, RecordingEvent};
use crate::sip::dialog::SessionKey;
use crate::support::{Text, Token};
use saved::{Entry, Kept};
use std::collections::{BTreeMap, BTreeSet};
use std::hash::Hash;
use std::time::Duration;

/// A call can last for weeks. With this many entries gathered, they leave in a record of their own.
const MAX_ENTRIES: usize = 1000;
/// Speech can be fetched only once a record names it, so they also leave when the oldest recording has waited this long.
const MAX_WAIT: Duration = Duration::from_secs(60);

/// A call that rings or is up.
#[derive(Debug, serde::Serialize, utoipa::ToSchema)]
#[schema(as = Call)]
pub(crate) struct CallView {
    id: String,
    /// `private`, `first-to-answer`, `ambient-listening`, `prearranged` or `chat`.
    #[serde(rename = "type")]
    session_type: &'static str,
    broadcast: bool,
    group: Option<GroupId>,
    caller: Option<McpttId>,
    callee: Option<McpttId>,
    start: Moment,
    priority: Priority,
    participants: Vec<String>,
    /// In a private emergency call, where each party was, if they said.
    positions: BTreeMap<String, Position>,
    /// Who has the floor, if this system controls it. Of several, the one who has had it longest.
    talker: Option<McpttId>,
    /// All who have it, in the order in which they got it.
    talkers: Vec<McpttId>,
}

/// A location report counts as one more entry for each so many bytes.
const ENTRY_BYTES: usize = 128;

#[derive(Debug)]
pub(crate) struct CallLog {
    /// Its participants are those who have left.
    record: CallRecord,
    present: BTreeMap<SessionKey, Attendance>,
    organisations: BTreeSet<String>,
    priority: Priority,
    entries: usize,
    arrivals: u32,
    recording: Option<Box<Recording>>,
    /// If the call is in the store.
    kept: Option<Box<Kept>>,
}

impl CallLog {
    pub fn new(cx: &Context<'_>, identity: Token, session_type: &'static str, group: Option<GroupId>) -> Self {
        let organisations = cx.organisations(group.iter().map(GroupId::as_str));
        let record = CallRecord::new(identity.joined(), session_type, group, cx.moment());
        Self {
            record,
            present: BTreeMap::new(),
            organisations,
            priority: Priority::Normal,
            entries: 0,
            arrivals: 0,
            recording: None,
            kept: None,
        }
    }

    pub fn id(&self) -> &str {
        &self.record.call
    }

    pub fn concerns(&self, organisation: &str) -> bool {
        self.organisations.contains(organisation)
    }

    /// The IDs of its caller, and of its group or its callee.
    pub fn principals(&self) -> impl Iterator<Item = &str> {
        let users = self.record.caller.iter().chain(&self.record.callee).map(McpttId::as_str);
        users.chain(self.record.group.iter().map(GroupId::as_str))
    }

    pub fn organisations(&self) -> &BTreeSet<String> {
        &self.organisations
    }

    /// It changes with all that [`describe`](Self::describe) takes from the log, and is quick for a call of any size.
    pub fn version(&self) -> impl Hash {
        (self.arrivals, self.present.len(), self.priority, self.record.callee.as_ref())
    }

    /// The call as it is now.
    pub fn describe(&self, talkers: &[&McpttId]) -> CallView {
        let record = &self.record;
        let is_private_emergency = record.group.is_none() && self.priority == Priority::Emergency;
        let position = |timed: &Timed| match &timed.event {
            CallEvent::Location { user, report } => Some((user.clone(), Position::of_report(report)?)),
            _ => None,
        };
        CallView {
            id: record.call.clone(),
            session_type: record.session_type,
            broadcast: record.broadcast,
            group: record.group.clone(),
            caller: record.caller.clone(),
            callee: record.callee.clone(),
            start: record.start,
            priority: self.priority,
            participants: self.present.values().map(|present| present.id.clone()).collect(),
            positions: record.events.iter().filter(|_| is_private_emergency).filter_map(position).collect(),
            talker: talkers.first().copied().cloned(),
            talkers: talkers.iter().copied().cloned().collect(),
        }
    }

    pub fn set_caller(&mut self, cx: &Context<'_>, caller: &McpttId) {
        self.involve(cx, caller.as_str());
        self.record.caller = Some(caller.clone());
    }

    pub fn set_callee(&mut self, cx: &Context<'_>, callee: &McpttId) {
        self.involve(cx, callee.as_str());
        self.record.callee = Some(callee.clone());
    }

    pub fn set_broadcast(&mut self, broadcast: bool) {
        self.record.broadcast = broadcast;
    }

    /// Records the call from now on, or takes note of what its speech has become.
    pub fn record(&mut self, cx: &mut Context<'_>, floor: FloorKey, encoding: Encoding) {
        match &mut self.recording {
            Some(recording) => recording.set_encoding(cx, encoding),
            None => {
                self.recording = Some(Box::new(Recording::new(
                    cx,
                    floor,
                    encoding,
                    &self.record,
                    self.owners(cx),
                    self.priority.name(),
                )));
                for id in Vec::from_iter(self.present.values().map(|present| present.id.clone())) {
                    if let Some(recorder) = self.recorder() {
                        recorder.set_present(cx, &id, true);
                    }
                }
            }
        }
    }

    pub fn on_recording(&mut self, cx: &mut Context<'_>, event: RecordingEvent) {
        let Some(recording) = &mut self.recording else { return };
        match event {
            RecordingEvent::Speakers(mut speakers) => {
                for speaker in speakers.iter_mut().filter(|speaker| speaker.began.is_none()) {
                    speaker.user = self.present.get(&speaker.leg).and_then(|present| McpttId::parse(&present.id));
                }
                recording.on_speakers(cx, speakers);
            }
            RecordingEvent::Recorder(event) => recording.on_recorder(cx, *event),
        }
        self.follow_recording(cx);
    }

    pub fn join(&mut self, cx: &mut Context<'_>, leg: SessionKey, id: &str) {
        if !self.present.contains_key(&leg)
            && let Some(recorder) = self.recorder()
        {
            recorder.set_present(cx, id, true);
            self.follow_recording(cx);
        }
        self.involve(cx, id);
        self.arrivals = self.arrivals.wrapping_add(1);
        self.present.entry(leg).or_insert_with(|| Attendance {
            id: id.into(),
            joined: cx.moment(),
            left: None,
            reception: None,
        });
    }

    pub fn note_reception(&mut self, leg: SessionKey, report: Report) {
        if let Some(attendance) = self.present.get_mut(&leg) {
            attendance.reception.get_or_insert_default().add(report);
        }
    }

    pub fn leave(&mut self, cx: &mut Context<'_>, leg: SessionKey) {
        if let Some(attendance) = self.present.remove(&leg) {
            if let Some(recorder) = self.recorder() {
                recorder.set_present(cx, &attendance.id, false);
                self.follow_recording(cx);
            }
            self.forget_leg(cx, leg);
            self.add(cx, Entry::Attendance(Attendance { left: Some(cx.moment()), ..attendance }));
            self.count(cx, 1);
        }
    }

    /// Adds something that has happened now.
    pub fn note(&mut self, cx: &mut Context<'_>, event: CallEvent) {
        let bytes = if let CallEvent::Location { report, .. } = &event { report.len() } else { 0 };
        self.add(cx, Entry::Event(Timed { time: cx.moment(), event }));
        self.count(cx, 1 + bytes / ENTRY_BYTES);
    }

    pub fn talk(&mut self, cx: &mut Context<'_>, Burst { user, began, ended }: Burst) {
        let (time, end) = (Moment(cx.wall_time(began)), Moment(cx.wall_time(ended)));
        self.add(cx, Entry::Event(Timed { time, event: CallEvent::TalkBurst { user, end } }));
        self.count(cx, 1);
    }

    pub fn set_priority(&mut self, cx: &mut Context<'_>, priority: Priority) {
        if std::mem::replace(&mut self.priority, priority) != priority {
            self.note(cx, CallEvent::Priority { priority: priority.name().into() });
            if let Some(recorder) = self.recorder() {
                recorder.set_priority(priority.name());
                self.follow_recording(cx);
            }
        }
    }

    /// Notes the location report of a request, if it has one.
    pub fn locate(&mut self, cx: &mut Context<'_>, user: &str, bodies: &Bodies<'_>) {
        if let Some(report) = location(bodies) {
            let report = String::from_utf8_lossy(&report.bytes).into();
            self.note(cx, CallEvent::Location { user: user.into(), report });
        }
    }

    /// The call has ended, and all who were still in it leave.
    pub fn close(self, cx: &mut Context<'_>) {
        let now = cx.moment();
        self.close_at(cx, now);
    }

    fn close_at(mut self, cx: &mut Context<'_>, end: Moment) {
        self.forget(cx);
        for mut speech in self.recording.take().map(|recording| recording.close(cx)).unwrap_or_default() {
            speech.organisations.extend(self.listeners(cx));
            self.record.recordings.push(speech);
        }
        let (mut record, end) = (self.record, Some(end));
        record.participants.extend(self.present.into_values().map(|present| Attendance { left: end, ..present }));
        cx.audit(self.organisations, Subject::Call(Box::new(CallRecord { end, ..record })));
    }

    /// Of a call that is to be recorded: the organisations of its group, or else of its two users.
    fn owners(&self, cx: &Context<'_>) -> BTreeSet<String> {
        match &self.record.group {
            Some(group) if cx.directory().organisation_of(group.as_str()).is_some() => {
                cx.organisations([group.as_str()])
            }
            _ => self.organisations.clone(),
        }
    }

    fn listeners(&self, cx: &Context<'_>) -> BTreeSet<String> {
        cx.organisations(self.present.values().map(|present| present.id.as_str()))
    }

    fn recorder(&mut self) -> Option<&mut Recorder> {
        self.recording.as_mut()?.recorder.as_mut()
    }

    /// Has the recorder told of what has changed, and takes what the recording has for the record.
    fn follow_recording(&mut self, cx: &mut Context<'_>) {
        let Some(recording) = &mut self.recording else { return };
        recording.proceed(cx);
        for mut speech in std::mem::take(&mut recording.ended) {
            speech.organisations.extend(self.listeners(cx));
            let entries = speech.weight() / ENTRY_BYTES;
            self.add(cx, Entry::Speech(speech));
            let is_overdue = self.record.recordings[0].end.0 + MAX_WAIT <= cx.moment().0;
            self.count(cx, if is_overdue { MAX_ENTRIES } else { entries });
        }
        if let Some(reason) = self.recorder().and_then(|recorder| recorder.failure.take()) {
            self.note(cx, CallEvent::RecorderFailed { reason });
        }
    }

    /// Lets the organisation of a user or a group read the record.
    pub fn involve(&mut self, cx: &Context<'_>, id: &str) {
        if let Some(name) = cx.directory().organisation_of(id).filter(|name| !self.organisations.contains(*name)) {
            self.organisations.insert(name.into());
        }
    }

    /// An event takes its place by the time that it began.
    fn add(&mut self, cx: &mut Context<'_>, entry: Entry) {
        self.save_entry(cx, &entry);
        match entry {
            Entry::Attendance(attendance) => self.record.participants.push(attendance),
            Entry::Event(event) => {
                let place = self.record.events.partition_point(|earlier| earlier.time <= event.time);
                self.record.events.insert(place, event);
            }
            Entry::Speech(speech) => self.record.recordings.push(speech),
        }
    }

    fn count(&mut self, cx: &mut Context<'_>, entries: usize) {
        self.entries += entries;
        if self.entries >= MAX_ENTRIES {
            let (participants, events) =
                (std::mem::take(&mut self.record.participants), std::mem::take(&mut self.record.events));
            let recordings = std::mem::take(&mut self.record.recordings);
            let part = CallRecord { participants, events, recordings, ..self.record.clone() };
            cx.audit(self.organisations.clone(), Subject::Call(Box::new(part)));
            self.entries = 0;
            self.forget_entries(cx);
        }
    }
}

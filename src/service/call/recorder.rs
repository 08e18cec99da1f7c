//! One call's session with an outside recorder, whose client we are (RFC 7866). The call never waits for it.

use crate::body::recording::{self, Participant, Session, Uuid};
use crate::media::Feed;
use crate::media::recording::{Encoding, answered_directions};
use crate::service::audit::CallRecord;
use crate::service::base::{Context, FloorKey};
use crate::sip::dialog::{Addressing, End, Route, SessionEvent, SessionKey};
use crate::sip::{Body, Checked, Content, Name, Parts, sdp, siprec};
use crate::support::Token;
use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

/// After a failure, the first change in the call that is this much later tries again.
const RETRY: Duration = Duration::from_secs(10);
/// So many participants fit in a datagram. The rest follow in the next request.
const MAX_NAMED: usize = 48;

#[derive(Debug)]
pub(super) struct Recorder {
    floor: FloorKey,
    state: State,
    metadata: Session,
    /// By their IDs, each with how many legs it has.
    participants: BTreeMap<String, (Participant, usize)>,
    /// Those of whom there is news. Changes of talker go first.
    untold: BTreeSet<(News, String)>,
    /// What the next request must have, beside that news.
    needs: Needs,
    /// The session and the version in our last description.
    origin: (Token, u32),
    feeds: Vec<Option<Feed>>,
    /// Why speech or metadata has been lost, until the call has noted it.
    pub failure: Option<String>,
}

#[derive(Debug, Clone, Copy)]
enum State {
    Down {
        retry: Instant,
    },
    /// A request of ours is outstanding.
    Busy {
        session: SessionKey,
        has_offer: bool,
    },
    Idle(SessionKey),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum News {
    Talk,
    Presence,
}

#[derive(Debug, Default)]
struct Needs {
    /// It is due even if there is no news of a participant.
    request: bool,
    offer: bool,
    snapshot: bool,
}

impl Recorder {
    pub fn new(cx: &mut Context<'_>, floor: FloorKey, record: &CallRecord, priority: &'static str) -> Self {
        let metadata = Session {
            id: uuid(cx),
            call: record.call.clone(),
            group: record.group.as_ref().map(ToString::to_string),
            priority,
            start: record.start.0,
            stop: None,
            streams: Vec::new(),
        };
        Self {
            floor,
            state: State::Down { retry: cx.now() },
            metadata,
            participants: BTreeMap::new(),
            untold: BTreeSet::new(),
            needs: Needs::default(),
            origin: (cx.token(), 0),
            feeds: Vec::new(),
            failure: None,
        }
    }

    pub fn feed(&self, stream: usize) -> Option<Feed> {
        *self.feeds.get(stream)?
    }

    /// Streams are added and never taken away (RFC 3264 §8).
    pub fn ensure_streams(&mut self, cx: &mut Context<'_>, count: usize) {
        while self.metadata.streams.len() < count {
            self.metadata.streams.push(uuid(cx));
            self.needs = Needs { request: true, offer: true, snapshot: true };
        }
    }

    pub fn on_new_encoding(&mut self) {
        self.feeds.clear();
        (self.needs.request, self.needs.offer) = (true, true);
    }

    pub fn set_priority(&mut self, priority: &'static str) {
        (self.metadata.priority, self.needs.request) = (priority, true);
    }

    pub fn set_present(&mut self, cx: &mut Context<'_>, id: &str, is_present: bool) {
        self.change(cx, (News::Presence, id), |_, legs| {
            *legs = if is_present { *legs + 1 } else { legs.saturating_sub(1) }
        });
    }

    /// A talker behind a partner has no leg, and is a participant only while it talks.
    pub fn set_talking(&mut self, cx: &mut Context<'_>, id: &str, stream: usize, is_talking: bool) {
        self.change(cx, (News::Talk, id), |participant, _| {
            participant.sends.retain(|other| *other != stream);
            participant.sends.extend(is_talking.then_some(stream));
        });
    }

    /// Sends what is due, unless a request is outstanding: then it is merged with whatever else changes meanwhile.
    pub fn proceed(&mut self, cx: &mut Context<'_>, encoding: &Encoding) {
        match self.state {
            State::Down { retry } if retry <= cx.now() => self.invite(cx, encoding),
            State::Down { .. } => {
                for (_, id) in std::mem::take(&mut self.untold) {
                    self.forget_if_gone(&id);
                }
            }
            State::Idle(session) if self.needs.request || !self.untold.is_empty() => {
                self.state = State::Busy { session, has_offer: self.needs.offer };
                let content = self.content(cx, encoding);
                cx.sessions().update(session, content);
            }
            State::Idle(_) | State::Busy { .. } => {}
        }
    }

    pub fn on_session(&mut self, cx: &mut Context<'_>, encoding: &Encoding, event: SessionEvent) {
        let (State::Busy { session, .. } | State::Idle(session)) = self.state else { return };
        match event {
            SessionEvent::ChangeEnded(outcome) if outcome.code() >= 300 => {
                let reason = format!("it answered {} to a change", outcome.code());
                if let State::Busy { has_offer: true, .. } = self.state {
                    return self.fail(cx, reason);
                }
                (self.state, self.needs.snapshot, self.failure) = (State::Idle(session), true, Some(reason));
            }
            SessionEvent::Answered(_) | SessionEvent::ChangeEnded(_) => self.state = State::Idle(session),
            SessionEvent::ChangeRequested(request) => self.on_request(cx, encoding, session, &request),
            SessionEvent::Ended(End::Refused(outcome)) => {
                return match outcome.response() {
                    Some(_) => self.fail(cx, format!("it answered {}", outcome.code())),
                    None => self.fail(cx, "it does not answer".into()),
                };
            }
            SessionEvent::Ended(End::Lost(why)) => return self.fail(cx, why.into()),
            SessionEvent::Ended(End::HungUp(_) | End::Cancelled) => return self.fail(cx, "it hung up".into()),
            SessionEvent::MediaMoved => {}
            SessionEvent::Progress(_) | SessionEvent::Acknowledged | SessionEvent::Informed(_) => return,
        }
        if !self.needs.offer {
            self.feeds = encoding.feeds(cx.media(), cx.remote_sdp(session));
        }
    }

    /// The last news goes in the BYE.
    pub fn close(mut self, cx: &mut Context<'_>) {
        self.metadata.stop = Some(cx.moment().0);
        let farewell = Content::default().body(self.news(false));
        self.hang_up(cx, farewell);
    }

    fn change(
        &mut self,
        cx: &mut Context<'_>,
        (news, id): (News, &str),
        change: impl FnOnce(&mut Participant, &mut usize),
    ) {
        let now = cx.moment().0;
        let (participant, legs) = self.participants.entry(id.into()).or_insert_with(|| {
            let name = cx.directory().users.get(id).and_then(|user| user.display_name.clone());
            (Participant { id: uuid(cx), name, joined: now, left: None, sends: Vec::new() }, 0)
        });
        change(participant, legs);
        participant.left = (*legs == 0 && participant.sends.is_empty()).then_some(now);
        self.untold.insert((news, id.into()));
    }

    fn invite(&mut self, cx: &mut Context<'_>, encoding: &Encoding) {
        let settings = cx.settings();
        let Some((uri, address)) = &settings.recording.recorder else {
            return self.fail(cx, "recording.recorder is no longer set".into());
        };
        // The sessions of a recorder that is silent are slow to end, and must not take the room of calls.
        if cx.is_overloaded() || cx.sip().counts().1 >= settings.limits.call_legs - settings.limits.call_legs / 4 {
            return self.fail(cx, "the server has no room for the session".into());
        }
        (self.needs, self.origin) = (Needs { request: true, offer: true, snapshot: true }, (cx.token(), 0));
        let content = self.content(cx, encoding).header(Name::Require, siprec::OPTION);
        let addressing = Addressing { from: settings.psi[0].as_str(), to: uri, route: &Route::Server(*address) };
        let contact = format!("<{}>;{}", settings.contact, siprec::CLIENT_TAG);
        let session = cx.sessions().invite(addressing, &contact, content);
        cx.floors_mut().add_recorder(session, self.floor);
        self.state = State::Busy { session, has_offer: true };
    }

    /// The recorder pauses or resumes a stream (§7.1.1.1), or asks for a snapshot (§9.2).
    fn on_request(&mut self, cx: &mut Context<'_>, encoding: &Encoding, session: SessionKey, request: &Checked) {
        let parts = Parts::salvage(request, cx.settings().sip.body).0;
        if siprec::REQUEST_TYPES.iter().any(|media_type| parts.get(media_type).is_some()) {
            (self.needs.request, self.needs.snapshot) = (true, true);
        }
        let mut content = Content::default();
        if let Some(offer) = parts.get(sdp::MEDIA_TYPE) {
            content.bodies.push(self.describe(cx, encoding, &answered_directions(offer)));
        }
        cx.sessions().accept(session, content);
    }

    fn content(&mut self, cx: &Context<'_>, encoding: &Encoding) -> Content {
        let (Needs { offer, snapshot, .. }, mut content) = (std::mem::take(&mut self.needs), Content::default());
        if offer {
            content.bodies.push(self.describe(cx, encoding, &vec![Some("a=sendonly"); self.metadata.streams.len()]));
        }
        content.body(self.news(snapshot))
    }

    fn describe(&mut self, cx: &Context<'_>, encoding: &Encoding, directions: &[Option<&str>]) -> Body {
        self.origin.1 = self.origin.1.wrapping_add(1);
        encoding.describe(cx.media(), self.origin, cx.floors().port(self.floor).unwrap_or(0), directions)
    }

    fn news(&mut self, is_snapshot: bool) -> Body {
        for (id, (participant, _)) in self.participants.iter().filter(|_| is_snapshot) {
            self.untold.insert((if participant.sends.is_empty() { News::Presence } else { News::Talk }, id.clone()));
        }
        let mut named = BTreeSet::new();
        while named.len() < MAX_NAMED
            && let Some((_, id)) = self.untold.pop_first()
        {
            self.untold.remove(&(News::Presence, id.clone()));
            named.insert(id);
        }
        let participants = named.iter().filter_map(|id| Some((id.as_str(), &self.participants.get(id)?.0)));
        let body = recording::write(&self.metadata, &participants.collect::<Vec<_>>(), is_snapshot);
        for id in &named {
            self.forget_if_gone(id);
        }
        body
    }

    fn forget_if_gone(&mut self, id: &str) {
        if self.participants.get(id).is_some_and(|(participant, _)| participant.left.is_some()) {
            self.participants.remove(id);
        }
    }

    fn fail(&mut self, cx: &mut Context<'_>, reason: String) {
        tracing::warn!(call = self.metadata.call, "the recorder is not getting a call: {reason}");
        self.hang_up(cx, Content::default());
        self.feeds.clear();
        (self.state, self.failure) = (State::Down { retry: cx.now() + RETRY }, Some(reason));
    }

    fn hang_up(&self, cx: &mut Context<'_>, farewell: Content) {
        if let State::Busy { session, .. } | State::Idle(session) = self.state {
            cx.sessions().end(session, farewell);
            cx.floors_mut().remove_recorder(session);
        }
    }
}

fn uuid(cx: &mut Context<'_>) -> Uuid {
    Uuid::new(cx.token(), cx.token())
}

//! Which Call-IDs belong together.
//!
//! The server is a back-to-back user agent, so no header ties its legs. The bodies do: a regroup
//! has its ID, a group call its group, a private or forwarded call its two users.

use super::parties::Origin;
use crate::body::identity::short_name;
use crate::body::{Field, RegroupAction};
use crate::capture::content::Content;
use crate::capture::read::Keys;
use crate::media::call_control::CallControl;
use crate::sip::{Method, Name, Uri};
use crate::support::recent::{Digest, Recent, digest};
use std::collections::VecDeque;
use std::time::Duration;

const MAX_SUBJECTS: usize = 25_000;
/// How many requests for one user can be on their way through the server.
const MAX_WAITING: usize = 16;
const MAX_TARGETS: usize = 64;

/// How long the server may take to pass a request on: 64*T1.
const PASSING_ON: Duration = Duration::from_secs(32);
/// How long a call may ring, and its forwarding then be followed.
const FORWARDING: Duration = Duration::from_secs(300);
/// A call whose end the capture missed is over after this silence. Session timers break it sooner.
const CALL_SILENCE: Duration = Duration::from_secs(3600);

/// The number of a flow, counted from 1 in the order of their first messages.
pub(in crate::capture) type FlowId = usize;

#[derive(Debug, Hash)]
enum Subject<'a> {
    Regroup(&'a str),
    GroupCall(&'a str),
    /// A session identity (TS 24.379 §4.5).
    Session(&'a str),
    /// The last alert or emergency notice on a group, and the last that a user sent.
    Alert(&'a str),
    AlertBy(&'a str),
    /// A private call from one user, or anyone, to another; and the leave to follow its forwarding.
    Call(Option<&'a str>, &'a str),
    Forwarded(Option<&'a str>, &'a str),
}

/// The latest flow about a subject.
#[derive(Debug, Clone, Copy)]
struct SubjectFlow {
    flow: FlowId,
    used: Duration,
    /// The legs of a group call that are not over; for a regroup, 1 until it is cancelled.
    open: u32,
}

/// A client's request that the server is yet to pass on.
#[derive(Debug, Clone, Copy)]
struct Waiting {
    flow: FlowId,
    sender: Digest,
    since: Duration,
    passed_on: bool,
}

/// The entries that a leg counts in until it is over.
#[derive(Debug, Default)]
pub(super) struct LegKeys {
    group_call: Option<Digest>,
    queue: Option<Digest>,
    /// The user, if the leg is a REFER that makes a call and is not yet answered.
    referrer: Option<Digest>,
}

/// The last call on a user's pre-established session, and the group call that it counts in until it is over.
#[derive(Debug)]
struct CarriedCall {
    flow: FlowId,
    group_call: Option<Digest>,
}

#[derive(Debug)]
pub(super) struct Correlator {
    subjects: Recent<SubjectFlow>,
    /// By the kind of request and its recipient, oldest first.
    queues: Recent<VecDeque<Waiting>>,
    carried: Recent<CarriedCall>,
    flows: FlowId,
}

impl Correlator {
    pub fn new() -> Self {
        let (subjects, queues) = (Recent::new(MAX_SUBJECTS), Recent::new(MAX_SUBJECTS));
        Self { subjects, queues, carried: Recent::new(MAX_SUBJECTS), flows: 0 }
    }

    pub fn new_flow(&mut self) -> FlowId {
        self.flows += 1;
        self.flows
    }

    pub fn flow_of_regroup(&mut self, regroup: &str, now: Duration) -> Option<FlowId> {
        self.find(&Subject::Regroup(regroup), CALL_SILENCE, now).map(|known| known.flow)
    }

    /// The flow of a request that begins a leg.
    pub fn join(&mut self, content: &Content<'_>, origin: &Origin, now: Duration) -> (FlowId, LegKeys) {
        let (mut leg_keys, info) = (LegKeys::default(), &content.info);
        let session = content.message.request_uri().and_then(|uri| uri.param("gr"));
        let session = session.or_else(|| content.bearers.as_ref()?.session());
        let session = session.and_then(|session| self.find(&Subject::Session(session), CALL_SILENCE, now));
        let is_refer = content.message.method() == Some(Method::Refer);
        leg_keys.referrer = (is_refer && content.left_call().is_none()).then(|| digest(&*origin.user));
        let flow = match (content.message.method(), content.group()) {
            (Some(Method::Refer), _) if content.left_call().is_some() => self.leave(digest(&*origin.user)),
            (Some(Method::Invite), _) if content.is_pre_establishing() => None,
            (Some(Method::Invite | Method::Refer), Some(group)) => {
                let subject = Subject::GroupCall(group);
                let running = self.running_call(group, now);
                let flow = running.or(session).map_or_else(|| self.new_flow(), |known| known.flow);
                self.set(
                    &subject,
                    SubjectFlow { flow, used: now, open: running.map_or(0, |known| known.open).saturating_add(1) },
                );
                leg_keys.group_call = Some(digest(subject));
                Some(flow)
            }
            _ if session.is_some() => session.map(|known| known.flow),
            (Some(Method::Invite | Method::Refer), None) => {
                Some(self.private_call(content, origin, &mut leg_keys, now))
            }
            (Some(Method::Subscribe), Some(group)) => self.running_call(group, now).map(|known| known.flow),
            (Some(Method::Message), _) if content.regroup.is_some() => self.regroup(content, origin, now),
            (Some(Method::Message), _) if content.has_indication() => Some(self.alert(content, origin, now)),
            (Some(Method::Message), _) => self.forwarding(content, origin, now).or_else(|| {
                let kind = info.text(Field::RequestType).or(info.text(Field::ResponseType))?;
                Some(self.relayed(kind, content, origin, None, &mut leg_keys, now))
            }),
            _ => None,
        };
        (flow.unwrap_or_else(|| self.new_flow()), leg_keys)
    }

    /// Notes a message of a leg. `first` says that it is of the leg's first transaction.
    pub fn follow(
        &mut self,
        flow: FlowId,
        leg_keys: &mut LegKeys,
        content: &Content<'_>,
        keys: &Keys<'_>,
        first: bool,
        now: Duration,
    ) {
        let refused = first && keys.status.is_some_and(|status| status >= 300);
        if let Some(queue) = leg_keys.queue.take_if(|_| refused).and_then(|key| self.queues.get(key)) {
            queue.retain(|waiting| waiting.flow != flow);
        }
        if let Some(user) = leg_keys.referrer.take_if(|_| keys.status.is_some_and(|it| (200..300).contains(&it))) {
            self.leave(user);
            self.carried.insert(user, CarriedCall { flow, group_call: leg_keys.group_call.take() });
        }
        let Some(key) = leg_keys.group_call else { return };
        let over = refused || keys.method == "BYE";
        if let Some(known) = self.subjects.get(key).filter(|known| known.flow == flow) {
            (known.used, known.open) = (now, known.open.saturating_sub(over.into()));
        }
        if over {
            leg_keys.group_call = None;
        } else if let Ok(contact) = content.message.address(Name::Contact)
            && let Some(session) = contact.uri().param("gr").filter(|_| contact.params().get("isfocus").is_some())
        {
            self.set(&Subject::Session(session), SubjectFlow { flow, used: now, open: 0 });
        }
    }

    /// The flow of the call that a Connect or a Disconnect to a user is about, if the capture has shown that call.
    pub fn carry(&mut self, user: &str, message: &CallControl, now: Duration) -> Option<FlowId> {
        let (name, user) = (user, digest(user));
        let connect = match message {
            CallControl::Connect(connect) => connect,
            CallControl::Disconnect(..) => return self.leave(user),
            CallControl::Acknowledgement(_) => return None,
        };
        let session = Subject::Session(Uri::parse(&connect.identity.uri).ok()?.param("gr")?);
        let flow = match (&connect.inviting, &connect.group) {
            (None, _) => self.carried.get(user)?.flow,
            (Some(caller), None) => {
                let known = self.find(&session, CALL_SILENCE, now).map(|known| known.flow);
                let flow = known.or_else(|| self.pass_on(digest(("call", name)), digest(short_name(caller)), now));
                let flow = flow.or_else(|| self.find_between(Subject::Call, short_name(caller), name, now));
                self.leave(user);
                self.carried.remove(user);
                self.carried.insert(user, CarriedCall { flow: flow?, group_call: None });
                flow?
            }
            (Some(_), Some(group)) => {
                // The new part is counted before the last is not, for they may be in the same call.
                let running = self.running_call(group, now);
                let subject = Subject::GroupCall(group);
                if let Some(known) = running {
                    self.set(&subject, SubjectFlow { used: now, open: known.open.saturating_add(1), ..known });
                }
                self.leave(user);
                self.carried.remove(user);
                let flow = running?.flow;
                self.carried.insert(user, CarriedCall { flow, group_call: Some(digest(subject)) });
                flow
            }
        };
        self.set(&session, SubjectFlow { flow, used: now, open: 0 });
        Some(flow)
    }

    /// A user's part in the call on their pre-established session is over. Gives the flow of that call.
    fn leave(&mut self, user: Digest) -> Option<FlowId> {
        let call = self.carried.get(user)?;
        let (flow, group_call) = (call.flow, call.group_call.take());
        if let Some(known) = group_call.and_then(|key| self.subjects.get(key)).filter(|known| known.flow == flow) {
            known.open = known.open.saturating_sub(1);
        }
        Some(flow)
    }

    /// One flow holds a regroup from the request to form it to the last notice of its end.
    fn regroup(&mut self, content: &Content<'_>, origin: &Origin, now: Duration) -> Option<FlowId> {
        let document = content.regroup.as_ref()?;
        let (subject, creates) = (Subject::Regroup(&document.regroup), document.action == RegroupAction::Create);
        let asked = origin.peer.initiates;
        let known = self.find(&subject, Duration::MAX, now).filter(|known| !(asked && creates && known.open == 0));
        let flow = known.map_or_else(|| self.new_flow(), |known| known.flow);
        let open = known.filter(|_| !asked).map_or(creates.into(), |known| known.open);
        self.set(&subject, SubjectFlow { flow, used: now, open });
        Some(flow)
    }

    fn alert(&mut self, content: &Content<'_>, origin: &Origin, now: Duration) -> FlowId {
        let group = content.group().unwrap_or_default();
        let user = if content.is_receipt() { &origin.peer.name } else { &origin.user };
        let subjects = [Subject::AlertBy(user), Subject::Alert(group)];
        let known = match origin.peer.initiates {
            true => None,
            false => (self.find(&subjects[0], PASSING_ON, now))
                .or_else(|| self.running_call(group, now))
                .or_else(|| self.find(&subjects[1], PASSING_ON, now)),
        };
        let flow = known.map_or_else(|| self.new_flow(), |known| known.flow);
        for subject in &subjects {
            self.set(subject, SubjectFlow { flow, used: now, open: 0 });
        }
        flow
    }

    fn private_call(
        &mut self,
        content: &Content<'_>,
        origin: &Origin,
        leg_keys: &mut LegKeys,
        now: Duration,
    ) -> FlowId {
        let callee = targets(content).next().unwrap_or_default();
        let follows = origin.peer.initiates && content.info.is_set(Field::CallForwarding);
        let earlier = if follows { self.find_between(Subject::Forwarded, &origin.user, callee, now) } else { None };
        let flow = self.relayed("call", content, origin, earlier, leg_keys, now);
        self.set_between(Subject::Call, &origin.user, callee, flow, now);
        flow
    }

    /// TS 24.379 §11.1.9: the request to forward, and the report of its outcome, each on two legs.
    fn forwarding(&mut self, content: &Content<'_>, origin: &Origin, now: Duration) -> Option<FlowId> {
        let other = targets(content).next()?;
        let Some((forwarder, target, _)) = content.forwarded() else {
            content.info.text(Field::ForwardingOutcome)?;
            return self.find_between(Subject::Call, &origin.user, other, now);
        };
        let flow = self.find_between(Subject::Call, other, forwarder, now).unwrap_or_else(|| self.new_flow());
        self.set_between(Subject::Forwarded, other, target, flow, now);
        Some(flow)
    }

    /// A request that the server passes on to those it names. It does so in the order of arrival.
    fn relayed(
        &mut self,
        kind: &str,
        content: &Content<'_>,
        origin: &Origin,
        flow: Option<FlowId>,
        leg_keys: &mut LegKeys,
        now: Duration,
    ) -> FlowId {
        // The answer about forwarding settings is a request of its own, back to the one who asked.
        let kind = kind.strip_suffix("-settings-request").or(kind.strip_suffix("-settings-response")).unwrap_or(kind);
        let sender = digest(&*origin.user);
        if !origin.peer.initiates {
            let recipient = targets(content).next().unwrap_or_default();
            return self.pass_on(digest((kind, recipient)), sender, now).unwrap_or_else(|| self.new_flow());
        }
        // A request between two servers is the one's to pass on, and then the other's.
        let from_server = targets(content).next().filter(|_| content.is_to_user());
        let flow = from_server.and_then(|recipient| self.pass_on(digest((kind, recipient)), sender, now)).or(flow);
        let flow = flow.unwrap_or_else(|| self.new_flow());
        let oneself = targets(content).next().is_none().then_some(&*origin.user);
        for recipient in targets(content).take(MAX_TARGETS).chain(oneself) {
            let queue = self.queues.get_or(*leg_keys.queue.insert(digest((kind, recipient))), VecDeque::new);
            queue.retain(|waiting| !waiting.passed_on && now <= waiting.since + PASSING_ON);
            queue.drain(..(queue.len() + 1).saturating_sub(MAX_WAITING));
            queue.push_back(Waiting { flow, sender, since: now, passed_on: false });
        }
        flow
    }

    /// The sender's MCPTT ID may be unknown, so a match is preferred and not required. A request
    /// that was already passed on may be going to a second device.
    fn pass_on(&mut self, queue: Digest, sender: Digest, now: Duration) -> Option<FlowId> {
        let recent = self.queues.get(queue)?.iter_mut().filter(|waiting| now <= waiting.since + PASSING_ON);
        let eligible = recent.filter(|waiting| !waiting.passed_on || waiting.sender == sender);
        let best = eligible.min_by_key(|waiting| (waiting.passed_on, waiting.sender != sender))?;
        (best.passed_on, best.sender) = (true, sender);
        Some(best.flow)
    }

    fn running_call(&mut self, group: &str, now: Duration) -> Option<SubjectFlow> {
        self.find(&Subject::GroupCall(group), CALL_SILENCE, now).filter(|known| known.open > 0)
    }

    fn find_between<'a>(&mut self, subject: Pair<'a>, from: &'a str, to: &'a str, now: Duration) -> Option<FlowId> {
        [Some(from), None]
            .into_iter()
            .find_map(|from| self.find(&subject(from, to), FORWARDING, now))
            .map(|known| known.flow)
    }

    fn set_between<'a>(&mut self, subject: Pair<'a>, from: &'a str, to: &'a str, flow: FlowId, now: Duration) {
        for from in [Some(from), None] {
            self.set(&subject(from, to), SubjectFlow { flow, used: now, open: 0 });
        }
    }

    fn find(&mut self, subject: &Subject<'_>, lifetime: Duration, now: Duration) -> Option<SubjectFlow> {
        self.subjects.get(digest(subject)).copied().filter(|known| now.saturating_sub(known.used) <= lifetime)
    }

    fn set(&mut self, subject: &Subject<'_>, known: SubjectFlow) {
        self.subjects.insert(digest(subject), known);
    }
}

type Pair<'a> = fn(Option<&'a str>, &'a str) -> Subject<'a>;

/// The short names of the users that a request is for.
fn targets<'a>(content: &'a Content<'_>) -> impl Iterator<Item = &'a str> {
    let listed = content.listed.iter().flatten().map(String::as_str);
    listed.chain(content.recipient().filter(|_| content.listed.is_none())).map(short_name)
}
